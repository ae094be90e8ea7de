"""Fits a separable covariance, Mv x Mh, to samples: Hoang and Baraille (2017), equations 7.2 to 7.7.

Mv is a matrix among the rows of a column, and Mh a correlation of distance. For a given length, the Mv that
is nearest to the samples' covariance Md in the Frobenius norm is

    Mv = sum over columns i, j of Mh(i, j) Md(i, j) / sum of Mh(i, j)^2

The length is the one that does this best for the trace of Md(i, j) over the rows. On a large grid, i runs
over a random thousand of the columns, and j over all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from pda.analysis.solvers.correlation import Correlation, Shape, cartesian
from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space
from pda.parallel.draws import Draws

_ANCHORS = 1000
_BINS = 8192
_CHUNK = 512
_NULL = 1e-10


@dataclass(frozen=True)
class Separable:
    vertical: Array
    """(k, rows of the block): a root of Mv, the largest mode first, and zero in the rows left out."""
    length: float
    """The e-folding distance of Mh."""


def fit_separable(
    modes: Array, space: Space, names: Sequence[str], shape: Shape, length: float | None = None
) -> Separable:
    """For Md = modes' modes, (g, size), in variables of one block. A given length is kept. Collective."""
    samples = _Samples(modes, space, names)
    length = length or _fit_length(samples, shape)
    correlation = Correlation.of_length(shape, length)
    count = samples.scales.size
    matrix, squares = np.zeros((count, count)), np.zeros(count)
    for distances, values, wet in samples.chunks():
        weights = correlation(distances)
        near = weights.any(axis=1)
        smoothed = (weights[near] @ values.reshape(len(values), -1)).reshape(-1, count)
        matrix += samples.anchor_values[near].reshape(-1, count).T @ smoothed
        squares += (samples.anchor_wet * (np.square(weights) @ wet)).sum(axis=0)
    matrix, squares = space.comm.sum(matrix), space.comm.sum(squares)
    norms = np.divide(1, np.sqrt(squares), out=np.zeros(count), where=squares > 0)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * np.outer(norms, norms))
    kept = np.flatnonzero(values > _NULL * values[-1])[::-1]
    vertical = np.zeros((kept.size, space.block_of(names[0]).rows))
    vertical[:, samples.rows] = (vectors[:, kept] * np.sqrt(values[kept])).T * samples.scales
    return Separable(vertical, length)


class _Samples:
    """The samples by column, (columns, g, rows), with every variable scaled to the same total variance."""

    def __init__(self, modes: Array, space: Space, names: Sequence[str]) -> None:
        block, self.comm, self._metric = space.block_of(names[0]), space.comm, space.metric
        assert block.positions is not None
        self.rows = np.concatenate([np.arange(block.rows)[block.rows_of(name)] for name in names])
        parts = [space.view(modes, name) for name in names]
        totals = self.comm.sum([np.einsum("grc,grc->", part, part, dtype=np.float64) for part in parts])
        if not totals.any():
            raise InputError(f"the samples have no spread in {', '.join(names)}, so no covariance fits them")
        self.scales = np.repeat(np.sqrt(np.where(totals > 0, totals, 1)), [part.shape[1] for part in parts])
        self._parts, self._wet = parts, np.concatenate([space.view(space.wet, name) for name in names]).T
        self._columns, self._points = (
            np.flatnonzero(self._wet.any(axis=1)),
            cartesian(block.positions, self._metric),
        )
        luck = Draws(0).uniform("anchors", 0, block.columns[self._columns])[0]
        anchors = self._columns[luck * self.comm.sum(self._columns.size) < _ANCHORS]
        self._anchors, self.anchor_values, self.anchor_wet = (
            np.concatenate(self.comm.allgather(each))
            for each in (self._points[anchors], self._values(anchors), self._wet[anchors])
        )
        low, high = self._points.min(axis=0, initial=np.inf), self._points.max(axis=0, initial=-np.inf)
        self.extent = float(np.linalg.norm(self.comm.max(high) - self.comm.min(low)))

    def _values(self, columns: Array) -> Array:
        values = np.concatenate([part[:, :, columns] for part in self._parts], axis=1)
        return np.ascontiguousarray(values.transpose(2, 0, 1) / self.scales)

    def chunks(self) -> Iterator[tuple[Array, Array, Array]]:
        """For a few of this rank's columns: their distances (anchors, few), their samples, and their mask."""
        for start in range(0, self._columns.size, _CHUNK):
            columns = self._columns[start : start + _CHUNK]
            if any(self._metric.periods) and not self._metric.spherical:
                distances = self._metric.distance(self._anchors[:, None], self._points[columns])
            else:
                distances = cdist(self._anchors, self._points[columns])
            yield distances, self._values(columns), self._wet[columns]


def _fit_length(samples: _Samples, shape: Shape) -> float:
    sums, anchors = np.zeros((3, _BINS)), samples.anchor_values.reshape(len(samples.anchor_values), -1)
    for distances, values, _ in samples.chunks() if samples.extent else ():
        bins = (distances.ravel() * ((_BINS - 1) / samples.extent)).astype(np.intp)
        covariances = anchors @ values.reshape(len(values), -1).T
        sums += [np.bincount(bins, each, _BINS) for each in (None, distances.ravel(), covariances.ravel())]
    sums = samples.comm.sum(sums)
    pairs, lags, covariances = sums[:, sums[0] > 0]
    lags /= pairs
    if lags.size < 2:
        raise InputError("a correlation length cannot be fitted to a single column; give [filter] length")

    def misfit(logarithm: float) -> float:
        weights = Correlation.of_length(shape, np.exp(logarithm))(lags)
        return -(weights @ covariances) / np.sqrt(np.square(weights) @ pairs)

    trials = np.linspace(np.log(lags[1] / 4), np.log(lags[-1]), 60)
    best = int(np.argmin([misfit(each) for each in trials]))
    found = minimize_scalar(
        misfit, bounds=trials[[max(best - 1, 0), min(best + 1, 59)]], options={"xatol": 1e-7}
    )
    return float(f"{np.exp(found.x):.4g}")  # rounded, so that it is the same on any layout
