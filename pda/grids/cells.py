"""Finds the triangle or quadrilateral that holds a position, through a tree of bounding boxes."""

import numpy as np
import scipy

from pda.arrays import Array
from pda.grids.axis import round_off
from pda.grids.metric import on_sphere
from pda.kernels.compiled import kernel

_POLAR = 80.0
"""Poleward of this latitude, edges are great circles; elsewhere, straight in longitude and latitude."""
_LEAF = 4


class Cells:
    """Cells (cells, 3 or 4), given by their corners in turn, among nodes (nodes, 2).

    Where cells overlap, the smallest one counts: models give arbitrary coordinates to points on land.
    """

    def __init__(self, nodes: Array, corners: Array, spherical: bool) -> None:
        self._spherical, self._slack = spherical, round_off(nodes, spherical)
        self._nodes = np.ascontiguousarray(nodes, np.float64)
        self.corners = np.ascontiguousarray(corners, np.int64)
        usable = np.flatnonzero(np.isfinite(self._nodes.sum(axis=1))[corners].all(axis=1))
        points = self._embed(self._nodes)
        self._order = usable[scipy.spatial.KDTree(points[self.corners[usable, 0]], leafsize=_LEAF).indices]
        leaves = 1 << max(usable.size // _LEAF, 1).bit_length()
        margin = 2 * (np.radians(self._slack[0]) if spherical else self._slack[0])
        self._boxes = _build(points, self.corners, self._order, leaves, margin, spherical)

    def _embed(self, positions: Array) -> Array:
        return on_sphere(positions) if self._spherical else np.pad(positions, ((0, 0), (0, 1)))

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """The cell of each position, or -1, and the weights (positions, corners) of its corners."""
        turn = _nearby_order(positions)
        positions = np.where(np.isfinite(positions), positions, np.nan)[turn]
        cells = np.full(len(positions), -1, np.int64)
        weights = np.zeros((len(positions), self.corners.shape[1]))
        mesh = self._nodes, self.corners, self._order, self._boxes
        _search(*mesh, positions, self._embed(positions), self._spherical, *self._slack, cells, weights)
        cells[turn], weights[turn] = cells.copy(), weights.copy()
        return cells, weights

    def sizes(self) -> Array:
        """Numbers proportional to the cells' areas; zero where a corner has no position."""
        points = self._embed(self._nodes)
        first, second = (
            points[self.corners[:, i]] - points[self.corners[:, j]] for i, j in ((2, 0), (-1, 1))
        )
        return np.nan_to_num(np.linalg.norm(np.cross(first, second), axis=1))


def _nearby_order(positions: Array) -> Array:
    """An order in which successive searches go through the same boxes, which are then in the cache."""
    x, y = np.nan_to_num(positions, posinf=0, neginf=0).T
    bins = [
        ((each - each.min()) * 255 / (np.ptp(each) or 1)).astype(np.uint16) for each in (x, y) if each.size
    ]
    return np.argsort(256 * bins[1] + bins[0], kind="stable") if bins else np.arange(0)


@kernel
def _build(points: Array, corners: Array, order: Array, leaves: int, margin: float, curved: bool) -> Array:
    """Boxes (2 * leaves, 6), low corner first. Box k holds boxes 2k and 2k + 1; a leaf, a run of `order`."""
    boxes = np.empty((2 * leaves, 6))
    for leaf in range(leaves):
        box = boxes[leaves + leaf]
        for axis in range(3):
            box[axis], box[3 + axis] = np.inf, -np.inf
        for item in range(leaf * order.size // leaves, (leaf + 1) * order.size // leaves):
            cell, bulge = corners[order[item]], 0.0
            for node in cell:
                for axis in range(3 * curved):
                    bulge += (points[node, axis] - points[cell[0], axis]) ** 2
            for node in cell:
                for axis in range(3):
                    box[axis] = min(box[axis], points[node, axis] - margin - bulge)
                    box[3 + axis] = max(box[3 + axis], points[node, axis] + margin + bulge)
    for parent in range(leaves - 1, 0, -1):
        for axis in range(3):
            boxes[parent, axis] = min(boxes[2 * parent, axis], boxes[2 * parent + 1, axis])
            boxes[parent, 3 + axis] = max(boxes[2 * parent, 3 + axis], boxes[2 * parent + 1, 3 + axis])
    return boxes


@kernel
def _search(
    nodes: Array,
    corners: Array,
    order: Array,
    boxes: Array,
    positions: Array,
    points: Array,
    spherical: bool,
    distance: float,
    fraction: float,
    cells: Array,
    weights: Array,
) -> None:
    leaves, count = len(boxes) // 2, corners.shape[1]
    stack, local, trial = np.empty(128, np.int64), np.empty((count, 2)), np.empty(count)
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
                height -= 1
                k = stack[height]
                if not (boxes[k, 0] <= x <= boxes[k, 3] and boxes[k, 1] <= y <= boxes[k, 4]):
                    continue
                if not boxes[k, 2] <= z <= boxes[k, 5]:
                    continue
                if k < leaves:
                    stack[height], stack[height + 1] = 2 * k + 1, 2 * k
                    height += 2
                    continue
                for place in range(
                    (k - leaves) * order.size // leaves, (k - leaves + 1) * order.size // leaves
                ):
                    cell = order[place]
                    if not _flatten(nodes, corners, cell, lon, lat, spherical, polar, 2 * distance, local):
                        continue
                    if count == 3:
                        area = _barycentric(local, distance, fraction, trial)
                    else:
                        area = _bilinear(local, distance, fraction, trial)
                    if area < smallest:
                        smallest, cells[item] = area, cell
                        for corner in range(count):
                            weights[item, corner] = trial[corner]
            if cells[item] >= 0:
                break


@kernel
def _flatten(
    nodes: Array,
    corners: Array,
    cell: int,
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
        node = corners[cell, corner]
        x, y = nodes[node, 0] - lon, nodes[node, 1] - lat
        if polar:
            east, north, own = np.radians(x), np.radians(nodes[node, 1]), np.radians(lat)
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


@kernel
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


@kernel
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


@kernel
def _snap(share: float, slack: float) -> float:
    return 0.0 if abs(share) <= slack else 1.0 if abs(share - 1) <= slack else share
