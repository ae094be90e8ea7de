"""A grid whose columns each have a position of their own, which only one rank holds."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.grids.grid import Coordinate, Grid
from pda.grids.metric import Metric
from pda.grids.points.scattered import Owner, Scattered, places_among


class PointGrid(Grid):
    """`points` has positions (held, 2). One that is NaN belongs to no cell, and must be land."""

    located = True

    def __init__(self, points: Scattered, spherical: bool, dims: tuple[str, ...]) -> None:
        super().__init__(points.shape, dims, Metric(spherical))
        self.comm = points.comm
        self._adopt(points)

    def _adopt(self, points: Scattered) -> None:
        self.points, self.nodes = points, points.values
        self.placed: Array = np.isfinite(self.nodes[:, 0]) & np.isfinite(self.nodes[:, 1])
        """Which of this rank's columns have a position."""

    def held(self) -> Array | range:
        return self.points.held

    def hold(self, columns: Array, owner: Owner) -> None:
        if self.comm.size > 1:
            self._adopt(self.points.moved(columns, owner))
            self.name_axes([each.name for each in self.labels], [each.attributes for each in self.labels])

    def name_axes(self, names: Sequence[str], attributes: Sequence[Mapping[str, Any]]) -> None:
        self.labels = labels_of(self.points, self.dims, names, attributes)

    def stated(self, columns: Array) -> Array:
        return self.points.at(columns).astype(np.float64, copy=False)

    def positions(self, columns: Array) -> Array:
        """A column without a position is given that of one nearby in the order of the columns."""
        found = self.stated(columns)
        lost = np.flatnonzero(~np.isfinite(found).all(axis=1))
        if self.comm.any(lost.size):
            placed, any_placed = np.flatnonzero(self.placed), self._any_position
            following = np.searchsorted(placed, places_among(self.held(), columns[lost])[0])
            found[lost] = self.nodes[placed.take(following, mode="clip")] if placed.size else any_placed
        return found

    @cached_property
    def _any_position(self) -> Array:
        own = np.concatenate([self.nodes[np.flatnonzero(self.placed)[:1]], [[np.nan, np.nan]]])[0]
        offered = self.comm.stack(own)
        return offered[np.isfinite(offered).all(axis=1).argmax()]


def labels_of(
    points: Scattered, dims: tuple[str, ...], names: Sequence[str], attributes: Sequence[Mapping[str, Any]]
) -> list[Coordinate]:
    """Coordinates that take no memory besides that of the points."""
    whole = points.comm.size == 1
    return [
        Coordinate(name, dims, axis.reshape(points.shape) if whole else points.with_values(axis), dict(own))
        for name, axis, own in zip(names, points.values.T, attributes, strict=False)
    ]
