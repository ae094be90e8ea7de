"""The matrix C o (F F') + D among observations, and a sparse factor of its inverse.

C is a correlation of distance, o the product entry by entry, F (p, k) has a few numbers for each observation,
and D is diagonal. A separable or a localized H M H' + R has this form, and so has a correlated R.

The factor is that of Vecchia (1988). The observations are put in a random order, and each is regressed on
the nearest few that come before it. Early ones have far neighbors and late ones near, so one factor serves
all scales. The order comes from the ids, so the iterations are the same on any number of ranks.
"""

import math
from functools import partial

import numpy as np
from scipy import sparse

from pda.analysis.solvers.correlation import TILE, Correlation, correlate
from pda.analysis.solvers.memo import reuse
from pda.analysis.solvers.pairs import Pairs, Tiles
from pda.arrays import Array
from pda.grids.space import Space
from pda.kernels.compiled import kernel, subroutine
from pda.kernels.simd import fold, larger, load_pack, padded, positive_lanes, store
from pda.parallel.draws import Draws

_NEIGHBORS = 20
_WIDTH = padded(_NEIGHBORS + 1, TILE)
_NUDGE = 1e-9
"""Times the order's key, it decides between neighbors at one distance."""


class KernelMatrix:
    """This rank's rows. Making it and all its methods are collective."""

    def __init__(
        self,
        space: Space,
        correlation: Correlation,
        positions: Array,
        features: Array,
        diagonal: Array,
        name: str = "",
    ) -> None:
        """What one cycle has prepared under a `name` serves the next, if the observations are the same."""
        self._pairs = Pairs.kept(space, f"pairs of {name}", correlation, positions, positions)
        self._space, self._name, self._features, self._diagonal = space, name, features, diagonal
        self._inputs = correlation.code, correlation.support, positions, features, diagonal

    def diagonal(self) -> Array:
        return np.square(self._features).sum(axis=1) + self._diagonal

    def product(self, vector: Array) -> Array:
        spread = self._pairs.multiply(self._features.T * vector)
        return np.einsum("pk,kp->p", self._features, spread) + self._diagonal * vector

    def rows(self, numbers: Array, total: int) -> sparse.csr_array:
        """(p, total), where this rank's observations have the columns `numbers`."""
        pairs, count = self._pairs, numbers.size
        rows = pairs.assemble(self._features, pairs.gather(self._features), pairs.gather(numbers), total)
        if not self._diagonal.any():
            return rows
        entries = self._diagonal, numbers.astype(np.int32), np.arange(count + 1, dtype=np.int32)
        return rows + sparse.csr_array(entries, (count, total))

    def factor(self, ids: Array, numbers: Array, total: int) -> sparse.csr_array:
        """The rows (p, total) of a G for which G'G is near the inverse."""
        make = partial(self._build_factor, ids, numbers, total)
        return reuse(self._space, f"factor of {self._name}", make, *self._inputs, ids, numbers, total)

    def _build_factor(self, ids: Array, numbers: Array, total: int) -> sparse.csr_array:
        keys = Draws(0).uniform("preconditioner", 0, ids)[0]
        mine = np.column_stack([keys, numbers, self._diagonal, self._features])
        columns, values = np.zeros((2, len(mine), _NEIGHBORS + 1))
        tiles, near = self._pairs.tiles, self._pairs.gather(mine)
        chosen = np.full((len(mine), _NEIGHBORS), -1)
        _choose(tiles, keys, near[:, 0].copy(), np.empty((TILE, _NEIGHBORS)), np.empty((3, TILE)), chosen)
        _factor(tiles, mine[:, 1:], near[:, 1:], chosen, columns, values)
        starts = np.arange(0, values.size + 1, _NEIGHBORS + 1)
        factor = sparse.csr_array(
            (values.ravel(), columns.ravel().astype(np.int64), starts), (len(mine), total)
        )
        factor.eliminate_zeros()
        return factor


