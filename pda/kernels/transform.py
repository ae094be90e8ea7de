"""The blocked pass that replaces members by combinations of themselves."""

import numpy as np

from pda.arrays import Array
from pda.kernels import simd
from pda.kernels.compiled import kernel
from pda.kernels.simd import BLOCK, HEIGHT, LANES, PACK, load_pack, outer, prefetch, splat, store, zeros

_STRIP_BYTES = PACK * LANES * 8
_AHEAD = 3
"""How many strips ahead memory is asked for. The processor's own prefetcher cannot follow so many members."""
_COPIED = 2048


@kernel
def _transform_strips(weights: Array, states: Array, deviations: Array) -> None:
    """Work through states (N >= HEIGHT, n) in strips as wide as the scratch `deviations` (N, width)."""
    count, width = deviations.shape
    line = 64 // states.itemsize
    for start in range(0, states.shape[1], width):
        reference = load_pack(states, (0, start))
        for member in range(1, count):
            store(deviations, (member,), load_pack(states, (member, start)) - reference)
        for block in range(len(weights)):
            first = min(block * HEIGHT, count - HEIGHT)
            for member in range(first, first + HEIGHT):
                for offset in range(_STRIP_BYTES // 64):
                    prefetch(states, (member, start + _AHEAD * width + offset * line))
            total = zeros(states, BLOCK)
            for member in range(1, count):
                total += outer(splat(weights, (block, member), HEIGHT), load_pack(deviations, (member,)))
            store(states, (first, start), total + reference)


def transform(weights: Array, states: Array) -> None:
    """states <- weights @ states in place, for weights (N, N) whose rows sum to one and states (N, n).

    The first member is taken out before the product and put back after it. Values on which all members
    agree therefore stay exactly as they are, and a large mean costs float32 states no accuracy.
    """
    count, size = states.shape
    if not states.flags.writeable or weights.shape != (count, count):
        raise ValueError(f"weights {weights.shape} cannot transform states {states.shape} in place")
    height, width = max(count, HEIGHT), _STRIP_BYTES // states.itemsize
    square = np.zeros((height, height), states.dtype)
    square[:count, :count] = weights
    rows = np.minimum(np.arange(0, height, HEIGHT), height - HEIGHT)[:, None] + np.arange(HEIGHT)
    blocks = np.ascontiguousarray(square[rows].transpose(0, 2, 1))
    deviations = simd.aligned((height, width), states.dtype)

    direct = size - size % width if count >= HEIGHT and states.strides[1] == states.itemsize else 0
    if direct:
        _transform_strips(blocks, states[:, :direct], deviations)
    for start in range(direct, size, _COPIED):  # the last few values, or states that the kernel cannot take
        part = states[:, start : start + _COPIED]
        copy = np.zeros((height, part.shape[1] + -part.shape[1] % width), states.dtype)
        copy[:count, : part.shape[1]] = part
        _transform_strips(blocks, copy, deviations)
        part[...] = copy[:count, : part.shape[1]]
