"""Kernels that apply a root of A to a few vectors without forming it, with a column in each lane.

For the symmetric root, A = Q T Q' by Householder reflections, and T^-1/2 is a short sum of terms
w (T + s)^-1, each a tridiagonal solve. Nothing iterates, so all lanes keep step, and the number of terms
grows only with the logarithm of the condition number. `matrices` and `modes` are as in `products`.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ellipj, ellipkm1

from pda.arrays import Array
from pda.kernels.compiled import kernel, subroutine
from pda.kernels.simd import PACK, fold, larger, load, load_pack, positive_lanes, splat, store, zeros

_TOLERANCE = 1e-13
_RANGES = 26
_NEGLIGIBLE = 1e-200
"""A row whose square sum is below this needs no reflection, and would underflow in one."""


@cache
def rational_terms() -> tuple[Array, Array]:
    """For each k, how many terms w / (x + s) give x^-1/2 on [1, 4^(k+1)], and their (s, w).

    These are Zolotarev's approximations, as the midpoint rule of Hale, Higham and Trefethen (2008, method 3)
    gives them. The upper half of the nodes mirrors the lower, where the elliptic functions are accurate.
    """
    conditions = 4.0 ** np.arange(1, _RANGES + 1)
    counts = np.ceil(np.log(16 * conditions) * math.log(4 / _TOLERANCE) / (2 * np.pi**2)).astype(np.intp)
    terms = np.zeros((_RANGES, 2, counts[-1] + PACK))
    for row, condition, count in zip(terms, conditions, counts, strict=True):
        width, places = ellipkm1(1 / condition) / count, np.arange(count)
        upper = places > places[::-1]
        sn, cn, dn, _ = ellipj((np.minimum(places, places[::-1]) + 0.5) * width, 1 - 1 / condition)
        shifts, weights = (sn / cn) ** 2, 2 / np.pi * width * dn / cn**2
        row[0, :count] = np.where(upper, condition / shifts, shifts)
        row[1, :count] = np.where(upper, weights * np.sqrt(condition) / shifts, weights)
    return counts, terms


@subroutine
def _next_reflection(matrix: Array, k: int, v: Array, w: Array, u: Array, bands: Array) -> None:
    """Bring row k up to date, note its part of T, and replace it by the u for which I - u u' clears it."""
    v_k, w_k = load(v, (k,)), load(w, (k,))
    for j in range(0, k + 1, PACK):
        store(u, (j,), load_pack(matrix, (k, j)) - v_k * load_pack(w, (j,)) - w_k * load_pack(v, (j,)))
    store(bands, (0, k), load(u, (k,)))
    for j in range(k, k - k % PACK + PACK):
        store(u, (j,), zeros(u, 1))
    squares = zeros(u, PACK)
    for j in range(0, k, PACK):
        squares += load_pack(u, (j,)) * load_pack(u, (j,))
    square, last = fold(squares), load(u, (max(k - 1, 0),))
    norm = math.copysign(math.sqrt(square), last)
    store(bands, (1, k), 0.0 - norm)
    store(u, (max(k - 1, 0),), last + norm)
    scale = (1.0 - (square <= _NEGLIGIBLE)) / math.sqrt(larger(square + norm * last, _NEGLIGIBLE))
    for j in range(0, k + 1, PACK):
        store(u, (j,), scale * load_pack(u, (j,)))
        store(matrix, (k, j), load_pack(u, (j,)))


@subroutine
def _update_and_multiply(matrix: Array, k: int, v: Array, w: Array, u: Array, p: Array) -> None:
    """In one sweep over the first k rows: A -= v w' + w v' for the last reflection, and p = A u."""
    for j in range(0, k, PACK):
        store(p, (j,), zeros(p, PACK))
    for j in range(0, k, PACK):
        v_j, w_j, u_j, p_j = load_pack(v, (j,)), load_pack(w, (j,)), load_pack(u, (j,)), load_pack(p, (j,))
        for i in range(j, k):
            entries = load_pack(matrix, (i, j)) - load(v, (i,)) * w_j - load(w, (i,)) * v_j
            store(matrix, (i, j), entries)
            p_j += entries * load(u, (i,))
            if i >= j + PACK:
                store(p, (i,), load(p, (i,)) + fold(entries * u_j))
        store(p, (j,), p_j)


@kernel
def tridiagonalize(matrices: Array, rank: int, bands: Array, scratch: Array) -> None:
    """Leave the reflections in the rows of `matrices`, and T in `bands` (tiles, 2, rank, LANES).

    The second band holds T[k, k - 1] at k. `scratch` is (4, padded rank, LANES).
    """
    for tile in range(len(matrices)):
        matrix, v, w, u, p = matrices[tile], scratch[0], scratch[1], scratch[2], scratch[3]
        for j in range(0, rank, PACK):
            store(v, (j,), zeros(v, PACK))
            store(w, (j,), zeros(v, PACK))
        for k in range(rank - 1, -1, -1):
            _next_reflection(matrix, k, v, w, u, bands[tile])
            _update_and_multiply(matrix, k, v, w, u, p)
            products = zeros(u, PACK)
            for j in range(0, k, PACK):
                products += load_pack(u, (j,)) * load_pack(p, (j,))
            half = 0.5 * fold(products)
            for j in range(0, k, PACK):
                store(w, (j,), load_pack(p, (j,)) - half * load_pack(u, (j,)))
            u, v = v, u


