"""An ensemble in users' files: read and written in parallel, whole or slab by slab."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.paths import spare_inputs
from pda.grids.space import Block, Space
from pda.members.catalog import Catalog, Fit
from pda.members.drivers import Drivers
from pda.members.formats import with_partners
from pda.members.formats.joined import FileSet
from pda.members.formats.sets import open_sets
from pda.members.roster import MemberFile, files_of_state, find_grid_files, find_member_files
from pda.members.settings import MemberSettings
from pda.members.survey import Survey, catalog_of
from pda.members.transfer.increments import writing_increments
from pda.members.transfer.likeness import compare_members
from pda.members.transfer.reader import Demand, read_states
from pda.members.transfer.room import Room
from pda.members.transfer.scratch import unpacked
from pda.members.transfer.slots import Slot, followers, record_slot, slots_of
from pda.members.transfer.writer import MemberWriter, writing
from pda.parallel.comm import Comm
from pda.parallel.turns import each_in_turn

__all__ = ["MemberFiles", "MemberSettings", "OpenState"]


@dataclass(frozen=True)
class OpenState:
    """The files of one state with their headers. It serves only while they stay as they are."""

    paths: Sequence[Path]
    files: list[MemberFile]
    slots: dict[str, Slot]
    """They learn where the land is as they are read, which spares a writer from reading them again."""


Paths = Path | Sequence[Path] | OpenState
"""The files of one state. They may be tiled otherwise than the members, and some may hold none of it."""


class MemberFiles:
    """The members that the settings name. Making one is collective, as is every method that moves states.

    Each rank holds a patch of whole columns of every grid.
    """

    _strict = True
    """Whether these states must have the first member's land."""

    def __init__(self, settings: MemberSettings, comm: Comm) -> None:
        self.comm, (files, self.settings) = comm, find_member_files(settings, comm)
        self._grids = find_grid_files(self.settings, comm)
        self._adopt(files, Survey(self.settings, files, self._grids, comm))
        with comm.together():
            self._followers(files, self._slots[:1])
        self.carried = Drivers(self)

    def _adopt(self, files: list[MemberFile], survey: Survey) -> None:
        self._survey, self.space, self.fields = survey, survey.space, survey.fields
        self.date = next(iter(self.fields.values())).date
        self._hold(files, survey.slots)

    def _hold(self, files: list[MemberFile], slots: list[dict[str, Slot]]) -> None:
        self._files, self._slots, self.count = files, slots, len(slots)
        self._room: Room | None = None
        self.paths = [path for file in files for path in file.dataset.paths]
        """Every file in use, tiles and all."""

    def files_of(self, member: int) -> list[MemberFile]:
        return [file for file in self._files if member in file.members]

    def paths_of(self, member: int) -> list[Path]:
        return [path for file in self.files_of(member) for path in file.dataset.paths]

    def groups(self) -> list[tuple[list[Path], int]]:
        """The files that hold members together, with the number of those."""
        runs = sorted({file.members for file in self._files}, key=lambda run: (run.start, run.stop))
        starts = sorted({run.start for run in runs})
        return [(self.paths_of(a), b - a) for a, b in zip(starts, [*starts[1:], self.count], strict=True)]

    def catalog(self, member: int) -> Catalog:
        """A member's variables, and after them those of the grid files."""
        files = [replace(file, members=range(1)) for file in self.files_of(member)]
        return catalog_of(files[0], files, self._grids, self.settings)

    def catalog_of(self, paths: Paths) -> Catalog:
        files = paths.files if isinstance(paths, OpenState) else files_of_state(paths, self.settings)
        return catalog_of(files[0], files, self._grids, self.settings)

    def open_state(self, paths: Paths) -> OpenState:
        """Not collective. It can be sent to other ranks."""
        if isinstance(paths, OpenState):
            return paths
        files = files_of_state(paths, self.settings)
        return OpenState(_listed(paths), files, slots_of(files, self.fields, self.settings, land=False)[0])

    def _open_states(self, states: Sequence[Paths]) -> tuple[list[list[MemberFile]], list[dict[str, Slot]]]:
        """The files of each, as those of one member after another, and its slots."""
        closed = [paths for paths in states if not isinstance(paths, OpenState)]
        fresh = iter(each_in_turn(self.comm, closed, self.open_state))
        found = [paths if isinstance(paths, OpenState) else next(fresh) for paths in states]
        files = [
            [replace(file, members=range(k, k + 1)) for file in each.files] for k, each in enumerate(found)
        ]
        return files, [each.slots for each in found]

    @property
    def at_once(self) -> int:
        """The fewest states whose reading gives every rank something to read."""
        return -(-self.comm.size // min(field.patches.strips for field in self.fields.values()))

    def read(self, slab: Space | None = None, count: int | None = None) -> Array:
        """The first `count` members, by default all, as (members, size), on the whole space or a slab."""
        slab = slab or self.space
        states = (self._room.take if self._room else np.empty)((count or self.count, slab.size), slab.dtype)
        read_states(self._slots, self.fields, slab, states, self._demand("same land"))
        return states

    def read_member(self, member: int, slab: Space | None = None) -> Array:
        slab = slab or self.space
        state = np.empty(slab.size, slab.dtype)
        read_states([self._slots[member]], self.fields, slab, state[None], self._demand("same land"))
        return state

    def read_file(self, paths: Paths) -> Array:
        """The state (size,) in files of a member's form. It must have a value at every wet point."""
        return self.read_files([paths])[0]

    def read_files(self, states: Sequence[Paths]) -> Array:
        """Several such, (states, size)."""
        values = np.empty((len(states), self.space.size), self.space.dtype)
        read_states(self._open_states(states)[1], self.fields, self.space, values, self._demand("no holes"))
        return values

    def read_record(self, paths: Paths, names: Mapping[str, str], record: int, out: Array) -> None:
        """Read some variables into a state from one record of files that have them under other `names`.

        Their dimensions may have other names too, and they need no time levels.
        """
        datasets = open_sets(_listed(paths), self.comm)
        fields = {name: self.fields[name] for name in names}
        with self.comm.together():
            slots = {
                n: record_slot(datasets, names[n], field, self.settings, record)
                for n, field in fields.items()
            }
        read_states([slots], fields, self.space, out[None], self._demand("no holes"))

    def _demand(self, demand: Demand) -> Demand:
        return "nothing" if self._survey.bare else demand if self._strict else "no holes"

    def companion(self, names: Sequence[str], keys: Mapping[str, object] | None = None) -> Self:
        """Other variables of the same members, to be read only: no land, and 0 where they have no value."""
        other = copy(self)
        other.settings = self.settings.model_copy(
            update={"variables": list(names), "also": None, **(keys or {})}
        )
        files = [
            replace(
                file, names=tuple(name for name in names if self._home_of(name, file.members.start) is file)
            )
            for file in self._files
        ]
        other._adopt(files, Survey(other.settings, files, self._grids, self.comm, self._survey))
        return other

    def _home_of(self, name: str, member: int) -> MemberFile:
        files = self.files_of(member)
        if not (having := [file for file in files if name in file.dataset.variables]):
            raise InputError(f"{files[0].path} has no variable {name}")
        return having[0]

    def others(self, patterns: Sequence[Path], setting: str, member_dim: str | None = None) -> Self:
        """Other states on this space, laid out as the members are. `setting` starts any message."""
        update = {"files": list(patterns), "member_dim": member_dim, "members": None}
        other = copy(self)
        try:
            files, other.settings = find_member_files(
                self.settings.model_copy(update=update), self.comm, False
            )
            with self.comm.together():
                slots = slots_of(files, self.fields, other.settings)
            compare_members(self.comm, files, self.fields, slots)
        except InputError as error:
            raise InputError(f"{setting}: {str(error).removeprefix('[ensemble] files: ')}") from None
        other._hold(files, slots)
        return other

    def states_in(self, states: Sequence[Paths]) -> Self:
        """Other states on this space, each given by its files, and read as `read_file` reads one."""
        other, (files, slots) = copy(self), self._open_states(states)
        other._hold([file for each in files for file in each], slots)
        other._strict, first = False, next(iter(other._slots[0].values()))
        other.date = other.catalog(0).date(Fit(first.variable, first.layout.roles))
        return other

    @contextmanager
    def unpacked(self, folder: Path, passes: int) -> Iterator[None]:
        """A block in which to read so many slabs. Compressed files are inflated once, into a new folder."""
        slots: list[Slot] = []
        if passes * max(field.patches.strips for field in self.fields.values()) > 1:
            with self.comm.together():
                followed = self._followers(self._files, self._slots)
            slots = [slot for each in followed for some in each.values() for slot in some]
        self._room = Room() if passes > 1 else None
        try:
            with unpacked(self.comm, slots, folder):
                yield
        finally:
            self._room = None

    def write(self, states: Array, folder: Path) -> None:
        """Write a copy of each input into a folder, with the wet values of states (members, size)."""
        with self.writer(folder) as writer:
            writer.write(states, self.space)

    def write_files(self, states: Array, paths: Sequence[Paths], templates: Sequence[Paths]) -> None:
        """Write each of states (k, size) to its paths, as its templates with the wet values changed."""
        with self.files_writer(paths, templates) as writer:
            writer.write(states, self.space)

    def files_writer(
        self, paths: Sequence[Paths], templates: Sequence[Paths]
    ) -> AbstractContextManager[MemberWriter]:
        """As `write_files`, for one slab after another."""
        found, slots = self._open_states(templates)
        slots = [
            {n: replace(slot, land=self.fields[n].first.land) for n, slot in each.items()} for each in slots
        ]
        files, targets = [file for each in found for file in each], dict[FileSet, dict[Path, Path]]()
        for each, template, target in zip(found, templates, paths, strict=True):
            places = with_partners(dict(zip(_listed(template), _listed(target), strict=True)))
            targets |= {file.dataset: places for file in each}
        with self.comm.together():
            self.spare_inputs([targets[file.dataset][path] for file in files for path in file.dataset.paths])
            followed = self._followers(files, slots)
        return writing(self.comm, self.fields, followed, targets)

    def writer(self, folder: Path, increments: bool = False) -> AbstractContextManager[MemberWriter]:
        """As `write`, for one slab after another; the files appear when the block ends.

        With `increments`, the files hold only the state's variables, not packed, and zero on land.
        """
        places = dict(zip(self.paths, self.targets(folder), strict=True))
        if increments:
            return writing_increments(self.comm, self._files, self.fields, self.settings, places, folder)
        with self.comm.together():
            slots = self._followers(self._files, self._slots)
        return writing(self.comm, self.fields, slots, {file.dataset: places for file in self._files})

    def _followers(
        self, files: list[MemberFile], slots: list[dict[str, Slot]]
    ) -> list[dict[str, list[Slot]]]:
        """Each slot, and after it those that get its increment."""
        found = []
        for member, own in enumerate(slots):
            theirs = [file for file in files if member in file.members]
            found.append(
                {n: [slot, *followers(slot, theirs, member, self.settings)] for n, slot in own.items()}
            )
            taken = [(slot.variable, slot.layout) for each in found[-1].values() for slot in each]
            for variable, _ in (each for each in taken if taken.count(each) > 1):
                raise InputError(f"[ensemble] also gives {variable.name} more than one increment")
        return found

    def targets(self, folder: Path) -> list[Path]:
        """Where each of `paths` goes. Files that share a name keep the folders that tell them apart."""
        targets = [folder / path.name for path in self.paths]
        if len(set(targets)) < len(targets):
            paths = [os.path.abspath(path) for path in self.paths]
            root = os.path.commonpath(paths)
            targets = [folder / os.path.relpath(path, root) for path in paths]
        self.spare_inputs(targets)
        return targets

    def slabs(self, count: int) -> list[Space]:
        """The space cut into `count` parts of whole columns, for `read` and `writer`."""
        parts = []
        for block in self.space.blocks:
            runs = self.fields[block.variables[0].name].patches.slabs(count)
            parts.append(
                [_part(block, slice(*np.searchsorted(block.columns, [r.start, r.stop]))) for r in runs]
            )
        return [Space(self.comm, blocks, self.space.dtype) for blocks in zip(*parts, strict=True)]

    def spare_inputs(self, targets: Sequence[Path], others: Sequence[Path] = ()) -> None:
        """Refuse targets that are members, grid files or other inputs."""
        spare_inputs(targets, (*self.paths, *(path for each in self._grids for path in each.paths), *others))


def _listed(paths: Paths) -> Sequence[Path]:
    return [paths] if isinstance(paths, Path) else paths.paths if isinstance(paths, OpenState) else paths


def _part(block: Block, cut: slice) -> Block:
    varying = block.depths is not None and block.depths.shape[1] == block.columns.size
    return replace(
        block,
        columns=block.columns[cut],
        positions=None if block.positions is None else block.positions[cut],
        wet=None if block.wet is None else block.wet[:, cut],
        depths=block.depths[:, cut] if block.depths is not None and varying else block.depths,
    )
