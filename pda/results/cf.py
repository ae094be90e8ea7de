"""The attributes by which the CF conventions describe pda's fields and their coordinates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.grids.grid import Coordinate
from pda.grids.space import Variable
from pda.observations.units import spelled

DEPTH = {"standard_name": "depth", "long_name": "depth", "units": "m", "positive": "down"}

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


def horizontal(coordinate: Coordinate) -> Coordinate:
    """A coordinate of a grid, with a name if it had none."""
    known = coordinate.attributes
    return replace(coordinate, attributes={"long_name": known.get("standard_name", coordinate.name)} | known)


def vertical(dim: str, depths: Array) -> Coordinate:
    """Depths that all columns share. Only those in order may bear the name of their dimension."""
    steps = np.diff(depths)
    if (steps > 0).all() or (steps < 0).all():
        return Coordinate(dim, (dim,), depths.astype(np.float64), DEPTH | {"axis": "Z"})
    return Coordinate(f"{dim}_depth", (dim,), depths.astype(np.float64), DEPTH)


def time(units: str | None, calendar: str) -> dict[str, str]:
    """Of dates, or else of times that are bare numbers."""
    if units is None:
        return {"long_name": "time since the start of the run, in the model's unit"}
    return {"standard_name": "time", "long_name": "time", "units": units, "calendar": calendar, "axis": "T"}
