"""The settings that say where the members are and how their files are to be read."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ByteSize, Field, PrivateAttr, model_validator

from pda.errors import InputError, suggest, warn
from pda.files.paths import matching_files
from pda.limits import Members
from pda.members.conventions import load_convention
from pda.settings import Location, Names, NonNegative, Number, Settings, Whole, as_list, current_folder

Locations = Annotated[list[Location], BeforeValidator(as_list)]
Named = str | dict[str, str]

COMMON, LATEST = "common", "latest"

_POINTING = ("lon", "lat", "x", "y", "depth", "thickness", "sea_level", "floor", "mask", "wet_levels")
"""The keys by variable whose values name other variables of the files."""
_BY_VARIABLE = (*_POINTING, "land", "standard_names", "units", "also")
_RIVALS = (("lon", "lat", "x", "y"), ("depth", "thickness"), ("mask", "wet_levels"))
"""Keys that answer one question. A convention yields all of them to a user who gives one."""


def _with_unit(size: Any) -> Any:
    if not isinstance(size, ByteSize) and not str(size).strip()[-1:].isalpha():
        raise ValueError(f'needs a unit, as in "500 MB" or "2 GB", not {size!r}')
    return size


def _is_pattern(name: str) -> bool:
    return any(sign in name for sign in "*?[")


def _entries(value: Any, variable: str) -> Iterator[Any]:
    """What a key says of a variable: under its own name first, then under the patterns that it matches."""
    if isinstance(value, dict):
        yield from [value[variable]] if variable in value else []
        yield from (each for name, each in value.items() if name != variable and fnmatchcase(variable, name))
    elif value is not None:
        yield value


def names_in(rules: str | list[str]) -> list[str]:
    """The variables in rules such as `"tmask"`, `"not land"` and `"nlevels - 1"`."""
    return [re.sub(r"^not |\s*[+-]\s*\d+\s*$", "", rule).strip() for rule in as_list(rules) if rule != COMMON]


class MemberSettings(Settings):
    """Members in a model's files. A key that describes variables takes one value, or a table by variable.

    The names in such a table may be patterns, as in `{ "u*" = "umask" }`.
    """

    _defaults: dict[str, Any] = PrivateAttr(default_factory=dict)
    """The convention's values. Those by variable are only here; the others are in the fields too."""
    _own: frozenset[str] = PrivateAttr(default=frozenset())
    """The keys that the user gave beside a convention."""
    _held: frozenset[str] | None = PrivateAttr(default=None)
    """The variables of the files, once they are known."""

    convention: str | None = None
    """`nemo`, `roms`, `mom6`, `mitgcm`, or a TOML file of your own, with defaults for this section and
    others. Keys given here win."""
    files: Locations | None = None
    """A pattern or a list of them; one member a file, or a set of tiles, in natural order. Where a
    member has several files, list the patterns of all."""
    member_dim: str | None = None
    """The dimension along which a file holds several members."""
    members: Members | None = None
    """How many members to use; of those in files, the first."""
    variables: Names | None = None
    """The variables that make up the state. One without coordinates, such as a scalar, is a parameter."""
    select: dict[str, Annotated[Whole | str, Field(union_mode="left_to_right")]] = Field(default_factory=dict)
    """The index to take along other dimensions, in each file: a number, as in `{ time = -1 }` for the last
    record; `"latest"`, by the time coordinate; or a variable that holds the index, counted from 1."""
    time_levels: Names = Field(default_factory=list)
    """Dimensions along which one level is analyzed (the first, or that of `select`), and all get its
    increment."""
    also: dict[str, Names] | None = None
    """Variables that get the same increment as one of the state, as in `{ tn = "tb" }`: a name or a list."""
    grid: Locations = Field(default_factory=list)
    """Further files or patterns, whole or tiled, in which to look for coordinates, depths and masks."""
    lon: Named | None = None
    """The variable with the longitudes, where they are not found by themselves."""
    lat: Named | None = None
    """The variable with the latitudes."""
    x: Named | None = None
    """The variable with the first coordinate on a plane or a line."""
    y: Named | None = None
    """The variable with the second coordinate on a plane."""
    periods: Annotated[list[NonNegative], BeforeValidator(as_list)] = Field(default_factory=list)
    """The lengths after which x and y repeat; 0 for one that does not. Longitude needs none."""
    triangles: str | None = None
    """The variable with the three nodes of each cell of an unstructured mesh."""
    depth: Named | None = None
    """The variable with the depths of the levels, which may vary by column."""
    thickness: Named | None = None
    """The variable with the thicknesses of the layers, top first, from which depths are summed."""
    sea_level: Named | None = None
    """The variable with the sea level, with which the levels stretch, as in z*. Sigma and s coordinates name
    their own."""
    floor: Named | None = None
    """The variable with the depth of the sea floor at rest, for `sea_level`."""
    mask: Names | dict[str, Names] | None = None
    """A variable that is zero on land (or, written `"not NAME"`, zero in the water); or `"common"`, to
    analyze only the points that every member has; or a list of these."""
    wet_levels: Named | None = None
    """The variable with the number of wet levels in each column, as in `"mbathy"` or `"nlevels - 1"`."""
    land: Number | dict[str, Number] | None = None
    """A value that marks land, besides fill and NaN."""
    standard_names: dict[str, str] | None = None
    """The CF standard name of variables, as in `{ tn = "sea_water_conservative_temperature" }`, where the
    files give none or a wrong one."""
    units: dict[str, str] | None = None
    """The units of variables, as in `{ tn = "degC" }`, where the files give none or wrong ones. Observations
    are converted to them, and results carry them."""
    vectors: list[tuple[str, str]] = Field(default_factory=list)
    """Pairs of components along the grid's x and y axes, as in `[["un", "vn"]]`, where standard names do not
    say so."""
    clock: dict[str, str] | Literal[False] | None = None
    """The variables that tell the time of a member, where no CF time does, each with how it counts, as in
    `{ ndastp = "%Y%m%d", adatrj = "days" }`; or `false`, to hold no dates against each other."""
    memory: Annotated[ByteSize, Field(ge=1000), BeforeValidator(_with_unit)] = ByteSize(500_000_000)
    """How much of the ensemble a rank may hold at once in `pda analyze`, as in `"2 GB"`. A larger one
    is analyzed slab by slab."""

    def __init__(self, /, **values: Any) -> None:
        name = values.get("convention")
        defaults = self._convention(name) if isinstance(name, str) else {}
        general = {key: value for key, value in defaults.items() if not self._is_by_variable(key)}
        offered = {d: at for d, at in general.pop("select", {}).items() if d != values.get("member_dim")}
        if offered and isinstance(own := values.get("select", offered), Mapping) and own:
            values["select"] = offered | dict(own)
        super().__init__(**general | values)
        self._defaults, self._own = defaults, frozenset(values)

    @staticmethod
    def _is_by_variable(key: str) -> bool:
        return key in (*_BY_VARIABLE, "bounds")

    @classmethod
    def _convention(cls, name: str) -> dict[str, Any]:
        """A convention's `[ensemble]`, validated. It may offer both lon and lat, and x and y."""
        table, found = load_convention(name, current_folder()).get("ensemble", {}), dict[str, Any]()
        if "convention" in table:
            raise InputError(f"convention {name} names another convention; copy that one's keys into it")
        rest = {key: value for key, value in table.items() if key in cls.model_fields or key != "bounds"}
        groups = [["x", "y"], ["variables"]]
        apart = [{key: rest.pop(key) for key in keys if key in rest} for keys in groups]
        for given in (*apart, rest):
            parsed = cls.parse(given, f"convention {name}:")
            found |= {key: getattr(parsed, key) if cls._is_by_variable(key) else given[key] for key in given}
        return found

    @model_validator(mode="after")
    def _agree(self) -> Self:
        names = self.variables or []
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"variables names {repeated[0]} twice")
        if (self.lon is None) != (self.lat is None):
            raise ValueError("lon and lat go together; give both")
        if self.y is not None and self.x is None:
            raise ValueError("y needs x")
        if self.lon is not None and self.x is not None:
            raise ValueError("give lon and lat, or x and y, not both")
        if self.member_dim in self.select:
            raise ValueError(f"select cannot fix {self.member_dim}, which is the member_dim")
        if self.member_dim in self.time_levels:
            raise ValueError(f"time_levels cannot have {self.member_dim}, which is the member_dim")
        for other in (other for each in (self.also or {}).values() for other in each if other in names):
            raise ValueError(f"also names {other}, which is in variables and so gets an increment of its own")
        for key in _BY_VARIABLE:
            for name in table if isinstance(table := getattr(self, key), dict) and names else ():
                if name in names:
                    continue
                if not _is_pattern(name):
                    raise ValueError(f"{key} names {name}, which is not in variables; {suggest(name, names)}")
                if not any(fnmatchcase(each, name) for each in names):
                    warn(f"[ensemble] {key}: the pattern {name} matches none of {', '.join(names)}")
        components = [name for pair in self.vectors for name in pair]
        if repeated := [name for name in components if components.count(name) > 1]:
            raise ValueError(f"vectors names {repeated[0]} twice")
        return self

    def is_default(self, key: str) -> bool:
        """Whether a key's value is the convention's, and so may name what the files lack."""
        return key in self._defaults and key not in self._own

    def is_offered(self, key: str, variable: str) -> bool:
        """Whether what a key says about one variable is the convention's word."""
        return next(_entries(getattr(self, key), variable), None) is None

    def of(self, key: str, variable: str) -> Any:
        """What a key says about one variable, or None. The user's word comes before the convention's."""
        for value in _entries(getattr(self, key), variable):
            return value
        for value in self._offers(key, variable):
            if self._held is None or key not in _POINTING or self._held.issuperset(names_in(value)):
                return value
        return None

    def _offers(self, key: str, variable: str) -> list[Any]:
        """What the convention says of a variable, unless the user has answered that, or given `{}`."""
        for rival in next((keys for keys in _RIVALS if key in keys), (key,)):
            said = next(_entries(getattr(self, rival, None), variable), None)
            if said is not None and said != [COMMON]:
                return []
        silenced = key in self._own and getattr(self, key) == {}
        return [] if silenced else list(_entries(self._defaults.get(key), variable))

    def rules_of(self, variable: str) -> list[str]:
        """The masks of a variable. `"common"` alone adds to the convention's, rather than replaces them."""
        rules = self.of("mask", variable) or []
        if rules == [COMMON]:
            return [*(self.model_copy(update={"mask": None}).of("mask", variable) or []), COMMON]
        return list(rules)

    def by_variable(self, key: str, variables: Iterable[str]) -> dict[str, Any]:
        """A table with its patterns and the convention resolved. The user's entries that match none stay."""
        variables = list(variables)
        found = {name: value for name in variables if (value := self.of(key, name)) is not None}
        own = (getattr(self, key) or {}).items()
        return found | {k: v for k, v in own if not any(fnmatchcase(name, k) for name in variables)}

    def unmet(self, variable: str) -> list[str]:
        """What the convention would take a variable's positions, depths or land from, but the files lack."""
        lacking = []
        for keys in _RIVALS:
            answers = (self.rules_of(variable) if key == "mask" else self.of(key, variable) for key in keys)
            if all(answer in (None, [], [COMMON]) for answer in answers):
                offers = [value for key in keys for value in self._offers(key, variable)]
                names = names_in(offers[0]) if offers else []
                lacking += [name for name in names if name not in (self._held or ())]
        return lacking

    def within(self, held: Collection[str]) -> Self:
        """These settings for files that hold those variables: the convention's word on others is void."""
        unknown = self.is_default("triangles") and self.triangles not in held
        narrowed = self.model_copy(update={"triangles": None} if unknown else {})
        narrowed._held = frozenset(held)
        return narrowed

    def narrowed(self, variables: Collection[str], dims: Collection[str]) -> Self:
        """These settings without the convention's variables, dimensions and grid files that are not there."""
        update: dict[str, Any] = {}
        if self.is_default("variables"):
            update["variables"] = [
                name for name in self.variables or [] if name in variables
            ] or self.variables
        if self.is_default("grid"):
            update["grid"] = [pattern for pattern in self.grid if matching_files(pattern, ".data")]
        if self.is_default("time_levels"):
            update["time_levels"] = [dim for dim in self.time_levels if dim in dims]
        offered = self._defaults.get("select", {})
        update["select"] = {
            d: at
            for d, at in self.select.items()
            if offered.get(d) != at or (d in dims and (isinstance(at, int) or at in (LATEST, *variables)))
        }
        names = update.get("variables", self.variables) or []
        if self.is_default("vectors"):
            update["vectors"] = [pair for pair in self.vectors if set(pair) & set(names)]
        for pair in () if self.is_default("vectors") else self.vectors:
            if not set(pair) & set(names):
                advice = suggest(pair[0], names)
                raise InputError(f"[ensemble] vectors names {pair[0]}, which is not in variables; {advice}")
        return self.model_copy(update=update)

    def vector_of(self, variable: str) -> tuple[str, str] | None:
        return next((pair for pair in self.vectors if variable in pair), None)

    def find_files(self) -> list[Path]:
        if not self.files:
            raise InputError('[ensemble] files is missing; give a pattern such as "ens/member_*.nc"')
        paths: dict[Path, Path] = {}
        for pattern in self.files:
            if not (found := matching_files(pattern, ".data")):
                raise InputError(f"[ensemble] files: no file matches {pattern}")
            for path in found:
                if paths.setdefault(path.parent.resolve() / path.name, path) is not path:
                    raise InputError(f"[ensemble] files names {path} twice")
        return list(paths.values())
