"""Linear samples of the state before they are routed, when they can still be averaged, added and stacked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.grids.space import Space, Variable
from pda.grids.vertical import Layered
from pda.observations.operators.base import Operator, SparseOperator, compress, mix
from pda.observations.operators.composite import Stacked
from pda.observations.operators.interpolation import CORNER, corners, interpolate
from pda.observations.operators.soundings import Soundings


@dataclass(frozen=True)
class Terms:
    """A weighted sum of the state's values for each of p observations. Only `operator` is collective."""

    fixed: sparse.csr_array
    """(p, global size)."""
    moving: sparse.csr_array | None = None
    """(p, soundings): the terms that each member has at its own depths."""
    soundings: Array = field(default_factory=lambda: np.empty(0, CORNER))

    @classmethod
    def stack(cls, parts: Sequence["Terms"]) -> "Terms":
        """The rows of the first, then those of the second, and so on."""
        if len(parts) == 1:
            return parts[0]
        fixed = sparse.vstack([part.fixed for part in parts], format="csr")
        soundings = np.concatenate([part.soundings for part in parts])
        if not soundings.size:
            return cls(fixed)
        moving, first = [], 0
        for part in parts:
            own = sparse.csr_array((part.count, 0)) if part.moving is None else part.moving
            moving.append(_with(own, own.data, own.indices.astype(np.int64) + first, soundings.size))
            first += part.soundings.size
        return cls(fixed, sparse.vstack(moving, format="csr"), soundings)

    @classmethod
    def picking(cls, indices: Array, space: Space) -> "Terms":
        """The values at some global indices."""
        return cls(_picks(indices, space.global_size))

    @classmethod
    def at_surface(cls, indices: Array, space: Space) -> "Terms":
        """In the columns of some global indices, each member's first layer that has not vanished."""
        soundings = np.zeros(indices.size, CORNER)
        soundings["index"], soundings["depth"] = indices, np.nan
        nothing = sparse.csr_array((indices.size, space.global_size))
        return cls(nothing, _picks(np.arange(indices.size), indices.size), soundings)

    @property
    def count(self) -> int:
        return int(self.fixed.shape[0])

    @property
    def matrix(self) -> sparse.csr_array:
        """(p, global size): what each row reads, with levels that move at their nominal depths."""
        if self.moving is None:
            return self.fixed
        indices = self.soundings["index"][self.moving.indices]
        nominal = _with(self.moving, self.moving.data, indices, self.fixed.shape[1])
        return (Terms(self.fixed) + Terms(nominal)).fixed if self.fixed.nnz else nominal

    @property
    def doubtful(self) -> Array:
        """Which rows lie under the nominal floor, so that the members may yet reject them."""
        if self.moving is None:
            return np.zeros(self.count, bool)
        return abs(self.moving) @ self.soundings["doubtful"] > 0

    def _each(self, change: Callable[[sparse.csr_array], sparse.csr_array]) -> "Terms":
        return Terms(change(self.fixed), None if self.moving is None else change(self.moving), self.soundings)

    def mixed(self, shares: sparse.csr_array) -> "Terms":
        """Rows that are sums of these rows, with the weights `shares` (new rows, p)."""
        return self._each(lambda matrix: mix(shares, matrix))

    def scaled(self, factors: Array) -> "Terms":
        """Each row times a factor. A factor of zero empties it."""
        return self._each(lambda matrix: _scaled(matrix, factors[_rows_of(matrix)]))

    def reweighted(self, space: Space, name: str, factors: Callable[[Array, Array], Array]) -> "Terms":
        """The terms of one variable, each times `factors(rows, columns of its grid)`. Zero drops a term.

        `factors` is called once.
        """
        moving = sparse.csr_array((self.count, 0)) if self.moving is None else self.moving
        rows = np.concatenate([_rows_of(self.fixed), _rows_of(moving)])
        indices = np.concatenate([self.fixed.indices, self.soundings["index"][moving.indices]])
        found = factors(rows, (indices - space.offset(name)) % space.variables[name].grid.size)
        first, second = np.split(found, [self.fixed.indices.size])
        moved = None if self.moving is None else _scaled(moving, second)
        return Terms(_scaled(self.fixed, first), moved, self.soundings)

    def of_twin(self, space: Space, name: str, other: str) -> "Terms | None":
        """These terms of `name` for a variable that lies just as it does, else None. Collective."""
        if space.comm.any(not _lie_alike(space, space.variables[name], space.variables[other])):
            return None
        shift, soundings = space.offset(other) - space.offset(name), self.soundings.copy()
        soundings["index"] += shift
        fixed = _with(self.fixed, self.fixed.data, self.fixed.indices.astype(np.int64) + shift)
        return Terms(fixed, self.moving, soundings)

    def __add__(self, other: "Terms") -> "Terms":
        unit = sparse.eye_array(self.count, format="csr")
        return Terms.stack([self, other]).mixed(sparse.hstack([unit, unit], format="csr"))

    def __getitem__(self, rows: Array) -> "Terms":
        return self._each(lambda matrix: matrix[rows])

    def spread(self, rows: Array, count: int) -> "Terms":
        """`count` rows, with these at the rising `rows` and the others empty."""
        return self._each(lambda matrix: _spread(matrix, rows, count))

    def operator(self, space: Space) -> Operator:
        """A `SparseOperator`, unless some rank has terms whose depths move."""
        parts: list[Operator] = [SparseOperator.from_global(self.fixed, space)]
        rows = [np.arange(self.count)]
        moving = sparse.csr_array((self.count, 0)) if self.moving is None else self.moving
        for name, variable in space.variables.items():
            indices = self.soundings["index"] - space.offset(name)
            own = (indices >= 0) & (indices < variable.size)
            if variable.driver and space.comm.any(bool(own.any())):
                matrix = _scaled(moving, own[moving.indices])
                rows.append(np.flatnonzero(np.diff(matrix.indptr)))
                matrix, used = compress(matrix[rows[-1]])
                columns, depths = indices[used] % variable.grid.size, self.soundings["depth"][used]
                parts.append(Soundings(space, name, matrix, columns, depths))
        return parts[0] if len(parts) == 1 else Stacked(parts, rows, self.count)


