"""Partitions of unity: overlapping tiles, or a user's functions, that sum to one at every wet point."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.bases.cells import TileCover
from pda.errors import InputError
from pda.grids.space import Block, Space

_TOLERANCE = 1e-4
"""Of the sum of a user's functions, which may have been stored in float32 or packed."""
_WIDEST_SEAM = 5.0
"""Longitudes with no wider gap than this, in degrees, go all the way round."""


@dataclass(frozen=True, eq=False)
class Partition:
    """The functions pi_j of Pham and Hoteit, kept only where they are not zero."""

    cells: TileCover
    weights: Array
    """(slots, size): the function of the tile in each slot."""
    count: int
    """The number of tiles."""


@dataclass(frozen=True)
class _Axis:
    """Tiles whose centers are evenly spaced round a period, or else from one end to the other."""

    count: int
    origin: float
    length: float
    closed: bool
    period: float = 0.0

    def cover(self, positions: Array, shape: str) -> tuple[Array, Array]:
        """The tiles over each position and their weights, both (1 or 2, positions)."""
        if self.count == 1:
            return np.zeros((1, positions.size), np.int32), np.ones((1, positions.size))
        offsets = positions - self.origin
        if self.period:
            margin = (self.period - self.length) / 2
            offsets = (offsets + margin) % self.period - margin
        gaps = self.count if self.closed else self.count - 1
        place = offsets * gaps / self.length
        place = np.where(np.abs(place - np.rint(place)) < 1e-9, np.rint(place), place)
        left = np.clip(np.floor(place), 0, gaps - 1).astype(np.int32)
        share = np.clip(place - left, 0, 1)
        if shape == "cosine":
            share = (1 - np.cos(np.pi * share)) / 2
        tiles, weights = np.stack([left, (left + 1) % self.count]), np.stack([1 - share, share])
        # A tile keeps its slot on both sides of its center, and so is seen whole in a file.
        odd = left % 2 == 1
        return np.where(odd, tiles[::-1], tiles), np.where(odd, weights[::-1], weights)


def _longitudes(count: int, values: Array, space: Space) -> _Axis:
    """Round the globe, or over the arc that the widest gap leaves."""
    values = values % 360
    degrees = values.astype(np.int64) % 360
    low, high = np.full(360, np.inf), np.full(360, -np.inf)
    np.minimum.at(low, degrees, values)
    np.maximum.at(high, degrees, values)
    low, high = space.comm.min(low), space.comm.max(high)
    low, high = low[np.isfinite(low)], high[np.isfinite(high)]
    gaps = (np.roll(low, -1) - high) % 360
    widest, others = int(gaps.argmax()), np.sort(gaps)[:-1]
    declared = any(each.grid.periodic[-1] for each in space.variables.values() if each.grid.located)
    if declared or gaps[widest] <= max(_WIDEST_SEAM, 1.5 * others.max(initial=0)):
        return _Axis(count, 0.0, 360.0, True, 360.0)
    return _Axis(count, low[(widest + 1) % low.size], 360 - gaps[widest], False, 360.0)


def _axis(number: int, count: int, blocks: Sequence[Array], space: Space) -> _Axis:
    values = np.concatenate([positions[:, number] for positions in blocks]).astype(np.float64)
    values = values[np.isfinite(values)]
    low, high = space.comm.min(values.min(initial=np.inf)), space.comm.max(values.max(initial=-np.inf))
    if count > 1 and not high > low:
        raise InputError(
            f"[basis] tiles asks for {count} tiles along an axis on which the grid has one point"
        )
    if space.metric.spherical and number == 0 and count > 1:
        return _longitudes(count, values, space)
    period = space.metric.periods[number] if number < len(space.metric.periods) else 0.0
    return _Axis(count, low, period or high - low, bool(period), period)


def _cover(axes: Sequence[_Axis], positions: Array, shape: str) -> tuple[Array, Array]:
    """The product of the axes' functions, with the tiles numbered along x first."""
    known: Array = np.asarray(np.isfinite(positions).all(axis=1))
    tiles, weights = np.zeros((1, len(positions)), np.int32), known[None].astype(np.float64)
    for number, axis in reversed(list(enumerate(axes))):
        along, shares = axis.cover(np.where(known, positions[:, number], axis.origin), shape)
        tiles = np.concatenate([each * axis.count + along for each in tiles])
        weights = np.concatenate([each * shares for each in weights])
    return np.where(known, tiles, -1), weights


