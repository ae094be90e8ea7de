"""Finds the depths of a variable's levels, and the field of each member with which they move."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import attribute, listed_names
from pda.grids.staggering import among_known, carrying
from pda.grids.vertical import Layered, Stretched, Tabulated, Vertical, layers_of
from pda.members.catalog import Catalog, Fit, signature, sizes_of
from pda.members.horizontal.finder import GridFinder
from pda.members.layout import Frame
from pda.observations.units import depth_from_pressure
from pda.observations.units import scale as unit_scale
from pda.parallel.comm import Comm

_NAMES = re.compile(
    r"(?!refbottom).*depth?[tuvw]?|nav_lev|gdept_(1d|0)|z(_?[clrtw]|_rho)?|nz1?|s[tw]_ocean|(ref)?zmid",
    re.IGNORECASE,
)
_METRES = {"": 1.0, "m": 1.0, "meter": 1.0, "cm": 0.01, "centimeter": 0.01, "km": 1e3, "kilometer": 1e3}
_IN_THE_AIR = ("height", "altitude")
_ROMS = {"s_rho": ("sc_r", "Cs_r"), "s_w": ("sc_w", "Cs_w")}
_PRESSURE = ("dbar", "decibar", "db")
_LATITUDE = np.array(30.0)
"""For levels given as pressures. From the equator to a pole, their depths change by half a percent."""


@dataclass(frozen=True)
class Depths:
    values: Array
    """(levels, 1), or (levels, columns) where they vary. Those that move: at rest, or in the first member."""
    source: str
    """Words for where they come from."""
    uniform: bool = False
    vertical: Vertical | None = None


def _unit(variable: Any) -> str:
    units = re.sub(r"[ _]below[ _].*", "", attribute(variable, "units").lower())
    return re.sub(r"(?<=er|ar)s$", "", units.replace("tre", "ter"))


def _could_be_metres(fit: Fit) -> bool:
    """Whether an axis with no units or standard name holds neither level numbers nor fractions."""
    if attribute(fit.variable, "standard_name"):
        return False
    values = np.abs(fit.whole())
    return values.ndim == 1 and bool((values > 1).any() and (np.abs(np.diff(values)) != 1).any())


def _metres(variable: Any) -> float | None:
    """The length of a variable's unit; None if it is neither a length nor a sea pressure."""
    if (unit := _unit(variable)) in _PRESSURE:
        return 1.0
    if unit in _METRES:
        return _METRES[unit]
    return unit_scale(attribute(variable, "units"), "m")


def _length(variable: Any, where: str) -> float:
    """The same, for a variable that must have it."""
    if (scale := _metres(variable)) is None:
        units = attribute(variable, "units")
        raise InputError(f"{where}: {variable.name} is in {units}, not in m, cm or km")
    return scale