@kernel
def _choose(tiles: Tiles, keys: Array, near_keys: Array, best: Array, lanes: Array, chosen: Array) -> None:
    """Fill each row of `chosen` with the nearest sources of a lower key, the nearest first."""
    for tile in range(len(tiles.sites)):
        site, rows = tiles.sites[tile], tiles.order[TILE * tile : TILE * (tile + 1)]
        own, floors, scores, best[:] = lanes[0], lanes[1], lanes[2], 0.0
        for lane in range(TILE):
            own[lane], floors[lane] = keys[rows[lane]] if lane < len(rows) else 0.0, 0.0
        for each in tiles.listed[tiles.starts[tile] : tiles.starts[tile + 1]]:
            score = (1.0 - (load_pack(own, (0,)) <= near_keys[each])) - _NUDGE * near_keys[each]
            for axis in range(3):
                gap = load_pack(site, (axis, 0)) - tiles.sources[each, axis]
                score -= gap * gap
            store(scores, (0,), score)
            if not positive_lanes(fold(larger(score - load_pack(floors, (0,)), 0.0))):
                continue
            for lane in range(len(rows)):
                if scores[lane] > floors[lane]:
                    _insert(scores[lane], each, best[lane], chosen[rows[lane]])
                    floors[lane] = best[lane, -1]


@subroutine
def _insert(score: float, source: int, best: Array, chosen: Array) -> None:
    place = _NEIGHBORS - 1
    while place > 0 and best[place - 1] < score:
        best[place], chosen[place] = best[place - 1], chosen[place - 1]
        place -= 1
    best[place], chosen[place] = score, source


@kernel
def _factor(tiles: Tiles, mine: Array, near: Array, chosen: Array, columns: Array, values: Array) -> None:
    """The rows of `mine` and `near` are an observation's number, its D, and then its F."""
    points, facts = np.zeros((3, _WIDTH)), np.zeros((near.shape[1], _WIDTH))
    matrix = np.zeros((_NEIGHBORS + 1, _WIDTH))
    for place, row in enumerate(tiles.order):
        last = 0
        while last < _NEIGHBORS and chosen[row, last] >= 0:
            last += 1
        for slot in range(last + 1):
            for axis in range(3):
                own = tiles.sites[place // TILE, axis, place % TILE]
                points[axis, slot] = tiles.sources[chosen[row, slot], axis] if slot < last else own
            for fact in range(len(facts)):
                facts[fact, slot] = near[chosen[row, slot], fact] if slot < last else mine[row, fact]
            columns[row, slot] = facts[0, slot]
        _among(tiles.code, points, facts, last + 1, matrix)
        _last_row(matrix, last + 1, values[row])


@subroutine
def _among(code: int, points: Array, facts: Array, size: int, matrix: Array) -> None:
    """The matrix for a few observations."""
    for j in range(size):
        for start in range(0, size, TILE):
            products = load_pack(facts, (0, start)) * 0.0
            for fact in range(2, len(facts)):
                products += load_pack(facts, (fact, start)) * facts[fact, j]
            weights = correlate(code, points, start, points[0, j], points[1, j], points[2, j])
            store(matrix, (j, start), weights * products)
        matrix[j, j] += facts[1, j]


@subroutine
def _last_row(matrix: Array, size: int, row: Array) -> None:
    """The last row of the inverse of the lower Cholesky factor. A pivot lost to round-off is replaced."""
    for j in range(size):
        least = 1e-10 * matrix[j, j]
        for start in range(0, size, TILE):
            rest = load_pack(matrix, (j, start))
            for k in range(j):
                rest -= load_pack(matrix, (k, start)) * matrix[k, j]
            store(matrix, (j, start), rest)
        scale = 1.0 / math.sqrt(max(matrix[j, j], least))
        for start in range(0, size, TILE):
            store(matrix, (j, start), load_pack(matrix, (j, start)) * scale)
        matrix[j, j] = scale
    for j in range(size - 1, -1, -1):
        total = 1.0 if j == size - 1 else 0.0
        for i in range(j + 1, size):
            total -= matrix[j, i] * row[i]
        row[j] = total * matrix[j, j]
