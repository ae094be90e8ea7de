"""The variables of a member's file and of the grid files, and how they fit a state variable."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, suggest
from pda.files.netcdf import Encoding, attribute, listed_names, read_values
from pda.members.layout import Frame, Layout, Role
from pda.members.records import is_numeric, selected
from pda.members.settings import MemberSettings
from pda.observations.times import TimeAxis

_NOT_SPACE = re.compile(
    r"t|mt|.*time.*|rec(ord)?s?|date|day|month|year|step|init|lead|members?|ens(emble)?|realization|number",
    re.IGNORECASE,
)
_SPACE = re.compile(r"[xyz]|lon(gitude)?|lat(itude)?|depth", re.IGNORECASE)


@dataclass(frozen=True)
class Fit:
    """A variable of some open file, and the role of each of its dimensions."""

    variable: Any
    roles: tuple[Role, ...]

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(role for role in self.roles if isinstance(role, str))

    def whole(self) -> Array:
        """All values, along `dims`. An axis is continued over absent tiles."""
        index = tuple(slice(None) if isinstance(role, str) else role or 0 for role in self.roles)
        values = read_values(self.variable, index or ...)
        return across_gaps(values) if self.variable.has_gaps else values

    def values(self, frame: Frame, columns: range, member: int = 0) -> Array:
        """The values (levels, columns), with NaN where they are missing."""
        encoding, layout = Encoding.of(self.variable), Layout(self.name, self.roles, frame)
        values = np.empty((frame.levels, len(columns)), encoding.value_type)
        for piece, place in frame.pieces(columns):
            values[:, place] = encoding.decode(layout.read(self.variable, piece, member))
        return values

    def label(self, dims: tuple[str, ...]) -> str:
        """Its name in results. Only a coordinate with a single dimension may have that dimension's name."""
        return f"{self.name}_2d" if self.name in self.dims and len(dims) > 1 else self.name


