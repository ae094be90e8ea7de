"""Finds the variable of a netCDF file that plays each role, by the CF conventions or by common names."""

import re
from typing import Any

from pda.files.netcdf import attribute, listed_names
from pda.observations.readers import names
from pda.observations.readers.features import Features, is_text
from pda.observations.times import is_dated
from pda.observations.units import scale

_UNITS = {"lon": r"deg(rees?)?[_ ]?e(ast)?", "lat": r"deg(rees?)?[_ ]?n(orth)?"}
_STANDARD = {
    "lon": "longitude",
    "lat": "latitude",
    "x": "projection_x_coordinate",
    "y": "projection_y_coordinate",
    "time": "time",
    "depth": "depth|sea_water_pressure(_due_to_sea_water)?",
}
_AXES = {"x": "X", "y": "Y", "depth": "Z", "time": "T"}
_FLOOR = re.compile(
    r"(?i)(sea[ _]?)?(floor|bed|bottom)[ _]depth|bathymetry|depth (of|to) (the )?(sea ?)?(floor|bottom)"
)
COORDINATES = tuple(_STANDARD)


def evidence(role: str, variable: Any, attached: bool = False) -> tuple[bool, bool, bool]:
    """Whether a variable has the marks of a role, its standard name, and a common name for it."""
    standard_name, units = (attribute(variable, key).lower() for key in ("standard_name", "units"))
    standard = bool(re.fullmatch(_STANDARD[role], standard_name))
    common = names.key(variable.name) in names.COMMON[role]
    marked = attribute(variable, "axis").upper() == _AXES.get(role)
    if role == "time":
        return is_dated(units) or marked, standard, common and attribute(variable, "units") != "degrees"
    if is_text(variable):
        return False, False, False
    if role in _UNITS:
        return (
            bool(re.fullmatch(_UNITS[role], units)),
            standard,
            common and not standard_name.startswith("grid_"),
        )
    if role == "depth":
        of_air = names.vertical_by_name(variable.name) == "pressure" and scale(units, "dbar") != 1
        if is_floor(variable):
            return False, False, False
        elsewhere = bool(standard_name) or of_air or names.key(variable.name) == "altitude"
        return (
            marked or (attached and bool(attribute(variable, "positive"))),
            standard,
            common and (attached or not elsewhere),
        )
    return marked and not units.startswith("deg"), standard, common


def is_floor(variable: Any) -> bool:
    """Whether it is the depth of the sea, and not of anything in it."""
    standard_name = attribute(variable, "standard_name")
    if standard_name:
        return standard_name.startswith("sea_floor_depth")
    return bool(_FLOOR.match(attribute(variable, "long_name")))


def candidates(role: str, variables: dict[str, Any], features: Features, observed: Any) -> list[str]:
    """The variables most likely to play a role: usually one or none."""
    own = {name.rpartition("/")[2] for name in (*listed_names(observed), *observed.dimensions)}
    ranks = {}
    for name, variable in variables.items():
        attached = variable.name in own
        marked, standard, common = evidence(role, variable, attached)
        if variable is not observed and (marked or standard or common) and features.fits(variable):
            aside = attribute(variable, "standard_name") == "forecast_reference_time"
            sibling = variable.group() is observed.group()
            length = role == "depth" and bool(scale(attribute(variable, "units"), "m"))
            rank = not aside, attached, marked or standard, sibling, common, standard, variable.size, length
            ranks[name] = rank
    best = max(ranks.values(), default=None)
    return [name for name, rank in ranks.items() if rank == best]


def vertical_of(variable: Any) -> str | None:
    """What a vertical coordinate is. A depth that CF calls `positive = "up"` is a height."""
    standard_name = attribute(variable, "standard_name").lower()
    by_sign = {"up": "height", "down": "depth"}.get(attribute(variable, "positive").lower())
    by_name = names.vertical_by_name(standard_name.removeprefix("sea_water_") or variable.name)
    return by_name if by_name == "pressure" else by_sign or by_name
