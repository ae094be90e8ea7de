"""Grids whose columns each have a position of their own, joined into cells."""

from functools import cached_property
from typing import Self

import numpy as np
import scipy
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.axis import round_off
from pda.grids.metric import on_sphere
from pda.grids.points.base import PointGrid
from pda.grids.points.cells import Cells, cell_sizes, in_space
from pda.grids.points.patch import Patch
from pda.grids.points.scattered import Scattered, places_among
from pda.parallel.routing import Routing


class UnstructuredGrid(PointGrid):
    """Values at the nodes `x`, `y` of `triangles` (cells, 3), or else of a Delaunay triangulation.

    A node whose position is NaN belongs to no cell, and must be land.
    """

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
        points = Scattered.in_rows(self.comm, x.shape, np.stack([x.ravel(), y.ravel()], axis=1))
        self._set_up(points, spherical, dims, triangles)

    @classmethod
    def shared(
        cls, points: Scattered, spherical: bool, dims: tuple[str, ...], triangles: Array | None = None
    ) -> Self:
        """A grid of which each rank has some of the points, and a run of the triangles. Collective."""
        grid = cls.__new__(cls)
        grid._set_up(points, spherical, dims, triangles)
        return grid

    def _set_up(
        self, points: Scattered, spherical: bool, dims: tuple[str, ...], triangles: Array | None
    ) -> None:
        super().__init__(points, spherical, dims)
        if triangles is not None:
            self.triangles = Scattered.listed(self.comm, triangles.astype(np.int64, copy=False))
        sizes = np.abs(self.nodes[: 0 if spherical else None])
        largest = points.largest(sizes[np.isfinite(sizes)], 0)
        self._slack = round_off(np.array([largest], self.nodes.dtype), spherical)
        self._reach = 1.5 * (np.radians(self._slack[0]) if spherical else self._slack[0])
        """Round-off, as a distance between embedded points."""
        self._stand_ins: Array | None = None
        """(2, count): dry columns in rising order, and the wet ones that replace them."""

    def _adopt(self, points: Scattered) -> None:
        super()._adopt(points)
        vars(self).pop("patch", None)

    @cached_property
    def triangles(self) -> Scattered:
        """Their corners. Where none are given, the first rank has to see all nodes to find some."""
        nodes = self.points.at(np.arange(self.size if self.comm.rank == 0 else 0))
        placed = np.flatnonzero(np.isfinite(nodes).all(axis=1))
        found = (
            placed[_triangulate(self._embed(nodes[placed]))] if placed.size else np.empty((0, 3), np.int64)
        )
        return Scattered.listed(self.comm, found)

    @cached_property
    def patch(self) -> Patch:
        """The cells that have a corner among this rank's columns."""
        corners, spherical = self.triangles.values, self.metric.spherical
        if self.comm.size == 1:
            cells = Cells(self.nodes, corners, spherical, self._slack)
            return Patch(self.points, cells, range(self.size), np.asarray, spherical, self._reach)
        ranks = np.sort(self.points.owner(corners.ravel()).reshape(-1, 3), axis=1)
        cell, corner = np.nonzero(np.diff(ranks, axis=1, prepend=-1))
        routing = Routing(self.comm, ranks[cell, corner])
        numbers = routing.send(self.triangles.columns[cell])
        columns, corners = np.unique(routing.send(corners[cell]), return_inverse=True)
        cells = Cells(self.points.at(columns), corners.reshape(-1, 3), spherical, self._slack)
        return Patch(self.points, cells, columns, numbers.take, spherical, self._reach)

    @property
    def cells(self) -> Cells:
        return self.patch.cells

    def _embed(self, positions: Array) -> Array:
        return on_sphere(positions) if self.metric.spherical else np.asarray(positions, np.float64)

    def holders(self, positions: Array) -> Array:
        return self.patch.holders(positions)

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        _, columns, weights = self.patch.locate(positions)
        if self._stand_ins is not None:
            dry, wet = self._stand_ins.take(np.searchsorted(self._stand_ins[0], columns), axis=1, mode="clip")
            columns = np.where(dry == columns, wet, columns)
        return columns, weights

    def replace_dry_repeats(self, columns: Array, wet: Array) -> None:
        """Of a few `columns`, let a wet one stand in for a dry one at the same place, as in a masked halo."""
        nodes = self.points.everywhere(columns)
        dry, wet = (np.flatnonzero(each & np.isfinite(nodes).all(axis=1)) for each in (~wet, wet))
        tree = scipy.spatial.KDTree(self._embed(nodes[wet]))
        _, nearest = tree.query(self._embed(nodes[dry]), distance_upper_bound=self._reach)
        if (found := nearest < wet.size).any():
            pairs = columns[np.array([dry[found], wet[nearest[found]]])]
            self._stand_ins = pairs[:, np.argsort(pairs[0])]

    def areas(self, columns: Array) -> Array:
        return self.patch.areas().at(columns)

    def links(self, columns: Array) -> tuple[Array, Array]:
        """The nodes that share a triangle with some of this rank's: a place in `columns`, and a column."""
        incidence = _incidence(self.cells)
        pairs = (incidence.T @ incidence).tocoo()
        return _links(columns, self.patch.columns_of(np.array([pairs.row, pairs.col], np.int64)).T)


class FaceGrid(PointGrid):
    """Values that each hold over one triangle of a mesh, such as the velocities of FESOM and FVCOM."""

    def __init__(self, mesh: UnstructuredGrid, dim: str) -> None:
        self.mesh, corners = mesh, mesh.stated(mesh.triangles.values)
        centers = corners.mean(axis=1)
        if mesh.metric.spherical:
            x, y, z = on_sphere(corners).mean(axis=1).T
            centers = np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=1))
        super().__init__(mesh.triangles.with_values(centers), mesh.metric.spherical, (dim,))

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        cells = self.mesh.patch.locate(positions)[0][:, None]
        return np.maximum(cells, 0), (cells >= 0).astype(np.float64)

    def areas(self, columns: Array) -> Array:
        points = in_space(self.mesh.stated(self.mesh.triangles.at(columns).ravel()), self.metric.spherical)
        return cell_sizes(points, np.arange(len(points)).reshape(-1, 3))

    def links(self, columns: Array) -> tuple[Array, Array]:
        """As those of the mesh, for the triangles that share two nodes."""
        incidence = _incidence(self.mesh.cells)
        shared = (incidence @ incidence.T >= 2).tocoo()
        pairs = self.mesh.patch.numbers(np.array([shared.row, shared.col], np.int64)).T
        return _links(columns, Routing(self.comm, self.points.owner(pairs[:, 0])).send(pairs))


def _incidence(cells: Cells) -> sparse.csr_array:
    """(triangles, nodes)."""
    corners = cells.corners
    entries = np.ones(corners.size, np.int32), corners.ravel(), np.arange(0, corners.size + 1, 3)
    return sparse.csr_array(entries, shape=(len(corners), len(cells.nodes)))


def _links(columns: Array, pairs: Array) -> tuple[Array, Array]:
    """The distinct pairs (count, 2) of two different columns that begin with one of `columns`, in order."""
    places, wanted = places_among(columns, pairs[:, 0])
    wanted &= pairs[:, 0] != pairs[:, 1]
    width = int(pairs.max(initial=0)) + 1
    return np.divmod(np.unique(places[wanted] * width + pairs[wanted, 1]), width)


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