class Catalog:
    """A member's file, and after it the grid files. The member's other files are looked into only by name."""

    def __init__(
        self, path: Path, member: Any, grids: list[Any], settings: MemberSettings, others: Sequence[Any] = ()
    ) -> None:
        self.path, self.member, self.settings = path, member, settings
        self._datasets, self._others = [member, *grids], others
        self.used: dict[str, Fit] = {}
        """The coordinates taken from the member's file, which the other members must share."""

    def variables(self) -> Iterator[Any]:
        for dataset in self._datasets:
            yield from filter(is_numeric, dataset.variables.values())

    def get(self, name: str) -> Any:
        return next(self._all_named(name), None)

    def _all_named(self, name: str) -> Iterator[Any]:
        found = (dataset.variables.get(name) for dataset in (*self._datasets, *self._others))
        return (variable for variable in found if variable is not None and is_numeric(variable))

    def number(self, name: str, record: int = 0) -> float | None:
        """A variable of one value at the selected record, or else the last number of a global attribute.

        `record` counts along the members' dimension.
        """
        if (variable := self.get(name)) is not None and variable.size:
            fit = self.fit(variable, {})
            return None if fit is None else float(fit.values(Frame({}, {}), range(1), record)[0, 0])
        for dataset in (self.member, *self._others):
            values = np.ravel(dataset.attributes.get(name, []))
            if values.size and values.dtype.kind in "fiu":
                return float(values[-1])
        return None

    def in_member(self, variable: Any) -> bool:
        return variable.group() is self.member or variable.group() in self._others

    def use(self, fit: Fit) -> None:
        """Note that a coordinate is used."""
        if fit.variable.group() is self.member:
            self.used[fit.name] = fit

    def is_record(self, dim: str, dataset: Any = None) -> bool:
        """Whether a dimension counts times or members rather than places."""
        dataset = dataset or self.member
        if dim in self.settings.time_levels:
            return True
        if (axis := dataset.variables.get(dim)) is not None:
            letter, units = attribute(axis, "axis").upper(), attribute(axis, "units")
            if letter == "T" or " since " in units:
                return True
            if letter in ("X", "Y", "Z") or units.startswith("degree") or attribute(axis, "positive"):
                return False
        if _SPACE.fullmatch(dim):
            return False
        return dataset.dimensions[dim].isunlimited() or bool(_NOT_SPACE.fullmatch(dim))

    def state(self, name: str) -> Fit:
        """A variable of the state, whose own dimensions are those of space."""
        variable = self.member.variables[name]
        if not is_numeric(variable):
            raise InputError(f"{self.path}: {name} does not hold numbers")
        if 0 in variable.shape:
            raise InputError(f"{self.path}: {name} is empty; its shape is {variable.shape}")
        if (members := self.settings.member_dim) and members not in variable.dimensions:
            advice = suggest(members, variable.dimensions)
            raise InputError(f"[ensemble] member_dim: {name} in {self.path} has no {members}; {advice}")
        sizes = zip(variable.dimensions, variable.shape, strict=True)
        return Fit(variable, tuple(self.role(variable, dim, size) for dim, size in sizes))

    def _is_fixed(self, dim: str) -> bool:
        return dim in self.settings.select or dim in self.settings.time_levels

    def role(self, variable: Any, dim: str, size: int) -> Role:
        """That of a dimension of a variable in the member's file."""
        if dim == self.settings.member_dim:
            return None
        if self._is_fixed(dim):
            return selected(self.member, dim, self.settings)
        if not self.is_record(dim):
            return dim
        if size > 1:
            other = (
                "" if self.settings.member_dim else f', or make them the members with member_dim = "{dim}"'
            )
            raise InputError(
                f"{self.path}: {variable.name} has {size} records along {dim}; "
                f"choose one in [ensemble] with select = {{ {dim} = -1 }}{other}"
            )
        return 0

    def date(self, state: Fit) -> Any:
        """The date of a variable's record; None if it has none that can be read, or one for each member."""
        for name in (*state.variable.dimensions, *listed_names(state.variable)):
            time = self.member.variables.get(name)
            if time is not None and is_numeric(time) and " since " in (units := attribute(time, "units")):
                fit = self.fit(time, {})
                if fit is None or None in fit.roles or not np.isfinite(value := fit.whole()):
                    return None
                with suppress(ValueError, OverflowError):
                    return TimeAxis.parse(units, attribute(time, "calendar") or None, self.path).date(
                        float(value)
                    )
        return None

    def fit(self, variable: Any, sizes: Mapping[str, int]) -> Fit | None:
        """A variable on some of the given dimensions, if it can be.

        Dimensions match by name. One that only a grid file has may match by length, the last ones first.
        """
        free = [dim for dim in sizes if dim not in variable.dimensions]
        roles: list[Role] = []
        for dim, size in zip(variable.dimensions[::-1], variable.shape[::-1], strict=True):
            alike = [other for other in free if sizes[other] == size and dim not in self.member.dimensions]
            if sizes.get(dim) == size:
                roles.append(dim)
            elif size == 1:
                roles.append(0)
            elif dim == self.settings.member_dim and self.in_member(variable):
                roles.append(None)
            elif self._is_fixed(dim) and self.in_member(variable):
                roles.append(selected(variable.group(), dim, self.settings))
            elif self._is_fixed(dim) and size == len(self.member.dimensions.get(dim, ())):
                roles.append(selected(self.member, dim, self.settings))
            elif alike and not self.is_record(dim, variable.group()):
                roles.append(alike[-1])
                free.remove(alike[-1])
            elif dim not in self.member.dimensions and (index := self._selected_level(size)) is not None:
                roles.append(index)
            else:
                return None
        return Fit(variable, tuple(roles[::-1]))

    def _selected_level(self, size: int) -> int | None:
        """The index that `select` gives to a dimension of that length which is not time."""
        for dim in self.settings.select:
            if len(self.member.dimensions.get(dim, ())) == size and not self.is_record(dim):
                return selected(self.member, dim, self.settings)
        return None

    def require(self, key: str, name: str) -> Any:
        """The variable that a setting names."""
        if (variable := self.get(name)) is None:
            where = "or the grid files" if self.settings.grid else "(name another file with grid)"
            advice = suggest(name, {variable.name for variable in self.variables()})
            raise InputError(f"[ensemble] {key}: there is no {name} in {self.path} {where}; {advice}")
        return variable

    def named(self, key: str, name: str, state: Fit, sizes: Mapping[str, int]) -> Fit:
        """The variable that a setting names, which must fit a variable of the state."""
        first = self.require(key, name)
        for variable in self._all_named(name):
            if fit := self.fit(variable, sizes):
                return fit
        raise InputError(
            f"[ensemble] {key}: {signature(first)} does not fit {signature(state.variable)}; "
            f'give a table by variable, as in {key} = {{ {state.name} = "..." }}'
        )


def sizes_of(state: Fit) -> dict[str, int]:
    return {
        role: n for role, n in zip(state.roles, state.variable.shape, strict=True) if isinstance(role, str)
    }


def signature(variable: Any) -> str:
    """As in `temp(y=22, x=32)`."""
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    return f"{variable.name}({', '.join(f'{dim}={size}' for dim, size in sizes)})"


def across_gaps(values: Array) -> Array:
    """An axis, continued over absent tiles. Anything else is left as it is."""
    known = np.isfinite(values)
    if values.ndim == 1 and 1 < known.sum() < values.size:
        at, index = np.flatnonzero(known), np.arange(values.size)
        slopes = np.diff(values[at])[[0, -1]] / np.diff(at)[[0, -1]]
        beyond = np.minimum(index - at[0], 0) * slopes[0] + np.maximum(index - at[-1], 0) * slopes[1]
        return (np.interp(index, at, values[at]) + beyond).astype(values.dtype)
    return values
