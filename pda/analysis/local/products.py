"""Kernels for the matrix products of a local analysis, with a column in each lane.

`matrices` are (tiles, width, padded rank, LANES): the lower triangle of A, with whole blocks of PACK x PACK
on the diagonal, and below it a row HL' R^-1 d for each innovation d. `modes` are laid out like panels, with
the r modes in place of the members; the innovations' rows follow the state's.
"""

import numpy as np

from pda.analysis.local.search import Index, collect
from pda.arrays import Array
from pda.kernels import simd
from pda.kernels.compiled import kernel
from pda.kernels.simd import BLOCK, HEIGHT, PACK, load, load_pack, load_rows, outer, splat, store, zeros


@kernel
def form_matrices(
    index: Index, table: Array, prior: Array, sites: Array, matrices: Array, found: Array, tapers: Array
) -> None:
    """`prior` plus the tapered outer products of the rows of `table`, R^-1/2 [HL, innovations]."""
    width, rank = prior.shape
    for tile in range(len(sites)):
        matrix, node = matrices[tile], np.intp(0)
        for i in range(width):
            for j in range(0, min(i + 1, rank), PACK):
                store(matrix, (i, j), splat(prior, (i, j), PACK))
        while node < len(index.skips):
            count, node = collect(index, sites[tile], node, np.intp(1), found, tapers)
            for i in range(0, width, HEIGHT):
                for j in range(0, min(i + 1, rank), PACK):
                    total = load_rows(matrix, (i, j))
                    for each in range(count):
                        left = load(tapers, (each,)) * splat(table, (found[each], i), HEIGHT)
                        total += outer(left, splat(table, (found[each], j), PACK))
                    store(matrix, (i, j), total)


@kernel
def add_scaled(sums: Array, slots: Array, factors: Array, tiles: Array, matrices: Array) -> None:
    """To the matrices of some `tiles`, add the `sums` in `slots`, times the tiles' `factors`."""
    for each in range(len(tiles)):
        matrix, part, factor = matrices[tiles[each]], sums[slots[each]], load(factors, (tiles[each],))
        for i in range(matrix.shape[0]):
            for j in range(0, min(i + 1, matrix.shape[1]), PACK):
                store(matrix, (i, j), load_pack(matrix, (i, j)) + factor * load_pack(part, (i, j)))


@kernel
def tapered_sums(index: Index, table: Array, sites: Array, sums: Array, found: Array, tapers: Array) -> None:
    """Add the tapered rows of `table` (p, k) to `sums` (tiles, k, LANES)."""
    for tile in range(len(sites)):
        node = np.intp(0)
        while node < len(index.skips):
            count, node = collect(index, sites[tile], node, np.intp(1), found, tapers)
            for j in range(table.shape[1]):
                total = load(sums, (tile, j))
                for each in range(count):
                    total += load(tapers, (each,)) * table[found[each], j]
                store(sums, (tile, j), total)


@kernel
def project(basis: Array, panels: Array, modes: Array) -> None:
    """modes <- basis' X, for `basis` (N, padded rank). The first member is taken out beforehand."""
    for tile in range(len(panels)):
        for panel in range(panels.shape[1]):
            members, result = panels[tile, panel], modes[tile, panel]
            reference = load_pack(members, (0,))
            for i in range(0, basis.shape[1], HEIGHT):
                total = zeros(panels, BLOCK)
                for member in range(1, len(basis)):
                    total += outer(
                        splat(basis, (member, i), HEIGHT), load_pack(members, (member,)) - reference
                    )
                store(result, (i,), total)


@kernel
def append_innovations(matrices: Array, rank: int, rows: int, innovations: int, modes: Array) -> None:
    """Put HL' R^-1 innovations after the state's `rows`, and zeros after those."""
    for tile in range(len(modes)):
        for slot in range(rows, modes.shape[1] * PACK):
            for i in range(rank):
                given = slot - rows < innovations
                value = load(matrices, (tile, rank + slot - rows, i)) if given else zeros(modes, 1)
                store(modes, (tile, slot // PACK, i, slot % PACK), value)


@kernel
def shift(
    modes: Array, rank: int, rows: int, innovations: int, count: int, outputs: int, keep: float, panels: Array
) -> None:
    """X <- m + keep (X - m) + (C' innovations)' (C' L), once `modes` have been multiplied by C'.

    m is the mean of the first `count` members, and the first `outputs` are replaced.
    """
    for tile in range(len(panels)):
        for panel in range(panels.shape[1]):
            members = panels[tile, panel]
            reference, mean, move = load_pack(members, (0,)), zeros(panels, PACK), zeros(panels, PACK)
            for member in range(1, count):
                mean += load_pack(members, (member,)) - reference
            mean *= (1.0 - keep) / count
            for member in range(outputs):
                if member < innovations:
                    slot, move = rows + member, mean
                    for i in range(rank):
                        pull = load(modes, (tile, slot // PACK, i, slot % PACK))
                        move += pull * load_pack(modes, (tile, panel, i))
                store(
                    members,
                    (member,),
                    reference + (move + keep * (load_pack(members, (member,)) - reference)),
                )


@kernel
def add_modes(omega: Array, modes: Array, panels: Array) -> None:
    """X += omega' modes, for `omega` (rank, padded outputs)."""
    for tile in range(len(panels)):
        for panel in range(panels.shape[1]):
            members, source = panels[tile, panel], modes[tile, panel]
            for member in range(0, omega.shape[1], HEIGHT):
                total = zeros(panels, BLOCK)
                for i in range(len(omega)):
                    total += outer(splat(omega, (i, member), HEIGHT), load_pack(source, (i,)))
                store(members, (member,), total + load_rows(members, (member,)))


@kernel
def apply_weights(weights: Array, count: int, outputs: int, panels: Array, deviations: Array) -> None:
    """X <- W X, from `count` members to the first `outputs`. `deviations` is scratch.

    `weights` are those members of the panels that an analysis makes of the identity.
    """
    for tile in range(len(panels)):
        for panel in range(panels.shape[1]):
            members = panels[tile, panel]
            reference = load_pack(members, (0,))
            for member in range(1, count):
                store(deviations, (member,), load_pack(members, (member,)) - reference)
            for member in range(0, outputs, HEIGHT):
                total = zeros(panels, BLOCK)
                for j in range(1, count):
                    column = simd.load_column(weights, (tile, j // PACK, member, j % PACK))
                    total += outer(column, load_pack(deviations, (j,)))
                store(members, (member,), total + reference)
