"""Scratch files for variables that byte offsets do not serve, such as compressed ones.

A compressed chunk spans many slabs and many ranks' strips. So one rank inflates it once into a scratch file,
and one deflates it once from another; in between, all ranks read and write there at once.
"""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pda.files.extents import Box, blocks_of, box_within, common_box
from pda.files.handles import for_writing, kept_open, opened
from pda.members.formats.base import StoredFile
from pda.members.formats.joined import FileSet, JoinedVariable, Part
from pda.members.transfer.slots import Slot
from pda.parallel.comm import Comm
from pda.parallel.turns import my_share

_FEW = 4096
"""So few values may be written one by one."""


@dataclass(frozen=True)
class Footprint:
    """What the slots of one variable cover together, which is a box."""

    variable: JoinedVariable
    box: Box
    axes: tuple[int, ...]
    """The order of its dimensions in which a run of columns lies in the fewest runs of bytes."""
    fixed: int
    """How many of those, the first, are not the frame's."""

    @property
    def scattered(self) -> bool:
        """Whether one slot's values lie singly among others', as when the members' dimension is the last."""
        long = [axis for axis, size in enumerate(self.variable.shape) if size > 1]
        return self.variable.size > _FEW and long[-1] in self.axes[: self.fixed]

    def in_part(self, part: Part) -> Box | None:
        place = self.variable.place_of(part)
        return None if (shared := common_box(self.box, place)) is None else box_within(shared, place)


def footprints(slots: Iterable[Slot]) -> dict[FileSet, dict[str, Footprint]]:
    found: dict[FileSet, dict[str, Footprint]] = {}
    for slot in slots:
        known, box, roles = found.setdefault(slot.variable.group(), {}), slot.box, slot.layout.roles
        if earlier := known.get(slot.variable.name):
            pairs = zip(box, earlier.box, strict=True)
            box = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in pairs)
        fixed = [axis for axis, role in enumerate(roles) if not isinstance(role, str)]
        axes = (*fixed, *(roles.index(dim) for dim in slot.layout.frame.sizes))
        known[slot.variable.name] = Footprint(slot.variable, box, axes, len(fixed))
    return found


def with_excerpts(
    header: StoredFile, part: Part, prints: Mapping[str, Footprint], scratch: Path
) -> StoredFile:
    boxes = {name: (each.in_part(part), each.axes) for name, each in prints.items()}
    return header.with_excerpts(
        scratch, {name: (box, axes) for name, (box, axes) in boxes.items() if box is not None}
    )


@contextmanager
def unpacked(comm: Comm, slots: Iterable[Slot], folder: Path) -> Iterator[None]:
    """In this block, such variables are read from scratch files in a new folder. Collective."""
    awkward = {
        dataset: {name: each for name, each in prints.items() if each.variable.packed_away or each.scattered}
        for dataset, prints in footprints(slots).items()
    }
    parts = [(dataset, part) for dataset, prints in awkward.items() if prints for part in dataset.parts]
    scratches = {part: folder / f"{number}.bin" for number, (_, part) in enumerate(parts)}

    def header_of(dataset: FileSet, part: Part, header: StoredFile) -> StoredFile:
        return with_excerpts(header, part, awkward[dataset], scratches[part])

    try:
        with comm.together():
            for dataset, part in my_share(comm, parts):
                folder.mkdir(parents=True, exist_ok=True)
                scratches[part].write_bytes(b"")
                source = next(iter(awkward[dataset].values())).variable.header_of(part)
                _unpack(source, header_of(dataset, part, source))
        for dataset, _ in parts:
            dataset.unpacked = partial(header_of, dataset)
        yield
        comm.barrier()
    finally:
        for dataset, _ in parts:
            dataset.unpacked = None
        if parts:
            shutil.rmtree(folder, ignore_errors=True)


def _unpack(source: StoredFile, target: StoredFile) -> None:
    with kept_open():
        for name, excerpt in target.excerpts():
            for block in blocks_of(excerpt.box, source.pieces[name].chunk, excerpt.dtype.itemsize):
                values = source.read(name, block)
                with opened(for_writing, target.home_of(name)) as descriptor:
                    excerpt.write(descriptor, block, values)