def _spread(space: Space, covers: Sequence[tuple[Array, Array] | None], count: int) -> Partition:
    """From tiles and weights (slots, columns) for each block, to all its levels."""
    slots = int(space.comm.max(max([1, *(len(cover[0]) for cover in covers if cover)])))
    tiles, weights = np.full((slots, space.size), -1, np.int32), np.zeros((slots, space.size))
    for whole, which in ((tiles, 0), (weights, 1)):
        for (_, part), cover in zip(space.split(whole), covers, strict=True):
            if cover:
                part[: len(cover[which])] = cover[which][:, None, :]
    return Partition(TileCover.of(tiles, space.comm), weights, count)


def tiled(space: Space, counts: Sequence[int], shape: str = "hat") -> Partition:
    """So many tiles along each coordinate, on any grid. Values without a position lie in none. Collective."""
    placed = [block.positions for block in space.blocks if block.positions is not None]
    if not placed:
        raise InputError("[basis] tiles needs coordinates, and the state has none; leave local out")
    dimensions = min(positions.shape[1] for positions in placed)
    if math.prod(counts[dimensions:]) > 1:
        raise InputError(f"[basis] tiles = {list(counts)}, but the grid has only {dimensions} coordinate(s)")
    axes = [_axis(number, count, placed, space) for number, count in enumerate(counts[:dimensions])]
    covers = [None if b.positions is None else _cover(axes, b.positions, shape) for b in space.blocks]
    return _spread(space, covers, math.prod(counts))


def from_functions(space: Space, functions: Sequence[Iterable[Array] | None], name: str) -> Partition:
    """From a user's functions: for each block, the values (columns,) of one after another. Collective.

    NaN counts as zero, and `name` starts any message.
    """
    covers: list[tuple[Array, Array] | None] = []
    counts = set()
    with space.comm.together():
        for block, given in zip(space.blocks, functions, strict=True):
            if given is None:
                covers.append(None)
                continue
            tiles, weights, count = _pack(block, given)
            _check(block, weights, name)
            covers.append((tiles, weights))
            counts.add(count)
        if len(counts) > 1:
            raise InputError(f"{name}: every grid needs as many functions, not {sorted(counts)}")
    return _spread(space, covers, counts.pop())


def _wet_columns(block: Block) -> Array:
    return np.ones(block.columns.size, bool) if block.wet is None else np.asarray(block.wet.any(axis=0))


def _pack(block: Block, functions: Iterable[Array]) -> tuple[Array, Array, int]:
    """Put each function in the first free slot of each wet column on which it is not zero."""
    wet = _wet_columns(block)
    tiles, weights, used = np.empty((0, wet.size), np.int32), np.empty((0, wet.size)), np.zeros(wet.size, int)
    count = 0
    for count, function in enumerate(functions, 1):
        columns = np.flatnonzero(wet & (np.abs(function) > 1e-12))
        if used[columns].max(initial=-1) == len(tiles):
            tiles = np.pad(tiles, ((0, 1), (0, 0)), constant_values=-1)
            weights = np.pad(weights, ((0, 1), (0, 0)))
        tiles[used[columns], columns], weights[used[columns], columns] = count - 1, function[columns]
        used[columns] += 1
    return tiles, weights, count


def _check(block: Block, weights: Array, name: str) -> None:
    total, least = weights.sum(axis=0), weights.min(axis=0, initial=0)
    bad = np.flatnonzero(_wet_columns(block) & ~((np.abs(total - 1) <= _TOLERANCE) & (least >= -_TOLERANCE)))
    if bad.size:
        column = bad[0]
        index = ", ".join(map(str, np.unravel_index(block.columns[column], block.variables[0].grid.shape)))
        if least[column] < -_TOLERANCE:
            raise InputError(f"{name}: a function is {least[column]:.6g} at [{index}]; none may be negative")
        raise InputError(
            f"{name}: the functions must sum to one at every wet point, but sum to {total[column]:.6g} "
            f"at [{index}]; divide each by their sum"
        )
