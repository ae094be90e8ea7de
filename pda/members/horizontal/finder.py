"""Finds the horizontal grid of a variable: by the settings, the CF conventions, or common names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import attribute, listed_names
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.grid import Coordinate, Grid
from pda.grids.points.base import labels_of
from pda.grids.points.scattered import Scattered, even_rows
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.slice import SliceGrid
from pda.grids.unstructured import FaceGrid, UnstructuredGrid
from pda.members.catalog import Catalog, Fit, signature, sizes_of
from pda.members.horizontal.marks import LAT, LON, CoordinateKind, X, Y, component, evidence, suits
from pda.members.horizontal.reading import CoordinateReader, axes_of, is_rectilinear
from pda.members.horizontal.staggering import Staggering
from pda.parallel.comm import Comm

_SECOND_AXIS = re.compile(r"n?[yj].?|.*lat.*|eta_.*", re.IGNORECASE)
_TRIANGLES = re.compile(r"elements?|ele|nv|tri(angles)?|(.*_)?face_nodes|cellsonvertex", re.IGNORECASE)
_GEOGRAPHIC = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


class GridFinder:
    """Makes each grid of a file once, so that variables on the same points share it.

    It is collective over `comm`, whose ranks share the positions of any grid that has no plain axes.
    """

    def __init__(self, catalog: Catalog, comm: Comm) -> None:
        self._catalog, self._settings = catalog, catalog.settings
        self._grids: dict[Any, Grid] = {}
        self._reader = CoordinateReader(catalog, comm)
        self._staggering = Staggering(catalog, self._reader)

    def grid(self, state: Fit) -> Grid:
        """The grid of a variable; one without positions if it has no coordinates."""
        sizes = sizes_of(state)
        faces = self._faces(state, sizes)
        fits, spherical = ([], False) if faces else self._coordinates(state, sizes)
        moved = None if faces else self._staggering.points(state, fits, spherical)
        key: Any = faces or tuple((fit.name, fit.dims) for fit in fits) or tuple(sizes.items())
        key = moved.names + moved.dims if moved else key
        if key not in self._grids:
            if faces:
                self._grids[key] = self._face_grid(state, faces)
            elif moved:
                self._grids[key] = self._from_points(
                    moved.read(), moved.names, moved.dims, moved.spherical, moved.units
                )
            elif fits:
                self._grids[key] = self._build(state, fits, spherical)
            else:
                self._grids[key] = Grid(tuple(sizes.values()), tuple(sizes))
        return self._grids[key]

    def _coordinates(self, state: Fit, sizes: dict[str, int]) -> tuple[list[Fit], bool]:
        """The coordinates, x or longitude first, and whether they are on the sphere."""
        for keys in (("lon", "lat"), ("x", "y")):
            fits: list[Fit] = []
            for key in keys if sizes else ():
                if name := self._settings.of(key, state.name):
                    fits.append(
                        self._catalog.named(key, name, state, _after(fits, sizes, name, self._catalog))
                    )
            if fits:
                return fits, keys[0] == "lon"
        for first, second in ((LON, LAT), (X, Y)):
            x = self._best(first, state, sizes, [])
            y = x and self._best(second, state, sizes, [x])
            if x and y and not (first is LON and self._reader.is_blank(x) and self._reader.is_blank(y)):
                return [x, y], first is LON
        rotated = [self._rotated_axis(state, sizes, name) for name in ("grid_longitude", "grid_latitude")]
        if rotated[0] and rotated[1]:
            return [rotated[0], rotated[1]], True
        line = x and len(x.dims) == 1 and not any(_SECOND_AXIS.fullmatch(dim) for dim in sizes)
        return ([x], False) if x and line else (self._slice(state, sizes), True)

    def _slice(self, state: Fit, sizes: dict[str, int]) -> list[Fit]:
        """A longitude and a latitude of which one or both are scalars, as xarray's `sel` leaves them."""
        listed = map(self._catalog.get, listed_names(state.variable))
        scalars = [Fit(each, ()) for each in listed if each is not None and each.ndim == 0]
        if not (scalars and sizes):
            return []
        lon, lat = (
            self._best(kind, state, sizes, [])
            or next((fit for fit in scalars if evidence(kind, fit.variable)), None)
            for kind in (LON, LAT)
        )
        if not (lon and lat):
            return []
        horizontal = len(lon.dims + lat.dims)
        return [lon, lat] if horizontal <= 1 and len(sizes) <= horizontal + 1 else []

    def _best(
        self, kind: CoordinateKind, state: Fit, sizes: dict[str, int], earlier: list[Fit]
    ) -> Fit | None:
        """The likeliest coordinate of a kind. True two-dimensional positions count before nominal axes."""
        ranked: dict[tuple[Any, ...], dict[str, Fit]] = {}
        axis = component(state.variable, self._settings)
        for variable in self._catalog.variables():
            if variable.name in (self._settings.variables or ()) or not (marks := evidence(kind, variable)):
                continue
            listed, suited = variable.name in listed_names(state.variable), suits(variable.name, axis)
            if suited < 0 and not listed:
                continue
            fit = self._catalog.fit(variable, _after(earlier, sizes, variable.name, self._catalog))
            if fit and fit.dims and all(_pair(other, fit) for other in earlier):
                by_name = set(fit.dims) <= set(variable.dimensions)
                rank = listed, suited, marks, len(fit.dims), by_name, self._catalog.in_member(variable)
                ranked.setdefault(rank, {}).setdefault(variable.name, fit)
        if not ranked:
            return None
        best, *rivals = ranked[max(ranked)].values()
        if any(self._reader.differ(best, fit) for fit in rivals):
            names = " or ".join(ranked[max(ranked)])
            raise InputError(
                f"{self._catalog.path}: {names} could be the {kind.key} of {state.name}; "
                f'name the coordinates in [ensemble], as in {kind.key} = "{best.name}"'
            )
        return best

    def _rotated_axis(self, state: Fit, sizes: dict[str, int], standard_name: str) -> Fit | None:
        if self._pole(state) is None:
            return None
        axes = (
            axis for axis in self._catalog.variables() if attribute(axis, "standard_name") == standard_name
        )
        return next(filter(None, (self._catalog.fit(axis, sizes) for axis in axes)), None)

    def _pole(self, state: Fit) -> Any:
        mapping = self._catalog.member.variables.get(attribute(state.variable, "grid_mapping"))
        return mapping if mapping is not None and attribute(mapping, "grid_north_pole_latitude") else None

    def _build(self, state: Fit, fits: list[Fit], spherical: bool) -> Grid:
        units, dims = attribute(fits[0].variable, "units") or "1", fits[0].dims
        lines = all(len(fit.dims) == 1 for fit in fits) and len({fit.dims for fit in fits}) == len(fits)
        if lines or (spherical and len(dims + fits[1].dims) <= 1):
            return self._from_axes(state, fits, spherical, units)
        if len(fits) < 2 or set(dims) != set(fits[1].dims):
            found = " and ".join(signature(fit.variable) for fit in fits)
            raise InputError(f"{self._catalog.path}: {found} do not make a grid for {state.name}")
        points = self._reader.points(fits, spherical)
        if spherical:
            self._require_latitudes(fits[1], points.largest(np.abs(points.values[:, 1])))
        return self._from_points(points, [fit.label(dims) for fit in fits], dims, spherical, units)

    def _from_axes(self, state: Fit, fits: list[Fit], spherical: bool, units: str) -> Grid:
        axes = [self._reader.axis(fit, spherical) for fit in fits]
        if spherical:
            self._require_latitudes(fits[1], np.nanmax(np.abs(axes[1])))
        self._require_axes(fits, axes)
        dims: tuple[str, ...] = sum((fit.dims for fit in reversed(fits)), ())
        grid: Grid
        if len(dims) < len(fits):
            grid = SliceGrid(axes[0], axes[1], dims)
        elif (
            attribute(fits[0].variable, "standard_name") == "grid_longitude" and self._pole(state) is not None
        ):
            points = _unrotate(axes[0], axes[1], self._pole(state), self._reader.comm)
            grid = CurvilinearGrid.shared(points, spherical, dims)
            grid.name_axes(("lon", "lat"), _GEOGRAPHIC)
            return grid
        else:
            periods = self._periods(spherical)
            grid = RectilinearGrid(*axes, spherical=spherical, periods=periods, dims=dims, units=units)
        labels = zip(fits, axes, _attributes(spherical, units), strict=False)
        grid.labels = [Coordinate(fit.name, fit.dims, axis, attributes) for fit, axis, attributes in labels]
        return grid

    def _require_latitudes(self, fit: Fit, largest: float) -> None:
        if largest > 90.001:
            raise InputError(
                f"{self._catalog.path}: {fit.name} reaches {largest:g}, so it is no "
                "latitude; in [ensemble], name lon and lat, or x and y for a plane"
            )

    def _from_points(
        self, points: Scattered, names: Sequence[str], dims: tuple[str, ...], spherical: bool, units: str
    ) -> Grid:
        attributes = _attributes(spherical, units)
        if is_rectilinear(points):
            x, y = axes_of(points)
            plain = RectilinearGrid(x, y, spherical=spherical, periods=self._periods(spherical), dims=dims)
            plain.units, plain.labels = units, labels_of(points, dims, names, attributes)
            return plain
        if self._settings.periods:
            raise InputError("[ensemble] periods needs a grid with one axis for x and one for y")
        kind = CurvilinearGrid if len(dims) == 2 else UnstructuredGrid
        grid = kind.shared(points, spherical, dims, self._triangles(points) if len(dims) == 1 else None)
        grid.units = units
        grid.name_axes(names, attributes)
        return grid

    def _periods(self, spherical: bool) -> tuple[float, ...]:
        if spherical and self._settings.periods:
            raise InputError("[ensemble] periods is for x and y; longitudes repeat by themselves")
        return tuple(self._settings.periods)

    def _require_axes(self, fits: list[Fit], axes: list[Array]) -> None:
        for fit, axis in zip(fits, axes, strict=True):
            if not np.isfinite(axis).all() or (axis.size > 1 and np.ptp(axis) == 0):
                raise InputError(f"{self._catalog.path}: the axis {fit.name} has missing or constant values")
        for fit, axis, period in zip(fits, axes, self._settings.periods, strict=False):
            if 0 < period < np.ptp(axis) * (1 - 1e-6):
                raise InputError(
                    f"[ensemble] periods: {fit.name} spans {np.ptp(axis):g}, more than {period:g}"
                )

    def _connectivity(self) -> Any:
        if self._settings.triangles:
            variable = self._catalog.require("triangles", self._settings.triangles)
            if variable.ndim != 2 or 3 not in variable.shape:
                raise InputError(f"[ensemble] triangles: {signature(variable)} is not three nodes a cell")
            return variable
        declared = {attribute(variable, "face_node_connectivity") for variable in self._catalog.variables()}
        for variable in self._catalog.variables():
            named = variable.name in declared or _TRIANGLES.fullmatch(variable.name)
            marked = attribute(variable, "cf_role") == "face_node_connectivity"
            if (named or marked) and variable.ndim == 2 and 3 in variable.shape:
                return variable
        return None

    def _triangles(self, points: Scattered) -> Array | None:
        """This rank's run (cells, 3), counted from 0. Cells with a missing corner are left out."""
        if (variable := self._connectivity()) is None:
            return None
        corners, nodes = self._reader.corners(variable), points.size
        highest = points.largest(corners)
        if not self._settings.triangles and highest not in (nodes - 1, nodes):
            return None  # they join other points, as when the variable is on the edges
        declared = attribute(variable, "start_index")
        first = float(declared) if declared else highest == nodes
        if highest - first >= nodes:
            raise InputError(f"{signature(variable)} names node {highest - first:.0f} of only {nodes}")
        return (corners[(corners >= first).all(axis=1)] - first).astype(np.int64)

    def _faces(self, state: Fit, sizes: dict[str, int]) -> str | None:
        """The dimension, if any, on which a variable has a value for each triangle and no named positions."""
        variable = self._connectivity()
        if variable is None:
            return None
        dim = variable.dimensions[variable.shape[1] != 3]
        named = self._catalog.get(self._settings.of("lon", state.name) or self._settings.of("x", state.name))
        if named is not None and dim in named.dimensions:
            return None
        return dim if dim in sizes and variable.name.lower() != "cellsonvertex" else None

    def _face_grid(self, state: Fit, dim: str) -> Grid:
        for variable in self._catalog.variables():
            if variable.ndim == 1 and variable.dimensions[0] != dim:
                sizes = {variable.dimensions[0]: variable.size}
                if not (evidence(LON, variable) or evidence(X, variable)):
                    continue
                fits, spherical = self._coordinates(state, sizes)
                mesh = self._build(state, fits, spherical) if fits else None
                if isinstance(mesh, UnstructuredGrid) and mesh.triangles.size == sizes_of(state)[dim]:
                    grid, labels = FaceGrid(mesh, dim), mesh.labels
                    grid.name_axes(
                        [f"{each.name}_{dim}" for each in labels], [each.attributes for each in labels]
                    )
                    return grid
        raise InputError(
            f"{self._catalog.path}: found no positions for the triangles that {state.name} is on"
        )


