"""Takes the land out of values that were read, and puts it back for writing, each in one pass.

These serve floats that are not packed. Where one finds anything amiss, the plain numpy code takes over.
"""

from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.netcdf import HUGE, Encoding
from pda.kernels.compiled import kernel

SMALL = 1 << 15
"""Fewer values are not worth the loading of a kernel."""


@kernel
def _clear(bits: Array, wet: Array, filled: Array, start: int, marks: Array) -> tuple[bool, bool]:
    """All is done on the bits: with floats, the compiler makes it a store under a mask, which is slow."""
    faults = unlike = False
    limit, first, second, land = marks[0], marks[1], marks[2], marks[3]
    unsigned, zero, ones = marks[4], marks[5], marks[6]
    count, everywhere = bits.shape[1], len(filled) == 0
    signless = min(first & unsigned, second & unsigned) == 0
    for level in range(len(bits)):
        row, water = bits[level], wet[level % len(wet), start : start + count]
        must = water if everywhere else filled[level % len(filled), start : start + count]
        for index in range(count):
            stored, size = row[index], row[index] & unsigned
            absent = (size >= limit) | (stored == first) | (stored == second) | (signless & (size == zero))
            faults |= (absent == water[index]) & (water[index] | must[index] | everywhere)
            unlike |= ~water[index] & (stored != land)
        for index in range(count):
            row[index] &= ones * water[index]
    return faults, unlike


@kernel
def _restore(values: Array, wet: Array, start: int, marks: Array, out: Array) -> bool:
    faults, count = False, values.shape[1]
    limit, first, second, land = marks[0], marks[1], marks[2], marks[3]
    for level in range(len(values)):
        row, stored, water = values[level], out[level], wet[level % len(wet), start : start + count]
        for index in range(count):
            value = row[index]
            faults |= water[index] & ~((abs(value) < limit) & (value != first) & (value != second))
            stored[index] = value if water[index] else land
    return faults


def serves(encoding: Encoding, values: Array) -> bool:
    plain = encoding.dtype == values.dtype and not encoding.packed and len(encoding.fills) <= 2
    return plain and values.size >= SMALL and values.flags.c_contiguous


def _marks(encoding: Encoding, last: Any) -> Array:
    return np.array([HUGE, *(*encoding.fills, np.nan, np.nan)[:2], last], encoding.dtype)


def _water(wet: Array | None, start: int, values: Array) -> tuple[Array, int]:
    return (np.ones((1, values.shape[1]), bool), 0) if wet is None else (wet, start)


def clear_land(
    values: Array, encoding: Encoding, wet: Array | None, filled: Array | None, start: int, land: Any
) -> tuple[bool, bool]:
    """Set the land of stored numbers (levels, columns) to zero. The masks begin `start` columns earlier.

    Land must have no value where `filled` is set, or everywhere if that is None. Returns whether that is so
    and all water has values, and whether all land held `land`.
    """
    bits = values.view(f"u{values.itemsize}")
    filled = np.empty((0, 0), bool) if filled is None or wet is None else filled
    water, start = _water(wet, start, values)
    ones = np.iinfo(bits.dtype).max
    marks = np.append(_marks(encoding, land).view(bits.dtype), np.array([ones >> 1, 0, ones], bits.dtype))
    faults, unlike = _clear(bits, water, filled, start, marks)
    return not faults, not unlike


def with_land(values: Array, encoding: Encoding, wet: Array | None, start: int, land: Any) -> Array | None:
    """The numbers to store, with `land` on land; None if a wet value would be taken for none."""
    raw = np.empty_like(values)
    return None if _restore(values, *_water(wet, start, values), _marks(encoding, land), raw) else raw
