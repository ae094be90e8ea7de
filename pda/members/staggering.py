"""Positions that no file holds: those of a staggered variable, from the cells' centers or corners."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pda.arrays import Array
from pda.errors import warn_of_mistake
from pda.files.netcdf import attribute, listed_names
from pda.grids.metric import on_sphere
from pda.members.catalog import Catalog, Fit, sizes_of
from pda.members.coordinate_marks import LAT, LON, X, Y, component, evidence, suits

_STEM = re.compile(r"lon|lat|eta|n?[xyij]|south_north|west_east")
_CENTERS = ("nav_lon", "glamt")
"""Coordinates of a C grid's tracer points that have the dimensions of its velocities too."""
_SOUTH_WEST = {"XC": "XG", "YC": "YG"}
"""For coordinates of centers, those of each cell's first corner, which have the same dimensions."""


@dataclass(frozen=True, eq=False)
class Points:
    """Two-dimensional positions, x or longitude first."""

    names: tuple[str, ...]
    dims: tuple[str, ...]
    axes: list[Array]
    spherical: bool
    units: str


@dataclass(frozen=True)
class Shift:
    """Takes the points along one axis to the places halfway between them."""

    before: bool
    after: bool
    """Whether there is also a place beyond the first point, and beyond the last."""

    def __call__(self, values: Array, axis: int) -> Array:
        values = np.moveaxis(values, axis, 0)
        first, last = 1.5 * values[:1] - values[1:2] / 2, 1.5 * values[-1:] - values[-2:-1] / 2
        parts = [first] * self.before + [(values[:-1] + values[1:]) / 2] + [last] * self.after
        return np.moveaxis(np.concatenate(parts), 0, axis)


