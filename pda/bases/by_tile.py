"""Passes over a state in which each tile has its own small matrix, and no two tiles share one.

`values` are those of `LocalModes`, (slots * m, size).
"""

import numpy as np

from pda.arrays import Array
from pda.bases.cells import TileCover
from pda.kernels.compiled import kernel

_STRIP = 256


def add_modes(values: Array, cells: TileCover, coefficients: Array, total: Array) -> None:
    """total (size,) += the modes times their coefficients (tiles, m)."""
    by_cell = coefficients[cells.tiles].reshape(len(cells.tiles), -1)
    _add_modes(values, cells.index, by_cell, total)


@kernel
def _add_modes(values: Array, index: Array, by_cell: Array, total: Array) -> None:
    for start in range(0, index.size, _STRIP):
        cells, sums = index[start : start + _STRIP], total[start : start + _STRIP]
        for row in range(len(values)):
            mode = values[row, start : start + _STRIP]
            for i in range(cells.size):
                sums[i] += by_cell[np.uintp(cells[i]), row] * mode[i]


def add_variance(values: Array, cells: TileCover, roots: Array, total: Array) -> None:
    """total (size,) += the diagonal of L' C' C L, for each tile's lower triangular C (tiles, m, m)."""
    _add_variance(values, cells.index, cells.tiles, np.ascontiguousarray(roots), total)


@kernel
def _add_variance(values: Array, index: Array, tiles: Array, roots: Array, total: Array) -> None:
    width, modes = roots.shape[1], np.empty(roots.shape[1])
    for place in range(index.size):
        for slot in range(tiles.shape[1]):
            root, square = roots[tiles[index[place], slot]], 0.0
            for i in range(width):
                modes[i], product = values[slot * width + i, place], 0.0
                for j in range(i + 1):
                    product += root[i, j] * modes[j]
                square += product * product
            total[place] += square


def windows_of(functions: Array) -> Array:
    """A partition's functions (slots, size), scaled so that their squares sum to one."""
    norms = np.sqrt(np.square(functions, dtype=np.float64).sum(axis=0))
    return (np.maximum(functions, 0) / np.where(norms > 0, norms, 1)).astype(functions.dtype)


def blend(states: Array, windows: Array, cells: TileCover, changes: Array, shifts: Array) -> None:
    """X += the sum over the tiles j of q_j^2 changes[j] X + q_j shifts[j] X, for the windows q (slots, size).

    `changes` are (tiles + 1, N, N) and `shifts` (tiles + 1, N); their rows sum to zero. A value in no tile
    takes the last of each, in full.
    """
    matrices = np.concatenate([changes.transpose(0, 2, 1), shifts[:, :, None]], axis=2)
    _blend(states, windows, cells.index, cells.tiles, np.ascontiguousarray(matrices))


@kernel
def _blend(states: Array, windows: Array, index: Array, tiles: Array, matrices: Array) -> None:
    count = len(states)
    offsets, product, change = np.empty(count), np.empty(count + 1), np.empty(count)
    for place in range(index.size):
        for member in range(count):
            offsets[member], change[member] = np.float64(states[member, place]) - states[0, place], 0.0
        covered = False
        for slot in range(tiles.shape[1] + 1):
            if slot < tiles.shape[1]:
                tile, window = tiles[index[place], slot], 1.0 * windows[slot, place]
            else:
                tile, window = -1, 1.0 - covered
            if window > 0:
                covered, matrix = True, matrices[tile]
                for member in range(count + 1):
                    product[member] = 0.0
                for source in range(1, count):
                    for member in range(count + 1):
                        product[member] += matrix[source, member] * offsets[source]
                for member in range(count):
                    change[member] += window * (window * product[member] + product[count])
        for member in range(count):
            states[member, place] += change[member]
