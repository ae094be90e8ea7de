"""Local modes, stored and applied on their supports only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.bases.cells import TileCover


@dataclass(frozen=True, eq=False)
class LocalModes:
    """The modes of all tiles, numbered tile by tile. Each value keeps only those of the tiles over it."""

    values: Array
    """(slots * per_tile, size): row s * per_tile + k has mode k of the tile in slot s, or zero."""
    cells: TileCover
    counts: Array
    """(tiles,): the modes that each tile has. One with only land has none."""
    functions: Array | None = None
    """(slots, size): the partition of unity, by the tile in each slot, where it has been kept."""

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def per_tile(self) -> int:
        return len(self.values) // self.cells.tiles.shape[1]

    @cached_property
    def numbers(self) -> Array:
        """(cells, slots * per_tile): the mode that each row of `values` holds in each cell, or -1."""
        tiles, within = self.cells.tiles[:, :, None], np.arange(self.per_tile)
        first = np.cumsum(self.counts) - self.counts
        numbers = np.where((tiles >= 0) & (within < self.counts[tiles]), first[tiles] + within, -1)
        return numbers.reshape(len(tiles), -1)

    def mode(self, number: int) -> Array:
        """One mode as a whole field (size,)."""
        if not 0 <= number < self.count:
            raise IndexError(f"there are {self.count} local modes, so none has the number {number}")
        held = self.numbers == number
        rows = np.where(held.any(axis=1), held.argmax(axis=1), -1)[self.cells.index]
        return np.where(rows >= 0, self.values[rows, np.arange(rows.size)], 0)

    def matrix(self, values: Array, index: Array) -> sparse.csr_array:
        """(points, modes), from the `values` (points, rows) and the cell `index` (points,) of any points."""
        numbers = self.numbers[index]
        held = (numbers >= 0) & (values != 0)
        ends = np.concatenate([[0], np.cumsum(held.sum(axis=1))])
        entries = (values[held].astype(np.float64), numbers[held], ends)
        return sparse.csr_array(entries, shape=(index.size, self.count))
