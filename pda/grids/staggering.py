"""Carries a field to the columns of another grid, as thickness to the points of a velocity."""

from itertools import product

import numpy as np

from pda.arrays import Array
from pda.grids.extent import nearest
from pda.grids.grid import Grid
from pda.grids.space import Space
from pda.parallel.routing import Routing

_STAGGER = 2
"""Grids whose sides differ by no more points than this are taken as one mesh, seen at other places."""


def carrying(source: Grid, target: Grid, columns: Array) -> tuple[Array, Array]:
    """The columns of `source` and their weights, (columns, corners), for some columns of `target`.

    A column beyond the source's edge takes the nearest value. Collective.
    """
    if source is target or not (source.located and target.located):
        return np.minimum(columns, source.size - 1)[:, None], np.ones((columns.size, 1))
    columns = target.originals(columns)
    positions = target.stated(columns)
    placed = np.isfinite(positions).all(axis=1)
    if source.shape == target.shape:
        placed &= (source.stated(columns) != positions).any(axis=1)
    apart = np.flatnonzero(placed)
    corners, weights = np.repeat(columns[:, None], 4, axis=1), np.zeros((columns.size, 4))
    weights[:, 0] = 1.0
    if source.comm.any(apart.size):
        found, shares = source.stencil(positions[apart])
        lost = apart[(outside := ~shares.any(axis=1))]
        found[outside, 0], shares[outside, 0] = _nearest(source, target, columns[lost], positions[lost]), 1.0
        corners[apart, : found.shape[1]], weights[apart, : found.shape[1]] = found, shares
    return np.minimum(corners, source.size - 1), weights


def _nearest(source: Grid, target: Grid, columns: Array, positions: Array) -> Array:
    if not source.comm.any(columns.size):
        return columns
    if len(source.shape) == len(target.shape) == 2 and np.allclose(source.shape, target.shape, 0, _STAGGER):
        row, column = np.unravel_index(columns, target.shape)
        shifts = product(range(-_STAGGER, _STAGGER + 1), repeat=2)
        near = np.array(
            [np.ravel_multi_index((row + j, column + i), source.shape, "clip") for j, i in shifts]
        )
        gaps = source.metric.distance(source.stated(near.ravel()).reshape(len(near), -1, 2), positions)
        return near[np.argmin(np.nan_to_num(gaps, nan=np.inf), axis=0), np.arange(columns.size)]
    before, _ = source.comm.offset(columns.size)
    return nearest(source, np.concatenate(source.comm.allgather(positions)))[before:][: columns.size]


def among_known(weights: Array, known: Array) -> Array:
    """Weights (columns, corners) shared out among the known corners; all zero where there is none."""
    weights = weights * known
    total = weights.sum(axis=1, keepdims=True)
    return weights / np.where(total > 0, total, 1.0)


class Carrier:
    """Brings the variable `name` of `space` to some columns of a grid. Making and calling are collective.

    Land has no weight. Values travel rather than sums, so no layout changes the result.
    """

    def __init__(self, space: Space, name: str, target: Grid, columns: Array) -> None:
        block = space.block_of(name)
        self.corners, weights = carrying(space.variables[name].grid, target, columns)
        """(columns, corners) in the variable's grid."""
        used = weights != 0
        wanted, inverse = np.unique(self.corners[used], return_inverse=True)
        self._slots = np.zeros(used.shape, np.int64)
        self._slots[used] = inverse
        self._routing = Routing(space.comm, block.owner(wanted))
        self.places, held = block.find(self._routing.send(wanted))
        """Those of this rank's columns of the variable that any rank reads."""
        self.places, self._held = self.places[held], held
        wet = self._brought(space.wet_at(name, self.places).max(axis=0, keepdims=True))[:, 0]
        self.weights = among_known(weights, used & wet[self._slots])

    def _brought(self, values: Array) -> Array:
        answers = np.zeros((self._held.size, len(values)), values.dtype)
        answers[self._held] = values.T
        return self._routing.reply(answers)

    def __call__(self, values: Array) -> Array:
        """(levels, columns) in float64, from the values (levels, places)."""
        brought, total = self._brought(values), np.zeros((len(self._slots), len(values)))
        for slots, weights in zip(self._slots.T, self.weights.T, strict=True):
            if weights.any():
                total += weights[:, None] * brought[slots]
        return np.ascontiguousarray(total.T)
