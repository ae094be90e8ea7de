"""Writes states into copies of the members' files. Each file has one writer, to which the others send."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.errors import InputError, RunError
from pda.files.atomic import sync
from pda.files.netcdf import Encoding, listed_names, open_dataset
from pda.grids.space import Space
from pda.members.roster import MemberFile
from pda.members.survey import StoredField
from pda.parallel.comm import Comm

Prepare = Callable[[MemberFile, Path], None]


def run_of(space: Space, name: str) -> range:
    """The columns of a variable that this rank holds, which follow each other."""
    columns = space.block_of(name).columns
    return range(int(columns[0]), int(columns[-1]) + 1) if columns.size else range(0)


def copy_member(file: MemberFile, target: Path) -> None:
    shutil.copyfile(file.path, target)


def blank_member(file: MemberFile, target: Path) -> None:
    """A file with a member's coordinates, and its variables of the state as zeros that are not packed."""
    with open_dataset(file.path) as source, netCDF4.Dataset(target, "w") as blank:
        variables = [source.variables[name] for name in file.names]
        others = {name for each in variables for name in (*each.dimensions, *listed_names(each))}
        variables += [each for name, each in source.variables.items() if name in others - set(file.names)]
        for name in dict.fromkeys(dim for variable in variables for dim in variable.dimensions):
            blank.createDimension(name, len(source.dimensions[name]))
        for variable in variables:
            attributes = {key: variable.getncattr(key) for key in variable.ncattrs() if key != "bounds"}
            if variable.name in file.names:
                copy = blank.createVariable(
                    variable.name, Encoding.of(variable).value_type, variable.dimensions
                )
                copy.setncatts(
                    {key: attributes[key] for key in ("units", "coordinates") if key in attributes}
                )
                copy.long_name = f"analysis minus forecast of {variable.name}"
                for index in np.ndindex(variable.shape[:-2]):
                    copy[index or ...] = 0
            else:
                fill = attributes.pop("_FillValue", None)
                copy = blank.createVariable(
                    variable.name, variable.dtype, variable.dimensions, fill_value=fill
                )
                copy.set_auto_maskandscale(False)
                copy.setncatts(attributes)
                copy[...] = variable[...]


@contextmanager
def writing(
    comm: Comm,
    fields: Mapping[str, StoredField],
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    prepare: Prepare = copy_member,
) -> Iterator["MemberWriter"]:
    """Files that appear under their names only if the block ends well on every rank. Collective."""
    drafts = [target.with_name(f".{target.name}.partial") for target in targets]
    mine = range(comm.rank, len(files), comm.size)
    new_folders = {folder for item in mine for folder in drafts[item].parents if not folder.exists()}
    try:
        with comm.together():
            for item in mine:
                drafts[item].parent.mkdir(parents=True, exist_ok=True)
                prepare(files[item], drafts[item])
        yield MemberWriter(comm, fields, files, drafts, keeps_land=prepare is copy_member)
        with comm.together():
            for item in mine:
                sync(drafts[item])
        with comm.together():
            for item in mine:
                os.replace(drafts[item], targets[item])
    except BaseException:
        for item in mine:
            with suppress(OSError):
                drafts[item].unlink()
        for folder in sorted(new_folders, reverse=True):
            with suppress(OSError):
                folder.rmdir()
        raise


