"""What every horizontal grid offers."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.metric import Metric
from pda.grids.points.scattered import Owner, Scattered
from pda.parallel.comm import Comm


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A coordinate variable as it is written to a CF file."""

    name: str
    dims: tuple[str, ...]
    values: Array | Scattered
    """Whole, unless the ranks share it by the columns of its grid."""
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        own = self.values.values if isinstance(self.values, Scattered) else self.values
        return self.values.size * own.itemsize

    @cached_property
    def digest(self) -> int:
        """Equal for equal numbers. Collective."""
        values = self.values
        return (values if isinstance(values, Scattered) else Scattered.whole(values.reshape(-1))).digest()


class Grid:
    """Horizontal points, called columns, numbered in C order over `shape`.

    This base class has no positions: it serves for scalars and for states such as Lorenz-63's.

    What concerns positions is collective over `comm`, and each rank asks for what it needs.
    """

    located = False
    """Whether the columns have positions."""
    comm = Comm()
    """The ranks that share the positions among them. A grid that is made from arrays is whole on each."""

    def __init__(self, shape: tuple[int, ...], dims: tuple[str, ...], metric: Metric | None = None) -> None:
        self.shape, self.dims = shape, dims
        self.metric = metric or Metric()
        self.periodic: tuple[bool, ...] = (False,) * len(shape)
        """Whether the last point along each dimension is the neighbor of the first."""
        self.units = ""
        """Of planar coordinates."""
        self.labels: list[Coordinate] = []
        """The coordinates as the user's file has them, for a grid that was read from one."""
        self.joined: list[int] = []
        """The axes whose last points are their first ones again, though they lie elsewhere."""

    def originals(self, columns: Array) -> Array:
        """The columns, with those at the far end of a joined axis replaced by the ones that they repeat."""
        if not self.joined:
            return columns
        index = list(np.unravel_index(columns, self.shape))
        for axis in self.joined:
            index[axis] = index[axis] % (self.shape[axis] - 1)
        return np.asarray(np.ravel_multi_index(index, self.shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def positions(self, columns: Array) -> Array:
        """Positions (columns, dimensions) in float64, x or longitude first."""
        raise InputError("this grid has no coordinates")

    def stated(self, columns: Array) -> Array:
        """As `positions`, but NaN where the grid gives none."""
        return self.positions(columns)

    def held(self) -> Array | range:
        """The columns whose positions this rank holds. Not collective."""
        return range(self.size)

    def hold(self, columns: Array, owner: Owner) -> None:
        """Have each rank hold the positions of other columns, if the ranks share them."""

    def holders(self, positions: Array) -> Array:
        """For each position, the one rank with cells near it, where the ranks share the grid; or else -1."""
        return np.full(len(positions), -1)

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        """Columns and weights, both (positions, corners), that interpolate linearly.

        A position outside the grid has all weights zero. One on a grid point or a cell's edge, to within
        round-off, has exactly zero weight on the other corners. Land is not considered here.
        """
        raise InputError("this grid has no coordinates")

    def areas(self, columns: Array) -> Array:
        """Numbers proportional to the area that each column stands for."""
        return np.ones(columns.size)

    def coordinates(self) -> list[Coordinate]:
        return self.labels
