"""Writes states into copies of the members' files, in which nothing but wet values changes."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, RunError
from pda.files.extents import part_of
from pda.grids.space import Space
from pda.kernels.finite import first_non_finite
from pda.members.formats.joined import FileSet
from pda.members.transfer import coasts
from pda.members.transfer.drafts import Drafts, drafting
from pda.members.transfer.rounds import Rounds
from pda.members.transfer.slots import MemberField, Slot
from pda.parallel.comm import Comm


@contextmanager
def writing(
    comm: Comm,
    fields: Mapping[str, MemberField],
    slots: Sequence[Mapping[str, Sequence[Slot]]],
    targets: Mapping[FileSet, Mapping[Path, Path]],
) -> Iterator["MemberWriter"]:
    """Files that appear under their names only if the block ends well on every rank. Collective.

    `slots` has, for each member and field, where its values go, and then what is to get their increment.
    """
    with drafting(
        comm, targets, (slot for each in slots for some in each.values() for slot in some)
    ) as drafts:
        writer = MemberWriter(fields, slots, drafts)
        yield writer
        written = comm.sum([writer.written[name] for name in fields])
        if written.tolist() != [field.variable.grid.size for field in fields.values()]:
            raise RunError("a part of the members was left out, or written twice; no file was kept")


class MemberWriter:
    def __init__(
        self, fields: Mapping[str, MemberField], slots: Sequence[Mapping[str, Sequence[Slot]]], drafts: Drafts
    ) -> None:
        self._fields, self._slots, self._drafts = fields, slots, drafts
        self.send_off = drafts.send_off
        self.written = Counter[str]()
        """This rank's columns of each field so far."""

    def write(self, states: Array, slab: Space) -> None:
        """Write states (members, size) on the whole space or on a slab of it. Collective."""
        if len(states) != len(self._slots):
            raise RunError(f"{len(states)} states do not fit files of {len(self._slots)}")
        with slab.comm.together():
            if bad := first_non_finite(states):
                raise RunError(
                    f"member {bad[0] + 1} is not finite in {slab.describe(bad[1])}; no file was written"
                )
        Rounds(self._fields, slab).drain(states, self._store)
        self.written.update({name: slab.block_of(name).columns.size for name in self._fields})

    def _store(self, member: int, field: MemberField, run: range, values: Array) -> None:
        (slot, *others), wet = self._slots[member][field.layout.name], field.water(run)
        if slot.variable.has_gaps:
            slot.require_tiles(run, wet)
        summed = slot.variable.group().first.has_checksum(slot.variable.name)
        unknown = field.wet is not None and run not in slot.dry
        old = slot.read(run) if others or summed or unknown else None
        land = slot.dry.get(run, 0) if old is None else old
        raw = None
        if old is None and coasts.serves(slot.encoding, values):
            raw = coasts.with_land(values, slot.encoding, field.wet, run.start - field.columns.start, land)
        if raw is None:
            raw = _stored(slot, run, values, wet, land)
        self._put(slot, run, raw, wet, old)
        if others and old is not None:
            new, before = slot.encoding.unpack(raw), slot.encoding.unpack(old)
            moved = wet & (raw != old) & ~slot.encoding.missing(old)
            for other in others:
                self._follow(other, run, new, before, moved)

    def _follow(self, slot: Slot, run: range, new: Array, before: Array, moved: Array) -> None:
        """Add an increment. Where the two were equal, they are so again, whatever the rounding."""
        old = slot.read(run)
        own, moved = slot.encoding.unpack(old), moved & ~slot.encoding.missing(old)
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.where(own == before, new, own + np.subtract(new, before, dtype=np.float64))
        self._put(slot, run, _stored(slot, run, values, moved, old), moved, old)

    def _put(self, slot: Slot, run: range, raw: Array, where: Array, old: Array | None) -> None:
        """Every tile that holds a point gets it. Where tiles overlap, each keeps its own land."""
        variable = slot.variable
        if old is not None and ((raw != old) & where).any():
            self._drafts.note_change(variable)
        masks = slot.layout.boxes(run, np.ascontiguousarray(where)) if variable.overlaps else None
        for box, values in slot.layout.boxes(run, raw):
            mask = next(masks)[1] if masks else None
            for part, shared in variable.parts_in(box):
                own = part_of(values, shared, box)
                if mask is not None:
                    own = np.where(part_of(mask, shared, box), own, variable.read_part(part, shared))
                self._drafts.put(variable, part, shared, own)


def _stored(slot: Slot, run: range, values: Array, where: Array, otherwise: Array) -> Array:
    """The numbers to store for values (levels, columns) at `where`, and elsewhere those given."""
    encoding = slot.encoding
    raw, unfit = encoding.encode(values)
    if (unfit := unfit & where).any():
        level, column = np.unravel_index(unfit.argmax(), unfit.shape)
        packing = f", scale_factor {encoding.scale:g}, add_offset {encoding.offset:g}" * encoding.packed
        raise InputError(
            f"{slot.home_of(run[column])}: the new {slot.layout.describe(int(level), run[column])} = "
            f"{values[level, column]:g} does not fit its packing ({encoding.dtype}{packing}); "
            "store the variable as float, or set [ensemble] bounds"
        )
    return np.where(where, raw.view(slot.variable.dtype), otherwise).astype(slot.variable.dtype, copy=False)
