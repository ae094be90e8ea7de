"""Trees of bounding boxes. A box is six float32: its low corner, and then its high one."""

import numpy as np
import scipy

from pda.arrays import Array
from pda.kernels.compiled import kernel, subroutine
from pda.parallel.comm import Comm

NO_BOX = np.array([np.inf] * 3 + [-np.inf] * 3, np.float32)


def box_tree(around: Array, leaf: int) -> tuple[Array, Array]:
    """An order of the boxes `around` some things, without the empty ones, and boxes around runs of those.

    Box k holds boxes 2k and 2k + 1. Those of the second half each hold up to `leaf` of the things.
    """
    order = np.flatnonzero(around[:, 0] <= around[:, 3])
    order = order[scipy.spatial.KDTree(around[order, :3], leafsize=leaf, compact_nodes=False).indices]
    return order, _build(around, order, 1 << max(order.size // leaf, 1).bit_length())


def box_around(points: Array, margin: float) -> Array:
    """One for points (count, 3), which may be none."""
    low, high = points.min(axis=0, initial=np.inf) - margin, points.max(axis=0, initial=-np.inf) + margin
    box = np.concatenate([low, high]).astype(np.float32)
    return np.nextafter(box, -NO_BOX) if len(points) else NO_BOX


class Directory:
    """Which ranks may have something at a point, from as many boxes on each. Making one is collective."""

    def __init__(self, comm: Comm, boxes: Array) -> None:
        around, self._count = comm.stack(boxes).reshape(-1, 6), comm.size
        order, self._tree = box_tree(around, 2)
        self._around, self._ranks = around[order], order // len(boxes)

    def candidates(self, points: Array) -> tuple[Array, Array]:
        """Pairs of a point's number, in rising order, and a rank."""
        pairs = np.empty((2 * len(points), 2), np.int64)
        arguments = self._tree, self._around, self._ranks, self._count, points
        if (count := _list_pairs(*arguments, pairs)) > len(pairs):
            _list_pairs(*arguments, pairs := np.empty((count, 2), np.int64))
        return pairs[:count, 0], pairs[:count, 1]


@subroutine
def _encloses(boxes: Array, k: int, x: float, y: float, z: float) -> bool:
    if not (boxes[k, 0] <= x <= boxes[k, 3] and boxes[k, 1] <= y <= boxes[k, 4]):
        return False
    return boxes[k, 2] <= z <= boxes[k, 5]


@subroutine
def next_leaf(
    tree: Array, count: int, stack: Array, height: int, x: float, y: float, z: float
) -> tuple[int, int, int]:
    """Go on to the next leaf around a point, in a `box_tree` of `count` things.

    A search begins with box 1 alone on the stack. Gives the stack's new height, and where the leaf's things
    start and stop in their order: nowhere, once there is no such leaf.
    """
    leaves = len(tree) // 2
    while height:
        height -= 1
        k = stack[height]
        if not _encloses(tree, k, x, y, z):
            continue
        if k >= leaves:
            return height, (k - leaves) * count // leaves, (k - leaves + 1) * count // leaves
        stack[height], stack[height + 1] = 2 * k + 1, 2 * k
        height += 2
    return 0, 0, 0


@kernel
def _build(around: Array, order: Array, leaves: int) -> Array:
    boxes = np.empty((2 * leaves, 6), np.float32)
    for leaf in range(leaves):
        box = boxes[leaves + leaf]
        for axis in range(3):
            box[axis], box[3 + axis] = np.inf, -np.inf
            for item in range(leaf * order.size // leaves, (leaf + 1) * order.size // leaves):
                box[axis] = min(box[axis], around[order[item], axis])
                box[3 + axis] = max(box[3 + axis], around[order[item], 3 + axis])
    for parent in range(leaves - 1, 0, -1):
        for axis in range(3):
            boxes[parent, axis] = min(boxes[2 * parent, axis], boxes[2 * parent + 1, axis])
            boxes[parent, 3 + axis] = max(boxes[2 * parent, 3 + axis], boxes[2 * parent + 1, 3 + axis])
    return boxes


@kernel
def _list_pairs(tree: Array, around: Array, ranks: Array, size: int, points: Array, pairs: Array) -> int:
    """Returns their number, which may be more than `pairs` has room for."""
    stack, seen, count = np.empty(128, np.int64), np.full(size, -1), 0
    for item in range(len(points)):
        x, y, z = points[item, 0], points[item, 1], points[item, 2]
        height, stack[0] = 1, 1
        while height:
            height, begin, end = next_leaf(tree, ranks.size, stack, height, x, y, z)
            for place in range(begin, end):
                if seen[ranks[place]] != item and _encloses(around, place, x, y, z):
                    seen[ranks[place]] = item
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = item, ranks[place]
                    count += 1
    return count
