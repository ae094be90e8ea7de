"""The blocked pass that replaces members by combinations of themselves."""

import numpy as np

from pda.arrays import Array

_BLOCK = 2048


def transform(weights: Array, states: Array) -> None:
    """states <- weights @ states in place, for weights (N, N) whose rows sum to one and states (N, n).

    The first member is taken out before the product and put back after it. Values on which all members
    agree therefore stay exactly as they are, and a large mean costs float32 states no accuracy.
    """
    weights = weights.astype(states.dtype)
    for start in range(0, states.shape[1], _BLOCK):
        block = states[:, start : start + _BLOCK]
        reference = block[0].copy()
        np.add(weights @ (block - reference), reference, out=block)
