"""The size and spacing of a grid, for messages and checks."""

import numpy as np
import scipy

from pda.arrays import Array
from pda.grids.grid import Grid
from pda.grids.metric import on_sphere
from pda.grids.rectilinear import RectilinearGrid

_SAMPLE = 2000


def spacings(grid: Grid) -> list[float]:
    """The median distance between neighbors: along each dimension, or to the nearest point of a mesh."""
    columns = np.random.default_rng(0).choice(grid.size, min(grid.size, _SAMPLE), replace=False)
    if len(grid.shape) == 2 or isinstance(grid, RectilinearGrid):
        index, neighbors = np.unravel_index(columns, grid.shape), []
        for axis in np.flatnonzero(np.array(grid.shape) > 1):
            moved = list(index)
            moved[axis] = np.where(index[axis] > 0, index[axis] - 1, 1)
            neighbors.append(np.ravel_multi_index(moved, grid.shape))
    else:
        points = grid.positions(np.arange(grid.size))
        points = on_sphere(points) if grid.metric.spherical else points
        neighbors = (
            [scipy.spatial.KDTree(points).query(points[columns], k=[2])[1][:, 0]] if grid.size > 1 else []
        )
    here = grid.positions(columns)
    return [float(np.median(grid.metric.distance(here, grid.positions(other)))) for other in neighbors]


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
    return extent(grid.positions(np.arange(grid.size)), grid.metric.spherical)
