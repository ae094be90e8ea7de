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
from pda.grids.points.scattered import Scattered, even_rows
from pda.members.catalog import Catalog, Fit, sizes_of
from pda.members.horizontal.marks import LAT, LON, X, Y, component, evidence, suits
from pda.members.horizontal.reading import CoordinateReader, is_rectilinear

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
    read: Callable[[], Scattered]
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
    """It is collective, as the reader is."""

    def __init__(self, catalog: Catalog, reader: CoordinateReader) -> None:
        self._catalog, self._reader = catalog, reader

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
        along = "uv".index(axis)

        def read() -> Scattered:
            points = self._reader.points(corners, spherical)
            if not is_rectilinear(points) and points.shape[along] > 1:
                return shifted(
                    points, [Shift(False, True) if n == along else None for n in (0, 1)], spherical
                )
            points.values[:, 1 - along] = self._reader.points(centers, spherical).values[:, 1 - along]
            return points

        names = tuple(f"{fit.name}_{axis}" for fit in corners)
        return Points(names, dims, read, spherical, attribute(centers[0].variable, "units") or "1")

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
        if nominal:
            x, y = map(self._reader.stored, pair)
            stored = x.with_values(np.stack([x.values, y.values], axis=1))
            if is_rectilinear(stored) or is_rectilinear(stored, transposed=True):
                return None
        suffix = "".join(f"_{dim}" for dim, shift in zip(dims, shifts, strict=True) if shift)

        def read() -> Scattered:
            points = self._reader.points(pair, not plane)
            return shifted(points, shifts, not plane) if suffix else points

        names = tuple(fit.name + suffix for fit in pair)
        return Points(names, dims, read, not plane, attribute(pair[0].variable, "units") or "1")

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
                if sizes_of(x) == sizes_of(y) and x.dims == y.dims and not self._reader.is_blank(x):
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


def shifted(points: Scattered, shifts: Sequence[Shift | None], spherical: bool) -> Scattered:
    """Two-dimensional positions, moved along each axis that has a shift. Collective.

    Curved grids on the sphere are moved as vectors, which is right at the date line and the poles too.
    """
    (height, width), curved = points.shape, spherical and not is_rectilinear(points)
    shape = tuple(n + s.before + s.after - 1 if s else n for n, s in zip(points.shape, shifts, strict=True))
    mine, across = even_rows(shape[:1], points.comm), shifts[0]
    first, last, skipped = mine.start, mine.stop, 0
    if across:  # the rows around this rank's, of which only the grid's own ends are continued
        first = min(max(mine.start - across.before, 0), max(height - 2, 0))
        last = min(max(mine.stop - across.before + 1, first + 2), height)
        skipped = mine.start - first - across.before * (first > 0)
        across = Shift(across.before and first == 0, across.after and last == height)
    rows = points.at(np.arange(first * width, last * width)).astype(np.float64).reshape(-1, width, 2)
    if curved:
        rows = on_sphere(rows)
    elif spherical:
        rows[..., 0] = np.unwrap(rows[..., 0], period=360, axis=1)
    for axis, shift in enumerate((across, shifts[1])):
        rows = shift(rows, axis) if shift else rows
    moved = rows[skipped:][: len(mine)].reshape(-1, rows.shape[-1])
    if curved:
        (east, north, up), x = moved.T, points.values[:, 0]
        middle = (points.largest(x) - points.largest(-x)) / 2
        lon = (np.degrees(np.arctan2(north, east)) - middle + 180) % 360 - 180 + middle
        moved = np.stack([lon, np.degrees(np.arctan2(up, np.hypot(east, north)))], axis=1)
    return Scattered.in_rows(points.comm, shape, moved)
