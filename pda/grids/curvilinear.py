"""Grids of rows and columns with two-dimensional coordinates: rotated, sheared or tripolar."""

from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from pda.arrays import Array
from pda.grids.points.cells import Cells
from pda.grids.points.patch import Patch
from pda.grids.points.scattered import Scattered, places_among
from pda.grids.unstructured import UnstructuredGrid

_HALO = 4


class CurvilinearGrid(UnstructuredGrid):
    """Points `x` and `y`, both (rows, columns). Edges that meet are joined, repeated points or not."""

    def __init__(
        self, x: Array, y: Array, *, spherical: bool = False, dims: tuple[str, ...] = ("y", "x")
    ) -> None:
        super().__init__(x, y, spherical=spherical, dims=dims)

    def _set_up(
        self, points: Scattered, spherical: bool, dims: tuple[str, ...], triangles: Array | None
    ) -> None:
        super()._set_up(points, spherical, dims, triangles)
        self.periodic = tuple(
            size > 3 and self._adjacent(*points.everywhere(self._lines(axis, [-1, -2, 0])))
            for axis, size in enumerate(self.shape)
        )

    def _lines(self, axis: int, places: ArrayLike) -> Array:
        """The columns (places, length) of some rows of the grid, or along axis 1, of its transpose."""
        steps, across = (self.shape[1], 1), np.arange(self.shape[axis])[np.asarray(places)]
        return across[:, None] * steps[axis] + np.arange(self.shape[1 - axis]) * steps[1 - axis]

    def _adjacent(self, edge: Array, inner: Array, other: Array) -> bool:
        """Whether a step from `inner` to `edge`, taken once more, leads to about `other`."""
        step, gap = self.metric.distance(inner, edge), self.metric.distance(edge, other)
        beyond = (
            (gap < 2.5 * step) & (self.metric.distance(inner, other) > step + gap / 2) & (gap > step / 10)
        )
        return bool(beyond.sum() > 0.6 * np.isfinite(step + gap).sum())

    def _seams(self) -> Array:
        """The corners of the cells across seams and folds."""
        strips = [self._lines(axis, [-1, 0]) for axis in (0, 1) if self.periodic[axis]]
        if all(self.periodic):
            strips.append(strips[0][:, [-1, 0]])
        for axis, ends in product((0, 1), ([-1, -2], [0, 1])) if min(self.shape) > 3 else ():
            strips += self._fold(self._lines(axis, ends))
        quads = [np.stack([s[0, :-1], s[0, 1:], s[1, 1:], s[1, :-1]], axis=-1) for s in strips]
        return np.concatenate([np.empty((0, 4), np.int64), *quads])

    def _fold(self, lines: Array) -> list[Array]:
        """The strip of cells across an edge that is folded on to itself, as on a tripolar grid.

        `lines` are the edge and the one beside it.
        """
        (edge, inner), along = self.points.everywhere(lines), np.arange(lines.shape[1])
        mirrors = [np.roll(along[::-1], shift) for shift in (0, 1, -1)]
        mirror = mirrors[
            int(np.argmin([np.nansum(self.metric.distance(edge, edge[each])) for each in mirrors]))
        ]
        strip = lines[0, np.stack([along, mirror])[:, : along.size // 2 + 1]]
        return [strip] if self._adjacent(edge, inner, edge[mirror]) else []

    @cached_property
    def patch(self) -> Patch:
        """The cells of the rectangle around this rank's columns, and those of the seams that touch them."""
        seams, spherical, (height, width) = self._seams(), self.metric.spherical, self.shape
        if self.comm.size == 1:
            cells = Cells(self.nodes, seams, spherical, self._slack, self.shape)
            return Patch(self.points, cells, range(self.size), np.asarray, spherical, self._reach)
        (top, bottom), (left, right) = (
            (max(each.min() - 1, 0), min(each.max() + 2, size)) if each.size else (0, 0)
            for each, size in zip(np.divmod(self.points.columns, width), self.shape, strict=True)
        )
        lattice = int(bottom - top), int(right - left)
        inside = (np.arange(top, bottom)[:, None] * width + np.arange(left, right)).ravel()
        touching = np.flatnonzero(places_among(self.held(), seams.ravel())[1].reshape(-1, 4).any(axis=1))
        ends = seams[touching].ravel()
        places, within = places_among(inside, ends)
        beyond, others = np.unique(ends[~within], return_inverse=True)
        places[~within] = inside.size + others
        columns = np.concatenate([inside, beyond], dtype=np.int32 if self.size < 2**31 else np.int64)
        cells = Cells(self.points.at(columns), places.reshape(-1, 4), spherical, self._slack, lattice)

        def numbers(own: Array) -> Array:
            row, column = np.divmod(own, max(lattice[1] - 1, 1))
            found, listed = (top + row) * (width - 1) + left + column, own >= cells.unlisted
            found[listed] = (height - 1) * (width - 1) + touching[own[listed] - cells.unlisted]
            return found

        return Patch(self.points, cells, columns, numbers, spherical, self._reach)

    def rim(self) -> Array:
        """The columns near the edges, among which a model may repeat some."""
        near = (np.r_[: min(_HALO, size), -min(_HALO, size) : 0] for size in self.shape)
        return np.union1d(*(self._lines(axis, places) for axis, places in enumerate(near)))
