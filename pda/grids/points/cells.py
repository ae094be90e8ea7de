"""Finds the triangle or quadrilateral that holds a position, through a tree of bounding boxes."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np

from pda.arrays import Array
from pda.grids.metric import on_sphere
from pda.grids.points.boxes import box_tree, next_leaf
from pda.kernels.compiled import kernel, subroutine

_POLAR = 80.0
"""Poleward of this latitude, edges are great circles; elsewhere, straight in longitude and latitude."""
_LEAF = 4
_SIDE = 4
"""The cells along each side of a block."""
_ROUNDING = 2.0**-23
"""Of float32, in which boxes are kept."""


@dataclass(frozen=True)
class Found:
    """For each of some positions."""

    cells: Array
    """-1 outside."""
    weights: Array
    """(positions, corners)."""
    merits: Array
    """(positions, 2): whether great circles were needed, and the cell's area. The lowest such pair counts."""


class Cells:
    """Cells among nodes (nodes, 2): those of a `lattice`, and then some given by their corners in turn.

    The nodes of a lattice (rows, columns) come first, in C order. Its cells are searched in blocks and their
    corners are not stored, so that it takes 3 bytes a node. Where cells overlap, the smallest one counts, and
    of equal ones the first: models give arbitrary coordinates to points on land.

    `slack` is the `round_off` of the whole grid, of which these may be a part.
    """

    def __init__(
        self,
        nodes: Array,
        corners: Array,
        spherical: bool,
        slack: tuple[float, float],
        lattice: tuple[int, ...] = (0, 0),
    ) -> None:
        self._spherical, self._slack, self._lattice = spherical, slack, lattice
        self.nodes = np.ascontiguousarray(nodes, np.float32 if nodes.dtype == np.float32 else np.float64)
        self._listed = np.ascontiguousarray(corners, np.int64)
        self._high, self._wide = (max(size - 1, 0) for size in lattice)
        self.unlisted = self._high * self._wide
        """The number of the lattice's cells."""

    @property
    def corners(self) -> Array:
        """(cells, 3 or 4)."""
        return (
            self.corners_of(np.arange(self.unlisted + len(self._listed))) if self.unlisted else self._listed
        )

    def corners_of(self, cells: Array) -> Array:
        if not self.unlisted:
            return self._listed[cells]
        corners = (cells + cells // self._wide)[:, None] + [0, 1, self._wide + 2, self._wide + 1]
        listed = cells >= self.unlisted
        corners[listed] = self._listed[cells[listed] - self.unlisted]
        return corners

    def joined(self) -> Array:
        """Which nodes are corners of a cell whose corners all have positions."""
        placed, count = np.isfinite(self.nodes).all(axis=1), math.prod(self._lattice)
        if self.unlisted and placed.all():
            return placed
        joined = np.zeros(placed.size, bool)
        known, marked = placed[:count].reshape(self._lattice), joined[:count].reshape(self._lattice)
        corners = list(product([slice(None, -1), slice(1, None)], repeat=2))
        whole = reduce(np.logical_and, (known[corner] for corner in corners))
        for corner in corners:
            marked[corner] |= whole
        joined[self._listed[placed[self._listed].all(axis=1)]] = True
        return joined

    @cached_property
    def _tree(self) -> tuple[Array, Array]:
        """The first cell of each block, and boxes around runs of them. A listed cell is a block alone."""
        rows, columns = (np.arange(0, size, _SIDE) for size in (self._high, self._wide))
        listed = np.flatnonzero(np.isfinite(self.nodes[self._listed]).all(axis=(1, 2)))
        firsts = np.concatenate([(rows[:, None] * self._wide + columns).ravel(), self.unlisted + listed])
        margin = 2 * (np.radians(self._slack[0]) if self._spherical else self._slack[0])
        around = np.empty((firsts.size, 6), np.float32)
        _enclose(self.nodes, self._listed, self._high, self._wide, firsts, margin, self._spherical, around)
        order, boxes = box_tree(around, _LEAF // 2 if self.unlisted else _LEAF)
        return firsts[order], boxes

    def outline(self, count: int) -> Array:
        """So many boxes, a power of 2, that together hold all cells."""
        boxes = self._tree[1]
        return np.resize(boxes[min(count, len(boxes) // 2) :][:count], (count, 6))

    def locate(self, positions: Array) -> Found:
        turn = _nearby_order(positions)
        positions, count = np.where(np.isfinite(positions), positions, np.nan)[turn], len(positions)
        found = np.full(count, -1, np.int64), np.zeros((count, self._listed.shape[1])), np.zeros((count, 2))
        if count:
            mesh = self.nodes, self._listed, self._high, self._wide, *self._tree
            _search(
                *mesh, positions, in_space(positions, self._spherical), self._spherical, *self._slack, *found
            )
        for each in found:
            each[turn] = each.copy()
        return Found(*found)


def in_space(positions: Array, spherical: bool) -> Array:
    """Points (..., 3) for positions (..., 2)."""
    if spherical:
        return on_sphere(positions)
    return np.concatenate([positions, np.zeros((*positions.shape[:-1], 1))], axis=-1)


def cell_sizes(points: Array, corners: Array) -> Array:
    """Numbers proportional to the areas of cells among points in space; zero where a corner has none."""
    first, second = (points[corners[:, i]] - points[corners[:, j]] for i, j in ((2, 0), (-1, 1)))
    return np.nan_to_num(np.linalg.norm(np.cross(first, second), axis=1))


def _nearby_order(positions: Array) -> Array:
    """An order in which successive searches go through the same boxes, which are then in the cache."""
    x, y = np.nan_to_num(positions, posinf=0, neginf=0).T
    bins = [
        ((each - each.min()) * 255 / (np.ptp(each) or 1)).astype(np.uint16) for each in (x, y) if each.size
    ]
    return np.argsort(256 * bins[1] + bins[0], kind="stable") if bins else np.arange(0)


@subroutine
def _block(first: int, high: int, wide: int) -> tuple[int, int]:
    """The rows and columns of cells in the block that a cell begins."""
    if first >= high * wide:
        return 1, 1
    return min(_SIDE, high - first // wide), min(_SIDE, wide - first % wide)


@kernel
def _enclose(
    nodes: Array,
    listed: Array,
    high: int,
    wide: int,
    firsts: Array,
    margin: float,
    curved: bool,
    boxes: Array,
) -> None:
    """A box for each block, low corner first. A cell on the sphere bulges by less than its size squared."""
    point, low, top = np.zeros(3), np.empty(3), np.empty(3)
    for block in range(len(firsts)):
        first, extra = firsts[block], firsts[block] - high * wide
        rows, columns = _block(first, high, wide)
        for axis in range(3):
            low[axis], top[axis] = np.inf, -np.inf
        for row in range(rows + 1 if extra < 0 else 1):
            for column in range(columns + 1 if extra < 0 else listed.shape[1]):
                node = (
                    first + first // wide + row * (wide + 1) + column if extra < 0 else listed[extra, column]
                )
                x, y = np.float64(nodes[node, 0]), np.float64(nodes[node, 1])
                if not np.isfinite(x + y):
                    continue
                point[0], point[1] = x, y
                if curved:
                    x, y = np.radians(x), np.radians(y)
                    point[0], point[1], point[2] = np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)
                for axis in range(3):
                    low[axis], top[axis] = min(low[axis], point[axis]), max(top[axis], point[axis])
        more = margin
        for axis in range(3 * curved):
            more += 3 * (top[axis] - low[axis]) ** 2
        for axis in range(3):
            slack = more + _ROUNDING * (abs(low[axis]) + abs(top[axis]) + more) if low[0] <= top[0] else 0.0
            boxes[block, axis], boxes[block, 3 + axis] = low[axis] - slack, top[axis] + slack


@kernel
def _search(
    nodes: Array,
    listed: Array,
    high: int,
    wide: int,
    order: Array,
    boxes: Array,
    positions: Array,
    points: Array,
    spherical: bool,
    distance: float,
    fraction: float,
    cells: Array,
    weights: Array,
    merits: Array,
) -> None:
    count = listed.shape[1]
    stack, local, trial = np.empty(128, np.int64), np.empty((count, 2)), np.empty(count)
    corners = np.empty(count, np.int64)
    for item in range(len(positions)):
        lon, lat = positions[item, 0], positions[item, 1]
        x, y, z = points[item, 0], points[item, 1], points[item, 2]
        if np.isnan(lon + lat) or (spherical and abs(lat) > 90):
            continue
        for polar in (False, True):
            if (polar and not (spherical and abs(lat) > 60)) or (
                not polar and spherical and abs(lat) > _POLAR
            ):
                continue
            smallest, height, stack[0] = np.inf, 1, 1
            while height:
                height, begin, end = next_leaf(boxes, order.size, stack, height, x, y, z)
                for place in range(begin, end):
                    first, extra = order[place], order[place] - high * wide
                    rows, columns = _block(first, high, wide)
                    start = first + first // max(wide, 1)
                    for row in range(rows):
                        for column in range(columns):
                            if extra < 0:
                                a = start + row * (wide + 1) + column
                                b, c, d = a + 1, a + wide + 2, a + wide + 1
                                norths = nodes[a, 1], nodes[b, 1], nodes[c, 1], nodes[d, 1]
                                if not polar and max(min(norths) - lat, lat - max(norths)) > 2 * distance:
                                    continue  # as most do, sooner than in `_flatten`
                                corners[0], corners[1], corners[2], corners[3] = a, b, c, d
                            else:
                                for corner in range(count):
                                    corners[corner] = listed[extra, corner]
                            if not _flatten(nodes, corners, lon, lat, spherical, polar, 2 * distance, local):
                                continue
                            if count == 3:
                                area = _barycentric(local, distance, fraction, trial)
                            else:
                                area = _bilinear(local, distance, fraction, trial)
                            cell = first + row * wide + column
                            if area < smallest or (area == smallest and cell < cells[item]):
                                smallest, cells[item] = area, cell
                                for corner in range(count):
                                    weights[item, corner] = trial[corner]
            if cells[item] >= 0:
                merits[item, 0], merits[item, 1] = polar, smallest
                break


@subroutine
def _flatten(
    nodes: Array,
    corners: Array,
    lon: float,
    lat: float,
    spherical: bool,
    polar: bool,
    margin: float,
    local: Array,
) -> bool:
    """Put a cell's corners on a plane whose origin is the position. False if it cannot hold the origin."""
    left, right, low, high = np.inf, -np.inf, np.inf, -np.inf
    for corner in range(len(local)):
        node = corners[corner]
        x, y = nodes[node, 0] - lon, nodes[node, 1] - lat
        if polar:
            east, north, own = np.radians(x), np.radians(np.float64(nodes[node, 1])), np.radians(lat)
            toward = np.sin(own) * np.sin(north) + np.cos(own) * np.cos(north) * np.cos(east)
            if toward <= 0:
                return False
            x = np.degrees(np.cos(north) * np.sin(east) / toward)
            y = np.degrees(
                (np.cos(own) * np.sin(north) - np.sin(own) * np.cos(north) * np.cos(east)) / toward
            )
        elif spherical:
            x -= 360 * np.rint(x / 360)
        local[corner, 0], local[corner, 1] = x, y
        left, right, low, high = min(left, x), max(right, x), min(low, y), max(high, y)
    if spherical and not polar and right - left >= 180:
        return False
    return left <= margin and right >= -margin and low <= margin and high >= -margin


@subroutine
def _barycentric(local: Array, distance: float, fraction: float, weights: Array) -> float:
    """Fill in the weights of a triangle's corners at the origin. Gives its area, or infinity if outside."""
    for corner in range(3):
        a, b = (corner + 1) % 3, (corner + 2) % 3
        weights[corner] = local[a, 0] * local[b, 1] - local[a, 1] * local[b, 0]
    area = weights[0] + weights[1] + weights[2]
    for corner in range(3):
        a, b = (corner + 1) % 3, (corner + 2) % 3
        edge = np.sqrt((local[a, 0] - local[b, 0]) ** 2 + (local[a, 1] - local[b, 1]) ** 2)
        weights[corner] /= area
        if abs(weights[corner]) <= min(1.5 * distance * edge / abs(area), fraction):
            weights[corner] = 0.0
        elif not 0 < weights[corner] < np.inf:
            return np.inf
    total = weights[0] + weights[1] + weights[2]
    for corner in range(3):
        weights[corner] /= total
    return abs(area)


@subroutine
def _bilinear(local: Array, distance: float, fraction: float, weights: Array) -> float:
    """As `_barycentric`, for a quadrilateral: solves a + s b + t c + s t d = 0, a quadratic in s."""
    ax, ay = local[0, 0], local[0, 1]
    bx, by, cx, cy = local[1, 0] - ax, local[1, 1] - ay, local[3, 0] - ax, local[3, 1] - ay
    dx, dy = local[2, 0] - local[1, 0] - cx, local[2, 1] - local[1, 1] - cy
    area = abs((bx + dx / 2) * (cy + dy / 2) - (by + dy / 2) * (cx + dx / 2))
    square, constant = bx * dy - by * dx, ax * cy - ay * cx
    linear = ax * dy - ay * dx + bx * cy - by * cx
    half = -(linear + np.copysign(np.sqrt(max(linear**2 - 4 * square * constant, 0.0)), linear)) / 2
    for s in (constant / half, half / square):
        if not (area > 0 and -fraction <= s <= 1 + fraction):
            continue
        ux, uy = cx + s * dx, cy + s * dy
        across = np.sqrt(ux**2 + uy**2)
        t = -((ax + s * bx) * ux + (ay + s * by) * uy) / across**2 if across > 1e-9 * np.sqrt(area) else 0.0
        if abs(ax + s * bx + t * ux) + abs(ay + s * by + t * uy) > 1e-6 * np.sqrt(area):
            continue
        along = np.sqrt((bx + t * dx) ** 2 + (by + t * dy) ** 2)
        s = _snap(s, min(1.5 * distance * across / area, fraction))
        t = _snap(t, min(1.5 * distance * along / area, fraction))
        if 0 <= s <= 1 and 0 <= t <= 1:
            weights[0], weights[1], weights[2], weights[3] = (
                (1 - s) * (1 - t),
                s * (1 - t),
                s * t,
                (1 - s) * t,
            )
            return area
    return np.inf


@subroutine
def _snap(share: float, slack: float) -> float:
    return 0.0 if abs(share) <= slack else 1.0 if abs(share - 1) <= slack else share
