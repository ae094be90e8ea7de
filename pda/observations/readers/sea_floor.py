"""Tells a depth that is the sea floor's by the sample's own pressure or depth beside it."""

import re

import numpy as np

from pda.arrays import Array
from pda.observations.readers import names
from pda.observations.readers.base import Column
from pda.observations.units import scale, spelled

_PRESSURE = re.compile(r"(ctd|sea(water)?|water)?pre?s(s|sure)?(db|dbar)?")
_OWN_DEPTH = re.compile(r"z|(sample|sampling|sensor|instrument|bottle|ctd|obs|measurement)depth")


def is_witness(depth: Column, other: Column) -> bool:
    """Whether the other column tells how deep the sample is, if a depth that was found by name does not."""
    name, units = names.key(other.name), spelled(other.units)
    if names.vertical_by_name(depth.name) != "depth":
        return False
    return bool(
        (_PRESSURE.fullmatch(name) and units in ("", "dbar"))
        or (_OWN_DEPTH.fullmatch(name) and units in ("", "m"))
    )


def why_floor(depth: Column, witness: Column, depths: Array, witnessed: Array) -> str | None:
    """Words for it, if some rows show that the depth is not the sample's."""
    if object in (depths.dtype, witnessed.dtype) or not (known := (depths > -999) & (witnessed > -999)).any():
        return None
    depths, witnessed = np.abs(depths[known]) * (scale(depth.units, "m") or 1.0), np.abs(witnessed[known])
    if np.mean(depths > 1.1 * witnessed + 15) <= 0.5:
        return None
    return (
        f"{depth.name} is far below what {witness.name} gives, as if it were the sea floor; "
        f'say which is the sample\'s, as in names = {{ depth = "{witness.name}" }}'
    )
