"""Tiles that are absent. Models leave out those that are all land; any other must not pass for land."""

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.members.transfer.slots import MemberField, Slot


def require_dry_gaps(field: MemberField, first: Slot, wet: Array, masks: list[Slot]) -> None:
    """Refuse a gap in a member that is not known to be land. `wet` is where it has values."""
    run = field.columns
    if not (first.variable.has_gaps and run):
        return
    if field.declared is not None:
        first.require_tiles(run, field.declared)
    if masks or first.variable.group().is_vouched:
        return
    frame = first.layout.frame
    width = len(frame.columns) // next(iter(frame.horizontal.values()))
    wider = range(max(run.start - width, 0), min(run.stop + width, len(frame.columns)))
    absent, columns = first.absent(wider), np.flatnonzero(wet.any(axis=0)) + run.start
    for step in (-width, width, -1, 1):
        beside = columns + step
        beside = beside[
            (beside >= wider.start)
            & (beside < wider.stop)
            & ((abs(step) > 1) | (beside // width == columns // width))
        ]
        for column in beside[absent[beside - wider.start]][:1]:
            raise InputError(
                f"{first.absence(int(column))}, and water reaches up to it; if it is all land, name a mask "
                "that says so in [ensemble]"
            )


def require_whole_masks(field: MemberField, masks: list[Slot], run: range, raw: Array) -> None:
    """Refuse a gap in a mask where the first member, whose numbers these are, has anything but land."""
    for mask in masks:
        if mask.variable.has_gaps and not mask.variable.group().is_vouched:
            used = (~field.first.encoding.missing(raw) & (raw != 0)).any(axis=0)
            for column in np.flatnonzero(mask.absent(run) & used)[:1]:
                raise InputError(
                    f"{mask.absence(run[column])}, but {field.path} has {field.layout.name} there"
                )
