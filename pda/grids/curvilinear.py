"""Grids of rows and columns with two-dimensional coordinates: rotated, sheared or tripolar."""

import numpy as np

from pda.arrays import Array
from pda.grids.unstructured import UnstructuredGrid

_HALO = 4


class CurvilinearGrid(UnstructuredGrid):
    """Points `x` and `y`, both (rows, columns). Edges that meet are joined, repeated points or not."""

    def __init__(
        self, x: Array, y: Array, *, spherical: bool = False, dims: tuple[str, ...] = ("y", "x")
    ) -> None:
        super().__init__(x, y, spherical=spherical, dims=dims)
        index = self._index()
        self.periodic = tuple(
            len(lines) > 3 and self._adjacent(lines[-1], lines[-2], lines[0]) for lines in (index, index.T)
        )

    def _index(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    def _adjacent(self, edge: Array, inner: Array, other: Array) -> bool:
        """Whether a step from `inner` to `edge`, taken once more, leads to about `other`."""
        edge, inner, other = (self.nodes[line] for line in (edge, inner, other))
        step, gap = self.metric.distance(inner, edge), self.metric.distance(edge, other)
        beyond = (
            (gap < 2.5 * step) & (self.metric.distance(inner, other) > step + gap / 2) & (gap > step / 10)
        )
        return bool(beyond.sum() > 0.6 * np.isfinite(step + gap).sum())

    def _corners(self) -> Array:
        index = self._index()
        strips = [np.pad(index, [(0, int(joined)) for joined in self.periodic], mode="wrap")]
        for lines in (index, index[::-1], index.T, index.T[::-1]) if min(self.shape) > 3 else ():
            strips += self._fold(lines[-1], lines[-2])
        quads = [np.stack([s[:-1, :-1], s[:-1, 1:], s[1:, 1:], s[1:, :-1]], axis=-1) for s in strips]
        return np.concatenate([quad.reshape(-1, 4) for quad in quads])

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
