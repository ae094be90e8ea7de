"""Tells a column called depth that is the sea floor's, by the pressure beside it."""

import re

import numpy as np

from pda.arrays import Array
from pda.observations.readers import names
from pda.observations.readers.text.header import Header
from pda.observations.units import scale, spelled

_PRESSURE = re.compile(r"(ctd|sea(water)?|water)?pre?s(s|sure)?(db|dbar)?")


def spare_pressure(header: Header) -> int | None:
    """A column of sea pressure, if the depth was only found by its name."""
    if "depth" in header.settled or "depth" not in header.roles:
        return None
    if names.vertical_by_name(header.columns[header.roles["depth"]].name) == "pressure":
        return None
    for index in header.spare():
        column = header.columns[index]
        if _PRESSURE.fullmatch(names.key(column.name)) and spelled(column.units) in ("", "dbar"):
            return index
    return None


def require_not_floor(header: Header, index: int, depths: Array, pressures: Array) -> None:
    """Given some rows of the depth and of the pressure in column `index`."""
    depth, pressure = header.columns[header.roles["depth"]], header.columns[index]
    if object in (depths.dtype, pressures.dtype) or not (known := (depths > -999) & (pressures >= 0)).any():
        return
    depths, pressures = np.abs(depths[known]) * (scale(depth.units, "m") or 1.0), pressures[known]
    if np.mean(depths > 1.1 * pressures + 15) > 0.5:
        raise header.fault(
            f"{depth.name} is far below what {pressure.name} gives, as if it were the sea floor; "
            f'say which is the sample\'s, as in names = {{ depth = "{pressure.name}" }}'
        )
