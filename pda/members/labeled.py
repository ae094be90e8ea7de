"""An ensemble in an xarray Dataset, which is surveyed, read and written by the code that serves files."""

import re
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, suggest, warn
from pda.files.extents import Box
from pda.files.netcdf import Encoding, read_values
from pda.members.catalog import Fit
from pda.members.drivers import Drivers
from pda.members.files import MemberFiles
from pda.members.formats.base import Piece, StoredFile
from pda.members.formats.joined import FileSet, JoinedVariable, Part
from pda.members.formats.labeled import LabeledArrays, LabeledFile, places_among
from pda.members.records import is_numeric
from pda.members.roster import MemberFile, find_grid_files
from pda.members.settings import MemberSettings
from pda.members.survey import Survey
from pda.members.transfer.drafts import Drafts
from pda.members.transfer.likeness import compare_members
from pda.members.transfer.slots import slots_of
from pda.members.transfer.writer import MemberWriter
from pda.parallel.comm import Comm

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_CLOCKS = re.compile(r"(.*_)?(time|date)(_counter|_centered|_instant|_?step)?", re.IGNORECASE)


class LabeledMembers(MemberFiles):
    """Each member is a file to the rest of pda, so the settings have no `member_dim`.

    Every rank has the whole Dataset, as it would have all files, and analyzes its own patch. `grids` are
    searched before any grid files. Where the settings name no variables, the state is those that are `wanted`
    and every floating one in which the members differ.
    """

    def __init__(
        self,
        arrays: LabeledArrays,
        grids: Sequence[LabeledArrays],
        settings: MemberSettings,
        comm: Comm,
        wanted: Collection[str] = (),
    ) -> None:
        self.comm, self.arrays = comm, arrays
        with comm.together():
            self.settings = _with_decoded_land(_settled(settings, arrays, wanted), arrays)
        if comm.size > 1:
            require_alike(comm, arrays.title, arrays.digest(self.settings.variables or ()))
        self._grids = [each.file_sets()[0] for each in grids] + find_grid_files(self.settings, comm)
        with comm.together():
            for each in self._grids:
                _require_same_order(arrays, each)
        files = self._files_in(arrays)
        self._adopt(files, Survey(self.settings, files, self._grids, comm, whole=True))
        self.carried = Drivers(self)

    def _files_in(self, arrays: LabeledArrays) -> list[MemberFile]:
        names = tuple(self.settings.variables or ())
        return [MemberFile(each, names, range(k, k + 1)) for k, each in enumerate(arrays.file_sets())]

    def states_of(self, arrays: LabeledArrays) -> Self:
        """Other states on this space, which need a value at every wet point."""
        other, files = copy(self), self._files_in(arrays)
        with self.comm.together():
            slots = slots_of(files, self.fields, self.settings, land=False)
        if self.comm.size > 1:
            require_alike(self.comm, arrays.title, arrays.digest(self.fields))
        compare_members(self.comm, files, self.fields, slots)
        other._hold(files, slots)
        first = next(iter(slots[0].values()))
        other._strict, other.arrays = False, arrays
        other.date = other.catalog(0).date(Fit(first.variable, first.layout.roles))
        return other

    def copier(self) -> MemberWriter:
        """A writer into copies of the variables, which `changed` then gives. Reading goes on from those."""
        slots = self._followers(self._files, self._slots)
        for name in {slot.variable.name for some in slots[0].values() for slot in some}:
            _require_members(self.arrays, name, "also")
            self.arrays.detach(name)
        self._copies = _Copies()
        return MemberWriter(self.fields, slots, self._copies)

    def changed(self) -> Any:
        """The Dataset with what any rank has written. Its other variables are shared with the original."""
        stale = self._copies.share(self.arrays, self.comm)
        result = self.arrays.dataset.copy()
        for name, values in self.arrays.copies.items():
            variable = result.variables[name]
            variable.data = values
            if name in stale:
                del variable.attrs["checksum"]
            if not _fits_packing(variable):
                warn(f"the analysis of {name} does not fit the packing in its encoding, which was dropped", 4)
                variable.encoding = {
                    k: v for k, v in variable.encoding.items() if k not in (*PACKING, "dtype")
                }
        return result


class _Copies(Drafts):
    def __init__(self) -> None:
        self._stale: set[str] = set()
        self._written: list[tuple[str, int, Box]] = []

    def put(self, variable: JoinedVariable, part: Part, box: Box, values: Array) -> None:
        header = variable.header_of(part)
        assert isinstance(header, LabeledFile)
        header.arrays.part(variable.name, header.member, box)[...] = values
        self._written.append((variable.name, header.member, box))

    def note_change(self, variable: JoinedVariable) -> None:
        if variable.group().first.has_checksum(variable.name):
            self._stale.add(variable.name)

    def share(self, arrays: LabeledArrays, comm: Comm) -> set[str]:
        """Give every rank what the others wrote. Returns the variables whose checksums no longer hold."""
        for root, written in enumerate(comm.allgather(self._written) if comm.size > 1 else ()):
            for name, member, box in written:
                place = arrays.part(name, member, box)
                place[...] = comm.broadcast(place if root == comm.rank else None, root)
        return set().union(*comm.allgather(self._stale))


