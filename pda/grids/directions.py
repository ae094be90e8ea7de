"""Where a grid's axes point, worked out from its coordinates.

A direction is a unit vector (east, north) in the frame of its own place. On a plane, x is east.
What takes a grid is collective.
"""

import re

import numpy as np

from pda.arrays import Array
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.grid import Grid
from pda.grids.metric import on_sphere
from pda.grids.points.scattered import places_among

_ALONG_X = re.compile(r"(?i)^(n?[xi]|n?lon|rlon|west_east)")
_ALONG_Y = re.compile(r"(?i)^(n?[yj]|eta|n?lat|rlat|south_north)")
_STEADY = 3.0
"""Neighboring steps differ by less than this factor. Models give arbitrary coordinates to points on land."""


def is_turned(grid: Grid) -> bool:
    """Whether its axes point anywhere but along x and y, or east and north, judged from 1,000 columns."""
    if not isinstance(grid, CurvilinearGrid):
        return False
    return any((along[:, axis] != 1).any() for axis, along in enumerate(_some_axes(grid)))


def is_mirrored(grid: Grid) -> bool:
    """Whether its y axis lies to the right of its x axis, as when a file has been flipped or transposed."""
    x, y = _some_axes(grid)
    return bool(np.median(x[:, 0] * y[:, 1] - x[:, 1] * y[:, 0]) < 0)


def _some_axes(grid: Grid) -> list[Array]:
    columns = np.linspace(0, grid.size - 1, min(grid.size, 1000)).astype(np.int64)
    columns = columns[places_among(grid.held(), columns)[1]]
    return [np.concatenate(grid.comm.allgather(axis_directions(grid, columns, axis))) for axis in (0, 1)]


def axis_directions(grid: Grid, columns: Array, axis: int) -> Array:
    """(columns, 2): the direction of a grid's x axis (0) or y axis (1).

    On a curvilinear grid that is the way in which an index rises. Other grids have the axes of their
    coordinates, in whatever order the files hold them.
    """
    if not isinstance(grid, CurvilinearGrid) or min(grid.shape) < 2:
        return np.tile(np.eye(2)[axis], (columns.size, 1))
    transposed = bool(_ALONG_X.match(grid.dims[0]) and _ALONG_Y.match(grid.dims[1]))
    along = axis if transposed else 1 - axis
    index, stride = np.unravel_index(columns, grid.shape)[along], grid.shape[1] ** (1 - along)
    shifts = np.arange(-2, 3)[:, None]
    inside = (index + shifts >= 0) & (index + shifts < grid.shape[along])
    neighbors = np.where(inside, columns + shifts * stride, columns)
    line = grid.stated(neighbors)
    line[~(inside & np.isfinite(line).all(axis=2))] = np.nan
    tangent, both = _tangent(on_sphere(line) if grid.metric.spherical else line)
    if grid.metric.spherical:
        tangent = np.einsum("cav,cv->ca", frames(line[2]), tangent)
    for other in (0, 1):  # along a parallel or a meridian, exactly
        same = line[[1, 3], :, other] == line[2, :, other]
        tangent[np.where(both, same.all(axis=0), same.any(axis=0)), other] = 0.0
    length = np.linalg.norm(tangent, axis=1, keepdims=True)
    return np.where(length > 0, tangent / np.where(length > 0, length, 1), np.eye(2)[axis])


def _tangent(points: Array) -> tuple[Array, Array]:
    """At the middle of five points (5, columns, n), of any length; and where both its neighbors serve."""
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=2)
    lengths[~(lengths > 0)] = np.inf
    units = np.nan_to_num(steps / lengths[..., None])
    with np.errstate(invalid="ignore"):
        steady = np.abs(np.diff(np.log(lengths), axis=0)) < np.log(_STEADY)
    behind = np.where(steady[0, :, None], 3 * units[1] - units[0], units[1])
    ahead = np.where(steady[2, :, None], 3 * units[2] - units[3], units[2])
    one_sided = np.where((lengths[1] < lengths[2])[:, None], behind, ahead)
    return np.where(steady[1, :, None], units[1] + units[2], one_sided), steady[1]


def frames(positions: Array) -> Array:
    """(positions, 2, 3): east and north in space, at longitudes and latitudes."""
    lon, lat = np.radians(positions).T
    east = [-np.sin(lon), np.cos(lon), np.zeros_like(lon)]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.array([east, north]).transpose(2, 0, 1)


def carried(directions: Array, start: Array, end: Array) -> Array:
    """Directions (p, 2) at some places on the sphere, in the frames of others nearby."""
    moved = np.einsum("pav,pbv,pb->pa", frames(end), frames(start), directions)
    return moved / np.linalg.norm(moved, axis=1, keepdims=True)
