"""Reads states, and requires each to have a value wherever there is water."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space
from pda.members.transfer import coasts
from pda.members.transfer.rounds import Rounds
from pda.members.transfer.slots import MemberField, Slot

Demand = Literal["same land", "no holes", "nothing"]
"""What is required of a state: the first member's land, or only values in the water, or not even those."""

_HOLE = "NaN, fill or the land value at a wet point"
_ADVICE = 'if the members differ in their land, set mask = "common" in [ensemble]'


def read_states(
    slots: Sequence[Mapping[str, Slot]],
    fields: Mapping[str, MemberField],
    slab: Space,
    states: Array,
    demand: Demand,
) -> None:
    """Fill some fields of states (members, size) from each member's slots. Collective."""
    Rounds(fields, slab).fill(states, partial(_read, slots, demand))


def _read(
    slots: Sequence[Mapping[str, Slot]],
    demand: Demand,
    member: int,
    field: MemberField,
    run: range,
    values: Array,
) -> None:
    slot, wet = slots[member][field.layout.name], field.water(run)
    encoding = slot.encoding
    first = np.unravel_index(wet.argmin(), wet.shape) if field.wet is not None else (0, 0)
    if demand != "nothing" and coasts.serves(encoding, values):
        land = slot.read(run, values)[first]
        filled = field.declared if demand == "same land" and not field.common else field.wet
        sound, alike = coasts.clear_land(
            values, encoding, field.wet, filled, run.start - field.columns.start, land
        )
        if sound:
            slot.dry |= {run: land} if alike else {}
            return
    raw = slot.read(run)
    missing = encoding.missing(raw)
    if demand != "nothing" and (missing == wet).any():
        _require_water(slot, field, run, missing & wet, demand)
        if demand == "same land" and not field.common:
            _require_same_land(slot, field, run, ~missing & ~wet)
    bits = raw.view(f"u{raw.itemsize}")
    if ((bits == bits[first]) | wet).all():
        slot.dry[run] = raw[first]
    values[...] = encoding.unpack(raw)
    np.copyto(values, 0, where=missing if demand == "nothing" else ~wet)


def _first(flags: Array, slot: Slot, columns: range) -> str | None:
    """Words for the first value flagged, if any is."""
    level, column = divmod(int(flags.argmax()), flags.shape[1])
    return slot.layout.describe(level, columns[column]) if flags[level, column] else None


def _require_water(slot: Slot, field: MemberField, columns: range, holes: Array, demand: Demand) -> None:
    if where := _first(holes, slot, columns):
        slot.require_tiles(columns, holes)
        fault = f"{_HOLE}; {_ADVICE}" if demand == "same land" else "NaN or fill at a wet point"
        column = columns[int(holes.argmax()) % len(columns)]
        raise InputError(f"{slot.home_of(column)}: {where} is {fault}")


def _require_same_land(slot: Slot, field: MemberField, columns: range, extra: Array) -> None:
    """A value where the first member has none, and no mask says land, shows a hole in the first member."""
    if field.declared is not None:
        extra = extra & field.part(field.declared, columns)
    if where := _first(extra, field.first, columns):
        field.first.require_tiles(columns, extra)
        other = "a later record" if slot.path == field.path else slot.path
        column = columns[int(extra.argmax()) % len(columns)]
        raise InputError(f"{field.first.home_of(column)}: {where} is {_HOLE} of {other}; {_ADVICE}")
