"""Groups columns into tiles, and moves their values between the states and panels.

Panels are float64 (tiles, panels, members, PACK, LANES): a panel holds PACK rows of a tile's columns. The
members are padded to a multiple of PACK, and the last panel repeats the last row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pda.analysis.reach import Geometry, Reach
from pda.analysis.simd import LANES, PACK, padded
from pda.analysis.tree import build_tree
from pda.arrays import Array
from pda.compiled import kernel
from pda.grids.space import Block

_MOST_ROWS = 1024
"""Deeper columns are taken in parts, which bounds the size of a tile's panels."""


def tile(points: Array) -> Array:
    """Indices (tiles, LANES) that put neighboring points together. The last tile may repeat a point."""
    order = build_tree(points, LANES).order
    order = np.concatenate([order, order[-1:].repeat(-len(order) % LANES)])
    return np.sort(order.reshape(-1, LANES), axis=1)


def sites_of(points: Array, depths: Array | float) -> Array:
    """Sites (tiles, dimensions + 1, LANES) from points (tiles, LANES, dimensions)."""
    sites = np.empty((len(points), points.shape[2] + 1, LANES))
    sites[:, :-1], sites[:, -1] = points.transpose(0, 2, 1), depths
    return sites


def panel_shape(tiles: int, rows: int, members: int) -> tuple[int, ...]:
    return tiles, padded(rows) // PACK, padded(members), PACK, LANES


@dataclass(frozen=True, eq=False)
class Tiling:
    """The columns of a block that are not all land."""

    block: Block
    columns: Array
    """(tiles, LANES), as places in the block."""
    points: Array
    """(tiles, LANES, dimensions)."""

    @classmethod
    def of(cls, block: Block, geometry: Geometry) -> "Tiling":
        assert block.positions is not None
        wet = np.arange(block.columns.size) if block.wet is None else np.flatnonzero(block.wet.any(axis=0))
        points = geometry.points(block.positions[wet]) if wet.size else np.empty((0, geometry.dimensions))
        tiles = tile(points)
        return cls(block, wet[tiles], points[tiles])


@kernel
def _gather(states: Array, rows: Array, columns: Array, panels: Array) -> None:
    for member in range(panels.shape[2]):
        for slot in range(panels.shape[1] * PACK):
            values = states[min(member, len(states) - 1), rows[min(slot, len(rows) - 1)]]
            for each in range(len(columns)):
                for lane in range(LANES):
                    panels[each, slot // PACK, member, slot % PACK, lane] = values[columns[each, lane]]


@kernel
def _scatter(panels: Array, rows: Array, columns: Array, chosen: Array, states: Array) -> None:
    for member in range(len(states)):
        for slot in range(len(rows)):
            values = states[member, rows[slot]]
            for each in range(len(columns)):
                for lane in range(LANES):
                    if chosen[each, lane]:
                        values[columns[each, lane]] = panels[each, slot // PACK, member, slot % PACK, lane]


@dataclass(frozen=True, eq=False)
class Layer:
    """Rows of a block that share their weights, in tiles that observations reach."""

    tiling: Tiling
    states: Array
    """The whole block, (members, rows, columns)."""
    rows: Array
    depths: Array | float
    """One for all columns of the block, or one for each."""
    tiles: Array
    """Indices into the tiling."""
    reached: Array
    """(tiles, LANES): the columns to update."""

    def __len__(self) -> int:
        return len(self.tiles)

    def __getitem__(self, part: slice | Array) -> "Layer":
        return Layer(self.tiling, self.states, self.rows, self.depths, self.tiles[part], self.reached[part])

    @property
    def panel_shape(self) -> tuple[int, ...]:
        return panel_shape(len(self), len(self.rows), len(self.states))

    def sites(self) -> Array:
        depths = self.depths
        if isinstance(depths, np.ndarray):
            depths = depths[self.tiling.columns[self.tiles]]
        return sites_of(self.tiling.points[self.tiles], depths)

    def gather(self, panels: Array) -> None:
        _gather(self.states, self.rows, self.tiling.columns[self.tiles].view(np.uintp), panels)

    def scatter(self, panels: Array) -> None:
        _scatter(panels, self.rows, self.tiling.columns[self.tiles].view(np.uintp), self.reached, self.states)


def _rows_by_depth(block: Block, vertical: bool) -> list[tuple[Array, Array | float]]:
    """The groups of rows that lie at one depth in every column, and that depth."""
    if not vertical or block.depths is None:
        return [(np.arange(block.rows), np.nan)]
    groups: list[list[int]] = []
    for row, depths in enumerate(block.depths):
        for group in groups:
            other = block.depths[group[0]]
            if other[:16].tobytes() == depths[:16].tobytes() and other.tobytes() == depths.tobytes():
                group.append(row)
                break
        else:
            groups.append([row])
    firsts = (block.depths[group[0]] for group in groups)
    return [
        (np.array(group), depths if depths.size > 1 else float(depths[0]))
        for group, depths in zip(groups, firsts, strict=True)
    ]


def layers(tiling: Tiling, states: Array, reach: Reach) -> Iterator[Layer]:
    """All that `reach` changes of a block's states (members, rows, columns)."""
    if not tiling.columns.size:
        return
    block, vertical = tiling.block, reach.geometry.localization.vertical_radius is not None
    for rows, depths in _rows_by_depth(block, vertical):
        wanted = np.ones(tiling.columns.shape, bool)
        if vertical and block.wet is not None:
            wanted = np.take(block.wet[rows].any(axis=0), tiling.columns)
        layer = Layer(tiling, states, rows, depths, np.arange(len(wanted), dtype=np.int32), wanted)
        layer = replace(layer, reached=reach.reached(layer.sites(), wanted))
        layer = layer[np.flatnonzero(layer.reached.any(axis=1))]
        if len(layer):
            for part in np.array_split(rows, -(-len(rows) // _MOST_ROWS)):
                yield replace(layer, rows=part)
