"""Practical, absolute, reference and preformed salinity, by TEOS-10 (IOC, SCOR and IAPSO 2010).

At a given place each is a linear function of the others, so `gsw` is asked twice for each observation,
however many members there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.observations.operators.composite import Pointwise
from pda.observations.operators.quantities import family, family_of
from pda.observations.operators.rule import Rule, Sides
from pda.observations.operators.terms import Terms
from pda.observations.table import scored
from pda.observations.units import scale, spelled

KINDS = {f"sea_water_{kind}_salinity": kind for kind in ("practical", "absolute", "reference", "preformed")}
_UNQUALIFIED = ("", "sea_water_salinity", "sea_surface_salinity")
_DIFFERENCE = 0.165
"""Absolute less practical salinity, in the open ocean."""
LINE = np.dtype([("slope", "f8"), ("intercept", "f8")])


def kind_of(standard_name: str, units: str) -> str | None:
    """Units of psu say as much as a standard name."""
    return KINDS.get(standard_name) or ("practical" if spelled(units) == "psu" else None)


def _of_mass(units: str) -> bool:
    return "g" in units.lower()


def to_grams(units: str) -> float:
    """The factor that gives numbers near 35. A salinity in units of 1 has those already."""
    return 1.0 if spelled(units) == "1" else scale(units, "1e-3") or 1.0


def pressures(records: Array, space: Space) -> Array:
    """Sea pressure in dbar. A grid on a plane is taken to lie at 45 degrees."""
    import gsw

    depths = np.maximum(np.nan_to_num(records["depth"]), 0)
    latitudes = np.nan_to_num(records["position"][:, 1], nan=45.0) if space.metric.spherical else 45.0
    return np.asarray(gsw.p_from_z(-depths, latitudes))


def from_practical(kind: str, records: Array, pressure: Array, space: Space) -> tuple[Array, Array]:
    """The slope and the intercept that give a kind of salinity from the practical one, for each record.

    Off the sphere, and where TEOS-10's atlas ends, sea water has the reference composition.
    """
    import gsw

    slope = np.full(records.size, 1.0 if kind == "practical" else float(gsw.SR_from_SP(1.0)))
    intercept = np.zeros(records.size)
    if kind in ("absolute", "preformed") and space.metric.spherical:
        convert = gsw.SA_from_SP if kind == "absolute" else gsw.Sstar_from_SP
        lon, lat = records["position"].T
        with np.errstate(invalid="ignore"):
            fresh, salty = (convert(value, pressure, lon % 360, lat) for value in (0.0, 35.0))
        known = np.isfinite(fresh + salty)
        slope[known], intercept[known] = (salty - fresh)[known] / 35, fresh[known]
    return slope, intercept


def conversion_lines(
    old: str, new: str, records: Array, pressure: Array, space: Space
) -> tuple[Array, Array]:
    """The slope and the intercept that turn one kind into another."""
    if old == new:
        return np.ones(records.size), np.zeros(records.size)
    (a, b), (c, d) = (from_practical(kind, records, pressure, space) for kind in (old, new))
    return c / a, d - b * c / a


@dataclass(frozen=True)
class Salinity(Rule):
    modeled: str
    observed: str
    grams: float
    linear = False

    @classmethod
    def choose(cls, sides: Sides) -> Rule | None:
        variable = sides.variable
        names = sides.observed, variable.standard_name
        if any(name not in (*KINDS, *_UNQUALIFIED) for name in names):
            return None
        if "a salinity" not in (family(sides.observed), family_of(variable)):
            return None
        observed, modeled = kind_of(names[0], sides.file_units), kind_of(names[1], variable.units)
        grams = to_grams(sides.units)
        if not (observed and modeled):
            unsure = (
                observed if (names[1] and not spelled(variable.units)) or _of_mass(variable.units) else None
            )
            if not (stated := KINDS.get(names[0]) or KINDS.get(names[1]) or unsure):
                return Rule()
            silent, units = (names[1], variable.units) if observed else (names[0], sides.file_units)
            # CF's unqualified salinity is usually practical, but not with a unit of mass.
            guess = "practical" if silent and not _of_mass(units) else stated
            if sides.matters(_DIFFERENCE / grams):
                sides.assume(
                    f"it is {stated} salinity, and {variable.name} is assumed to be {guess} salinity, "
                    f"though practical and absolute differ by 0.17; {sides.ask_state}"
                    if observed
                    else f"{variable.name} is {stated} salinity, and the source is assumed to be {guess} "
                    f"salinity, though practical and absolute differ by 0.17; {sides.ask_source}"
                )
            observed, modeled = observed or guess, modeled or guess
        return Rule() if observed == modeled else cls(modeled, observed, grams)

    @property
    def words(self) -> str:
        return f"{self.observed} from {self.modeled} salinity"

    def operator(self, samples: Sequence[Terms], records: Array, space: Space) -> Operator:
        lines, live = np.zeros(records.size, LINE), np.flatnonzero(scored(records))
        places = records[live]
        slope, intercept = conversion_lines(
            self.modeled, self.observed, places, pressures(places, space), space
        )
        lines["slope"][live], lines["intercept"][live] = slope, intercept / self.grams
        return Pointwise([samples[0].operator(space)], _along_lines, lines)


def _along_lines(samples: Sequence[Array], lines: Array) -> Array:
    return samples[0] * lines["slope"] + lines["intercept"]
