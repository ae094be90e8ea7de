"""Lays any grid out on a plane in true proportion, and finds the grid point under each pixel."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pda.arrays import Array
from pda.grids.metric import on_sphere

_POLAR_LATITUDE = 30.0
"""A grid all round the globe that keeps beyond this latitude is seen from above its pole."""
_AROUND = 6
"""The nodes of a mesh that count as neighbors."""


def _half_step(values: Array) -> float:
    """Half the typical distance between neighbors in a 2-D array of positions, in its longer direction."""
    if values.ndim < 2:
        return 0.01 * float(np.nanmax(values) - np.nanmin(values))
    steps = [np.abs(np.diff(values, axis=axis)) for axis in (0, 1) if values.shape[axis] > 1]
    return max((float(np.nanmedian(each)) for each in steps), default=0.0) / 2


class Projection:
    """Positions `x` and `y` of one shape: (rows, columns) for a structured grid, or (nodes,) for a mesh.

    On a sphere the plane is of longitude and latitude, true to scale at the middle latitude; or around a
    pole it is azimuthal equidistant, in degrees from that pole.
    """

    def __init__(self, x: Array, y: Array, spherical: bool) -> None:
        self._x, self._y, self.spherical = x, y, spherical
        self.mesh = x.ndim != 2
        self._placed = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        self.pole, self._west = 0, float(np.nanmin(x))
        """1 or -1 for a view from above the north or the south pole."""
        if spherical:
            self._choose_view(x.ravel()[self._placed], y.ravel()[self._placed])
        u, v = self.forward(x, y)
        du, dv = _half_step(u) or _half_step(v) or 0.5, _half_step(v) or _half_step(u) or 0.5
        self.extent = [np.nanmin(u) - du, np.nanmax(u) + du, np.nanmin(v) - dv, np.nanmax(v) + dv]
        """Left, right, bottom and top."""
        self.stretch = 1.0
        """The length of a unit of y on the page, in units of x."""
        if spherical and not self.pole:
            self.extent[1] = min(self.extent[1], self.extent[0] + 360)
            self.extent[2:] = max(self.extent[2], -90), min(self.extent[3], 90)
            self.stretch = 1 / np.cos(np.radians(np.mean(self.extent[2:])))
        if spherical:
            self._west -= du * (not self.pole)
        self._lookups: dict[int, Array] = {}

    def _choose_view(self, lon: Array, lat: Array) -> None:
        """Cut the globe in the widest gap between the grid's longitudes, if it leaves one."""
        turned, first = np.unique((lon - self._west) % 360, return_index=True)
        gaps = np.diff(turned, append=360.0)
        if gaps.max() > max(10, 3 * np.median(gaps)):
            self._west = float(lon[first[(gaps.argmax() + 1) % gaps.size]])
        elif gaps.max() < 90 and (lat.min() > _POLAR_LATITUDE or lat.max() < -_POLAR_LATITUDE):
            self.pole = 1 if lat.min() > 0 else -1

    @property
    def aspect(self) -> float:
        """Width over height, on the page."""
        left, right, bottom, top = self.extent
        return float((right - left) / ((top - bottom) * self.stretch))

    def forward(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Positions on the plane."""
        if not self.spherical:
            return x, y
        if not self.pole:
            return (x - self._west) % 360 + self._west, y
        radius, angle = 90 - self.pole * y, np.radians(x)
        return radius * np.sin(angle), -self.pole * radius * np.cos(angle)

    def backward(self, u: Array, v: Array) -> tuple[Array, Array]:
        if not self.pole:
            return u, v
        return np.degrees(np.arctan2(u, -self.pole * v)), self.pole * (90 - np.hypot(u, v))

    def _embedded(self, x: Array, y: Array) -> Array:
        points = np.stack([x.ravel(), y.ravel()], axis=1)
        return on_sphere(points) if self.spherical else points

    @cached_property
    def _points(self) -> Array:
        return self._embedded(self._x, self._y)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points[self._placed], balanced_tree=False)

    def points_at(self, u: Array, v: Array) -> Array:
        """The flat index of the grid point whose cell holds each place on the plane; -1 for none."""
        places = self._embedded(*self.backward(u, v))
        distances, nearest = self._tree.query(
            places, range(1, min(_AROUND, self._tree.n) + 1 if self.mesh else 2)
        )
        points = self._placed[nearest[:, 0]]
        inside = (
            self._among_nodes(places, distances, nearest) if self.mesh else self._in_cells(places, points)
        )
        return np.where(inside, points, -1).reshape(u.shape)

    def _among_nodes(self, places: Array, distances: Array, nearest: Array) -> Array:
        """A mesh has no cells on land. Water is close to a node, or has near ones on all sides."""
        nodes, back = np.unique(nearest[:, 0], return_inverse=True)
        spacing = self._tree.query(self._tree.data[nodes], [min(_AROUND - 1, self._tree.n)])[0][back, 0]
        directions = (self._tree.data[nearest] - places[:, None]) / np.maximum(distances, 1e-300)[..., None]
        one_sided = np.linalg.norm(directions.mean(axis=1), axis=1) > 0.6
        return distances[:, 0] <= np.where(one_sided, 0.3, 0.8) * spacing

    def _in_cells(self, places: Array, points: Array) -> Array:
        """In steps of the grid, a place is at most half of one beyond its edge."""
        grid = self._points.reshape(*self._x.shape, -1)
        offsets, inside = places - self._points[points], np.ones(points.size, bool)
        for axis, index in enumerate(np.unravel_index(points, self._x.shape)):
            if (size := grid.shape[axis]) > 1:
                step = np.gradient(grid, axis=axis).reshape(self._points.shape)[points]
                with np.errstate(invalid="ignore", divide="ignore"):
                    along = np.einsum("ij,ij->i", offsets, step) / np.einsum("ij,ij->i", step, step)
                low, high = np.where(index == 0, -0.55, -2), np.where(index == size - 1, 0.55, 2)
                inside &= ~((along < low) | (along > high))
        return inside

    def lookup(self, width: int) -> Array:
        """`points_at` for an image so many pixels wide, whose first row is the lowest."""
        if width not in self._lookups:
            left, right, bottom, top = self.extent
            height = max(round(width / self.aspect), 2)
            u = left + (np.arange(width) + 0.5) * (right - left) / width
            v = bottom + (np.arange(height) + 0.5) * (top - bottom) / height
            self._lookups[width] = self.points_at(*np.meshgrid(u, v))
        return self._lookups[width]
