"""Where the state's variables lie: in the first member, on this rank, and in any member's files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, suggest
from pda.files.extents import Box
from pda.files.netcdf import Encoding
from pda.grids.space import Variable
from pda.members.catalog import Catalog, Fit, signature
from pda.members.formats.joined import FileSet, JoinedVariable
from pda.members.layout import Frame, Layout, Role
from pda.members.roster import MemberFile
from pda.members.settings import MemberSettings
from pda.members.transfer.patches import Patches
from pda.members.vertical import Depths


@dataclass(eq=False)
class Slot:
    """One state's values of a variable, in a file or its tiles."""

    variable: JoinedVariable
    layout: Layout
    """With an index for every dimension that is not the frame's."""
    land: float | None = None
    dry: dict[range, Any] = field(default_factory=dict)
    """For runs of columns that were read: the one number stored on all their land, if there is just one."""

    @property
    def path(self) -> Path:
        return self.variable.group().path

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding.of(self.variable, self.land)

    @property
    def box(self) -> Box:
        roles = zip(self.layout.roles, self.variable.shape, strict=True)
        return tuple(slice(role, role + 1) if isinstance(role, int) else slice(0, n) for role, n in roles)

    def read(self, columns: range, out: Array | None = None) -> Array:
        """The stored numbers (levels, columns); in `out`, if that is given, which must be of their type."""
        raw = np.empty((self.layout.frame.levels, len(columns)), self.variable.dtype) if out is None else out
        for box, part in self.layout.boxes(columns, raw):
            self.variable.read(box, part, halos=True)
        return raw

    def absent(self, columns: range) -> Array:
        """Which of a run of columns no tile holds."""
        sizes = self.layout.frame.horizontal
        if not (self.variable.has_gaps and sizes and columns and set(sizes) <= set(self.layout.roles)):
            return np.zeros(len(columns), bool)
        width = len(self.layout.frame.columns) // next(iter(sizes.values()))
        rows = slice(columns.start // width, -(-columns.stop // width))
        dims = [self.variable.dimensions[self.layout.roles.index(dim)] for dim in sizes]
        held = self.variable.held(dict(zip(dims, sizes.values(), strict=True)), rows)
        return ~held.ravel()[columns.start - rows.start * width :][: len(columns)]

    def home_of(self, column: int) -> Path:
        """The file that holds a column."""
        room = np.empty((self.layout.frame.levels, 1), bool)
        box, _ = next(self.layout.boxes(range(column, column + 1), room))
        return next((part.path for part, _ in self.variable.parts_in(box)), self.path)

    def absence(self, column: int) -> str:
        """Words for the tile that should hold a column."""
        sizes = self.layout.frame.horizontal
        place = np.unravel_index(column, tuple(sizes.values()))
        return self.variable.group().absentees(dict(zip(sizes, map(int, place), strict=True)))

    def require_tiles(self, columns: range, water: Array) -> None:
        """Refuse a gap in a run of columns where there is `water` (levels, columns)."""
        for column in np.flatnonzero(self.absent(columns) & water.any(axis=0))[:1]:
            where = self.layout.describe(int(water[:, column].argmax()), columns[column])
            raise InputError(f"{self.absence(columns[column])}, but there is water at {where}")


@dataclass
class MemberField:
    """A variable of the state as the first member has it, in this rank's strip of the grid."""

    variable: Variable
    layout: Layout
    first: Slot
    patches: Patches
    depths: Depths | None = None
    coordinates: dict[str, Fit] = field(default_factory=dict)
    """The coordinates that every member's file repeats."""
    common: bool = False
    """Whether a point that only some members have is left out, rather than an error."""
    declared: Array | None = None
    """(levels, columns): where masks allow water; None for everywhere."""
    wet: Array | None = None
    """(levels, columns); None for no land."""
    rules: list[str] = field(default_factory=list)
    """Words for what marks land, besides fill."""
    date: Any = None
    """The first member's, if the members do not differ by their time and the file has one."""
    wet_points: int = 0
    """On all ranks."""

    @property
    def path(self) -> Path:
        return self.first.path

    @property
    def columns(self) -> range:
        return self.patches.run

    def part(self, values: Array, columns: range) -> Array:
        """Some columns of an array (levels, columns of the strip)."""
        return values[:, columns.start - self.columns.start :][:, : len(columns)]

    def water(self, columns: range) -> Array:
        if self.wet is None:
            return np.broadcast_to(True, (self.variable.levels, len(columns)))
        return self.part(self.wet, columns)


def _roles(catalog: Catalog, variable: Any, frame: Frame, record: int) -> tuple[Role, ...] | None:
    """None for a variable that is not on the frame."""
    sizes, roles = frame.sizes, list[Role]()
    for dim, size in zip(variable.dimensions, variable.shape, strict=True):
        role = dim if dim in sizes else catalog.role(variable, dim, size)
        if isinstance(role, str) and sizes.get(dim) != size:
            return None
        roles.append(record if role is None else role)
    return tuple(roles) if set(sizes) <= set(roles) and 0 not in variable.shape else None


def slot_in(
    file: MemberFile, name: str, frame: Frame, settings: MemberSettings, record: int, like: Path
) -> Slot:
    """A variable in any member's file, which must have it on the frame, as the file `like` does."""
    catalog = Catalog(file.path, file.dataset, [], settings)
    if (variable := catalog.get(name)) is None:
        raise InputError(f"{file.path} has no variable {name}; {suggest(name, file.dataset.variables)}")
    if (roles := _roles(catalog, variable, frame, record)) is None:
        expected = ", ".join(f"{dim}={size}" for dim, size in frame.sizes.items())
        raise InputError(f"{file.path} is on another grid: {signature(variable)}, but {like} has {expected}")
    return Slot(variable, Layout(name, roles, frame))


def record_slot(
    datasets: Sequence[FileSet], name: str, like: MemberField, settings: MemberSettings, record: int
) -> Slot:
    """One record of a variable whose dimensions match a field's by name, or else by length."""
    if (dataset := next((each for each in datasets if name in each.variables), None)) is None:
        raise InputError(f"{datasets[0].path} has no variable {name}; {suggest(name, datasets[0].variables)}")
    variable, frame, roles = dataset.variables[name], like.layout.frame, list[Role]()
    catalog = Catalog(dataset.path, dataset, [], settings)
    free = [role for role in like.layout.roles if isinstance(role, str) and role not in variable.dimensions]
    for dim, size in zip(variable.dimensions[::-1], variable.shape[::-1], strict=True):
        if frame.sizes.get(dim) == size:
            roles.append(dim)
        elif dim not in settings.time_levels and catalog.is_record(dim):
            roles.append(record % size if -size <= record < size else dim)
        elif free and frame.sizes[free[-1]] == size:
            roles.append(free.pop())
        else:
            roles.append(0 if size == 1 else catalog.role(variable, dim, size))
    if sorted(role for role in roles if isinstance(role, str)) != sorted(frame.sizes):
        raise InputError(
            f"{dataset.path}: {signature(variable)} has no record {record} like "
            f"{signature(like.first.variable)}"
        )
    return Slot(variable, Layout(name, tuple(roles[::-1]), frame))


def slots_of(
    files: Sequence[MemberFile],
    fields: Mapping[str, MemberField],
    settings: MemberSettings,
    land: bool = True,
) -> list[dict[str, Slot]]:
    """For each member of some files, its variables. Without `land`, only fill and NaN stand for no value."""
    slots: list[dict[str, Slot]] = [{} for _ in range(max(file.members.stop for file in files))]
    for file in files:
        for name in file.names:
            stored = fields[name]
            for record, member in enumerate(file.members):
                slot = slot_in(file, name, stored.layout.frame, settings, record, stored.path)
                if len(file.members) > 1 and settings.member_dim not in slot.variable.dimensions:
                    raise InputError(
                        f"[ensemble] member_dim: {name} in {file.path} has no {settings.member_dim}"
                    )
                slots[member][name] = replace(slot, land=stored.first.land) if land else slot
    return slots


def followers(slot: Slot, files: Sequence[MemberFile], member: int, settings: MemberSettings) -> list[Slot]:
    """What gets the same increment as a slot: its other time levels, and all those of `also`.

    `files` are the member's.
    """
    name, frame, found = slot.layout.name, slot.layout.frame, [slot]
    for other in settings.of("also", name) or []:
        having = sorted(
            (file for file in files if other in file.dataset.variables),
            key=lambda file: name not in file.names,
        )
        if settings.is_offered("also", name) and (not having or other in (settings.variables or [])):
            continue
        if not having:
            held = {each for file in files for each in file.dataset.variables}
            raise InputError(f"[ensemble] also: there is no {other} in {slot.path}; {suggest(other, held)}")
        file = having[0]
        if (
            _roles(Catalog(file.path, file.dataset, [], settings), file.dataset.variables[other], frame, 0)
            is None
        ):
            raise InputError(
                f"[ensemble] also: {signature(file.dataset.variables[other])} in {file.path} cannot take the "
                f"increment of {signature(slot.variable)}; to analyze it too, list it in variables"
            )
        found.append(slot_in(file, other, frame, settings, member - file.members.start, slot.path))
    every = [Slot(each.variable, layout) for each in found for layout in _levels(each, settings)]
    return [each for each in every if (each.variable, each.layout) != (slot.variable, slot.layout)]


def _levels(slot: Slot, settings: MemberSettings) -> list[Layout]:
    choices = [slot.layout.roles]
    for axis, (dim, size) in enumerate(zip(slot.variable.dimensions, slot.variable.shape, strict=True)):
        if dim in settings.time_levels:
            choices = [(*roles[:axis], k, *roles[axis + 1 :]) for roles in choices for k in range(size)]
    return [replace(slot.layout, roles=roles) for roles in choices]
