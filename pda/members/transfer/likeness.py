"""Requires every member to be like the first in its units and its coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.handles import kept_open
from pda.files.netcdf import attribute
from pda.grids.axis import round_off
from pda.members.catalog import Fit, sizes_of
from pda.members.layout import Frame
from pda.members.roster import MemberFile
from pda.members.transfer.slots import MemberField, Slot
from pda.parallel.comm import Comm
from pda.parallel.turns import each_in_turn

_KEPT = 1 << 20
"""A coordinate of no more values is read once for all members."""


def compare_members(
    comm: Comm,
    files: Sequence[MemberFile],
    fields: Mapping[str, MemberField],
    slots: Sequence[Mapping[str, Slot]],
) -> np.dtype[Any]:
    """Returns the type that the members' values need. Collective; each file is looked into by one rank."""
    kept: dict[Fit, Array] = {}

    def compare(file: MemberFile) -> None:
        coordinates: dict[str, Fit] = {}
        for name in file.names:
            field, units = fields[name], attribute(file.dataset.variables[name], "units")
            if units != (first_units := attribute(field.first.variable, "units")):
                raise InputError(
                    f"{file.path} has {name} in {units!r}, but {field.path} has it in {first_units!r}"
                )
            coordinates |= field.coordinates
        with kept_open():
            for name, fit in coordinates.items():
                other = file.dataset.variables.get(name)
                if other is not None and other is not fit.variable and not _agree(other, fit, kept):
                    first = fit.variable.group().path
                    raise InputError(f"{file.path} is on another grid: its {name} is not {first}'s")

    each_in_turn(comm, files, compare)
    return np.result_type(*{slot.encoding.value_type for each in slots for slot in each.values()})


def _agree(variable: Any, fit: Fit, kept: dict[Fit, Array]) -> bool:
    if variable.ndim != len(fit.roles):
        return False
    roles = zip(fit.roles, variable.shape, strict=True)
    other = Fit(
        variable, tuple(min(role, size - 1) if isinstance(role, int) else role for role, size in roles)
    )
    if sizes_of(other) != sizes_of(fit):
        return False
    frame = Frame({}, sizes_of(fit))
    for piece, _ in frame.pieces(frame.columns):
        ours, theirs = kept[fit] if fit in kept else fit.values(frame, piece), other.values(frame, piece)
        if len(piece) == len(frame.columns) <= _KEPT:
            kept[fit] = ours
        if variable.has_gaps or fit.variable.has_gaps:
            both = np.isfinite(ours + theirs)
            ours, theirs = ours[both], theirs[both]
        if not np.array_equal(ours, theirs, equal_nan=True):
            slack = 2 * round_off(ours.ravel(), False)[0]
            if not np.allclose(theirs, ours, rtol=0, atol=slack, equal_nan=True):
                return False
    return True
