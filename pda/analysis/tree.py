"""A k-d tree whose leaves are all full, so that a leaf of columns fills the lanes of a vector."""

from typing import NamedTuple

import numpy as np

from pda.arrays import Array
from pda.kernels.compiled import kernel, subroutine

_ROUND_OFF = 1e-14


class Tree(NamedTuple):
    """Nodes in depth-first order: a node's first child follows it, and `skips` passes over all below it."""

    order: Array
    """The points, leaf after leaf. Only the last leaf may be short."""
    spans: Array
    """(nodes, 2): where each node starts and stops in `order`."""
    skips: Array
    centers: Array
    """(nodes, dimensions) of the boxes around the nodes."""
    halves: Array
    """(nodes, dimensions): half their sides."""


@subroutine
def _select(keys: Array, order: Array, low: int, high: int, middle: int) -> None:
    """Hoare's selection: permute [low, high] so that no key before `middle` is above one from there on."""
    while low < high:
        pivot, left, right = keys[(low + high) // 2], low, high
        while left <= right:
            while keys[left] < pivot:
                left += 1
            while keys[right] > pivot:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        if middle <= right:
            high = right
        elif middle >= left:
            low = left
        else:
            return


@kernel
def _grow(points: Array, leaf: int, tree: Tree, keys: Array) -> None:
    order, spans, skips, centers, halves = tree
    for node in range(len(spans)):
        start, stop = spans[node, 0], spans[node, 1]
        widest = 0
        for axis in range(centers.shape[1]):
            low, high = np.inf, -np.inf
            for place in range(start, stop):
                low, high = min(low, points[order[place], axis]), max(high, points[order[place], axis])
            centers[node, axis] = (low + high) / 2
            halves[node, axis] = (high - low) / 2 + _ROUND_OFF * (abs(low) + abs(high))
            if halves[node, axis] > halves[node, widest]:
                widest = axis
        leaves = (stop - start + leaf - 1) // leaf
        skips[node] = node + 2 * leaves - 1
        if leaves > 1:
            # A grid has many equal coordinates. Ordering those by index keeps the cut straight.
            nudge = 1e-7 * halves[node, widest] / len(order)
            for place in range(start, stop):
                keys[place] = points[order[place], widest] - centers[node, widest] + nudge * order[place]
            first = (leaves + 1) // 2
            middle = start + first * leaf
            _select(keys, order, start, stop - 1, middle)
            spans[node + 1, 0], spans[node + 1, 1] = start, middle
            spans[node + 2 * first, 0], spans[node + 2 * first, 1] = middle, stop


def build_tree(points: Array, leaf: int, dimensions: int | None = None) -> Tree:
    """The tree of finite points, with `leaf` of them in a leaf. Rows may go on past their `dimensions`."""
    count, dimensions = len(points), dimensions or points.shape[1]
    nodes = max(2 * -(-count // leaf) - 1, 0)
    spans, boxes = np.empty((nodes, 2), np.int32), np.empty((2, nodes, dimensions))
    spans[:1] = 0, count
    tree = Tree(np.arange(count, dtype=np.int32), spans, np.empty(nodes, np.int32), boxes[0], boxes[1])
    _grow(np.ascontiguousarray(points, np.float64), leaf, tree, np.empty(count))
    return tree


def cover(lows: Array, highs: Array, count: int) -> Array:
    """At most `count` boxes (boxes, 2, dimensions), as centers and half sides, around many small ones."""
    if not len(lows):
        return np.empty((0, 2, lows.shape[1]))
    leaf = -(-len(lows) // count)
    order, starts = build_tree(lows + highs, leaf).order, np.arange(0, len(lows), leaf)
    low, high = np.minimum.reduceat(lows[order], starts), np.maximum.reduceat(highs[order], starts)
    return np.stack([(low + high) / 2, (high - low) / 2 + _ROUND_OFF * (abs(low) + abs(high))], axis=1)
