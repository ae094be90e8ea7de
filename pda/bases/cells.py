"""Groups the values of a state into cells, within which the same few tiles overlap."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pda.arrays import Array
from pda.parallel.comm import Comm

_WINDOW = 1 << 20
_PIECE = 2048


@dataclass(frozen=True, eq=False)
class TileCover:
    """Which tiles cover each value. A value has a few slots, each holding a tile or -1."""

    index: Array
    """(size,): the cell of each of this rank's values, numbered alike on any layout."""
    tiles: Array
    """(cells, slots): the tile in each slot."""

    @classmethod
    def of(cls, tiles: Array, comm: Comm) -> Self:
        """From the tiles (slots, size) of each value. Collective."""
        changes = np.ones(tiles.shape[1], bool)
        changes[1:] = (tiles[:, 1:] != tiles[:, :-1]).any(axis=0)
        mine, runs = np.unique(tiles[:, changes].T, axis=0, return_inverse=True)
        found = comm.allgather(mine)
        table, numbers = np.unique(np.concatenate(found), axis=0, return_inverse=True)
        first = sum(len(each) for each in found[: comm.rank])
        index = numbers.reshape(-1)[first + runs.reshape(-1)].astype(np.int32)
        return cls(index[np.cumsum(changes) - 1], table.astype(np.int32))

    def pieces(self, span: slice = slice(None)) -> Iterator[tuple[int, Array]]:
        """A cell and places of its values, few enough to stay in cache, until `span` is covered."""
        first, last, _ = span.indices(self.index.size)
        for start in range(first, last, _WINDOW):
            index = self.index[start : min(start + _WINDOW, last)]
            order = np.argsort(index, kind="stable") + start
            counts = np.bincount(index)
            ends = np.cumsum(counts)
            for cell in np.flatnonzero(counts):
                for begin in range(ends[cell] - counts[cell], ends[cell], _PIECE):
                    yield int(cell), order[begin : min(begin + _PIECE, ends[cell])]
