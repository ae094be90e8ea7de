"""Units as ocean files spell them, and how to convert them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pda.arrays import Array
from pda.observations.unit_algebra import Unit, parse

_DEGREE = r"(deg(rees?|s)?\.?|[^\x00-\x7f]{1,2}|o)"
"""A degree sign may have been through the wrong code page."""
_SCALE = r"\(?(its|ipts)[-_ ]?(90|68)\)?"
_CELSIUS = "c|celsius|celcius|centigrade"


def _temperature(words: str) -> str:
    return rf"({_SCALE}[, ]*)?{_DEGREE}?[ _-]*({words})([ _]deg(rees?)?)?([, _]*{_SCALE})?"


_SPELLINGS = {
    # UDUNITS reads C as coulomb, F as farad and a degree as an angle.
    "degC": f"{_temperature(_CELSIUS)}|{_SCALE}",
    "degF": _temperature("f|fahrenheit"),
    "K": _temperature("k|kelvins?"),
    "psu": r"p\.?s\.?u\.?|pss[-_ ]?(19)?(78)?|practical[ _]salinity([ _](units?|scale))?",
    "1e-3": r"ppt|‰|/mille|per ?mille?|parts per thousand|1\.?0*e-0*3|10\^?-3|0?\.001"
    r"|g/kg|g[ .]kg\^?-1|grams?(/| per )kilogram",
    "kg/kg": r"(k?g|(?:kilo)?gram)(/\1|[ .]\1\^?-1)|msu",
    "dbar": r"db|dbars?|decibars?",
    "hPa": r"mb|mbars?|millibars?|hpa",
    "m": r"m|met(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "km": r"km",
    "m/s": r"m/s(ec)?",
    "cm/s": r"cm/s(ec)?",
    "%": r"percnt",
    "1": r"1|dimensionless|unitless|nondimensional|fraction",
    "": r"|-+|none|n/?a|unknown|(no )?units?|\?",
}
_IN_PRODUCT = re.compile(
    r"(?i)(?:\bdeg(?:rees?)?\.?|°) +(?:(c|f|k)\b|(celsius|fahrenheit|kelvin))"
    r"|\b(celsius|fahrenheit|kelvin)[ _]deg(?:rees?)?\b"
)
_SALINITIES = {"psu", "1e-3", "1", "kg/kg"}


@dataclass(frozen=True)
class Conversion:
    """New values are `factor` times the old plus `offset`. Errors and other differences take no offset."""

    factor: float = 1.0
    offset: float = 0.0


@lru_cache(maxsize=1024)
def spelled(units: str) -> str:
    """One spelling for all the usual ones; empty if the text states no units."""
    text = unicodedata.normalize("NFKC", units.replace("º", "°")).replace("\u2212", "-").strip(" \0")
    if enclosed := re.fullmatch(r"\(([^()]*)\)|\[(.*)\]", text):
        text = (enclosed[1] or enclosed[2] or "").strip()
    return next((name for name, form in _SPELLINGS.items() if re.fullmatch(form, text, re.IGNORECASE)), text)


def _parsed(units: str) -> Unit | None:
    """Exchange formats write all units in capitals, so those are also tried in lower case."""
    text = _IN_PRODUCT.sub(lambda found: f"deg{found[found.lastindex or 0][0].upper()}", units)
    text = "1e-3" if text == "psu" else re.sub(r"(?i)\bpsu\b", "(1e-3)", text)
    return parse(text) or (parse(text.lower()) if text.isupper() else None)


def understood(units: str) -> bool:
    return _parsed(spelled(units)) is not None


@lru_cache(maxsize=1024)
def conversion(source: str, target: str, salinity: bool = True) -> Conversion | None:
    """How to convert; None if the units do not match. Where either is unstated, values stay as they are.

    CF has given practical salinity the units 1e-3 and, later, 1, for the same numbers. Pass `salinity=False`
    for what is known to be something else.
    """
    source, target = spelled(source), spelled(target)
    if source == target or not source or not target:
        return Conversion()
    if {source, target} <= _SALINITIES and (salinity or "psu" in (source, target)):
        source, target = ("psu" if units == "1" else units for units in (source, target))
    old, new = _parsed(source), _parsed(target)
    if old is None or new is None:
        return None
    # A radian is a pure number, but a stray "degree" is more likely a temperature's than an angle.
    in_degrees = re.search("(?i)deg|°", source + target)
    if old.powers != new.powers and (in_degrees or old.without_angles != new.without_angles):
        return None
    offset = (old.zero - new.zero) / new.scale
    return Conversion(float(f"{old.scale / new.scale:.15g}"), float(f"{offset:.12g}"))


def scale(source: str, target: str) -> float | None:
    """The factor for a difference in stated units; None if they are unstated or do not match."""
    found = conversion(source, target) if spelled(source) else None
    return None if found is None else found.factor


def depth_from_pressure(pressure: Array, latitude: Array) -> Array:
    """Metres from sea pressure in dbar, in a standard ocean (Fofonoff and Millard 1983, UNESCO 44)."""
    x = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * pressure
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0.0], pressure) / gravity
