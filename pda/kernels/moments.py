"""Weighted means and variances of states (N, size), in float64, by one read of the states."""

import numpy as np

from pda.arrays import Array
from pda.kernels.compiled import kernel

_BLOCK = 2048


def _padded(weights: Array) -> Array:
    """Members are read four at a time, which keeps the memory busy. The last is repeated with no weight."""
    return np.concatenate([weights, np.zeros(3)], dtype=np.float64)


def combine(weights: Array, states: Array) -> Array:
    """`weights @ states`."""
    result = np.zeros(states.shape[1])
    _combine(_padded(weights), states, result)
    return result


def scatter(weights: Array, states: Array) -> Array:
    """The weighted mean square about the weighted mean; exactly zero where the states agree."""
    result = np.zeros(states.shape[1])
    _scatter(_padded(weights), states, result)
    return result


@kernel
def _combine(weights: Array, states: Array, result: Array) -> None:
    last = len(states) - 1
    for start in range(0, result.size, _BLOCK):
        total = result[start : start + _BLOCK]
        for k in range(0, len(states), 4):
            u, v, w, x = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            a, b = states[k, start:], states[min(k + 1, last), start:]
            c, d = states[min(k + 2, last), start:], states[min(k + 3, last), start:]
            for i in range(total.size):
                total[i] = total[i] + u * a[i] + v * b[i] + w * c[i] + x * d[i]


@kernel
def _scatter(weights: Array, states: Array, result: Array) -> None:
    """Moments about the heaviest member, which lies near enough to the mean that little cancels."""
    offset, heaviest, whole, last = np.empty(_BLOCK), 0, 0.0, len(states) - 1
    for k in range(len(states)):
        heaviest, whole = k if weights[k] > weights[heaviest] else heaviest, whole + weights[k]
    for start in range(0, result.size, _BLOCK):
        total, origin = result[start : start + _BLOCK], states[heaviest, start : start + _BLOCK]
        offset.fill(0.0)
        for k in range(0, len(states), 4):
            u, v, w, x = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            a, b = states[k, start:], states[min(k + 1, last), start:]
            c, d = states[min(k + 2, last), start:], states[min(k + 3, last), start:]
            for i in range(total.size):
                o = np.float64(origin[i])
                p, q, r, s = a[i] - o, b[i] - o, c[i] - o, d[i] - o
                offset[i] += u * p + v * q + w * r + x * s
                total[i] += u * p * p + v * q * q + w * r * r + x * s * s
        for i in range(total.size):
            total[i] -= (2 - whole) * offset[i] ** 2