class Staggering:
    """`values` reads a coordinate, in degrees if it is on the sphere."""

    def __init__(self, catalog: Catalog, values: Callable[[Fit, bool], Array]) -> None:
        self._catalog, self._values = catalog, values

    def points(self, state: Fit, found: list[Fit], spherical: bool) -> Points | None:
        """Truer positions of a variable than the coordinates `found` for it, if there are any."""
        settings = self._catalog.settings
        stated = [getattr(settings, key) for key in ("lon", "x") if settings.of(key, state.name)]
        if any(isinstance(each, dict) for each in stated) or len(state.dims) < 2:
            return None
        if found and found[0].name in listed_names(state.variable):
            return None
        if len(found) == 2 and len(found[0].dims) == 2:
            return self._on_faces(state, found, spherical)
        if stated or (found and len({fit.dims for fit in found if fit.dims}) != 2):
            return None
        return self._from_neighbors(state, found, spherical)

    def _on_faces(self, state: Fit, centers: list[Fit], spherical: bool) -> Points | None:
        """For a velocity that has the dimensions of the tracers."""
        catalog, dims = self._catalog, centers[0].dims
        if not (axis := component(state.variable, catalog.settings)):
            return None
        named = [catalog.get(_SOUTH_WEST.get(fit.name, "")) for fit in centers]
        corners = [fit for each in named if each is not None and (fit := catalog.fit(each, sizes_of(state)))]
        if len(corners) < 2:
            self._doubt(state, centers)
            return None
        x, y = (self._values(fit, spherical) for fit in corners)
        along = "uv".index(axis)
        if is_rectilinear(x, y) or x.shape[along] < 2:
            axes = [x, y]
            axes[1 - along] = self._values(centers[1 - along], spherical)
        else:
            axes = shifted(x, y, [Shift(False, True) if n == along else None for n in (0, 1)], spherical)
        names = tuple(f"{fit.name}_{axis}" for fit in corners)
        return Points(names, dims, axes, spherical, attribute(centers[0].variable, "units") or "1")

    def _doubt(self, state: Fit, centers: list[Fit]) -> None:
        """A file with one component may hold that one's positions; a file with both cannot."""
        catalog, name = self._catalog, centers[0].name
        alike = [each for each in catalog.variables() if each.dimensions == state.variable.dimensions]
        axes = {component(each, catalog.settings) for each in alike if catalog.in_member(each)}
        if name in _SOUTH_WEST or (name in _CENTERS and axes >= {"u", "v"}):
            warn_of_mistake(
                f"{state.name} is put on {name}, the cells' centers, which on a C grid is half a cell off; "
                "in [ensemble], name the file with its own positions with grid, or say which they are, "
                f'as in lon = {{ {state.name} = "..." }}'
            )

    def _from_neighbors(self, state: Fit, nominal: list[Fit], spherical: bool) -> Points | None:
        """For a variable without coordinates, or with axes that on a curved grid are only nominal."""
        sizes = sizes_of(state)
        dims = tuple(dim for dim in sizes if any(dim in fit.dims for fit in nominal)) or tuple(sizes)[-2:]
        axis, offers = component(state.variable, self._catalog.settings), []
        for pair, round_earth in self._pairs():
            own = sizes_of(pair[0])
            akin = all(_akin(dim, own[dim], to, sizes[to]) for dim, to in zip(own, dims, strict=True))
            if not akin or (nominal and round_earth != spherical):
                continue
            shifts = [self._shift(dim, own[dim], to, sizes[to]) for dim, to in zip(own, dims, strict=True)]
            moves = [shift for shift in shifts if shift]
            cost = sum(s.before + s.after for s in moves), len(moves), -suits(pair[0].name, axis)
            offers.append(((not round_earth, *cost), pair, shifts))
        if not offers:
            return None
        (plane, *_), pair, shifts = min(offers, key=lambda offer: offer[0])
        x, y = (fit.whole() for fit in pair)
        if nominal and (is_rectilinear(x, y) or is_rectilinear(x.T, y.T)):
            return None
        x, y = (self._values(fit, not plane) for fit in pair)
        suffix = "".join(f"_{dim}" for dim, shift in zip(dims, shifts, strict=True) if shift)
        axes = shifted(x, y, shifts, not plane) if suffix else [x, y]
        names = tuple(fit.name + suffix for fit in pair)
        return Points(names, dims, axes, not plane, attribute(pair[0].variable, "units") or "1")

    def _pairs(self) -> Iterator[tuple[list[Fit], bool]]:
        """All two-dimensional positions in the files, and whether they are on the sphere."""
        planes = [
            Fit(each, tuple(dim if n > 1 else 0 for dim, n in zip(each.dimensions, each.shape, strict=True)))
            for each in self._catalog.variables()
            if sum(n > 1 for n in each.shape) == 2
        ]
        for kinds in ((LON, LAT), (X, Y)):
            firsts, seconds = ([fit for fit in planes if evidence(kind, fit.variable)] for kind in kinds)
            for x, y in product(firsts, seconds):
                if sizes_of(x) == sizes_of(y) and x.dims == y.dims and x.whole().any():
                    yield [x, y], kinds[0] is LON

    def _shift(self, source: str, have: int, target: str, want: int) -> Shift | None:
        if have != want:
            return Shift(want > have, want > have)
        axes = [self._catalog.get(dim) for dim in (source, target)]
        if source == target or any(axis is None or axis.ndim != 1 for axis in axes):
            return None
        old, new = (Fit(axis, axis.dimensions).whole().astype(np.float64) for axis in axes)
        lead = float(np.median((new - old)[:-1] / np.diff(old)))
        return Shift(lead < 0, lead > 0) if 0.25 < abs(lead) < 0.75 else None


def _akin(source: str, have: int, target: str, want: int) -> bool:
    """Whether two dimensions can be one axis of a grid, as `xi_rho` and `xi_u` or `lonh` and `lonq` are."""
    first, second = (_STEM.match(dim.lower()) for dim in (source, target))
    return abs(have - want) <= 1 and (source == target or bool(first and second and first[0] == second[0]))


def is_rectilinear(x: Array, y: Array) -> bool:
    return x.ndim == 2 and bool((x == x[:1]).all() and (y == y[:, :1]).all())


def shifted(x: Array, y: Array, shifts: Sequence[Shift | None], spherical: bool) -> list[Array]:
    """Two-dimensional positions, moved along each axis that has a shift.

    Curved grids on the sphere are moved as vectors, which is right at the date line and the poles too.
    """
    x, y = x.astype(np.float64), y.astype(np.float64)
    curved = spherical and not is_rectilinear(x, y)
    if curved:
        points = on_sphere(np.stack([x.ravel(), y.ravel()], axis=-1)).reshape(*x.shape, 3)
    else:
        points = np.stack([np.unwrap(x, period=360, axis=1) if spherical else x, y], axis=-1)
    for axis, shift in enumerate(shifts):
        points = shift(points, axis) if shift else points
    if not curved:
        return [points[..., 0], points[..., 1]]
    east, north, up = np.moveaxis(points, -1, 0)
    middle = (np.nanmin(x) + np.nanmax(x)) / 2
    lon = (np.degrees(np.arctan2(north, east)) - middle + 180) % 360 - 180 + middle
    return [lon, np.degrees(np.arctan2(up, np.hypot(east, north)))]