class MemberWriter:
    """Changes the wet values of the files `paths`, each of which has the form of its `MemberFile`."""

    def __init__(
        self,
        comm: Comm,
        fields: Mapping[str, StoredField],
        files: Sequence[MemberFile],
        paths: Sequence[Path],
        keeps_land: bool,
    ) -> None:
        self._comm, self._fields, self._files, self._paths = comm, fields, files, paths
        self._keeps_land = keeps_land

    def write(self, states: Array, slab: Space) -> None:
        """Write states (members, size) on the whole space or on a slab of it. Collective."""
        with self._comm.together():
            for member, state in enumerate(states):
                if not np.isfinite(state).all():
                    where = slab.describe(int(np.isfinite(state).argmin()))
                    raise RunError(f"member {member + 1} is not finite in {where}; no file was written")
        runs = self._comm.allgather({name: run_of(slab, name) for name in self._fields})
        for first in range(0, len(self._files), self._comm.size):
            mine, failure = first + self._comm.rank, None
            arrivals = self._arrivals(first, states, slab, runs)
            try:
                if mine < len(self._files):
                    self._store(mine, arrivals)
            except (InputError, RunError, OSError) as error:
                failure = error
            for _ in arrivals:  # a rank that has failed, or has no file, still owes the others its pieces
                pass
            with self._comm.together():
                if failure:
                    raise failure

    def _pieces(self, item: int, runs: Mapping[str, range]) -> list[tuple[str, int, range, slice]]:
        """What a rank with these runs has for a file: variable, member, columns and their place."""
        return [
            (name, member, *piece)
            for file in self._files[item : item + 1]
            for name in file.names
            for member in file.members
            for piece in self._fields[name].layout.frame.pieces(runs[name])
        ]

    def _arrivals(
        self, first: int, states: Array, slab: Space, runs: list[dict[str, range]]
    ) -> Iterator[tuple[str, int, range, Array]]:
        """Send this rank's pieces of the files from `first` on, and yield those of its own, NaN on land."""
        rank, size = self._comm.rank, self._comm.size
        for shift in range(size):
            to, origin = (rank + shift) % size, (rank - shift) % size
            leaving, arriving = self._pieces(first + to, runs[rank]), self._pieces(first + rank, runs[origin])
            for out, back in zip_longest(leaving, arriving):
                sends, receives = {}, {}
                if out:
                    sends[to] = _without_land(slab, out[0], states[out[1]], out[3])
                if back:
                    receives[origin] = np.empty((slab.variables[back[0]].levels, len(back[2])), states.dtype)
                if shift:
                    self._comm.exchange(sends, receives)
                if back:
                    yield back[0], back[1], back[2], receives[origin] if shift else sends[to]

    def _store(self, item: int, arrivals: Iterator[tuple[str, int, range, Array]]) -> None:
        file = self._files[item]
        try:
            with netCDF4.Dataset(self._paths[item].absolute(), "r+") as dataset:
                dataset.set_auto_maskandscale(False)
                for name, member, columns, values in arrivals:
                    self._put(dataset, file, self._fields[name], member, columns, values)
        except RunError:
            raise
        except RuntimeError as error:
            raise RunError(f"{self._paths[item]} could not be written: {error}") from None

    def _put(
        self, dataset: Any, file: MemberFile, field: StoredField, member: int, columns: range, values: Array
    ) -> None:
        variable, layout = field.variable_in(dataset, file.path)
        encoding = Encoding.of(variable, field.land if self._keeps_land else None)
        record, wet = member - file.members.start, ~np.isnan(values)
        raw, unfit = encoding.encode(values)
        if (unfit := unfit & wet).any():
            level, column = np.unravel_index(unfit.argmax(), unfit.shape)
            packing = f", scale_factor {encoding.scale:g}, add_offset {encoding.offset:g}" * encoding.packed
            raise InputError(
                f"{file.path}: the new {layout.describe(int(level), columns[column], record)} = "
                f"{values[level, column]:g} does not fit its packing ({encoding.dtype}{packing}); "
                "store the variable as float, or set [ensemble] bounds"
            )
        layout.update(variable, columns, record, raw, wet)


def _without_land(slab: Space, name: str, state: Array, place: slice) -> Array:
    values, block = slab.view(state, name)[:, place], slab.block_of(name)
    if block.wet is None:
        return np.ascontiguousarray(values)
    return np.ascontiguousarray(np.where(block.wet[block.rows_of(name), place], values, np.nan))