@subroutine
def _reflect(matrix: Array, rank: int, back: bool, vectors: Array) -> None:
    """vectors <- Q' vectors, or Q vectors if `back`. A sweep ends one reflection and starts the next."""
    previous, product = rank - 1, zeros(vectors, PACK)
    for turn in range(rank + 1):
        k = min(turn, rank - 1) if back else max(rank - 1 - turn, 0)
        previous = k if turn == 0 else previous
        following = zeros(vectors, PACK)
        for i in range(max(k, previous)):
            values = load_pack(vectors, (i,)) - load(matrix, (previous, i)) * product
            store(vectors, (i,), values)
            following += load(matrix, (k, i)) * values
        previous, product = k, following


@subroutine
def _factor_terms(bands: Array, lowest: float, counts: Array, terms: Array, factors: Array) -> int:
    """T + s = L D L' for each term that the spectrum needs: (L, w / D) into `factors`. Returns how many."""
    rank, highest = bands.shape[1], zeros(bands, 1)
    for i in range(rank):  # Gershgorin's bound
        below = abs(load(bands, (1, min(i + 1, rank - 1))))
        highest = larger(load(bands, (0, i)) + abs(load(bands, (1, i))) + below, highest)
    choice, top = 0, 4.0 * lowest
    while choice < _RANGES - 1 and positive_lanes(highest - top):
        choice, top = choice + 1, 4.0 * top
    for term in range(0, counts[choice], PACK):
        shifts = splat(terms, (choice, 0, term), PACK) * lowest
        weights = splat(terms, (choice, 1, term), PACK) * math.sqrt(lowest)
        inverse = zeros(bands, PACK)
        for i in range(rank):
            link = load(bands, (1, i)) * inverse
            inverse = 1.0 / larger(0.5 * lowest, load(bands, (0, i)) + shifts - link * load(bands, (1, i)))
            store(factors, (term // PACK, i, 0), link)
            store(factors, (term // PACK, i, PACK), weights * inverse)
    return counts[choice]


@subroutine
def _sum_terms(factors: Array, count: int, vectors: Array, forward: Array, total: Array) -> None:
    """total <- the sum of w (T + s)^-1 vectors."""
    rank = factors.shape[1]
    for i in range(rank):
        store(total, (i,), zeros(total, PACK))
    for term in range(count):
        group, place, values = factors[term // PACK], term % PACK, zeros(total, PACK)
        for i in range(rank):
            values = load_pack(vectors, (i,)) - load(group, (i, place)) * values
            store(forward, (i,), values)
        link = zeros(total, 1)
        for i in range(rank - 1, -1, -1):
            values = load_pack(forward, (i,)) * load(group, (i, PACK + place)) - link * values
            store(total, (i,), load_pack(total, (i,)) + values)
            link = load(group, (i, place))


@kernel
def apply_root(
    matrices: Array,
    bands: Array,
    lowest: float,
    inverse: bool,
    rational: tuple[Array, Array],
    modes: Array,
    factors: Array,
    scratch: Array,
) -> None:
    """modes <- A^-1/2 modes, or A^1/2 modes, after `tridiagonalize`. No eigenvalue is below `lowest`.

    `factors` (terms / PACK, rank, 2 PACK, LANES) and `scratch` (2, rank, PACK, LANES) are work space.
    """
    rank, total = bands.shape[2], scratch[1]
    for tile in range(len(modes)):
        count = _factor_terms(bands[tile], lowest, rational[0], rational[1], factors)
        for panel in range(modes.shape[1]):
            vectors = modes[tile, panel]
            _reflect(matrices[tile], rank, np.bool_(False), vectors)
            _sum_terms(factors, count, vectors, scratch[0], total)
            for i in range(rank):
                values = load_pack(total, (i,))
                if not inverse:  # T^1/2 = T T^-1/2
                    values *= load(bands, (tile, 0, i))
                    if i > 0:
                        values += load(bands, (tile, 1, i)) * load_pack(total, (i - 1,))
                    if i < rank - 1:
                        values += load(bands, (tile, 1, i + 1)) * load_pack(total, (i + 1,))
                store(vectors, (i,), values)
            _reflect(matrices[tile], rank, np.bool_(True), vectors)


@kernel
def cholesky(matrices: Array, rank: int, lowest: float, column: Array) -> None:
    """Replace A by its lower factor, with the diagonal inverted. `column` (padded rank, LANES) is scratch."""
    for tile in range(len(matrices)):
        matrix = matrices[tile]
        for j in range(0, rank, PACK):
            store(column, (j,), zeros(column, PACK))
        for k in range(rank):
            inverse = 1.0 / math.sqrt(larger(0.5 * lowest, load(matrix, (k, k))))
            store(matrix, (k, k), inverse)
            store(column, (k,), zeros(column, 1))
            for i in range(k + 1, rank):
                store(column, (i,), load(matrix, (i, k)) * inverse)
                store(matrix, (i, k), load(column, (i,)))
            for j in range(k + 1 - (k + 1) % PACK, rank, PACK):
                across = load_pack(column, (j,))
                for i in range(max(j, k + 1), rank):
                    store(matrix, (i, j), load_pack(matrix, (i, j)) - load(column, (i,)) * across)


@kernel
def substitute(matrices: Array, rank: int, transposed: bool, modes: Array) -> None:
    """modes <- L^-1 modes, or L^-T modes, after `cholesky`."""
    for tile in range(len(modes)):
        for panel in range(modes.shape[1]):
            matrix, vectors = matrices[tile], modes[tile, panel]
            for turn in range(rank):
                i = rank - 1 - turn if transposed else turn
                values = load_pack(vectors, (i,))
                if transposed:
                    for j in range(i + 1, rank):
                        values -= load(matrix, (j, i)) * load_pack(vectors, (j,))
                else:
                    for j in range(i):
                        values -= load(matrix, (i, j)) * load_pack(vectors, (j,))
                store(vectors, (i,), values * load(matrix, (i, i)))
