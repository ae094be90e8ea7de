"""In situ, potential and conservative temperature, by TEOS-10 (IOC, SCOR and IAPSO 2010).

Each member's temperature and salinity are interpolated to the observation, and converted at its pressure.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space, Variable
from pda.observations.operators import salinity
from pda.observations.operators.base import Operator
from pda.observations.operators.composite import Pointwise
from pda.observations.operators.quantities import family_of
from pda.observations.operators.rule import Rule, Sides
from pda.observations.operators.sampler import Sampler
from pda.observations.operators.terms import Terms
from pda.observations.table import scored
from pda.observations.units import Conversion, conversion, spelled

KINDS = {
    "sea_water_temperature": "in situ",
    "sea_water_potential_temperature": "potential",
    "sea_water_conservative_temperature": "conservative",
    "sea_surface_temperature": "surface",
    "sea_surface_foundation_temperature": "surface",
    "sea_surface_subskin_temperature": "surface",
    "sea_surface_skin_temperature": "surface",
    "surface_temperature": "surface",
}
"""At the surface, in situ and potential temperature are the same."""

_SALINITY = 35.0
"""Practical, where the state has none."""
_LAPSE = 1e-4
"""About what in situ temperature gains on potential temperature, in kelvins a metre."""
_CONSERVATIVE = 0.05
"""About what conservative and potential temperature differ by in warm water."""
_SKIN = 0.17
"""The mean cooling of the skin in a moderate wind (Donlon and others 2002)."""
_RUN = 512
_PLACE = np.dtype([("pressure", "f8"), ("slope", "f8"), ("intercept", "f8")])


@dataclass(frozen=True)
class Temperature(Rule):
    modeled: str
    observed: str
    salt: Variable | None
    celsius: Conversion | None
    """From the state's units; None if it states none, when values above 150 are kelvins."""
    linear = False

    @classmethod
    def choose(cls, sides: Sides) -> Rule | None:
        variable = sides.variable
        observed, modeled = KINDS.get(sides.observed), KINDS.get(variable.standard_name)
        if not (observed or modeled) or (sides.observed and not observed):
            return None
        if variable.standard_name and not modeled:
            return None
        _mention_skin(sides)
        if not (observed and modeled):
            _mention_assumption(sides, observed, modeled)
            return Rule()
        deep = "surface" not in (observed, modeled) and sides.space.comm.any(_below_surface(sides))
        if observed == modeled or not (deep or "conservative" in (observed, modeled)):
            return Rule()
        celsius = conversion(variable.units, "degC") if spelled(variable.units) else None
        return cls(modeled, observed, _salinity_beside(variable, sides.space), celsius)

    @property
    def words(self) -> str:
        salt = f"{self._salt_kind} salinity {self.salt.name if self.salt else f'{_SALINITY:g}'}"
        return f"{self.observed} from {self.modeled} temperature, with {salt}"

    @property
    def _salt_kind(self) -> str:
        """A salinity that does not say is of the kind that goes with the temperature."""
        if self.salt is None:
            return "practical"
        usual = "absolute" if self.modeled == "conservative" else "practical"
        return salinity.kind_of(self.salt.standard_name, self.salt.units) or usual

    def samples(self, sampler: Sampler, name: str) -> list[Terms]:
        own = sampler.take(name)
        return [own, sampler.take(self.salt.name, needed=False)] if self.salt else [own]

    def operator(self, samples: Sequence[Terms], records: Array, space: Space) -> Operator:
        """Absolute salinity is `slope` times the sample plus `intercept`, which also stands in for a gap."""
        constants, live = np.zeros(records.size, _PLACE), np.flatnonzero(scored(records))
        places = records[live]
        pressure = salinity.pressures(places, space)
        missing = 1 - samples[1].matrix.sum(axis=1)[live] if self.salt else np.ones(live.size)
        if self.salt:
            slope, intercept = salinity.conversion_lines(self._salt_kind, "absolute", places, pressure, space)
            constants["slope"][live] = slope * salinity.to_grams(self.salt.units)
            constants["intercept"][live] = intercept * (1 - missing)
        gaps = np.flatnonzero(missing > 1e-9)
        slope, intercept = salinity.from_practical("absolute", places[gaps], pressure[gaps], space)
        constants["intercept"][live[gaps]] += missing[gaps] * (slope * _SALINITY + intercept)
        constants["pressure"] = np.nan
        constants["pressure"][live] = 0.0 if "surface" in (self.observed, self.modeled) else pressure
        return Pointwise([each.operator(space) for each in samples], self._convert, constants)

    def _convert(self, samples: Sequence[Array], constants: Array) -> Array:
        """In runs that stay in the cache."""
        result, live = np.zeros_like(samples[0]), np.flatnonzero(np.isfinite(constants["pressure"]))
        for start in range(0, live.size, _RUN):
            chosen = live[start : start + _RUN]
            rows = slice(chosen[0], chosen[-1] + 1) if chosen[-1] - chosen[0] < chosen.size else chosen
            here, values = constants[rows], samples[0][:, rows]
            salt = here["intercept"] + (samples[1][:, rows] * here["slope"] if self.salt else 0.0)
            factor = self.celsius.factor if self.celsius else 1.0
            offset = self.celsius.offset if self.celsius else np.where(values > 150, -273.15, 0.0)
            celsius, salt = values * factor + offset, np.maximum(salt, 0)
            result[:, rows] = (
                convert(self.modeled, self.observed, salt, celsius, here["pressure"]) - offset
            ) / factor
        return result


