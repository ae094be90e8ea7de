"""Requires every member to be like the first in its units and its coordinates."""

import math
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
from pda.parallel.turns import my_share

_KEPT = 1 << 20
"""No more values of a coordinate than these are read once for all members."""


def compare_members(
    comm: Comm,
    files: Sequence[MemberFile],
    fields: Mapping[str, MemberField],
    slots: Sequence[Mapping[str, Slot]],
) -> np.dtype[Any]:
    """Returns the type that the members' values need. Collective.

    One rank compares a file's axes. Larger coordinates go by strips, to the ranks that will read those.
    """
    kept: dict[tuple[Fit, range], Array] = {}

    def compare(file: MemberFile, by_strips: bool) -> None:
        coordinates = {
            name: (fit, fields[n]) for n in file.names for name, fit in fields[n].coordinates.items()
        }
        for name, (fit, field) in coordinates.items():
            other, run = file.dataset.variables.get(name), _run_of(fit, field, file, by_strips)
            if run and other is not None and other is not fit.variable and not _agree(other, fit, run, kept):
                first = fit.variable.group().path
                raise InputError(f"{file.path} is on another grid: its {name} is not {first}'s")

    with comm.together():
        for file in my_share(comm, files):
            for name in file.names:
                field, units = fields[name], attribute(file.dataset.variables[name], "units")
                if units != (first_units := attribute(field.first.variable, "units")):
                    raise InputError(
                        f"{file.path} has {name} in {units!r}, but {field.path} has it in {first_units!r}"
                    )
            with kept_open():
                compare(file, by_strips=False)
        for file in files:
            with kept_open():
                compare(file, by_strips=True)
    return np.result_type(*{slot.encoding.value_type for each in slots for slot in each.values()})


def _run_of(fit: Fit, field: MemberField, file: MemberFile, by_strips: bool) -> range:
    """The values of a coordinate that this rank compares."""
    shape, patches = tuple(sizes_of(fit).values()), field.patches
    size, columns = math.prod(shape), field.variable.grid.size
    if not shape or 2 * size < columns:
        return range(0 if by_strips else size)
    if not by_strips or patches.group[file.members.start % len(patches.group)] != patches.rank:
        return range(0)
    first, last = (
        end * shape[0] // columns * (size // shape[0]) for end in (patches.run.start, patches.run.stop)
    )
    return range(first, last)


def _agree(variable: Any, fit: Fit, run: range, kept: dict[tuple[Fit, range], Array]) -> bool:
    if variable.ndim != len(fit.roles):
        return False
    roles = zip(fit.roles, variable.shape, strict=True)
    other = Fit(
        variable, tuple(min(role, size - 1) if isinstance(role, int) else role for role, size in roles)
    )
    if sizes_of(other) != sizes_of(fit):
        return False
    frame = Frame({}, sizes_of(fit))
    for piece, _ in frame.pieces(run):
        ours = kept[fit, piece] if (fit, piece) in kept else fit.values(frame, piece)
        theirs = other.values(frame, piece)
        if len(run) <= _KEPT:
            kept[fit, piece] = ours
        if variable.has_gaps or fit.variable.has_gaps:
            both = np.isfinite(ours + theirs)
            ours, theirs = ours[both], theirs[both]
        if not np.array_equal(ours, theirs, equal_nan=True):
            slack = 2 * round_off(ours.ravel(), False)[0]
            if not np.allclose(theirs, ours, rtol=0, atol=slack, equal_nan=True):
                return False
    return True
