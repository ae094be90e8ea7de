"""Copies of files in the making. One rank begins and ends each; in between, any rank writes its own boxes."""

import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from pda.arrays import Array
from pda.files.atomic import sync_all
from pda.files.extents import Box, Chunks, Excerpt, Extent, box_within, copy_except
from pda.files.handles import for_reading, for_writing, kept_open, opened
from pda.files.write_behind import WriteBehind
from pda.members.formats.base import StoredFile
from pda.members.formats.joined import FileSet, JoinedVariable, Part
from pda.members.transfer.scratch import Footprint, footprints, with_excerpts
from pda.members.transfer.slots import Slot
from pda.parallel.comm import Comm
from pda.parallel.turns import my_share

_WORTH_SKIPPING = 1 << 12
"""A shorter run of bytes is copied, even if it is about to be written."""
_WORTH_FORGETTING = 1 << 15
"""A shorter one stays in the system's cache."""


def _hidden(target: Path, suffix: str = "partial") -> Path:
    return target.with_name(f".{target.name}.{suffix}")


@dataclass
class _Draft:
    dataset: FileSet
    part: Part
    prints: Mapping[str, Footprint]
    """What will be written."""
    targets: list[Path]
    """Of the file, and of those that go with it."""

    @cached_property
    def header(self) -> StoredFile:
        """Where the values go: into the copy, or all into a scratch file if any cannot."""
        source = self.dataset.header_of(self.part)
        header = replace(source, path=_hidden(self.targets[0]))
        for each in self.prints.values():
            if (
                each.scattered
                or each.variable.header_of(self.part).pieces[each.variable.name].storage is None
            ):
                return with_excerpts(header, self.part, self.prints, _hidden(self.targets[0], "scratch"))
        return header

    def begin(self) -> None:
        self.targets[0].parent.mkdir(parents=True, exist_ok=True)
        for source, target in list(zip(self.header.paths_at(self.part.path), self.targets, strict=True))[1:]:
            shutil.copyfile(source, _hidden(target))
        spans = []
        for name, each in self.prints.items():
            storage, box = self.header.pieces[name].storage, each.in_part(self.part)
            if box is not None and storage is not None and not isinstance(storage, Excerpt):
                spans += [span for span in storage.spans(box) if span[1] >= _WORTH_SKIPPING]
        with open(self.header.scratch or self.header.path, "wb", buffering=0) as copy:
            if not self.header.scratch:
                with for_reading(self.part.path) as original:
                    copy_except(original, copy.fileno(), spans)

    def end(self, changed: Collection[str]) -> None:
        if self.header.scratch:
            with kept_open():
                self.dataset.header_of(self.part).rebuild(self.header.path, self.header)
            self.header.scratch.unlink()
        if stale := [name for name in self.prints if name in changed and self.header.has_checksum(name)]:
            self.header.drop_checksums(self.header.path, stale)


class Drafts:
    """The copies of some sets of files, which `writing` makes."""

    def __init__(self, drafts: Sequence[_Draft]) -> None:
        self._drafts = {draft.part: draft for draft in drafts}
        self.behind, self._unsent = WriteBehind(), dict[Path, list[tuple[Extent | Chunks, Box]]]()
        self.touched: dict[Part, _Draft] = {}
        self.changed: set[tuple[Path, str]] = set()
        """The sets, by their first draft, and the variables whose checksums no longer hold."""

    def put(self, variable: JoinedVariable, part: Part, box: Box, values: Array) -> None:
        """Store a box of the whole grid that lies in one file."""
        draft = self.touched[part] = self._drafts[part]
        storage = draft.header.pieces[variable.name].storage
        assert storage is not None
        with opened(for_writing, draft.header.home_of(variable.name)) as descriptor:
            storage.write(descriptor, own := box_within(box, variable.place_of(part)), values)
        if not draft.header.scratch and not isinstance(storage, Excerpt):
            self._unsent.setdefault(draft.header.path, []).append((storage, own))

    def send_off(self) -> None:
        """Let what this rank has put so far go to the disk, while it does other work."""
        for path, boxes in self._unsent.items():
            spans = (span for storage, box in boxes for span in storage.spans(box))
            self.behind.start(path, [span for span in spans if span[1] >= _WORTH_FORGETTING])
        self._unsent.clear()

    def note_change(self, variable: JoinedVariable) -> None:
        self.changed.add((self._drafts[variable.group().parts[0]].targets[0], variable.name))

    def changed_in(self, dataset: FileSet, changed: Collection[tuple[Path, str]]) -> list[str]:
        first = self._drafts[dataset.parts[0]].targets[0]
        return [name for name in dataset.variables if (first, name) in changed]


@contextmanager
def drafting(
    comm: Comm, targets: Mapping[FileSet, Mapping[Path, Path]], slots: Iterable[Slot]
) -> Iterator[Drafts]:
    """Files that appear under their names only if the block ends well on every rank. Collective.

    The block must write all of those slots.
    """
    prints = footprints(slots)
    every = [
        _Draft(each, part, prints.get(each, {}), [places[path] for path in each.first.paths_at(part.path)])
        for each, places in targets.items()
        for part in each.parts
    ]
    drafts, mine = Drafts(every), my_share(comm, every)
    new_folders = {folder for each in mine for folder in each.targets[0].parents if not folder.exists()}
    try:
        with comm.together():
            for draft in mine:
                draft.begin()
        with closing(drafts.behind):
            yield drafts
            with comm.together():
                drafts.behind.finish()
        with comm.together():  # what a rank has written may be only in its own node's memory
            others = (drafts.touched[part] for part in drafts.touched.keys() - {each.part for each in mine})
            sync_all(draft.header.scratch or draft.header.path for draft in others)
        changed = set().union(*comm.allgather(drafts.changed))
        with comm.together():
            for draft in mine:
                draft.end(drafts.changed_in(draft.dataset, changed))
            sync_all(_hidden(target) for draft in mine for target in draft.targets)
        with comm.together():
            for target in (target for draft in mine for target in draft.targets):
                os.replace(_hidden(target), target)
    except BaseException:
        for target in (target for draft in mine for target in draft.targets):
            for path in (_hidden(target), _hidden(target, "scratch")):
                with suppress(OSError):
                    path.unlink()
        for folder in sorted(new_folders, reverse=True):
            with suppress(OSError):
                folder.rmdir()
        raise
