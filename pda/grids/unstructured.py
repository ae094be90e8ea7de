"""Grids whose columns each have a position of their own, joined into cells."""

from functools import cached_property

import numpy as np
import scipy

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.axis import round_off
from pda.grids.cells import Cells
from pda.grids.grid import Grid
from pda.grids.metric import Metric, on_sphere


class UnstructuredGrid(Grid):
    """Values at the nodes `x`, `y` of `triangles` (cells, 3), or else of a Delaunay triangulation.

    A node whose position is NaN belongs to no cell, and must be land.
    """

    located = True

    def __init__(
        self,
        x: Array,
        y: Array,
        triangles: Array | None = None,
        *,
        spherical: bool = False,
        dims: tuple[str, ...] = ("node",),
    ) -> None:
        x, y = (each if each.dtype.kind == "f" else each * 1.0 for each in map(np.ma.asarray, (x, y)))
        x, y = x.filled(np.nan), y.filled(np.nan)
        if x.shape != y.shape or x.ndim != len(dims):
            raise InputError(f"x and y must both have the dimensions {dims}, not {x.shape} and {y.shape}")
        if triangles is not None:
            triangles = np.asarray(triangles)
            nodes = triangles.dtype.kind in "iu" and ((triangles >= 0) & (triangles < x.size)).all()
            if triangles.shape[1:] != (3,) or not nodes:
                raise InputError(f"triangles must be (cells, 3) integers from 0 to {x.size - 1}")
        super().__init__(x.shape, dims, Metric(spherical))
        self.nodes = np.stack([x.ravel(), y.ravel()], axis=1)
        self.placed: Array = np.isfinite(self.nodes).all(axis=1)
        """Which columns have a position."""
        self._triangles = triangles
        self._stand_ins: Array | None = None
        """(2, count): dry columns in rising order, and the wet ones that replace them."""

    def _corners(self) -> Array:
        if self._triangles is not None:
            return self._triangles
        placed = np.flatnonzero(self.placed)
        return placed[_triangulate(self._embed(self.nodes[placed]))]

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.nodes, self._corners(), self.metric.spherical)

    def _embed(self, positions: Array) -> Array:
        return on_sphere(positions) if self.metric.spherical else np.asarray(positions, np.float64)

    @cached_property
    def _reach(self) -> float:
        """Round-off, as a distance between embedded points."""
        distance = 1.5 * round_off(self.nodes, self.metric.spherical)[0]
        return np.radians(distance) if self.metric.spherical else distance

    def positions(self, columns: Array) -> Array:
        """A column without a position is given that of the next one that has."""
        if not self.placed[columns].all():
            placed = np.flatnonzero(self.placed)
            columns = placed.take(np.searchsorted(placed, columns), mode="clip")
        return self.nodes[columns].astype(np.float64)

    def _joined(self) -> Array:
        """Which nodes are in a cell."""
        joined, corners = np.zeros(self.size, bool), self.cells.corners
        joined[corners[self.placed[corners].all(axis=1)]] = True
        return joined

    @cached_property
    def _loose(self) -> tuple[Array, "scipy.spatial.KDTree"]:
        """The nodes that are in no cell."""
        loose = np.flatnonzero(self.placed & ~self._joined())
        return loose, scipy.spatial.KDTree(self._embed(self.nodes[loose]))

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        cells, weights = self.cells.locate(positions)
        columns = np.zeros(weights.shape, np.int64)
        columns[cells >= 0] = self.cells.corners_of(cells[cells >= 0])
        loose, tree = self._loose
        if loose.size:
            lost = np.flatnonzero((cells < 0) & np.isfinite(positions).all(axis=1))
            _, nearest = tree.query(self._embed(positions[lost]), distance_upper_bound=self._reach)
            found = nearest < loose.size
            columns[lost[found], 0], weights[lost[found], 0] = loose[nearest[found]], 1.0
        if self._stand_ins is not None:
            dry, wet = self._stand_ins.take(np.searchsorted(self._stand_ins[0], columns), axis=1, mode="clip")
            columns = np.where(dry == columns, wet, columns)
        return columns, weights

    def replace_dry_repeats(self, columns: Array, wet: Array) -> None:
        """Of `columns`, let a wet one stand in for a dry one at the same place, such as a masked halo."""
        dry, wet = columns[~wet & self.placed[columns]], columns[wet & self.placed[columns]]
        tree = scipy.spatial.KDTree(self._embed(self.nodes[wet]))
        _, nearest = tree.query(self._embed(self.nodes[dry]), distance_upper_bound=self._reach)
        if (found := nearest < wet.size).any():
            self._stand_ins = np.array([dry[found], wet[nearest[found]]])[:, np.argsort(dry[found])]

    def areas(self, columns: Array) -> Array:
        corners = self.cells.corners
        return np.bincount(corners.ravel(), self.cells.sizes().repeat(corners.shape[1]), self.size)[columns]


class FaceGrid(Grid):
    """Values that each hold over one triangle of a mesh, such as the velocities of FESOM and FVCOM."""

    located = True

    def __init__(self, mesh: UnstructuredGrid, dim: str) -> None:
        super().__init__((len(mesh.cells.corners),), (dim,), mesh.metric)
        self.mesh = mesh

    def positions(self, columns: Array) -> Array:
        corners = self.mesh.nodes[self.mesh.cells.corners[columns]].astype(np.float64)
        if not self.metric.spherical:
            return corners.mean(axis=1)
        x, y, z = on_sphere(corners).mean(axis=1).T
        return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=1))

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        cells = self.mesh.cells.locate(positions)[0][:, None]
        return np.maximum(cells, 0), (cells >= 0).astype(np.float64)

    def areas(self, columns: Array) -> Array:
        return self.mesh.cells.sizes()[columns]


def _triangulate(points: Array) -> Array:
    """Delaunay triangles of points on a plane or the unit sphere, less those that span a gap such as land."""
    try:
        if points.shape[1] == 2:
            triangles = scipy.spatial.Delaunay(points - points.mean(axis=0)).simplices
        else:
            hull = scipy.spatial.ConvexHull(np.vstack([points, np.zeros(3)]))
            triangles = hull.simplices[hull.equations[:, 3] < -1e-9]
    except (scipy.spatial.QhullError, ValueError):
        return np.empty((0, 3), np.int64)
    spacing = scipy.spatial.KDTree(points).query(points, k=[min(5, len(points))])[0][:, 0]
    longest = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2).max(axis=1)
    return triangles[longest <= 2.5 * spacing[triangles].max(axis=1)]
