"""Finds values that are not finite, at the speed of memory."""

import numpy as np

from pda.arrays import Array
from pda.kernels.compiled import kernel
from pda.kernels.simd import LANES, PACK, fold, load_pack, positive_lanes, prefetch, zeros

_STRIP_BYTES = PACK * LANES * 8
_STREAMS = 4
"""Memory delivers several distant stretches at once faster than a single one."""
_SMALL = 1 << 16


@kernel
def _all_finite(values: Array) -> bool:
    """For (_STREAMS, a multiple of the strip). Zero times a value is NaN unless the value is finite."""
    total, width = zeros(values, PACK), _STRIP_BYTES // values.itemsize
    for start in range(0, values.shape[1], width):
        for stream in range(_STREAMS):
            for line in range(_STRIP_BYTES // 64):
                prefetch(values, (stream, start + 8 * width + line * (64 // values.itemsize)))
            total += 0.0 * load_pack(values, (stream, start))
    return positive_lanes(1.0 - (fold(total) <= 0.0)) == 0


def _known_finite(state: Array) -> int:
    """How many leading values the kernel vouches for."""
    if state.size < _SMALL or not state.flags.c_contiguous or state.dtype not in (np.float32, np.float64):
        return 0
    size = state.size - state.size % (_STREAMS * _STRIP_BYTES)
    return size if _all_finite(state[:size].reshape(_STREAMS, -1)) else 0


def first_non_finite(states: Array) -> tuple[int, int] | None:
    """The member and the index of the first NaN or infinity in states (N, n), if there is one."""
    if states.size < _SMALL and np.isfinite(states).all():
        return None
    for member, state in enumerate(states):
        for start in range(_known_finite(state), state.size, _SMALL):
            finite = np.isfinite(state[start : start + _SMALL])
            if not finite.all():
                return member, start + int(finite.argmin())
    return None


@kernel
def _land_is_nan(state: Array, wet: Array) -> bool:
    faults = 0
    for index in range(len(state)):
        value = state[index]
        faults += (wet[index] & (value - value != 0)) | (~wet[index] & (value == value))
    return faults == 0


def first_misplaced(states: Array, wet: Array) -> tuple[int, int] | None:
    """As `first_non_finite`, for states that must be finite where `wet` (n,) is set and NaN elsewhere."""
    for member, state in enumerate(states):
        if not _land_is_nan(state, wet):
            return member, int(np.where(wet, np.isfinite(state), np.isnan(state)).argmin())
    return None
