"""An ensemble in users' netCDF files: read and written in parallel, whole or slab by slab."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import Encoding, open_dataset
from pda.files.paths import spare_inputs
from pda.grids.space import Block, Space
from pda.members.layout import Layout
from pda.members.roster import MemberFile, find_member_files, narrowed_to_files
from pda.members.settings import MemberSettings
from pda.members.survey import StoredField, Survey
from pda.members.writer import MemberWriter, blank_member, copy_member, run_of, writing
from pda.parallel.comm import Comm
from pda.parallel.routing import shares

__all__ = ["MemberFiles", "MemberSettings"]

_HOLE = "NaN, fill or the land value at a wet point"
_ADVICE = 'if the members differ in their land, set mask = "common" in [ensemble]'


class MemberFiles:
    """The members that the settings name. Making one, and every method, is collective.

    Each rank holds a run of whole columns of every grid, and reads just that from each file.
    """

    def __init__(self, settings: MemberSettings, comm: Comm) -> None:
        settings = comm.on_first(narrowed_to_files, settings)
        self.settings, self.comm = settings, comm
        self._files = find_member_files(settings, comm)
        survey = Survey(settings, self._files, comm)
        self.space, self.fields = survey.space, survey.fields
        self.count = self._files[-1].members.stop
        self.date = next(iter(self.fields.values())).date
        self.paths = [file.path for file in self._files]
        """The files in use; one for each member, unless they share files or have several."""

    def read(self, slab: Space | None = None, count: int | None = None) -> Array:
        """The first `count` members, by default all, as (members, size), on the whole space or a slab."""
        slab = slab or self.space
        states = np.empty((count or self.count, slab.size), slab.dtype)
        with self.comm.together():
            for file in self._files:
                if file.members.start < len(states):
                    self._read(file, slab, states[file.members.start : file.members.stop], strict=True)
        return states

    def read_file(self, path: Path, out: Array | None = None) -> Array:
        """The state (size,) in a file of a member's form. It must have a value at every wet point."""
        state = np.empty(self.space.size, self.space.dtype) if out is None else out
        with self.comm.together():
            self._read(MemberFile(path, tuple(self.fields), range(1)), self.space, state[None], strict=False)
        return state

    def write(self, states: Array, folder: Path) -> None:
        """Write a copy of each input into a folder, with the wet values of states (members, size)."""
        with self.writer(folder) as writer:
            writer.write(states, self.space)

    def write_files(self, states: Array, paths: Sequence[Path], templates: Sequence[Path]) -> None:
        """Write each of states (k, size) to its path, as its template with the wet values changed."""
        files = [MemberFile(path, tuple(self.fields), range(k, k + 1)) for k, path in enumerate(templates)]
        self.spare_inputs(paths)
        with writing(self.comm, self.fields, files, paths) as writer:
            writer.write(states, self.space)

    def writer(self, folder: Path, increments: bool = False) -> AbstractContextManager[MemberWriter]:
        """As `write`, for one slab after another; the files appear when the block ends.

        With `increments`, the files hold only the state's variables, not packed, and zero on land.
        """
        targets = self.targets(folder)
        return writing(
            self.comm, self.fields, self._files, targets, blank_member if increments else copy_member
        )

    def targets(self, folder: Path) -> list[Path]:
        """Where each file goes. Files that share a name keep the folders that tell them apart."""
        targets = [folder / path.name for path in self.paths]
        if len(set(targets)) < len(targets):
            paths = [os.path.abspath(path) for path in self.paths]
            root = os.path.commonpath(paths)
            targets = [folder / os.path.relpath(path, root) for path in paths]
        self.spare_inputs(targets)
        return targets

    def slabs(self, count: int) -> list[Space]:
        """The space cut into `count` parts of whole columns, for `read` and `writer`. Not collective."""
        cuts = [(block, shares(block.columns.size, count)) for block in self.space.blocks]
        return [
            Space(
                self.comm, [_part(block, slice(*edges[k : k + 2])) for block, edges in cuts], self.space.dtype
            )
            for k in range(count)
        ]

    def spare_inputs(self, targets: Sequence[Path], others: Sequence[Path] = ()) -> None:
        """Refuse targets that are members, grid files or other inputs. Not collective."""
        spare_inputs(targets, (*self.paths, *self.settings.grid, *others))

    def _read(self, file: MemberFile, slab: Space, states: Array, strict: bool) -> None:
        """Fill states from a file's first records. If `strict`, its land must be the first member's."""
        with open_dataset(file.path) as dataset:
            for name in file.names:
                field, block, run = self.fields[name], slab.block_of(name), run_of(slab, name)
                variable, layout = field.variable_in(dataset, file.path, single=not strict)
                encoding = Encoding.of(variable, field.land if strict else None)
                for (record, state), (columns, place) in product(enumerate(states), layout.frame.pieces(run)):
                    raw, values = layout.read(variable, columns, record), slab.view(state, name)[:, place]
                    dry = np.array(False) if block.wet is None else ~block.wet[block.rows_of(name), place]
                    missing = encoding.missing(raw)
                    if (missing != dry).any():
                        if where := _first(missing & ~dry, layout, columns, record):
                            fault = f"{_HOLE}; {_ADVICE}" if strict else "NaN or fill at a wet point"
                            raise InputError(f"{file.path}: {where} is {fault}")
                        if strict and not field.common:
                            _require_same_land(file.path, field, columns, ~missing & dry)
                    values[...] = encoding.unpack(raw)
                    if block.wet is not None:
                        np.copyto(values, 0, where=dry)


def _first(flags: Array, layout: Layout, columns: range, record: int) -> str | None:
    """Words for the first value flagged, if any is."""
    level, column = divmod(int(flags.argmax()), flags.shape[1])
    return layout.describe(level, columns[column], record) if flags[level, column] else None


def _require_same_land(path: Path, field: StoredField, columns: range, extra: Array) -> None:
    """A value where the first member has none, and no mask says land, shows a hole in the first member."""
    if field.declared is not None:
        extra = extra & field.declared[:, columns.start - field.columns.start :][:, : len(columns)]
    if where := _first(extra, field.layout, columns, 0):
        other = "a later record" if path == field.path else path
        raise InputError(f"{field.path}: {where} is {_HOLE} of {other}; {_ADVICE}")


def _part(block: Block, cut: slice) -> Block:
    varying = block.depths is not None and block.depths.shape[1] == block.columns.size
    return replace(
        block,
        columns=block.columns[cut],
        positions=None if block.positions is None else block.positions[cut],
        wet=None if block.wet is None else block.wet[:, cut],
        depths=block.depths[:, cut] if block.depths is not None and varying else block.depths,
    )
