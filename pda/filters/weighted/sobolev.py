"""Inner products of members in the Sobolev space H^1, in one pass and with no copy of the ensemble.

    |u|^2 = sum over wet values of u^2 + length^2 sum over pairs of wet neighbors of (u_i - u_j)^2

Neighbors lie on one level, a step apart along an axis of the grid or an edge of the mesh. The length counts
such steps.
"""

from typing import TypeGuard

import numpy as np

from pda.arrays import Array
from pda.grids.grid import Grid
from pda.grids.space import Space
from pda.grids.unstructured import FaceGrid, UnstructuredGrid
from pda.kernels.compiled import kernel
from pda.kernels.simd import aligned, padded
from pda.parallel.routing import Routing

_BLOCK = 1024
_WAYS = 4
"""The kernel takes so many neighbors of a column at a time."""


def sobolev_gram(states: Array, space: Space, length: float | None) -> Array:
    """The inner products (N, N) of the anomalies of states (N, size). Collective.

    Each variable is scaled to the same total in the norm, so that their units do not matter. The default
    length is the width of the grid over pi, which makes it 1 on (0, pi). A length of 0, or a variable without
    positions, leaves the Euclidean norm.
    """
    count = len(states)
    grams = np.array([_variable_gram(states, space, name, length) for name in space.variables])
    centering = np.eye(count) - 1 / count
    grams = centering @ space.comm.sum(grams + grams.transpose(0, 2, 1)) @ centering / 2
    totals = np.trace(grams, axis1=1, axis2=2)
    return np.tensordot(np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0), grams, 1)


def _variable_gram(states: Array, space: Space, name: str, length: float | None) -> Array:
    """This rank's part of U (I + length^2 Laplacian) U', where U is the members less the first."""
    grid, block = space.variables[name].grid, space.block_of(name)
    values, wet, held = space.view(states, name), space.view(space.wet, name), block.columns
    weight = (_width(grid) / np.pi if length is None else length) ** 2 if grid.located and grid.shape else 0.0
    own, other = _pairs(grid, held) if weight else np.empty((2, 0), np.int64)
    places = np.searchsorted(held, other)
    here = held.take(places, mode="clip") == other
    table = _neighbor_table(own[here], places[here], held.size)
    height = padded(len(states), 8)  # BLAS is a quarter faster on 32 rows than on 31
    gram, (plain, stiff) = np.zeros((height, height)), aligned((2, height, _BLOCK + 8))
    for level, mask in enumerate(wet):
        neighbors = table if mask.all() else np.where(mask & mask[table], table, np.arange(held.size))
        neighbors = neighbors.astype(np.uint32, copy=False)
        for start in range(0, held.size, _BLOCK):
            size = min(_BLOCK, held.size - start)
            first = space.span(name).start + level * held.size
            _stiffen(states, first, neighbors, start, size, weight, plain, stiff)
            gram += plain[:, :size] @ (stiff if weight else plain)[:, :size].T
    gram = gram[: len(states), : len(states)]
    if weight and space.comm.size > 1:
        routing = Routing(space.comm, block.owner(other[~here]))
        asked, mine = np.searchsorted(held, routing.send(other[~here])), own[~here]
        for level, mask in enumerate(wet):
            steps = values[:, level, mine].T - routing.reply(values[:, level, asked].T).astype(np.float64)
            steps = (steps - steps[:, :1])[mask[mine] & routing.reply(mask[asked])]
            gram += weight / 2 * steps.T @ steps  # the rank on the other side adds the other half
    return gram


def _is_mesh(grid: Grid) -> TypeGuard[UnstructuredGrid | FaceGrid]:
    return isinstance(grid, UnstructuredGrid | FaceGrid) and len(grid.shape) == 1


def _width(grid: Grid) -> float:
    return np.sqrt(grid.size) if _is_mesh(grid) else max(grid.shape)


def _pairs(grid: Grid, columns: Array) -> tuple[Array, Array]:
    """Every neighbor of these columns: the place in `columns`, in rising order, and its index. Collective."""
    if _is_mesh(grid):
        return grid.links(columns)
    index = np.stack(np.unravel_index(columns, grid.shape))
    steps = np.concatenate([np.eye(len(index), dtype=int), -np.eye(len(index), dtype=int)], axis=1)
    moved = index[:, :, None] + steps[:, None, :]
    inside = (moved >= 0) & (moved < np.array(grid.shape)[:, None, None])
    inside = (inside | np.array(grid.periodic)[:, None, None]).all(axis=0)
    return np.nonzero(inside)[0], np.ravel_multi_index(tuple(moved[:, inside]), grid.shape, mode="wrap")


def _neighbor_table(own: Array, other: Array, count: int) -> Array:
    """(a multiple of four, columns): each column's neighbors, and then itself, which makes no difference."""
    slots = np.arange(own.size) - np.searchsorted(own, own)
    table = np.tile(np.arange(count, dtype=np.uint32), (-(-(slots.max(initial=-1) + 1) // _WAYS) * _WAYS, 1))
    table[slots, own] = other
    return table


@kernel
def _stiffen(
    states: Array,
    first: int,
    neighbors: Array,
    start: int,
    size: int,
    weight: float,
    plain: Array,
    stiff: Array,
) -> None:
    """U and U (I + weight Laplacian), for `size` columns from `start` of the level that begins at `first`."""
    for member in range(len(states)):
        level, u, result = states[member, first:], plain[member], stiff[member]
        here = level[start:]
        for j in range(size):
            u[j] = result[j] = here[j]
        for way in range(0, len(neighbors), _WAYS):
            a, b = neighbors[way, start:], neighbors[way + 1, start:]
            c, d = neighbors[way + 2, start:], neighbors[way + 3, start:]
            for j in range(size):
                x = u[j]
                result[j] += weight * (
                    (x - level[a[j]]) + (x - level[b[j]]) + (x - level[c[j]]) + (x - level[d[j]])
                )
    for member in range(len(states) - 1, -1, -1):
        for j in range(size):
            plain[member, j] -= plain[0, j]
        for j in range(size):
            stiff[member, j] -= stiff[0, j]
