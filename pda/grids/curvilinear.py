"""Grids of rows and columns with two-dimensional coordinates: rotated, sheared or tripolar."""

from functools import cached_property, reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from pda.arrays import Array
from pda.grids.cells import Cells
from pda.grids.unstructured import UnstructuredGrid

_HALO = 4


class CurvilinearGrid(UnstructuredGrid):
    """Points `x` and `y`, both (rows, columns). Edges that meet are joined, repeated points or not."""

    def __init__(
        self, x: Array, y: Array, *, spherical: bool = False, dims: tuple[str, ...] = ("y", "x")
    ) -> None:
        super().__init__(x, y, spherical=spherical, dims=dims)
        self.periodic = tuple(
            size > 3 and self._adjacent(*self._lines(axis, [-1, -2, 0]))
            for axis, size in enumerate(self.shape)
        )

    def _lines(self, axis: int, places: ArrayLike) -> Array:
        """The columns (places, length) of some rows of the grid, or along axis 1, of its transpose."""
        steps, across = (self.shape[1], 1), np.arange(self.shape[axis])[np.asarray(places)]
        return across[:, None] * steps[axis] + np.arange(self.shape[1 - axis]) * steps[1 - axis]

    def _adjacent(self, edge: Array, inner: Array, other: Array) -> bool:
        """Whether a step from `inner` to `edge`, taken once more, leads to about `other`."""
        edge, inner, other = (self.nodes[line] for line in (edge, inner, other))
        step, gap = self.metric.distance(inner, edge), self.metric.distance(edge, other)
        beyond = (
            (gap < 2.5 * step) & (self.metric.distance(inner, other) > step + gap / 2) & (gap > step / 10)
        )
        return bool(beyond.sum() > 0.6 * np.isfinite(step + gap).sum())

    def _corners(self) -> Array:
        """Of the cells across seams and folds."""
        strips = [self._lines(axis, [-1, 0]) for axis in (0, 1) if self.periodic[axis]]
        if all(self.periodic):
            strips.append(strips[0][:, [-1, 0]])
        for axis, ends in product((0, 1), ([-1, -2], [0, 1])) if min(self.shape) > 3 else ():
            strips += self._fold(*self._lines(axis, ends))
        quads = [np.stack([s[0, :-1], s[0, 1:], s[1, 1:], s[1, :-1]], axis=-1) for s in strips]
        return np.concatenate([np.empty((0, 4), np.int64), *quads])

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.nodes, self._corners(), self.metric.spherical, self.shape)

    def _joined(self) -> Array:
        if min(self.shape) > 1 and self.placed.all():
            return self.placed
        placed, joined, seams = self.placed.reshape(self.shape), np.zeros(self.shape, bool), self._corners()
        corners = list(product([slice(None, -1), slice(1, None)], repeat=2))
        whole = reduce(np.logical_and, (placed[corner] for corner in corners))
        for corner in corners:
            joined[corner] |= whole
        joined.flat[seams[self.placed[seams].all(axis=1)].ravel()] = True
        return joined.ravel()

    def _fold(self, edge: Array, inner: Array) -> list[Array]:
        """The strip of cells across an edge that is folded on to itself, as on a tripolar grid."""
        mirrors = [np.roll(edge[::-1], shift) for shift in (0, 1, -1)]
        gaps = [np.nansum(self.metric.distance(self.nodes[edge], self.nodes[other])) for other in mirrors]
        mirror = mirrors[int(np.argmin(gaps))]
        half = edge.size // 2 + 1
        return [np.stack([edge[:half], mirror[:half]])] if self._adjacent(edge, inner, mirror) else []

    def rim(self) -> Array:
        """The columns near the edges, among which a model may repeat some."""
        inside = np.zeros(self.shape, bool)
        inside[_HALO:-_HALO, _HALO:-_HALO] = True
        return np.flatnonzero(~inside)
