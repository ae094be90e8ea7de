"""Linear samples of the state before they are routed, when they can still be averaged, added and stacked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.grids.space import Space
from pda.observations.operators.base import Operator, SparseOperator, mix
from pda.observations.operators.interpolation import interpolate


@dataclass(frozen=True)
class Terms:
    """A weighted sum of the state's values for each of p observations. Only `operator` is collective."""

    fixed: sparse.csr_array
    """(p, global size)."""

    @classmethod
    def stack(cls, parts: Sequence["Terms"]) -> "Terms":
        """The rows of the first, then those of the second, and so on."""
        if len(parts) == 1:
            return parts[0]
        return cls(sparse.vstack([part.fixed for part in parts], format="csr"))

    @property
    def count(self) -> int:
        return int(self.fixed.shape[0])

    @property
    def matrix(self) -> sparse.csr_array:
        """(p, global size): what each row reads, at the depths that the state had when it was placed."""
        return self.fixed

    def mixed(self, shares: sparse.csr_array) -> "Terms":
        """Rows that are sums of these rows, with the weights `shares` (new rows, p)."""
        return Terms(mix(shares, self.fixed))

    def scaled(self, factors: Array) -> "Terms":
        """Each row times a factor. A factor of zero empties it."""
        rows = np.flatnonzero(factors)
        return self.mixed(sparse.csr_array((factors[rows], (rows, rows)), shape=(self.count, self.count)))

    def __add__(self, other: "Terms") -> "Terms":
        unit = sparse.eye_array(self.count, format="csr")
        return Terms.stack([self, other]).mixed(sparse.hstack([unit, unit], format="csr"))

    def spread(self, rows: Array, count: int) -> "Terms":
        """`count` rows, with these at the rising `rows` and the others empty."""
        return Terms(_spread(self.fixed, rows, count))

    def operator(self, space: Space) -> Operator:
        return SparseOperator.from_global(self.fixed, space)


def sample(
    space: Space, name: str, positions: Array, depths: Array | None = None, *, near_land: bool = False
) -> tuple[Terms, Array]:
    """A variable at positions (p, 2) and depths (p,), and each `Fate`, by the rules of `interpolate`.

    Where the variable's levels move, each member will be sampled at its own depths. Collective.
    """
    matrix, fates = interpolate(space, name, positions, depths, near_land=near_land)
    return Terms(matrix), fates


def _spread(matrix: sparse.csr_array, rows: Array, count: int) -> sparse.csr_array:
    starts = np.zeros(count + 1, np.int64)
    starts[rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_array((matrix.data, matrix.indices, starts.cumsum()), shape=(count, matrix.shape[1]))
