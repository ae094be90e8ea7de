"""The cells that touch a rank's columns, and the search through those of all ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pda.arrays import Array
from pda.grids.points.boxes import Directory, box_around
from pda.grids.points.cells import Cells, cell_sizes, in_space
from pda.grids.points.scattered import Scattered, places_among
from pda.parallel.routing import Routing

_BOXES = 4096
"""That all ranks together show of their cells, unless that leaves each fewer than 8."""
_LOOSE, _NOWHERE = 2, 3
"""Merits, after those of cells."""


@dataclass(frozen=True, eq=False)
class Patch:
    """Methods are collective, unless they say otherwise. No sharing of the grid changes an answer."""

    points: Scattered
    cells: Cells
    columns: Array | range
    """For each node of the cells, its column in the grid."""
    numbers: Callable[[Array], Array]
    """For some of the cells, their numbers in the whole grid, which rise with their own."""
    spherical: bool
    reach: float
    """Round-off, as a distance between points in space."""

    def columns_of(self, nodes: Array) -> Array:
        """Not collective."""
        return nodes + self.columns.start if isinstance(self.columns, range) else self.columns[nodes]

    def locate(self, positions: Array) -> tuple[Array, Array, Array]:
        """The cell of each position or -1, and the columns and weights (positions, corners) that give it."""
        if (comm := self.points.comm).size == 1:
            return self._search(positions)[1:]
        items, ranks = self._candidates(positions)
        routing = Routing(comm, ranks)
        merits, *answers = map(routing.reply, self._search(routing.send(positions[items])))
        best = np.flatnonzero(merits[:, 0] < _NOWHERE)
        if (np.diff(items[best]) == 0).any():
            best = best[
                np.lexsort((answers[1][best, 0], answers[0][best], *merits[best].T[::-1], items[best]))
            ]
            best = best[np.diff(items[best], prepend=-1) > 0]
        cells, columns, weights = (
            np.zeros((len(positions), *each.shape[1:]), each.dtype) for each in answers
        )
        cells -= 1
        for whole, each in zip((cells, columns, weights), answers, strict=True):
            whole[items[best]] = each[best]
        return cells, columns, weights

    def _candidates(self, positions: Array) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):
            return self._directory.candidates(in_space(positions, self.spherical))

    def holders(self, positions: Array) -> Array:
        """As a grid's."""
        found = np.full(len(positions), -1)
        if self.points.comm.size > 1:
            items, ranks = self._candidates(positions)
            alone = np.bincount(items, minlength=len(positions))[items] == 1
            found[items[alone]] = ranks[alone]
        return found

    def _search(self, positions: Array) -> tuple[Array, Array, Array, Array]:
        """Among this rank's: how good each answer is, and then as `locate`."""
        found = self.cells.locate(positions)
        cells, weights, merits, inside = found.cells, found.weights, found.merits, found.cells >= 0
        columns = np.zeros(weights.shape, np.int64)
        columns[inside] = self.columns_of(self.cells.corners_of(cells[inside]))
        cells[inside], merits[~inside, 0] = self.numbers(cells[inside]), _NOWHERE
        loose, tree = self._loose
        if loose.size:
            lost = np.flatnonzero(~inside & np.isfinite(positions).all(axis=1))
            gaps, nearest = tree.query(
                in_space(positions[lost], self.spherical), distance_upper_bound=self.reach
            )
            lost, gaps, nearest = (each[nearest < loose.size] for each in (lost, gaps, nearest))
            columns[lost, 0], weights[lost, 0] = loose[nearest], 1
            merits[lost, 0], merits[lost, 1] = _LOOSE, gaps
        return merits, cells, columns, weights

    @cached_property
    def _loose(self) -> tuple[Array, "scipy.spatial.KDTree"]:
        """This rank's columns that have a position but are in no cell; of those at one place, the first."""
        loose = np.isfinite(self.points.values).all(axis=1)
        loose &= ~self._of_own(self.cells.joined())
        positions, first = np.unique(self.points.values[loose], axis=0, return_index=True)
        columns = self.points.columns[loose][first] if first.size else first
        return columns, scipy.spatial.KDTree(in_space(positions, self.spherical))

    @cached_property
    def _directory(self) -> Directory:
        comm = self.points.comm
        boxes = self.cells.outline(min(1 << max(_BOXES // comm.size, 8).bit_length() - 1, 256))
        return Directory(comm, np.vstack([boxes, box_around(self._loose[1].data, self.reach)]))

    def _of_own(self, values: Array) -> Array:
        """From values on the nodes of the cells, those of this rank's columns. Not collective."""
        if isinstance(self.columns, range):
            return values
        places, mine = places_among(self.points.held, self.columns)
        own = np.zeros(len(self.points.held), values.dtype)
        own[places[mine]] = values[mine]
        return own

    def areas(self) -> Scattered:
        """For each column, the sum of the sizes of its cells. Not collective."""
        corners, nodes = self.cells.corners, self.cells.nodes
        sizes = cell_sizes(in_space(nodes, self.spherical), corners).repeat(corners.shape[1])
        return self.points.with_values(self._of_own(np.bincount(corners.ravel(), sizes, len(nodes)) * 1.0))
