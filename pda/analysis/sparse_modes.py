"""The Kalman correction along very many modes, each of which few observations see.

The modes come in blocks, whose errors are independent beforehand. Only vectors as long as the number of
modes, and each block's own small matrix, are summed over the ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.errors import RunError
from pda.kernels.compiled import kernel
from pda.parallel.comm import Comm

_TOLERANCE = 1e-13
"""Of the residual, in the preconditioner's norm. The answer then depends on the ranks only by round-off."""
_MOST_ITERATIONS = 20_000


@kernel
def _add_grams(ends: Array, blocks: Array, values: Array, weights: Array, grams: Array) -> None:
    width = values.shape[1]
    for row in range(weights.size):
        for entry in range(ends[row], ends[row + 1]):
            for i in range(width):
                factor = weights[row] * values[entry, i]
                for j in range(width):
                    grams[blocks[entry], i, j] += factor * values[entry, j]


@kernel(fastmath={"reassoc", "contract"})
def _add_seen(ends: Array, blocks: Array, values: Array, coefficients: Array, seen: Array) -> None:
    for row in range(seen.size):
        total = 0.0
        for entry in range(ends[row], ends[row + 1]):
            for i in range(values.shape[1]):
                total += values[entry, i] * coefficients[blocks[entry], i]
        seen[row] += total


@kernel
def _add_projected(ends: Array, blocks: Array, values: Array, residuals: Array, sums: Array) -> None:
    for row in range(residuals.size):
        for entry in range(ends[row], ends[row + 1]):
            for i in range(values.shape[1]):
                sums[blocks[entry], i] += residuals[row] * values[entry, i]


@dataclass(frozen=True)
class SeenBlocks:
    """HL for this rank's p observations and `count` blocks of m modes, stored as sparse rows."""

    ends: Array
    """(p + 1,): where each observation's entries start."""
    blocks: Array
    """(entries,): the block of each. An observation has no block twice."""
    values: Array
    """(entries, m)."""
    count: int

    @classmethod
    def of(cls, matrix: sparse.csr_array, width: int) -> "SeenBlocks":
        """From HL (p, count * width)."""
        stored = matrix.tobsr((1, width))
        return cls._of_rows(stored, stored.data[:, 0], matrix.shape[1] // width)

    @classmethod
    def windowed(cls, windows: sparse.csr_array, modes: Array) -> "SeenBlocks":
        """The same modes (p, m) in each block, times that block's window (p, count)."""
        values = np.repeat(modes, np.diff(windows.indptr), axis=0) * windows.data[:, None]
        return cls._of_rows(windows, values, windows.shape[1])

    @classmethod
    def dense(cls, modes: Array) -> "SeenBlocks":
        """One block, (p, m)."""
        return cls.windowed(sparse.csr_array(np.ones((len(modes), 1))), modes)

    @classmethod
    def _of_rows(cls, rows: sparse.csr_array, values: Array, count: int) -> "SeenBlocks":
        values = np.ascontiguousarray(values, np.float64)
        return cls(rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), values, count)

    def grams(self, weights: Array, comm: Comm) -> Array:
        """Each block's HL' diag(weights) HL over all ranks, (count, m, m)."""
        grams = np.zeros((self.count, self.values.shape[1], self.values.shape[1]))
        _add_grams(self.ends, self.blocks, self.values, np.ascontiguousarray(weights), grams)
        return comm.sum(grams)

    def seen(self, coefficients: Array) -> Array:
        """HL c, (p,), for c (count, m)."""
        seen = np.zeros(self.ends.size - 1)
        _add_seen(self.ends, self.blocks, self.values, coefficients, seen)
        return seen

    def projected(self, residuals: Array) -> Array:
        """This rank's part of HL' residuals, (count, m)."""
        sums = np.zeros((self.count, self.values.shape[1]))
        _add_projected(self.ends, self.blocks, self.values, residuals, sums)
        return sums

    def variance(self, roots: Array) -> Array:
        """The diagonal (p,) of HL C' C HL', for each block's C (count, m, m)."""
        squares = np.zeros(len(self.values))
        for row in roots.transpose(1, 0, 2):
            squares += np.square(np.einsum("em,em->e", row[self.blocks], self.values))
        observations = np.arange(self.ends.size - 1)
        return np.bincount(
            observations.repeat(np.diff(self.ends).astype(np.intp)), squares, observations.size
        )


def analyze_blocks(
    groups: Sequence[SeenBlocks], priors: Sequence[Array], precision: Array, innovation: Array, comm: Comm
) -> tuple[list[Array], list[Array]]:
    """Solve (V + HL' R^-1 HL) c = HL' R^-1 innovation by conjugate gradients. Collective.

    V has the blocks `priors`, (count, m, m) for each group. Returns each group's c, (count, m), and its
    blocks of the matrix on the left, whose inverses are the preconditioner.
    """
    diagonal = [prior + group.grams(precision, comm) for group, prior in zip(groups, priors, strict=True)]
    inverses = [np.linalg.inv(blocks) for blocks in diagonal]
    edges = np.cumsum([blocks[..., 0].size for blocks in diagonal])

    def parts(vector: Array) -> list[Array]:
        pieces = zip(np.split(vector, edges[:-1]), diagonal, strict=True)
        return [piece.reshape(blocks.shape[:2]) for piece, blocks in pieces]

    def times(matrices: Sequence[Array], vector: Array) -> Array:
        pairs = zip(matrices, parts(vector), strict=True)
        return np.concatenate([np.einsum("bij,bj->bi", *pair).ravel() for pair in pairs])

    def projected(residuals: Array) -> Array:
        weighted = precision * residuals
        return comm.sum(np.concatenate([group.projected(weighted).ravel() for group in groups]))

    solution, residual = np.zeros(edges[-1]), projected(innovation)
    direction = times(inverses, residual)
    size = first = float(residual @ direction)
    for _ in range(_MOST_ITERATIONS):
        if not comm.any(size > _TOLERANCE**2 * first):
            return parts(solution), diagonal
        seen = sum(group.seen(part) for group, part in zip(groups, parts(direction), strict=True))
        image = times(priors, direction) + projected(np.asarray(seen))
        length = size / (direction @ image)
        solution += length * direction
        residual -= length * image
        smoothed = times(inverses, residual)
        size, last = float(residual @ smoothed), size
        direction = smoothed + size / last * direction
    raise RunError(
        f"the correction along {edges[-1]:,} modes has not converged in {_MOST_ITERATIONS:,} iterations, "
        "since some observations' errors are tiny beside the spread. Check their unit, or raise them"
    )