def convert(old: str, new: str, salt: Array, celsius: Array, pressure: Array) -> Array:
    """One kind of temperature from another, at an absolute salinity in g/kg and a sea pressure in dbar."""
    import gsw

    if old == "in situ":
        celsius = gsw.pt0_from_t(salt, celsius, pressure)
    elif old == "conservative":
        celsius = gsw.pt_from_CT(salt, celsius)
    if new == "in situ":
        return np.asarray(gsw.pt_from_t(salt, celsius, 0.0, pressure))
    return np.asarray(gsw.CT_from_pt(salt, celsius) if new == "conservative" else celsius)


def _below_surface(sides: Sides) -> bool:
    return sides.by != "depth" or bool((sides.usable("depth") > 0).any())


def _salinity_beside(temperature: Variable, space: Space) -> Variable | None:
    """Of those with the same levels: one that says what it is, then one on the same grid, then the first."""
    found = [
        each
        for each in space.variables.values()
        if each.levels == temperature.levels
        and each.grid.shape == temperature.grid.shape
        and each is not temperature
        and "anomaly" not in each.standard_name
        and (
            family_of(each) == "a salinity"
            or (not each.standard_name and (spelled(each.units) == "psu" or each.name in ("s", "S", "sn")))
        )
    ]
    return min(found, key=lambda v: (not v.standard_name, v.grid is not temperature.grid), default=None)


def _mention_skin(sides: Sides) -> None:
    skin, variable = "sea_surface_skin_temperature", sides.variable
    corrected = any(isinstance(term, float) for term in (*sides.settings.add, *sides.settings.subtract))
    if sides.observed == skin != variable.standard_name and not corrected and sides.matters(_SKIN):
        sides.assume(
            f"it is the temperature of the skin, which is assumed to be that of the top of {variable.name}, "
            f"though it is usually about {_SKIN} K cooler; add = {_SKIN} corrects for that"
        )


def _mention_assumption(sides: Sides, observed: str | None, modeled: str | None) -> None:
    stated, name = observed or modeled, sides.variable.name
    depths = np.nan_to_num(sides.usable("depth"))
    if sides.by != "depth" and sides.variable.levels > 1:
        depths = np.full_like(depths, 1000.0)
    difference = _LAPSE * depths * (stated != "surface") + _CONSERVATIVE * (stated == "conservative")
    if sides.matters(difference):
        size = sides.space.comm.max(difference.max(initial=0))
        doubt = (
            f"though in situ, potential and conservative temperature differ by up to about {size:.1g} K there"
        )
        sides.assume(
            f"it is {stated} temperature, and {name} is assumed to be so too, {doubt}; {sides.ask_state}"
            if observed
            else f"{name} is {stated} temperature, and the source is assumed to be so too, {doubt}; "
            + sides.ask_source
        )
