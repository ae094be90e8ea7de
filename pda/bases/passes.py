"""Passes over a mixed basis, in which each cell has its own small matrix.

Both work on the rows Y = [states - states[0]; fixed; values], where `values` are those of `LocalModes`, and
on `index`, the cell of each value.
"""

import numpy as np

from pda.arrays import Array
from pda.kernels import simd
from pda.kernels.compiled import kernel, subroutine
from pda.kernels.simd import BLOCK, HEIGHT, LANES, PACK, load_pack, outer, padded, splat, store, zeros

_STRIP = PACK * LANES
_WINDOW = 512


@subroutine
def _copy_rows(states: Array, fixed: Array, values: Array, start: int, width: int, rows: Array) -> None:
    first = states[0, start : start + width]
    for row in range(len(states)):
        source, target = states[row, start : start + width], rows[row]
        for i in range(width):
            target[i] = np.float64(source[i]) - first[i]
    row = len(states)
    for modes in (fixed, values):
        for mode in range(len(modes)):
            source, target = modes[mode, start : start + width], rows[row]
            for i in range(width):
                target[i] = source[i]
            row += 1


@subroutine
def _multiply(matrices: Array, index: Array, rows: Array, products: Array) -> None:
    """Run by run of one cell. A run's last strip spills into the next run, which then overwrites it."""
    begin = 0
    for end in range(1, index.size + 1):
        if end == index.size or index[end] != index[begin]:
            cell = index[begin]
            for start in range(begin, end, _STRIP):
                for top in range(0, len(products), HEIGHT):
                    total = zeros(rows, BLOCK)
                    for row in range(1, len(rows)):
                        total += outer(
                            splat(matrices, (cell, row, top), HEIGHT), load_pack(rows, (row, start))
                        )
                    store(products, (top, start), total)
            begin = end


@kernel
def _sweep(
    states: Array, fixed: Array, values: Array, index: Array, matrices: Array, scratch: Array, forms: Array
) -> None:
    """Add the quadratic forms to `forms`; or, if that is empty, replace the states."""
    rows, products = scratch[: matrices.shape[1]], scratch[matrices.shape[1] :]
    for start in range(0, index.size, _WINDOW):
        width = min(_WINDOW, index.size - start)
        _copy_rows(states, fixed, values, start, width, rows)
        _multiply(matrices, index[start : start + width], rows, products)
        if forms.size:
            sums = forms[start : start + width]
            for row in range(1, len(rows)):
                for i in range(width):
                    sums[i] += rows[row, i] * products[row, i]
        else:
            for i in range(width):
                rows[0, i] = states[0, start + i]
            for row in range(len(states)):
                target = states[row, start : start + width]
                for i in range(width):
                    target[i] = rows[0, i] + products[row, i]


def _run(states: Array, fixed: Array, values: Array, index: Array, matrices: Array, forms: Array) -> None:
    cells, height, width = matrices.shape
    if width != len(states) + len(fixed) + len(values) or index.max(initial=-1) >= cells:
        raise ValueError(f"matrices {matrices.shape} do not fit the basis")
    transposed = np.zeros((cells, width, padded(height, HEIGHT)))
    transposed[:, :, :height] = matrices.transpose(0, 2, 1)
    scratch = simd.aligned((width + transposed.shape[2], _WINDOW + _STRIP + LANES))
    fixed, values = (np.require(each, states.dtype, ["C", "W"]) for each in (fixed, values))
    _sweep(states, fixed, values, np.ascontiguousarray(index), transposed, scratch, forms)


def mix(states: Array, fixed: Array, values: Array, index: Array, matrices: Array) -> None:
    """states <- states[0] + matrices[cell] @ Y in place, for matrices (cells, N, rows of Y)."""
    _run(states, fixed, values, index, matrices, np.empty(0))


def quadratic_forms(states: Array, fixed: Array, values: Array, index: Array, matrices: Array) -> Array:
    """The diagonal (size,) of Y' matrices[cell] Y, for square matrices."""
    forms = np.zeros(index.size)
    _run(states, fixed, values, index, matrices, forms)
    return forms
