"""The correlations between this rank's targets and the sources of all ranks, computed as they are needed."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pda.analysis.solvers.correlation import TILE, Correlation, cartesian, correlate
from pda.analysis.solvers.memo import reuse
from pda.analysis.tree import Tree, build_tree, cover
from pda.arrays import Array
from pda.grids.metric import Metric
from pda.grids.space import Space
from pda.kernels.compiled import kernel
from pda.kernels.simd import aligned, load_pack, store
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing

_LEAF = 16
_BOXES = 8
"""How many boxes describe where a rank's targets are."""


class Tiles(NamedTuple):
    """What the kernels need. Tile t holds the targets order[TILE * t : TILE * (t + 1)]."""

    code: int
    sites: Array
    """(tiles, 3, TILE): the targets, in units of the support. The last tile may repeat one."""
    sources: Array
    """(near, 3), in that unit."""
    order: Array
    starts: Array
    listed: Array
    """listed[starts[t] : starts[t + 1]] are the sources that may reach tile t."""


class Pairs:
    """C (targets, near), where `near` are the sources of any rank that lie within the support of a target.

    Along a periodic axis a source counts once for each of its images, which keeps C positive definite however
    long the support is. Making it and `gather` are collective.
    """

    def __init__(
        self, comm: Comm, metric: Metric, correlation: Correlation, targets: Array, sources: Array
    ) -> None:
        """`targets` and `sources` are this rank's positions (count, dimensions)."""
        targets, sources = (cartesian(each, metric) / correlation.support for each in (targets, sources))
        tree = build_tree(targets, TILE)
        leaves = np.flatnonzero(tree.skips == np.arange(1, tree.skips.size + 1))
        centers, halves = tree.centers[leaves], tree.halves[leaves]
        boxes, mine = np.full((_BOXES, 2, 3), np.nan), cover(centers - halves, centers + halves, _BOXES)
        boxes[: len(mine)] = mine
        shifts = _shifts(metric, correlation.support)
        ranks, self._sent, images = _deliveries(comm.stack(boxes), sources, shifts)
        self._routing = Routing(comm, ranks)
        near = self._routing.send(images)
        starts, listed = _candidates(build_tree(near, _LEAF), near, centers, halves)
        sites = aligned((leaves.size, 3, TILE))
        slots = np.minimum(np.arange(leaves.size * TILE), len(targets) - 1).reshape(-1, TILE)
        sites[...] = targets[tree.order[slots]].transpose(0, 2, 1)
        self.tiles = Tiles(correlation.code, sites, near, tree.order, starts, listed)

    @classmethod
    def kept(
        cls, space: Space, purpose: str, correlation: Correlation, targets: Array, sources: Array
    ) -> "Pairs":
        """Those last made for this purpose, if nothing has changed. Collective."""
        make = partial(cls, space.comm, space.metric, correlation, targets, sources)
        return reuse(
            space, purpose, make, correlation.code, correlation.support, len(targets), targets, sources
        )

    def gather(self, values: Array) -> Array:
        """Values (sources, ...) of this rank's sources, as (near, ...)."""
        return self._routing.send(values[self._sent])

    def multiply(self, values: Array) -> Array:
        """`values` C', (k, targets), for values (k, sources) of this rank's sources. Collective."""
        result = np.empty((len(values), self.tiles.order.size))
        near = np.ascontiguousarray(self.gather(values.T), np.float64)
        _multiply(self.tiles, near, aligned((len(values), TILE)), result)
        return result

    def blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each tile that anything may reach: its targets, its near sources, and that dense part of C."""
        tiles = self.tiles
        for tile in np.flatnonzero(np.diff(tiles.starts)):
            rows = tiles.order[TILE * tile : TILE * (tile + 1)]
            columns = tiles.listed[tiles.starts[tile] : tiles.starts[tile + 1]]
            block = np.empty((columns.size, TILE))
            _fill(tiles, tile, block)
            yield rows, columns, np.ascontiguousarray(block.T[: rows.size])

    def assemble(self, first: Array, second: Array, numbers: Array, total: int) -> sparse.csr_array:
        """C times the products of the rows of `first` (targets, k) and `second` (near, k), entry by entry.

        The result is (targets, total), with each near source in the column given by `numbers`.
        """
        counts, numbers = np.zeros(len(first), np.int64), numbers.astype(np.int32)
        values, columns = [np.empty(0)], [numbers[:0]]
        for rows, near, block in self.blocks():
            kept = block > 0
            counts[rows] = np.count_nonzero(kept, axis=1)
            block *= first[rows] @ second[near].T
            values.append(block[kept])
            columns.append(np.broadcast_to(numbers[near], kept.shape)[kept])
        starts = np.concatenate([[0], np.cumsum(counts[self.tiles.order])])
        starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        by_tile = sparse.csr_array(
            (np.concatenate(values), np.concatenate(columns), starts), (len(first), total)
        )
        del values, columns
        return by_tile[np.argsort(self.tiles.order)]


def _shifts(metric: Metric, support: float) -> Array:
    """(images, 3): the moves by whole periods that can leave a source in reach."""
    periods = [0.0] * 3 if metric.spherical else [*(each / support for each in metric.periods), 0, 0, 0][:3]
    turns = [int(np.ceil(1 / period)) if period else 0 for period in periods]
    return np.array(list(product(*(range(-count, count + 1) for count in turns)))) * periods


def _within_reach(boxes: Array, centers: Array, halves: Array | float) -> Array:
    """Whether each of some boxes (count, 3) is within one support of any of `boxes` (..., _BOXES, 2, 3)."""
    gaps = np.maximum(np.abs(centers[:, None] - boxes[..., 0, :]) - boxes[..., 1, :] - halves, 0)
    return (np.einsum("...i,...i->...", gaps, gaps) < 1).any(axis=-1)


def _deliveries(boxes: Array, sources: Array, shifts: Array) -> tuple[Array, Array, Array]:
    """For each image of a source that some rank's boxes need: that rank, the source, and the image."""
    found = [(np.empty(0, np.intp), np.empty(0, np.intp), sources[:0])]
    if len(sources):
        low, high = sources.min(axis=0), sources.max(axis=0)
        for shift in shifts:
            moved = sources + shift
            for rank in np.flatnonzero(
                _within_reach(boxes, ((low + high) / 2 + shift)[None], (high - low) / 2)
            ):
                chosen = np.flatnonzero(_within_reach(boxes[rank], moved, 0.0))
                found.append((np.full(chosen.size, rank), chosen, moved[chosen]))
    ranks, chosen, images = (np.concatenate(each) for each in zip(*found, strict=True))
    return ranks, chosen, images


