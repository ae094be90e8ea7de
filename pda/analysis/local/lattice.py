"""Weights solved on a coarse lattice and interpolated to the columns (Yang and others 2009).

The lattice is fixed in space, not in a grid's numbering, so it serves any set of points and is the same on
every rank and in every slab. A node that no observation reaches has the weights of an analysis without any,
which keeps the field smooth; a *column* that none reaches is still left alone.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pda.analysis.local.reach import Reach, SearchGeometry
from pda.analysis.local.solver import Batch, TileSolver
from pda.analysis.local.tiles import DEEP, panel_shape, sites_of, tile
from pda.arrays import Array
from pda.grids.metric import EARTH_RADIUS
from pda.kernels.compiled import kernel
from pda.kernels.simd import LANES, PACK, load, padded, splat, store, zeros

_MOST_NODES = 136
"""The nodes whose weights are held at once."""
_DEEP_BYTES = 7 << 20
"""Deep columns may have as many as fit in this, so that fewer are solved again at the edges of patches."""


def _bracket(coordinates: Array) -> tuple[Array, Array]:
    """The whole numbers on either side and their shares, along a new last axis. An exact hit needs one."""
    low = np.floor(coordinates)
    share = coordinates - low
    return np.stack([low, low + (share > 0)], axis=-1), np.stack([1 - share, share], axis=-1)


def _on_plane(points: Array, spacing: float, periods: Array) -> tuple[list[Array], Array, list[Array]]:
    """Multilinear stencils: node numbers by axis, shares, and node positions by axis; (points, corners)."""
    corners = np.indices((2,) * len(periods)).reshape(len(periods), -1)
    numbers, shares, positions = [], np.ones((len(points), corners.shape[1])), []
    for axis, period in enumerate(periods):
        step = spacing if np.isinf(period) else period / math.ceil(period / spacing - 1e-9)
        nodes, parts = _bracket(points[:, axis] / step)
        numbers.append(nodes[:, corners[axis]])
        positions.append(numbers[-1] * step)
        shares *= parts[:, corners[axis]]
    return numbers, shares, positions


def _on_sphere(points: Array, spacing: float) -> tuple[list[Array], Array, list[Array]]:
    """The same on rings of latitude, each with as many nodes as its length needs."""
    x, y, z = points.T
    step = 90 / math.ceil(np.pi / 2 * EARTH_RADIUS / spacing)
    rings, across = _bracket(np.degrees(np.arctan2(z, np.hypot(x, y))) / step)
    counts = np.maximum(np.ceil(360 / step * np.cos(np.radians(rings * step)) - 1e-6), 1)
    nodes, along = _bracket(np.arctan2(y, x)[:, None] / (2 * np.pi) * counts)
    rings, counts = rings.repeat(2, axis=1), counts.repeat(2, axis=1)
    nodes = nodes.reshape(-1, 4) % counts
    return [nodes, rings], (across[..., None] * along).reshape(-1, 4), [360 * nodes / counts, rings * step]


def stencils(points: Array, geometry: SearchGeometry) -> tuple[Array, Array, Array]:
    """The nodes around some points, as points; and each point's nodes and shares, (points, corners)."""
    spacing = geometry.localization.weight_spacing
    assert spacing is not None
    if geometry.metric.spherical:
        numbers, shares, positions = _on_sphere(points, spacing)
    else:
        numbers, shares, positions = _on_plane(points, spacing, geometry.periods)
    keys = np.zeros(shares.size)
    for number in numbers:
        span = np.ptp(number) + 1
        if (keys.max() + 1) * span > 2**53:
            keys = np.unique(keys, return_inverse=True)[1].astype(float)
        keys = keys * span + (number.ravel() - number.min())
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    nodes = geometry.points(np.stack([each.ravel()[first] for each in positions], axis=1))
    return nodes, inverse.reshape(shares.shape), shares


@kernel
def _unpack(weights: Array, nodes: Array, table: Array) -> None:
    """From weights (tiles, entries, LANES) to a row of `table` for each of `nodes` (tiles, LANES)."""
    for each in range(len(nodes)):
        for entry in range(table.shape[1]):
            for lane in range(LANES):
                table[nodes[each, lane], entry] = weights[each, entry, lane]


