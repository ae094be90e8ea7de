"""Groups columns into tiles, and moves their values between the states and panels.

Panels are float64 (tiles, panels, members, PACK, LANES): a panel holds PACK rows of a tile's columns. The
members are padded to a multiple of PACK, and the last panel repeats the last row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pda.analysis.local.reach import Reach, SearchGeometry
from pda.analysis.local.strata import tiles_kept
from pda.analysis.localization import Localization
from pda.analysis.tree import build_tree
from pda.arrays import Array
from pda.grids.space import Block
from pda.kernels.compiled import kernel, subroutine
from pda.kernels.simd import LANES, PACK, padded, prefetch

DEEP = 32
"""The rows from which a column's values take more memory than its part of any work space."""
_AHEAD = 8
"""How many members ahead their values are asked for."""
_MOST_TILES = 768
"""Longer layers are taken in parts, so that their sites take little memory."""
_MOST_ROWS = 1024
"""Deeper columns are taken in parts, which bounds the panels of a tile that is lent."""


def tile(points: Array) -> Array:
    """Indices (tiles, LANES) that put neighboring points together. The last tile may repeat a point."""
    order = build_tree(points, LANES).order
    order = np.concatenate([order, order[-1:].repeat(-len(order) % LANES)])
    return np.sort(order.reshape(-1, LANES), axis=1)


def _tile_in_runs(points: Array, longest: float) -> Array:
    """As `tile`, but consecutive points, which share cache lines, stay together if they are close."""
    whole = len(points) - len(points) % LANES
    runs = points[:whole].reshape(-1, LANES, points.shape[1]).transpose(1, 2, 0).copy()
    close = np.square(np.ptp(runs, axis=0)).sum(axis=0) <= longest**2
    indices = np.arange(whole).reshape(-1, LANES)
    rest = np.concatenate([indices[~close].ravel(), np.arange(whole, len(points))])
    return np.concatenate([indices[close], rest[tile(points[rest])]]) if rest.size else indices


