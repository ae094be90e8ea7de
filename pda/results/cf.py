"""The attributes by which the CF conventions describe pda's fields and their coordinates."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.grids.grid import Coordinate
from pda.grids.space import Variable
from pda.observations.units import scale, spelled

DEPTH = {"standard_name": "depth", "long_name": "depth", "units": "m", "positive": "down"}
UNDATED = "The run has no dates. These numbers count from its start, in the model's own unit of time."

_SOUND_SPELLINGS = {
    "degC": {"degC", "Celsius", "celsius", "degree_C", "degrees_C", "degree_Celsius", "degrees_Celsius"},
    "degF": {"degF"},
    "K": {"K", "kelvin", "Kelvin", "degK"},
    "1e-3": {"1e-3", "0.001", "g/kg", "g kg-1"},
    "1": {"1"},
    "psu": set(),
    "": {""},
}
"""For units that model files often spell in ways that UDUNITS misreads or refuses, those that it knows."""


def stated(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Without the empty ones, which CF forbids."""
    return {key: value for key, value in attributes.items() if not isinstance(value, str) or value}


def described(variable: Variable, long_name: str = "{}") -> dict[str, str]:
    """A long name, in which `{}` stands for the variable, and units as CF spells them."""
    attributes = {"long_name": long_name.format(variable.long_name or variable.name), "units": variable.units}
    usual = spelled(variable.units)
    if variable.units not in _SOUND_SPELLINGS.get(usual, {variable.units}):
        if usual == "psu":
            usual = "1" if "practical" in variable.standard_name else "1e-3"
        attributes |= {"units": usual, "model_units": variable.units}
    return attributes


def standard_name(variable: Variable) -> str:
    """As the model gives it, unless it cannot be one of CF's. Some add where on the grid a variable lies."""
    name = re.sub(r"_at_[a-z]{1,3}_location$", "", variable.standard_name)
    return name if variable.units and re.fullmatch(r"[a-z]\w*_\w+", name) else ""


def horizontal(coordinate: Coordinate) -> Coordinate:
    """A coordinate of a grid. Without a standard name, one on a plane would be taken for a longitude."""
    known, axis = stated(coordinate.attributes), str(coordinate.attributes.get("axis", "")).lower()
    implied = {"long_name": known.get("standard_name", coordinate.name), "units": "1"}
    if axis in ("x", "y") and scale(known.get("units", ""), "m"):
        implied["standard_name"] = f"projection_{axis}_coordinate"
    return replace(coordinate, attributes=implied | known)


def vertical(dim: str, depths: Array) -> Coordinate:
    """Depths that all columns share. Only those in order may bear the name of their dimension."""
    steps = np.diff(depths)
    if (steps > 0).all() or (steps < 0).all():
        return Coordinate(dim, (dim,), depths.astype(np.float64), DEPTH | {"axis": "Z"})
    return Coordinate(f"{dim}_depth", (dim,), depths.astype(np.float64), DEPTH)


def time(units: str | None, calendar: str) -> dict[str, str]:
    """CF knows no time without a date, so a run that has none starts in year 1, as idealized runs do."""
    attributes = {"standard_name": "time", "long_name": "time", "axis": "T"}
    if units is None:
        return attributes | {"units": "seconds since 0001-01-01", "calendar": "noleap", "comment": UNDATED}
    return attributes | {"units": units, "calendar": calendar}
