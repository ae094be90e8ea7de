"""Units as ocean files spell them, converted by UDUNITS."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pda.arrays import Array

_SPELLINGS = {
    # UDUNITS reads C as coulomb and F as farad. A degree sign may have been through the wrong code page.
    "degC": r"(deg(rees?)?\.?|[^\x00-\x7f]{1,2}|o)?[ _]*(c|celsius|celcius|centigrade)( ?,? ?its-?90)?",
    "degF": r"(deg(rees?)?\.?|[^\x00-\x7f]{1,2})?[ _]*(f|fahrenheit)",
    "K": r"(deg(rees?)?\.?|°)?[ _]*(k|kelvins?)",
    "psu": r"p\.?s\.?u\.?|pss[-_ ]?(78)?|practical[ _]salinity([ _]units?)?",
    "1e-3": r"ppt|‰|per ?mille?|1\.?0*e-0*3|0?\.001|g/kg|g kg-1|grams?/kilogram",
    "dbar": r"db|dbars?|decibars?",
    "hPa": r"mb|mbars?|millibars?|hpa",
    "m": r"m|met(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "km": r"km",
    "m/s": r"m/s(ec)?",
    "cm/s": r"cm/s(ec)?",
    "1": r"1|dimensionless|unitless|nondimensional|fraction",
    "": r"|-+|none|n/?a|unknown|units?|\?",
}


@dataclass(frozen=True)
class Conversion:
    """New values are `factor` times the old plus `offset`. Errors and other differences take no offset."""

    factor: float = 1.0
    offset: float = 0.0


@lru_cache(maxsize=1024)
def spelled(units: str) -> str:
    """One spelling for all the usual ones; empty if the text states no units."""
    text = unicodedata.normalize("NFKC", units).strip(" \0[]()")
    return next((name for name, form in _SPELLINGS.items() if re.fullmatch(form, text, re.IGNORECASE)), text)


def _parsed(units: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            return cf_units.Unit("1e-3" if units == "psu" else units)
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def conversion(source: str, target: str) -> Conversion | None:
    """How to convert; None if the units do not match. Where either is unstated, values stay as they are."""
    source, target = spelled(source), spelled(target)
    # CF has given practical salinity the units 1e-3 and, later, 1, for the same numbers.
    if source == target or not source or not target or {source, target} <= {"psu", "1e-3", "1"}:
        return Conversion()
    old, new = _parsed(source), _parsed(target)
    if old is None or new is None or not old.is_convertible(new):
        return None
    zero, one, two = old.convert(np.array([0.0, 1.0, 2.0]), new)
    if not np.isclose(two - one, one - zero, atol=0):  # UDUNITS also converts reciprocals and logarithms
        return None
    return Conversion(float(f"{one - zero:.12g}" if zero else f"{one:.15g}"), float(f"{zero:.12g}"))


def scale(source: str, target: str) -> float | None:
    """The factor for a difference in stated units; None if they are unstated or do not match."""
    found = conversion(source, target) if spelled(source) else None
    return None if found is None else found.factor


def depth_from_pressure(pressure: Array, latitude: Array) -> Array:
    """Metres from sea pressure in dbar, in a standard ocean (Fofonoff and Millard 1983, UNESCO 44)."""
    x = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * pressure
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0.0], pressure) / gravity