def sample(
    space: Space, name: str, positions: Array, depths: Array | None = None, *, near_land: bool = False
) -> tuple[Terms, Array]:
    """A variable at positions (p, 2) and depths (p,), and each `Fate`, by the rules of `interpolate`.

    Where the variable's levels move, each member will be sampled at its own depths. Collective.
    """
    variable = space.variable(name)
    if variable.driver is None or (variable.driver == name and variable.depths is not None):
        matrix, fates = interpolate(space, name, positions, depths, near_land=near_land)
        return Terms(matrix), fates
    weights, found, starts, fates = corners(space, name, positions, depths, near_land=near_land)
    matrix = sparse.csr_array((weights, found["index"], starts), shape=(len(positions), space.global_size))
    fixed = np.isnan(found["depth"]) & (not may_outcrop(variable))
    if fixed.all():
        return Terms(matrix), fates
    distinct, numbers = np.unique(
        np.full(len(fates), np.nan) if depths is None else depths, return_inverse=True
    )
    keys = (found["index"] - space.offset(name)) % variable.grid.size * distinct.size + numbers[
        _rows_of(matrix)
    ]
    moving, used = compress(_with(matrix, weights, keys, variable.grid.size * distinct.size))
    soundings = np.empty(used.size, CORNER)
    soundings[moving.indices] = found
    return Terms(_scaled(matrix, fixed), _scaled(moving, ~fixed), soundings), fates


def may_outcrop(variable: Variable) -> bool:
    """Whether it is up to each member which of a variable's levels is at the surface."""
    return isinstance(variable.vertical, Layered) and variable.driver != variable.name


def _lie_alike(space: Space, first: Variable, second: Variable) -> bool:
    def form(variable: Variable) -> tuple[object, ...]:
        return (
            space.block_of(variable.name),
            variable.grid,
            variable.levels,
            type(variable.vertical),
            variable.driver,
        )

    return (
        form(first) == form(second)
        and first.driver not in (first.name, second.name)
        and np.array_equal(space.wet_at(first.name, slice(None)), space.wet_at(second.name, slice(None)))
        and np.array_equal(space.depths_of(first.name), space.depths_of(second.name), equal_nan=True)
    )


def _picks(indices: Array, width: int) -> sparse.csr_array:
    return sparse.csr_array(
        (np.ones(indices.size), indices, np.arange(indices.size + 1)), (indices.size, width)
    )


def _rows_of(matrix: sparse.csr_array) -> Array:
    """The row of each entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _with(
    matrix: sparse.csr_array, data: Array, indices: Array, width: int | None = None
) -> sparse.csr_array:
    """A matrix with as many entries in each row."""
    shape = matrix.shape[0], matrix.shape[1] if width is None else width
    return sparse.csr_array((data, indices, matrix.indptr), shape=shape)


def _scaled(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """Each entry times a factor, and without those whose factor is zero."""
    kept = factors != 0
    starts = np.append(0, np.cumsum(kept))[matrix.indptr]
    return sparse.csr_array(
        (matrix.data[kept] * factors[kept], matrix.indices[kept], starts), shape=matrix.shape
    )


def _spread(matrix: sparse.csr_array, rows: Array, count: int) -> sparse.csr_array:
    starts = np.zeros(count + 1, matrix.indptr.dtype)
    starts[rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_array(
        (matrix.data, matrix.indices, starts.cumsum(out=starts)), shape=(count, matrix.shape[1])
    )