@kernel
def _blend(table: Array, nodes: Array, shares: Array, weights: Array, used: Array, lanes: Array) -> None:
    """weights (tiles, entries, LANES) from rows of `table`, by nodes and shares (tiles, LANES, corners)."""
    for each in range(len(nodes)):
        count = 0
        for lane in range(LANES):
            for corner in range(nodes.shape[2]):
                place = 0
                while place < count and used[place] != nodes[each, lane, corner]:
                    place += 1
                if place == count:
                    used[place], count = nodes[each, lane, corner], count + 1
                    store(lanes, (place,), zeros(lanes, 1))
                lanes[place, lane] += shares[each, lane, corner]
        for entry in range(0, table.shape[1], 2 * PACK):
            first, second = zeros(lanes, PACK), zeros(lanes, PACK)
            for place in range(count):
                first += load(lanes, (place,)) * splat(table, (used[place], entry), PACK)
                second += load(lanes, (place,)) * splat(table, (used[place], entry + PACK), PACK)
            store(weights, (each, entry), first)
            store(weights, (each, entry + PACK), second)


def _assign(held: dict[bytes, int], nodes: Array, capacity: int) -> tuple[dict[bytes, int], Array, Array]:
    """Rows of the table for these nodes, by node and as an array; and which of them are not yet `held`."""
    keys = [node.tobytes() for node in nodes + 0.0]
    slots = np.array([held.get(key, -1) for key in keys])
    fresh, free = slots < 0, np.ones(capacity, bool)
    free[slots[~fresh]] = False
    slots[fresh] = np.flatnonzero(free)[: fresh.sum()]
    return dict(zip(keys, slots.tolist(), strict=True)), slots, fresh


class LatticeSolver(TileSolver):
    """Analyzes each column with weights interpolated from the lattice."""

    def batches(self, sites: Array, rows: int, reach: Reach) -> Iterator[Batch]:
        """Patch by patch. A patch takes over the nodes that it shares with the one before."""
        entries = math.prod(panel_shape(1, self.inputs, self.outputs)) // LANES
        capacity = max(_MOST_NODES, LANES * 2**reach.geometry.dimensions)
        capacity = max(capacity, min(_DEEP_BYTES // (8 * entries), 4 * _MOST_NODES) * (rows >= DEEP))
        table, held = self.scratch("nodes", capacity, entries), dict[bytes, int]()
        start, size = 0, capacity * 5 // LANES
        while start < len(sites):
            patch = sites[start : start + size]
            points = patch[:, :-1].transpose(0, 2, 1).reshape(len(patch) * LANES, -1)
            nodes, corners, shares = stencils(points, reach.geometry)
            size = max(min(int(0.85 * len(patch) * capacity / len(nodes)), 2 * size), 1)
            if len(nodes) > capacity:
                continue
            held, slots, fresh = _assign(held, nodes, capacity)
            self._solve_nodes(nodes[fresh], patch[0, -1, 0], reach, table, slots[fresh])
            corners, shares = (each.reshape(len(patch), LANES, -1) for each in (slots[corners], shares))
            for tiles in self.slices(len(patch), 2 * self.inputs):
                analyze = partial(self.apply, self._interpolate(table, corners[tiles], shares[tiles]))
                yield slice(start + tiles.start, start + tiles.stop), analyze
            start += len(patch)

    def costs(self, counts: Array, rows: int) -> Array:
        """A guess: one node to six columns."""
        return self._solving_costs(1.5 * counts, self.inputs) / 6 + self._applying_cost(rows + 8)

    def _forms_weights(self, rows: int) -> bool:
        return True

    def _solve_nodes(self, nodes: Array, depth: float, reach: Reach, table: Array, slots: Array) -> None:
        tiles = tile(nodes)
        sites = sites_of(nodes[tiles], depth)
        for part in self.slices(len(tiles), 2 * self.inputs):
            weights = np.ascontiguousarray(self.weights(sites[part], reach)[:, :, : padded(self.outputs)])
            _unpack(weights.reshape(len(weights), -1, LANES), slots[tiles[part]], table)

    def _interpolate(self, table: Array, corners: Array, shares: Array) -> Array:
        weights = self.scratch("weights", *panel_shape(len(corners), self.inputs, self.outputs))
        used, lanes = np.empty(corners[0].size, np.intp), self.scratch("shares", corners[0].size, LANES)
        _blend(table, corners, shares, weights.reshape(len(corners), -1, LANES), used, lanes)
        return weights
