"""Horizontal gradients of fields whose columns are spread over the ranks."""

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.grids.metric import EARTH_RADIUS, Metric
from pda.grids.space import Space
from pda.parallel.routing import Routing


def gradient(space: Space, name: str, fields: Array) -> Array:
    """The gradient (2, columns, k) along x or east, and y or north, of fields (columns, k). Collective.

    The fields lie on the structured 2-D grid of the variable `name`. Differences are centered, and one-sided
    beside land. Distances are km on the sphere, else in the coordinates' unit.
    """
    grid, columns = space.variables[name].grid, space.block_of(name).columns
    here, indices = grid.positions(columns), np.unravel_index(columns, grid.shape)
    neighbors = np.empty((2, 2, columns.size), np.int64)
    for axis, side in np.ndindex(2, 2):
        moved, size = list(indices), grid.shape[axis]
        moved[axis] = moved[axis] + 2 * side - 1
        moved[axis] = moved[axis] % size if grid.periodic[axis] else moved[axis].clip(0, size - 1)
        neighbors[axis, side] = moved[0] * grid.shape[1] + moved[1]
    places, values, wet = _fetch(space, name, fields, np.concatenate([neighbors.ravel(), columns]))
    own, places = places[neighbors.size :], places[: neighbors.size].reshape(neighbors.shape)
    used = wet[places]
    ends = np.where(used, places, own)
    differences = values[ends[:, 1]] - values[ends[:, 0]]
    moves = _moves(grid.metric, here, grid.positions(neighbors.ravel()).reshape(2, 2, -1, 2))
    spans, whole = (each[:, 1] - each[:, 0] for each in (moves * used[..., None], moves))
    (a, b), (c, d) = np.where(spans.any(axis=-1, keepdims=True), spans, whole).transpose(0, 2, 1)
    area = a * d - b * c
    inverse = np.divide([[d, -b], [-c, a]], area, out=np.zeros((2, 2, area.size)), where=area != 0)
    return np.einsum("xac,ack->xck", inverse, differences)


def carry(space: Space, name: str, fields: Array, positions: Array) -> Array:
    """Fields (columns, k) on a variable's grid, interpolated from its wet columns to any positions."""
    corners, weights = space.variables[name].grid.stencil(positions)
    places, values, wet = _fetch(space, name, fields, corners.ravel())
    weights = weights * wet[places].reshape(weights.shape)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), places, starts), (len(weights), len(values))) @ values


def _fetch(space: Space, name: str, fields: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Each wanted column's place among the distinct ones, the fields at those, and whether they are wet."""
    block, wet = space.block_of(name), space.view(space.wet, name).max(axis=0)
    distinct, places = np.unique(wanted, return_inverse=True)
    routing = Routing(space.comm, block.owner(distinct))
    held = np.searchsorted(block.columns, routing.send(distinct))
    return places, routing.reply(fields[held]), routing.reply(wet[held])


def _moves(metric: Metric, start: Array, ends: Array) -> Array:
    moves = ends - start
    for axis, period in enumerate((360.0,) if metric.spherical else metric.periods):
        if period:
            moves[..., axis] -= period * np.round(moves[..., axis] / period)
    if metric.spherical:
        moves[..., 0] *= np.cos(np.radians(start[:, 1]))
        moves *= np.radians(EARTH_RADIUS)
    return moves
