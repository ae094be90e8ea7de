"""Weighted means and variances of states (N, size), in float64, by one read of the states."""

import numpy as np

from pda.arrays import Array
from pda.kernels.compiled import kernel

_BLOCK = 512


def combine(weights: Array, states: Array) -> Array:
    """`weights @ states`."""
    result = np.zeros(states.shape[1])
    _combine(np.array(weights, np.float64), states, result)
    return result


def scatter(weights: Array, states: Array) -> Array:
    """The weighted mean square about the weighted mean; exactly zero where the states agree."""
    result = np.zeros(states.shape[1])
    _scatter(np.array(weights, np.float64), states, result)
    return result


@kernel
def _combine(weights: Array, states: Array, result: Array) -> None:
    for start in range(0, result.size, _BLOCK):
        total = result[start : start + _BLOCK]
        for member in range(weights.size):
            weight, values = weights[member], states[member, start : start + _BLOCK]
            for i in range(total.size):
                total[i] += weight * values[i]


@kernel
def _scatter(weights: Array, states: Array, result: Array) -> None:
    offset = np.empty(_BLOCK)
    for start in range(0, result.size, _BLOCK):
        total, first = result[start : start + _BLOCK], states[0, start : start + _BLOCK]
        offset.fill(0.0)
        for member in range(weights.size):
            weight, values = weights[member], states[member, start : start + _BLOCK]
            for i in range(total.size):
                offset[i] += weight * (np.float64(values[i]) - first[i])
        for member in range(weights.size):
            weight, values = weights[member], states[member, start : start + _BLOCK]
            for i in range(total.size):
                total[i] += weight * (np.float64(values[i]) - first[i] - offset[i]) ** 2