def _attributes(spherical: bool, units: str) -> tuple[dict[str, str], dict[str, str]]:
    return _GEOGRAPHIC if spherical else ({"axis": "X", "units": units}, {"axis": "Y", "units": units})


def _pair(x: Fit, y: Fit) -> bool:
    return set(x.dims) == set(y.dims) or len(x.dims) == len(y.dims) == 1


def _after(earlier: list[Fit], sizes: dict[str, int], name: str, catalog: Catalog) -> dict[str, int]:
    """The dimensions open to a second coordinate: not the first one's axis, if it has an axis of its own."""
    variable = catalog.get(name)
    if not earlier or len(earlier[0].dims) > 1 or variable is None:
        return sizes
    if variable.dimensions == earlier[0].variable.dimensions:
        return sizes
    return {dim: size for dim, size in sizes.items() if dim not in earlier[0].dims}


def _unrotate(x: Array, y: Array, mapping: Any, comm: Comm) -> Scattered:
    """True longitudes and latitudes for the axes of CF's `rotated_latitude_longitude`."""
    turn = float(attribute(mapping, "north_pole_grid_longitude") or 0)
    rows = even_rows(y.shape, comm)
    lon, lat = np.radians(
        np.meshgrid(x.astype(np.float64) - turn, y[rows.start : rows.stop].astype(np.float64))
    )
    pole = np.radians(float(mapping.grid_north_pole_latitude))
    up = np.cos(pole) * np.cos(lat) * np.cos(lon) + np.sin(pole) * np.sin(lat)
    out = np.sin(pole) * np.cos(lat) * np.cos(lon) - np.cos(pole) * np.sin(lat)
    side = np.cos(lat) * np.sin(lon)
    east = np.degrees(np.arctan2(side, out)) + float(mapping.grid_north_pole_longitude)
    positions = np.stack([east % 360 - 180, np.degrees(np.arctan2(up, np.hypot(out, side)))], axis=-1)
    return Scattered.in_rows(comm, (y.size, x.size), positions.reshape(-1, 2))
