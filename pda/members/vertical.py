"""Finds the depths of a variable's levels, in metres below the surface at rest."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import attribute, listed_names
from pda.grids.grid import Grid
from pda.grids.metric import on_sphere
from pda.members.catalog import Catalog, Fit, sizes_of
from pda.members.horizontal import GridFinder
from pda.members.layout import Frame
from pda.observations.units import depth_from_pressure

_NAMES = re.compile(
    r"(?!refbottom).*depth?[tuvw]?|nav_lev|gdept_(1d|0)|z(_?[clrtw]|_rho)?|nz1?|s[tw]_ocean|(ref)?zmid",
    re.IGNORECASE,
)
_METRES = {"": 1.0, "m": 1.0, "meter": 1.0, "cm": 0.01, "centimeter": 0.01, "km": 1e3, "kilometer": 1e3}
_ROMS = {"s_rho": ("sc_r", "Cs_r"), "s_w": ("sc_w", "Cs_w")}
_PRESSURE = ("dbar", "decibar", "db")
_LATITUDE = np.array(30.0)
"""For levels given as pressures. From the equator to a pole, their depths change by half a percent."""


@dataclass(frozen=True)
class Depths:
    values: Array
    """(levels, 1), or (levels, columns) where they vary."""
    source: str
    """Words for where they come from."""
    uniform: bool = False


def _unit(variable: Any) -> str:
    units = re.sub(r"[ _]below[ _].*", "", attribute(variable, "units").lower())
    return units.replace("tre", "ter").removesuffix("s")


def _could_be_metres(fit: Fit) -> bool:
    """Whether an axis with no units or standard name holds neither level numbers nor fractions."""
    if attribute(fit.variable, "standard_name"):
        return False
    values = np.abs(fit.whole())
    return values.ndim == 1 and bool((values > 1).any() and (np.abs(np.diff(values)) != 1).any())


def _metres(variable: Any) -> float | None:
    """The length of a variable's unit; None if it is neither a length nor a sea pressure."""
    return 1.0 if _unit(variable) in _PRESSURE else _METRES.get(_unit(variable))