def _arrange(points: Array, rows: int, localization: Localization) -> Array:
    """Tiles in the order in which to take them: patch by patch, and within a patch as they lie in memory.

    Long tiles and wide patches are kind to memory, which counts most in deep columns. Compact tiles see fewer
    observations, and compact patches need fewer nodes of a lattice.
    """
    assert localization.radius is not None
    if localization.weight_spacing:
        longest, patch = 3 * localization.weight_spacing, 256 if rows >= DEEP else 48
    else:
        deep = rows >= DEEP and localization.vertical_radius is None
        longest, patch = localization.radius * (2 if deep else 1), 2048
    tiles = _tile_in_runs(points, longest)
    order = build_tree(points[tiles[:, 0]], patch).order
    return tiles[order[np.lexsort((tiles[order, 0], np.arange(len(order)) // patch))]]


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
    def of(cls, block: Block, geometry: SearchGeometry) -> "Tiling":
        assert block.positions is not None
        wet = np.arange(block.columns.size) if block.wet is None else np.flatnonzero(block.wet.any(axis=0))
        points = geometry.points(block.positions[wet]) if wet.size else np.empty((0, geometry.dimensions))
        tiles = _arrange(points, block.rows, geometry.localization)
        return cls(block, wet[tiles], points[tiles])


@subroutine
def _coming(count: int, rows: Array, slot: int, member: int) -> tuple[int, int]:
    """The member and the row that will be wanted soon."""
    member += _AHEAD
    if member >= count:
        slot, member = slot + 1, min(member - count, count - 1)
    return member, rows[min(slot, len(rows) - 1)]


@kernel
def _gather(states: Array, rows: Array, columns: Array, first: int, stop: int, panels: Array) -> None:
    """Copy these rows and columns (tiles, LANES) of states (members, rows, columns) to panels.

    They go to the members from `first` to `stop`, and the last is repeated to fill those.
    """
    for slot in range(panels.shape[1] * PACK):
        row = rows[min(slot, len(rows) - 1)]
        for member in range(first, stop):
            values = states[min(member - first, len(states) - 1), row]
            coming = states[_coming(len(states), rows, slot, member - first)]
            for each in range(len(columns)):
                for lane in (0, LANES // 2, LANES - 1):
                    prefetch(coming, (columns[each, lane],))
                for lane in range(LANES):
                    panels[each, slot // PACK, member, slot % PACK, lane] = values[columns[each, lane]]


@kernel
def _scatter(panels: Array, rows: Array, columns: Array, chosen: Array, first: int, states: Array) -> None:
    """Copy the `chosen` columns back."""
    for slot in range(len(rows)):
        for member in range(first, first + len(states)):
            values = states[member - first, rows[slot]]
            coming = states[_coming(len(states), rows, slot, member - first)]
            for each in range(len(columns)):
                prefetch(coming, (columns[each, LANES // 2],))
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
    static: Array | None = None
    """The block's static modes, (modes, rows, columns). In panels they are added to the first member."""

    def __len__(self) -> int:
        return len(self.tiles)

    def __getitem__(self, part: slice | Array) -> "Layer":
        tiles, reached = self.tiles[part], self.reached[part]
        return Layer(self.tiling, self.states, self.rows, self.depths, tiles, reached, self.static)

    @property
    def panel_shape(self) -> tuple[int, ...]:
        static = 0 if self.static is None else len(self.static)
        return panel_shape(len(self), len(self.rows), len(self.states) + static)

    def gather(self, rows: Array, columns: Array, panels: Array) -> None:
        """Fill panels with some of the rows, and of `columns()`."""
        count = panels.shape[2] if self.static is None else len(self.states)
        _gather(self.states, rows, columns, 0, count, panels)
        if self.static is not None:
            _gather(self.static, rows, columns, count, panels.shape[2], panels)
            panels[:, :, count:] += panels[:, :, :1].copy()

    def scatter(self, panels: Array, rows: Array, columns: Array, chosen: Array, outputs: int) -> None:
        """Copy back the `chosen` columns of the members, and of the modes if `outputs` counts them."""
        count = len(self.states)
        _scatter(panels, rows, columns, chosen, 0, self.states)
        if outputs > count:
            panels[:, :, count:] -= panels[:, :, :1].copy()
            _scatter(panels, rows, columns, chosen, count, self.static)

    def sites(self) -> Array:
        depths = self.depths
        if isinstance(depths, np.ndarray):
            depths = depths[self.tiling.columns[self.tiles]]
        return sites_of(self.tiling.points[self.tiles], depths)

    def columns(self) -> Array:
        """Unsigned, which spares the kernels a test for negative indices."""
        return self.tiling.columns[self.tiles].view(np.uintp)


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


def layers(
    tiling: Tiling, states: Array, reach: Reach, *, rim: bool, static: Array | None = None
) -> Iterator[Layer]:
    """All that `reach` changes of a block's states (members, rows, columns).

    All depths of some tiles come before the next tiles, so that they can share the sums of strata.
    """
    block, localization = tiling.block, reach.geometry.localization
    vertical = localization.vertical_radius is not None
    groups, most = _rows_by_depth(block, vertical), _MOST_TILES
    if len(groups) > 1 and not localization.weight_spacing:
        most = min(most, tiles_kept(reach.table.shape[1]))
    for start in range(0, len(tiling.columns), most):
        columns = tiling.columns[start : start + most]
        tiles = np.arange(start, start + len(columns), dtype=np.int32)
        wet = block.wet[:, columns] if vertical and block.wet is not None else None
        for rows, depths in groups:
            wanted = (
                np.ones(columns.shape, bool) if wet is None else np.ascontiguousarray(wet[rows].any(axis=0))
            )
            piece = Layer(tiling, states, rows, depths, tiles, wanted, static)
            reach.keep_reached(piece.sites(), wanted, rim=rim)
            piece = piece[np.flatnonzero(wanted.any(axis=1))]
            for first in range(0, len(rows) if len(piece) else 0, _MOST_ROWS):
                yield replace(piece, rows=rows[first : first + _MOST_ROWS])
