"""Grids whose coordinates are one axis for each dimension."""

import numpy as np

from pda.arrays import Array
from pda.grids.axis import Axis
from pda.grids.grid import Coordinate, Grid
from pda.grids.metric import Metric


class RectilinearGrid(Grid):
    """A line of points `x`, or a plane of shape (y, x); with `spherical`, longitudes and latitudes.

    `periods` has, for x and then y, the length after which a planar axis repeats, or 0. `dims` names the
    dimensions in the order of the shape, and `units` is that of planar coordinates.
    """

    located = True

    def __init__(
        self,
        x: Array,
        y: Array | None = None,
        *,
        spherical: bool = False,
        periods: tuple[float, ...] = (),
        dims: tuple[str, ...] | None = None,
        units: str = "1",
    ) -> None:
        self.axes = [np.asarray(axis, np.float64) for axis in ([x] if y is None else [x, y])]
        names = ("lon", "lat") if spherical else ("x", "y")
        shape = tuple(axis.size for axis in reversed(self.axes))
        super().__init__(shape, dims or names[: len(shape)][::-1], Metric(spherical, periods))
        self._lines = [
            Axis(np.asarray(axis), period, spherical)
            for axis, period in zip([x, y][: len(shape)], (360,) * spherical + (*periods, 0, 0), strict=False)
        ]
        self.periodic = tuple(line.closed and not line.repeats for line in reversed(self._lines))
        self.units = units

    def positions(self, columns: Array) -> Array:
        indices = np.unravel_index(columns, self.shape)[::-1]
        return np.stack([axis[index] for axis, index in zip(self.axes, indices, strict=True)], axis=-1)

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        columns, weights = self._lines[0].bracket(positions[:, 0])
        if len(self._lines) == 1:
            return columns, weights
        rows, shares = self._lines[1].bracket(positions[:, 1])
        columns = rows[:, :, None] * self.shape[1] + columns[:, None, :]
        return columns.reshape(-1, 4), (shares[:, :, None] * weights[:, None, :]).reshape(-1, 4)

    def areas(self, columns: Array) -> Array:
        widths = [line.widths(axis.size) for line, axis in zip(self._lines, self.axes, strict=True)]
        if self.metric.spherical:
            widths[1] = widths[1] * np.cos(np.radians(self.axes[1]))
        indices = np.unravel_index(columns, self.shape)[::-1]
        return np.prod([width[index] for width, index in zip(widths, indices, strict=True)], axis=0)

    def coordinates(self) -> list[Coordinate]:
        if self.labels:
            return self.labels
        if self.metric.spherical:
            labels = [
                {"standard_name": "longitude", "units": "degrees_east"},
                {"standard_name": "latitude", "units": "degrees_north"},
            ]
        else:
            labels = [{"axis": axis, "units": self.units} for axis in "XY"]
        return [
            Coordinate(dim, (dim,), axis, label)
            for dim, axis, label in zip(self.dims[::-1], self.axes, labels, strict=False)
        ]
