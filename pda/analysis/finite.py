"""Finds values that are not finite, at the speed of memory."""

import numpy as np

from pda.arrays import Array

_BLOCK = 1 << 16


def first_non_finite(states: Array) -> tuple[int, int] | None:
    """The member and the index of the first NaN or infinity in states (N, n), if there is one."""
    for member, state in enumerate(states):
        for start in range(0, state.size, _BLOCK):
            finite = np.isfinite(state[start : start + _BLOCK])
            if not finite.all():
                return member, start + int(finite.argmin())
    return None
