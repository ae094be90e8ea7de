"""Modes as observations see them: a few dense ones, and many local ones that each see little."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.kernels.compiled import kernel
from pda.parallel.comm import Comm


@kernel
def _add_products(ends: Array, modes: Array, values: Array, weights: Array, gram: Array) -> None:
    for row in range(weights.size):
        for first in range(ends[row], ends[row + 1]):
            target, factor = gram[modes[first]], weights[row] * values[first]
            for second in range(ends[row], ends[row + 1]):
                target[modes[second]] += factor * values[second]


@kernel
def _add_forms(ends: Array, modes: Array, values: Array, matrix: Array, forms: Array) -> None:
    for row in range(forms.size):
        for first in range(ends[row], ends[row + 1]):
            source, total = matrix[modes[first]], 0.0
            for second in range(ends[row], ends[row + 1]):
                total += source[modes[second]] * values[second]
            forms[row] += total * values[first]


def _arrays(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data


@dataclass(frozen=True)
class ObservedModes:
    """HL for this rank's p observations: d dense columns, then l local ones."""

    dense: Array
    """(p, d)."""
    local: sparse.csr_array | None
    """(p, l)."""

    def normal_equations(self, precision: Array, innovation: Array, comm: Comm) -> tuple[Array, Array]:
        """HL' R^-1 HL and HL' R^-1 innovation over all ranks. Entries that are zero on all do not travel."""
        count = self.dense.shape[1]
        weighted = np.column_stack([self.dense, innovation]) * precision[:, None]
        edge = self.dense.T @ weighted
        if self.local is None:
            edge = comm.sum(edge)
            return edge[:, :count], edge[:, count]
        edge = comm.sum(np.concatenate([edge, self.local.T @ weighted]))
        gram = np.zeros((len(edge), len(edge)))
        _add_products(*_arrays(self.local), np.ascontiguousarray(precision), gram[count:, count:])
        if comm.size > 1:
            used = np.flatnonzero(comm.max((gram != 0).view(np.uint8)))
            np.put(gram, used, comm.sum(gram.take(used)))
        gram[:, :count], gram[:count] = edge[:, :count], edge[:, :count].T
        return gram, edge[:, count]

    def variance(self, covariance: Array) -> Array:
        """The diagonal (p,) of HL U HL'."""
        count = self.dense.shape[1]
        spread = self.dense @ covariance[:count, :count]
        if self.local is not None:
            spread += 2 * (self.local @ covariance[count:, :count])
        variance = np.einsum("pd,pd->p", spread, self.dense)
        if self.local is not None:
            _add_forms(*_arrays(self.local), covariance[count:, count:], variance)
        return variance
