"""The size and spacing of a grid, for messages and checks. What takes a grid is collective."""

import numpy as np
import scipy

from pda.arrays import Array
from pda.grids.grid import Grid
from pda.grids.metric import on_sphere
from pda.grids.points.scattered import as_array, places_among
from pda.grids.rectilinear import RectilinearGrid

_SAMPLE = 2000
_TIES = 7
"""Of up to so many points at one distance, the first counts."""


def spacings(grid: Grid) -> list[float]:
    """The median distance between neighbors: along each dimension, or to the nearest point of a mesh."""
    columns = np.random.default_rng(0).choice(grid.size, min(grid.size, _SAMPLE), replace=False)
    mine = places_among(grid.held(), columns)[1]
    here, neighbors = grid.stated(columns[mine]), []
    if len(grid.shape) == 2 or isinstance(grid, RectilinearGrid):
        index = np.unravel_index(columns[mine], grid.shape)
        for axis in np.flatnonzero(np.array(grid.shape) > 1):
            moved = list(index)
            moved[axis] = np.where(index[axis] > 0, index[axis] - 1, 1)
            neighbors.append(np.ravel_multi_index(moved, grid.shape))
    elif grid.size > 1:
        sample = np.zeros((columns.size, here.shape[1]))
        sample[mine] = here
        neighbors.append(nearest(grid, np.nan_to_num(grid.comm.sum(sample)), columns)[mine])
    gaps = [
        np.concatenate(grid.comm.allgather(grid.metric.distance(here, grid.stated(n)))) for n in neighbors
    ]
    return [float(np.median(each[np.isfinite(each)])) for each in gaps if np.isfinite(each).any()]


def nearest(grid: Grid, positions: Array, but: Array | None = None) -> Array:
    """The column nearest to each of positions that all ranks give alike, but for one that it names."""
    embed = on_sphere if grid.metric.spherical else np.asarray
    columns, points = _placed(grid)
    gaps, places = scipy.spatial.KDTree(embed(points)).query(embed(positions), k=_TIES)
    found = np.append(columns, grid.size - 1)[places]
    if but is not None:
        gaps[found == but[:, None]] = np.inf
    least = grid.comm.min(gaps.min(axis=1))
    return np.asarray(grid.comm.min(np.where(gaps == least[:, None], found, grid.size - 1).min(axis=1)))


def _placed(grid: Grid) -> tuple[Array, Array]:
    """This rank's columns that have positions, and those."""
    columns = as_array(grid.held())
    positions = grid.stated(columns)
    placed = np.isfinite(positions).all(axis=1)
    return columns[placed], positions[placed]


def extent(positions: Array, spherical: bool) -> str:
    """Words for the box around positions (points, dimensions). Longitudes take the shortest way round."""
    low, high = positions.min(axis=0), positions.max(axis=0)
    if spherical:
        east = np.unique(positions[:, 0] % 360)
        gaps = np.diff(east, append=east[0] + 360)
        if gaps.max() > max(360 - (high[0] - low[0]), 0) + 30:
            low[0], high[0] = east[(gaps.argmax() + 1) % east.size], east[gaps.argmax()]
    names = ("lon", "lat") if spherical else ("x", "y")
    return ", ".join(f"{name} {a:.6g} to {b:.6g}" for name, a, b in zip(names, low, high, strict=False))


def grid_extent(grid: Grid) -> str:
    """From each rank's outermost points, and on the sphere those at the ends of every degree of longitude."""
    if isinstance(grid, RectilinearGrid):
        width = grid.shape[-1]
        positions = grid.positions(np.r_[:width, : grid.size : width])
    else:
        positions = _placed(grid)[1]
    if len(positions):
        chosen = [positions.argmin(axis=0), positions.argmax(axis=0)]
        if grid.metric.spherical:
            order = np.argsort(east := positions[:, 0] % 360)
            steps = np.flatnonzero(np.diff(np.floor(east[order]), prepend=-1))
            chosen += [order[steps], order[steps - 1]]
        positions = positions[np.concatenate(chosen)]
    return extent(np.concatenate(grid.comm.allgather(positions)), grid.metric.spherical)