def _candidates(tree: Tree, points: Array, centers: Array, halves: Array) -> tuple[Array, Array]:
    """`Tiles.starts` and `Tiles.listed`. The first pass only counts."""
    starts = np.zeros(len(centers) + 1, np.int64)
    _search(tree, points, centers, halves, starts, np.empty(0, np.uint32))
    listed = np.empty(starts[-1], np.uint32)
    _search(tree, points, centers, halves, starts, listed)
    return starts, listed


@kernel
def _search(tree: Tree, points: Array, centers: Array, halves: Array, starts: Array, listed: Array) -> None:
    count = 0
    for tile in range(len(centers)):
        node = 0
        while node < len(tree.skips):
            square = 0.0
            for axis in range(3):
                gap = abs(tree.centers[node, axis] - centers[tile, axis]) - halves[tile, axis]
                square += max(gap - tree.halves[node, axis], 0.0) ** 2
            if square < 1.0 and tree.skips[node] == node + 1:
                for place in range(tree.spans[node, 0], tree.spans[node, 1]):
                    source, apart = tree.order[place], 0.0
                    for axis in range(3):
                        apart += (
                            max(abs(points[source, axis] - centers[tile, axis]) - halves[tile, axis], 0.0)
                            ** 2
                        )
                    if count < len(listed):
                        listed[count] = source
                    count += apart < 1.0
            node = node + 1 if square < 1.0 else tree.skips[node]
        starts[tile + 1] = count


@kernel
def _multiply(tiles: Tiles, values: Array, sums: Array, result: Array) -> None:
    for tile in range(len(tiles.sites)):
        site, points = tiles.sites[tile], tiles.sources
        for column in range(len(sums)):
            store(sums, (column, 0), load_pack(site, (0, 0)) * 0.0)
        for each in tiles.listed[tiles.starts[tile] : tiles.starts[tile + 1]]:
            weights = correlate(
                tiles.code, site, np.intp(0), points[each, 0], points[each, 1], points[each, 2]
            )
            for column in range(len(sums)):
                store(sums, (column, 0), load_pack(sums, (column, 0)) + weights * values[each, column])
        for lane, row in enumerate(tiles.order[TILE * tile : TILE * (tile + 1)]):
            for column in range(len(sums)):
                result[column, row] = sums[column, lane]


@kernel
def _fill(tiles: Tiles, tile: int, block: Array) -> None:
    site, points = tiles.sites[tile], tiles.sources
    for row, each in enumerate(tiles.listed[tiles.starts[tile] : tiles.starts[tile + 1]]):
        weights = correlate(tiles.code, site, np.intp(0), points[each, 0], points[each, 1], points[each, 2])
        store(block, (row, 0), weights)