class DepthFinder:
    """The depths of one variable in a run of columns. Finding them is collective."""

    def __init__(
        self, catalog: Catalog, grids: GridFinder, state: Fit, frame: Frame, columns: range, comm: Comm
    ) -> None:
        self._catalog, self._grids, self._state, self._comm = catalog, grids, state, comm
        self._frame, self._columns = frame, columns
        self._held = np.arange(columns.start, columns.stop)

    def find(self) -> Depths | None:
        found = self._by_setting() or self._by_formula() or self._by_coordinate()
        if found is None or not self._frame.vertical or (found.vertical and found.vertical.driver):
            return found
        return self._stretched(found)

    def _read(self, fit: Fit, frame: Frame, columns: range) -> Array:
        with self._comm.together():
            return fit.values(frame, columns)

    def _setting(self, key: str) -> Any:
        """The variable that a key names for this one, if it does."""
        wanted = self._catalog.settings.of(key, self._state.name)
        return self._catalog.require(key, wanted) if wanted else None

    def _by_setting(self) -> Depths | None:
        settings, name = self._catalog.settings, self._state.name
        for key, make in (("depth", self._stated), ("thickness", self._summed)):
            wanted = settings.of(key, name)
            if wanted and (self._frame.vertical or isinstance(getattr(settings, key), dict)):
                fit = self._staggered(self._setting(key)) if key == "thickness" else None
                fit = fit or self._catalog.named(key, wanted, self._state, self._frame.sizes)
                scale = _length(fit.variable, f"[ensemble] {key}")
                layered = self._is_apart(fit) or set(fit.dims) & set(self._frame.vertical)
                if self._frame.levels > 1 and not layered:
                    raise InputError(f"[ensemble] {key}: {wanted} is the same on all levels of {name}")
                return make(fit, scale)
        return None

    def _staggered(self, variable: Any) -> Fit | None:
        """A field with as many levels as this variable, on another grid."""
        if self._catalog.fit(variable, self._frame.sizes) is not None:
            return None
        fit = self._by_itself(variable)
        return (
            fit if fit and self._frame_of(fit).levels == self._frame.levels and self._is_apart(fit) else None
        )

    def _by_itself(self, variable: Any) -> Fit | None:
        """A variable on its own dimensions, of which those of time and members are fixed as usual."""
        catalog, settings = self._catalog, self._catalog.settings
        sizes = {
            dim: size
            for dim, size in zip(variable.dimensions, variable.shape, strict=True)
            if dim not in (settings.member_dim, *settings.select)
            and not catalog.is_record(dim, variable.group())
        }
        return catalog.fit(variable, sizes)

    def _frame_of(self, fit: Fit) -> Frame:
        sizes, dims = sizes_of(fit), self._grids.grid(fit).dims
        return Frame(
            {dim: size for dim, size in sizes.items() if dim not in dims}, {dim: sizes[dim] for dim in dims}
        )

    def _is_apart(self, fit: Fit) -> bool:
        """Whether a field has positions, and other dimensions than this variable's."""
        return not set(fit.dims) <= set(self._frame.sizes) and self._grids.grid(fit).located

    def _moves(self, variable: Any) -> bool:
        """Whether each member has a field of its own in this variable."""
        dim = self._catalog.settings.member_dim
        return self._catalog.in_member(variable) and (dim is None or dim in variable.dimensions)

    def _field(self, fit: Fit) -> tuple[Array, bool, bool]:
        """The values (levels, 1 or columns); whether they are alike in all columns; whether they move."""
        if self._is_apart(fit):
            return self._carried(fit), False, self._moves(fit.variable)
        if not set(fit.dims) & set(self._frame.horizontal):
            self._catalog.use(fit)
            return self._read(fit, Frame(self._frame.vertical, {}), range(1)).astype(np.float64), True, False
        whole = all(dim in fit.dims for dim, size in self._frame.sizes.items() if size > 1)
        return self._read(fit, self._frame, self._columns), False, whole and self._moves(fit.variable)

    def _stated(self, fit: Fit, scale: float) -> Depths:
        """Levels in the sea lie under its surface, whatever `positive` says."""
        values, uniform, moves = self._field(fit)
        positive = attribute(fit.variable, "positive").lower()
        signs = np.where(np.nansum(values, axis=0) < 0, -1, 1).astype(np.int8)
        if positive == "up" and attribute(fit.variable, "standard_name") in _IN_THE_AIR:
            signs[:] = -1
        values = values * signs if positive or moves else np.abs(values)
        if _unit(fit.variable) in _PRESSURE:
            return Depths(depth_from_pressure(values, _LATITUDE), fit.name, uniform)
        if not (moves and self._frame.vertical):
            return Depths(values * scale, fit.name, uniform)
        vertical = Tabulated(fit.name, signs, scale=scale, columns=self._held)
        return Depths(values * scale, f"each member's {fit.name}", vertical=vertical)

    def _summed(self, fit: Fit, scale: float) -> Depths:
        values, uniform, moves = self._field(fit)
        depths, water, floor = layers_of(values.astype(np.float64) * scale, np.ones(values.shape, bool))
        if moves:
            return Depths(
                depths, f"each member's thickness {fit.name}", vertical=Layered(fit.name, scale=scale)
            )
        if uniform and water.all():
            return Depths(depths, f"the thickness {fit.name}", uniform)
        depths[~water] = np.nan
        vertical = Stretched(depths, np.where(water.all(axis=0), np.nan, floor), columns=self._held)
        return Depths(depths, f"the thickness {fit.name}", vertical=vertical)

    def _sea_level(self, named: str = "") -> Any:
        """The variable that the settings name, or else a formula, if the members have it."""
        if (variable := self._setting("sea_level")) is None:
            variable = self._catalog.get(named)
            return variable if variable is not None and variable.ndim and self._moves(variable) else None
        if not self._moves(variable):
            raise InputError(f"[ensemble] sea_level: {signature(variable)} is not a field of each member")
        return variable

    def _stretched(self, rest: Depths) -> Depths:
        """Levels that the settings make stretch with the sea level, as z* does."""
        if (level := self._sea_level()) is None:
            return rest
        floor = rest.vertical.floor if isinstance(rest.vertical, Stretched) else None
        if (variable := self._setting("floor")) is not None:
            floor = np.abs(self._term(variable.name)[0]) * _length(variable, "[ensemble] floor")
        scale = _length(level, "[ensemble] sea_level")
        vertical = Stretched(rest.values, floor, level.name, scale=scale, columns=self._held)
        return Depths(rest.values, f"{rest.source} and each member's {level.name}", rest.uniform, vertical)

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
            if is_axis and not fit.dims and self._catalog.is_record(variable.name):
                continue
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
        """Terrain-following levels, by appendix D of the CF conventions."""
        for dim in self._frame.vertical:
            formula, terms = self._terms(dim)
            if not formula:
                continue
            floor = self._metric_term(terms.get("depth", "depth"))
            rest = -self._heights(formula, terms, floor)
            if (level := self._sea_level(terms.get("eta", ""))) is None:
                return Depths(rest, f"{dim} ({formula}), with the sea level at 0")
            shares = -self._term(terms.get("s", "s")) if formula == "ocean_s_coordinate" else None
            scale = _length(level, str(self._catalog.path))
            vertical = Stretched(rest, floor[0], level.name, shares=shares, scale=scale, columns=self._held)
            return Depths(rest, f"{dim} ({formula}) and each member's {level.name}", vertical=vertical)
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
        terms = {"s": s if axis is None else dim, "C": curve, "eta": "zeta", "depth": "h", "depth_c": "hc"}
        return formula_name, terms

    def _term(self, name: str) -> Array:
        """(levels or 1, columns or 1). Some models keep their stretching in global attributes."""
        if (variable := self._catalog.get(name)) is not None:
            if (fit := self._catalog.fit(variable, self._frame.sizes)) is None:
                return self._carried(self._by_itself(variable), name)
            frame = Frame(
                self._frame.vertical if set(fit.dims) & set(self._frame.vertical) else {},
                self._frame.horizontal if set(fit.dims) & set(self._frame.horizontal) else {},
            )
            return self._read(fit, frame, self._columns if frame.horizontal else range(1))
        if name in self._catalog.member.ncattrs():
            values = np.asarray(self._catalog.member.getncattr(name)).reshape(-1, 1)
            if values.dtype.kind in "fi" and len(values) in (1, self._frame.levels):
                return values
        if name in ("sc_r", "sc_w"):  # ROMS spaces its s evenly, from the floor up
            count = self._frame.levels
            return (np.linspace(-1, 0, count) if name == "sc_w" else (np.arange(count) + 0.5) / count - 1)[
                :, None
            ]
        raise InputError(
            f"{self._catalog.path}: the depths of {self._state.name} need {name}, which is not there; "
            "in [ensemble], name the file that has it with grid, or the depths themselves with depth"
        )

    def _metric_term(self, name: str) -> Array:
        variable = self._catalog.get(name)
        scale = 1.0 if variable is None else _length(variable, str(self._catalog.path))
        return self._term(name).astype(np.float64) * scale

    def _heights(self, formula: str, terms: dict[str, str], floor: Array) -> Array:
        """With the sea level at zero."""

        def term(key: str) -> Array:
            return self._term(terms.get(key, key))

        if formula == "ocean_sigma_coordinate":
            return term("sigma") * floor
        s, critical = term("s").astype(np.float64), self._metric_term(terms.get("depth_c", "depth_c"))
        if formula == "ocean_s_coordinate":
            a, b = np.maximum(term("a").astype(np.float64), 1e-8), term("b")  # a = 0 gives even levels
            curve = (1 - b) * np.sinh(a * s) / np.sinh(a)
            curve += b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
        else:
            curve = term("C")
        if formula.endswith("g2"):
            return floor * (critical * s + floor * curve) / (critical + floor)
        return critical * s + (floor - critical) * curve

    def _carried(self, fit: Fit | None, name: str = "") -> Array:
        """A field of another grid, such as the sea floor at tracer points, at this variable's columns."""
        if (
            fit is None
            or not self._is_apart(fit)
            or self._frame_of(fit).levels not in (1, self._frame.levels)
        ):
            raise InputError(f"{self._catalog.path}: {name} has no positions like {self._state.name}'s")
        frame = self._frame_of(fit)
        corners, weights = carrying(self._grids.grid(fit), self._grids.grid(self._state), self._held)
        used = corners[weights != 0]
        run = range(used.min(), used.max() + 1) if used.size else range(0)
        field, corners = self._read(fit, frame, run), np.where(weights != 0, corners - run.start, 0)
        values = np.empty((frame.levels, self._held.size))
        for row, level in zip(values, field, strict=True):
            shares = among_known(weights, np.isfinite(level[corners]))
            row[:] = np.where(
                shares.any(axis=1), (shares * np.nan_to_num(level[corners])).sum(axis=1), np.nan
            )
        return values
