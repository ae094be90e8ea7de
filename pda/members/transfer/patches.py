"""The ranks' shares of a grid: compact patches of equal work.

The grid's rows are cut into strips, and each strip into the patches of a group of ranks. A strip lies in long
runs in a file, and a patch does not. So the ranks of a group take turns at the members: each reads the whole
strip of its own members, and hands the others their patches.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pda.arrays import Array
from pda.grids.points.scattered import even_rows
from pda.parallel.comm import Comm
from pda.parallel.routing import share_of, shares


def strip_count(shape: tuple[int, ...], ranks: int) -> int:
    """So many that patches are about twice as wide as high. A grid of one dimension has only strips."""
    if (width := math.prod(shape[1:])) == 1:
        return ranks
    return min(math.ceil(math.sqrt(2 * ranks * shape[0] / width)), ranks, shape[0])


def work_of(wet: Array) -> Array:
    """What columns cost, from their water (levels, columns): most for weights, some for values."""
    return np.rint(10 + 60 * wet.any(axis=0) + 30 * wet.mean(axis=0)).astype(np.int64)


def _cuts(weights: Array, parts: Array, comm: Comm) -> Array:
    """The edges that give runs of the ranks' weights the shares between the rising `parts`. Collective."""
    before, total = comm.offset(int(weights.sum()))
    sums = before + np.append(0, np.cumsum(weights))
    return np.asarray(comm.sum(np.searchsorted((sums[:-1] + sums[1:]) / 2, parts / parts[-1] * total)))


@dataclass(frozen=True)
class Patches:
    width: int
    """The columns in a row of the grid."""
    rows: Array
    """The edges of the strips."""
    ranks: Array
    """The edges of their groups."""
    cuts: list[Array]
    """For each strip, the edges of its patches."""
    rank: int

    @classmethod
    def cut(cls, comm: Comm, shape: tuple[int, ...], strips: int, work: Array | None = None) -> Self:
        """`work` is that of the columns `even_rows`; by default all are alike. Collective."""
        width, mine, ranks = math.prod(shape[1:]), even_rows(shape, comm), shares(comm.size, strips)
        height, start = math.prod(shape[:1]), mine.start // width
        if comm.size == 1:
            return cls(width, np.array([0, height]), ranks, [np.array([0, width])], 0)
        work = (np.ones(len(mine), np.int64) if work is None else work).reshape(-1, width)
        rows = _cuts(work.sum(axis=1), ranks, comm)
        own = np.clip(rows - start, 0, len(work))
        by_column = comm.sum([work[own[k] : own[k + 1]].sum(axis=0) for k in range(strips)])
        groups = zip(by_column, np.diff(ranks), strict=True)
        cuts = [_cuts(each + 1, np.arange(count + 1), Comm()) for each, count in groups]
        return cls(width, rows, ranks, cuts, comm.rank)

    @property
    def _strip(self) -> int:
        return int(share_of(self.ranks, np.array(self.rank)))

    @property
    def strips(self) -> int:
        return len(self.cuts)

    @property
    def group(self) -> range:
        """The ranks that share this rank's strip."""
        return range(*self.ranks[self._strip : self._strip + 2])

    @property
    def run(self) -> range:
        """The columns of this rank's strip."""
        return range(*self.rows[self._strip : self._strip + 2] * self.width)

    @cached_property
    def columns(self) -> Array:
        """Those of this rank's patch."""
        return self.places(self.run, self.rank) + self.run.start

    def places(self, run: range, rank: int) -> Array:
        """Where in a run of this rank's strip the columns of a rank of its group are."""
        first, last = self.cuts[self._strip][rank - self.group.start :][:2]
        rows = np.arange(run.start // self.width, -(-run.stop // self.width))
        places = (rows[:, None] * self.width - run.start + np.arange(first, last)).ravel()
        return places[(places >= 0) & (places < len(run))]

    def owner(self, columns: Array) -> Array:
        """The rank that holds each of any columns."""
        row, place = np.divmod(columns, self.width)
        starts = np.concatenate([k * self.width + each[:-1] for k, each in enumerate(self.cuts)])
        return share_of(starts, share_of(self.rows, row) * self.width + place)

    def slabs(self, count: int) -> Iterator[range]:
        """The strip in runs, which are of whole rows if there are enough."""
        run = self.run
        unit = self.width if len(run) >= count * self.width else 1
        edges = shares(len(run) // unit, count) * unit
        return (run[edges[k] : edges[k + 1]] for k in range(count))

    def run_of(self, columns: Array, comm: Comm) -> range:
        """The run whose columns the group holds in a slab, of which this rank's are given. Collective."""
        ends = np.array([columns[0], columns[-1] + 1] if columns.size else [self.run.stop, 0], np.int64)
        if self.strips < comm.size:
            theirs = comm.stack(ends)[self.group.start : self.group.stop]
            ends = np.array([theirs[:, 0].min(), theirs[:, 1].max()])
        return range(ends[0], max(ends))