def require_alike(comm: Comm, title: str, facts: Mapping[str, Any]) -> None:
    """Refuse ranks that each pass a part of their own, as they would with plain arrays. Collective."""
    first, *others = comm.allgather(facts)
    for rank, other in enumerate(others, 1):
        for key in (key for key in {**first, **other} if first.get(key) != other.get(key)):
            raise InputError(
                f"ranks 0 and {rank} differ in their {title} ({key}); with xarray, every rank passes the "
                "whole of the same members and observations"
            )


def _fits_packing(variable: Any) -> bool:
    """When xarray saves decoded values as integers again, those out of range wrap round without a word."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind not in "iu" or variable.dtype.kind != "f":
        return True
    told = {key: variable.encoding[key] for key in PACKING if variable.encoding.get(key) is not None}
    header = StoredFile(Path(), pieces={"": Piece((), (), stored, told, None)})
    ends = np.array([each.reduce(variable.data, axis=None) for each in (np.fmin, np.fmax)])
    return not Encoding.of(FileSet(header).variables[""]).encode(ends)[1].any()


def _settled(settings: MemberSettings, arrays: LabeledArrays, wanted: Collection[str]) -> MemberSettings:
    """The settings as they apply to this Dataset."""
    dims = [dim for dim in arrays.dataset.sizes if dim != arrays.member_dim]
    if settings.variables is None:
        given = {
            key: getattr(settings, key) for key in settings.model_fields_set if not settings.is_default(key)
        }
        settings = type(settings)(**given | {"variables": _varying(arrays, settings, wanted)})
    settings = settings.narrowed(arrays.pieces, dims)
    for name in settings.variables or ():
        if name not in arrays.pieces:
            raise InputError(f"{arrays.title} has no variable {name}; {suggest(name, arrays.pieces)}")
        if arrays.dataset.variables[name].dtype.kind not in "fiu":
            raise InputError(f"{name} holds {arrays.dataset.variables[name].dtype}, which cannot be analyzed")
        _require_members(arrays, name, "variables")
    for key in ("select", "time_levels"):
        for dim in getattr(settings, key):
            if dim not in dims:
                raise InputError(f"{key}: a member has no dimension {dim}; {suggest(dim, dims)}")
    return settings


def _with_decoded_land(settings: MemberSettings, arrays: LabeledArrays) -> MemberSettings:
    """Packing has rounded the land value, and xarray's unpacking does not give it back exactly."""
    land = settings.by_variable("land", settings.variables or ())
    packed = {name: arrays.dataset.variables[name].encoding for name in land if name in arrays.pieces}
    packed = {name: each for name, each in packed.items() if np.dtype(each.get("dtype", float)).kind in "iu"}
    for name, encoding in packed.items():
        values = arrays.of_member(name, 0)
        near = values[np.abs(values - land[name]) <= abs(encoding.get("scale_factor", 1)) / 2]
        land[name] = float(near[0]) if near.size and not np.ptp(near) else land[name]
    return settings.model_copy(update={"land": land}) if packed else settings


def _require_same_order(arrays: LabeledArrays, grid: FileSet) -> None:
    """A grid file is matched by position, and knows nothing of a script's sorting."""
    for dim, labels in arrays.axes.items():
        axis = grid.variables.get(dim)
        if axis is not None and is_numeric(axis) and tuple(axis.shape) == labels.shape:
            places = places_among(labels, read_values(axis))
            if places is not None and (np.diff(places) < 0).any() and dim != arrays.member_dim:
                raise InputError(
                    f"{grid.path} has {dim} in another order than the {arrays.title}; open it with xarray, "
                    "and pass that as grid"
                )


def _require_members(arrays: LabeledArrays, name: str, key: str) -> None:
    if arrays.member_dim and arrays.member_dim not in arrays.dataset.variables[name].dims:
        raise InputError(
            f"{key}: {name} has no dimension {arrays.member_dim}, so it cannot hold each member's analysis"
        )


def _varying(arrays: LabeledArrays, settings: MemberSettings, wanted: Collection[str]) -> list[str]:
    """`xarray.concat` gives the members' dimension to masks and depths too, so that alone tells nothing."""
    followers = {name for each in (settings.also or {}).values() for name in each}

    def varies(name: str) -> bool:
        variable = arrays.dataset.variables[name]
        real = variable.dtype.kind == "f" or "scale_factor" in variable.attrs
        clock = name in (settings.clock or ()) or " since " in str(variable.attrs.get("units"))
        clock |= bool(_CLOCKS.fullmatch(name)) and len(arrays.pieces[name].dims) < 2
        if clock or not real or arrays.member_dim not in variable.dims:
            return False
        first, others = arrays.of_member(name, 0), (arrays.of_member(name, k) for k in range(1, arrays.count))
        if alike := all(np.array_equal(first, other, equal_nan=True) for other in others):
            arrays.release(name)
        return not alike

    names = [name for name in arrays.dataset.data_vars if name in arrays.pieces]
    found = [name for name in names if name in wanted or (name not in followers and varies(name))]
    if not (found := found + [name for name in wanted if name not in found]):
        raise InputError(
            f"no floating variable of {arrays.title} differs between members; name the state with variables"
        )
    return found