class DepthFinder:
    """The depths of one variable in a run of columns.

    `average` gives the members' mean of a field that each of them has for itself.
    """

    def __init__(
        self,
        catalog: Catalog,
        grids: GridFinder,
        state: Fit,
        frame: Frame,
        columns: range,
        average: Callable[[Fit, Frame, range], Array],
    ) -> None:
        self._catalog, self._grids, self._state = catalog, grids, state
        self._frame, self._columns, self._average = frame, columns, average

    def find(self) -> Depths | None:
        settings, name = self._catalog.settings, self._state.name
        for key, make in (("depth", self._stated), ("thickness", self._summed)):
            wanted = settings.of(key, name)
            if wanted and (self._frame.vertical or isinstance(getattr(settings, key), dict)):
                fit = self._catalog.named(key, wanted, self._state, self._frame.sizes)
                if (scale := _metres(fit.variable)) is None:
                    units = attribute(fit.variable, "units")
                    raise InputError(f"[ensemble] {key}: {wanted} is in {units}, not in m, cm or km")
                if self._frame.levels > 1 and not set(fit.dims) & set(self._frame.vertical):
                    raise InputError(f"[ensemble] {key}: {wanted} is the same on all levels of {name}")
                return make(fit, scale)
        return self._by_formula() or self._by_coordinate()

    def _field(self, fit: Fit) -> tuple[Array, bool]:
        """The values (levels, 1 or columns), and whether they are the same in all columns."""
        if not set(fit.dims) & set(self._frame.horizontal):
            self._catalog.use(fit)
            return fit.values(Frame(self._frame.vertical, {}), range(1)).astype(np.float64), True
        if self._catalog.in_member(fit.variable):
            return self._average(fit, self._frame, self._columns), False
        return fit.values(self._frame, self._columns), False

    def _stated(self, fit: Fit, scale: float) -> Depths:
        values, uniform = self._field(fit)
        positive = attribute(fit.variable, "positive").lower()
        if positive == "up":
            values = -values
        elif not positive or (uniform and not (values > 0).any()):
            values = np.abs(values)
        if _unit(fit.variable) in _PRESSURE:
            values = depth_from_pressure(values, _LATITUDE)
        return Depths(values * scale, fit.name, uniform)

    def _summed(self, fit: Fit, scale: float) -> Depths:
        values, uniform = self._field(fit)
        return Depths(
            (np.nancumsum(values, axis=0) - values / 2) * scale, f"the thickness {fit.name}", uniform
        )

    def _by_coordinate(self) -> Depths | None:
        listed = listed_names(self._state.variable)
        ranked: dict[tuple[bool, ...], tuple[Fit, float]] = {}
        for variable in self._catalog.variables():
            fit, scale = self._catalog.fit(variable, self._frame.sizes), _metres(variable)
            if fit is None or scale is None or variable is self._state.variable:
                continue
            vertical = set(fit.dims) & set(self._frame.vertical)
            is_axis = variable.ndim == 1 and variable.name in self._state.variable.dimensions
            single = not fit.dims and not self._frame.vertical and (is_axis or variable.name in listed)
            upright = attribute(variable, "positive") or attribute(variable, "axis").upper() == "Z"
            marked = attribute(variable, "standard_name") == "depth" or (
                upright or is_axis
                if attribute(variable, "units")
                else upright and is_axis and _could_be_metres(fit)
            )
            if (vertical or single) and (marked or _NAMES.fullmatch(variable.name)):
                rank = variable.name in listed, variable.name in self._frame.vertical, bool(marked)
                ranked.setdefault(rank, (fit, scale))
        return self._stated(*ranked[max(ranked)]) if ranked else None

    def _by_formula(self) -> Depths | None:
        """Terrain-following levels, by appendix D of the CF conventions with the sea level at zero."""
        for dim in self._frame.vertical:
            formula, terms = self._terms(dim)
            if formula:
                return Depths(-self._heights(formula, terms), f"{dim} ({formula})")
        return None

    def _terms(self, dim: str) -> tuple[str, dict[str, str]]:
        axis = self._catalog.get(dim)
        if axis is not None:
            standard_name = attribute(axis, "standard_name").replace("/general", "")
            formula = re.match(r"ocean_(sigma|s)_coordinate(_g[12])?", standard_name)
            terms = dict(re.findall(r"(\w+)\s*:\s*(\S+)", attribute(axis, "formula_terms")))
            if formula and terms:
                return formula[0], terms
        if dim not in _ROMS:
            return "", {}
        s, curve = _ROMS[dim]
        number = 1 + (attribute(self._catalog.member, "VertCoordType") == "NEW")
        if (transform := self._catalog.get("Vtransform")) is not None:
            number = int(transform[...].item())
        elif attribute(self._catalog.member, "Vtransform").startswith("2"):
            number = 2
        formula_name = f"ocean_s_coordinate_g{number}"
        return formula_name, {"s": s if axis is None else dim, "C": curve, "depth": "h", "depth_c": "hc"}

    def _term(self, name: str) -> Array:
        """(levels or 1, columns or 1). Some models keep their stretching in global attributes."""
        if (variable := self._catalog.get(name)) is not None:
            fit = self._catalog.fit(variable, self._frame.sizes)
            return self._moved(variable) if fit is None else fit.values(self._frame, self._columns)
        if name in self._catalog.member.ncattrs():
            values = np.asarray(self._catalog.member.getncattr(name)).reshape(-1, 1)
            if values.dtype.kind in "fi" and len(values) in (1, self._frame.levels):
                return values
        raise InputError(
            f"{self._catalog.path}: the depths of {self._state.name} need {name}, which is not there; "
            "in [ensemble], name the file that has it with grid, or the depths themselves with depth"
        )

    def _heights(self, formula: str, terms: dict[str, str]) -> Array:
        def term(key: str) -> Array:
            return self._term(terms.get(key, key))

        floor = term("depth").astype(np.float64)
        if formula == "ocean_sigma_coordinate":
            return term("sigma") * floor
        s, critical = term("s").astype(np.float64), term("depth_c")
        if formula == "ocean_s_coordinate":
            a, b = np.maximum(term("a").astype(np.float64), 1e-8), term("b")  # a = 0 gives even levels
            curve = (1 - b) * np.sinh(a * s) / np.sinh(a)
            curve += b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
        else:
            curve = term("C")
        if formula.endswith("g2"):
            return floor * (critical * s + floor * curve) / (critical + floor)
        return critical * s + (floor - critical) * curve

    def _moved(self, variable: Any) -> Array:
        """A field of another grid, such as the sea floor at tracer points, at this variable's columns."""
        other = Fit(variable, variable.dimensions)
        source, target = self._grids.grid(other), self._grids.grid(self._state)
        vertical = {dim: size for dim, size in sizes_of(other).items() if dim not in source.dims}
        if not source.located or vertical not in ({}, self._frame.vertical):
            raise InputError(
                f"{self._catalog.path}: {variable.name} has no positions like {self._state.name}'s"
            )
        frame = Frame(vertical, {dim: sizes_of(other)[dim] for dim in source.dims})
        positions = target.positions(np.arange(self._columns.start, self._columns.stop))
        return np.array([_resample(source, level, positions) for level in other.values(frame, frame.columns)])


def _resample(grid: Grid, field: Array, positions: Array) -> Array:
    """Interpolated where that can be done, else the nearest value."""
    columns, weights = grid.stencil(positions)
    values = np.where(weights > 0, weights * field[columns], 0).sum(axis=1)
    lost = ~weights.any(axis=1) | np.isnan(values)
    if lost.any():
        known = np.flatnonzero(np.isfinite(field))
        embed = on_sphere if grid.metric.spherical else np.asarray
        values[lost] = field[known[KDTree(embed(grid.positions(known))).query(embed(positions[lost]))[1]]]
    return values
