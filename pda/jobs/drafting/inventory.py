"""Sorts a user's files into members, grid files and observations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pda.errors import InputError
from pda.files.netcdf import attribute
from pda.files.paths import matching_files
from pda.jobs.drafting.patterns import namesakes
from pda.members.catalog import is_numeric
from pda.members.conventions import load_convention
from pda.members.conventions.recognition import describe, recognize
from pda.members.formats.joined import FileSet
from pda.members.formats.mds import MdsFile
from pda.members.formats.sets import open_sets
from pda.members.horizontal.marks import component
from pda.members.settings import MemberSettings
from pda.observations.operators.quantities import family
from pda.observations.readers.names import quantity

TEMPERATURE, SALINITY, SEA_LEVEL, CURRENT = "a temperature", "a salinity", "a sea level", "a current"
_SEA_LEVEL = re.compile(r"(?i)ssh[an]?|zeta|zos|eta(n|_t)?|sossheig|adt(_.*)?|sla(_.*)?|sea_?level")
_FEWEST_POINTS = 10
"""A shorter dimension may be as long as a grid's by chance."""


def kind_of(name: str, standard_name: str = "") -> str | None:
    """The family of quantities, by the standard name, or for want of a known one by the name."""
    if found := family(standard_name):
        return found
    return f"a {named}" if (named := quantity(name)) else SEA_LEVEL if _SEA_LEVEL.fullmatch(name) else None


def ocean_fields(files: FileSet) -> list[str]:
    """The variables that are plainly part of an ocean's state."""
    return [
        name for name, each in files.variables.items() if each.ndim and is_numeric(each) and _is_ocean(each)
    ]


def _is_ocean(variable: Any) -> bool:
    standard_name = attribute(variable, "standard_name")
    if "right_hand_side" in standard_name or " " in standard_name:
        return False
    known = kind_of(variable.name, standard_name) in (TEMPERATURE, SALINITY, SEA_LEVEL, CURRENT)
    return known or bool(component(variable, MemberSettings()))


@dataclass
class Inventory:
    convention: str | None
    series: list[list[FileSet]]
    """For each kind of file that a member has, that of every member."""
    grids: list[FileSet] = field(default_factory=list)
    others: list[FileSet] = field(default_factory=list)
    """Files that every member has, but that hold nothing of the state."""
    observations: list[Path] = field(default_factory=list)
    completed: bool = False
    """Whether members were added that the user did not name."""


def paths_of(sets: Sequence[FileSet]) -> list[Path]:
    return [part.path for each in sets for part in each.parts]


def take_inventory(names: Sequence[Path]) -> Inventory:
    """`names` are files, or patterns that no shell has expanded."""
    kinds: dict[frozenset[str], list[FileSet]] = {}
    for each in open_sets([path for name in names for path in _files(name)]):
        kinds.setdefault(frozenset(each.variables), []).append(each)
    members, convention = _members(list(kinds.values()))
    found = Inventory(convention, [members])
    wanted = set(load_convention(convention)["ensemble"]["variables"]) if convention else set()
    for sets in kinds.values():
        if sets is members:
            continue
        first, one_each = sets[0], len(sets) == len(members)
        if not _on_grid_of(first, members[0]):
            found.observations += paths_of(sets)
        elif one_each and _adds_to_state(first, members[0], wanted):
            found.series.append(sets)
        elif one_each and len(sets) > 1:
            found.others += sets
        elif ocean_fields(first) and not isinstance(first.first, MdsFile):
            found.observations += paths_of(sets)
        else:
            found.grids.append(first)
    if len(members) == len(found.series) == 1:
        _complete(found)
    return found


def _files(name: Path) -> list[Path]:
    if name.is_dir():
        raise InputError(f"--from: {name} is a folder; name its files, as in {name}/*")
    if not (paths := matching_files(name)):
        raise InputError(f"--from: there is no {name}")
    for path in paths:
        if re.search("[\ud800-\udfff]", str(path)):
            raise InputError(f"--from: the name {str(path)!a} is not UTF-8, as TOML must be; rename it")
    return paths


def _members(kinds: list[list[FileSet]]) -> tuple[list[FileSet], str | None]:
    """The files that a convention knows; else the first that hold an ocean, or else any numbers."""
    known = [(sets, name) for sets in kinds if (name := recognize(sets[0].variables))]
    if len(known) > 1:
        first, second = (f"{sets[0].path} ({describe(name).title})" for sets, name in known[:2])
        raise InputError(f"--from: {first} and {second} hold other variables; name restarts of one set-up")
    if known:
        return known[0]
    for holds in (ocean_fields, lambda files: any(each.ndim for each in files.variables.values())):
        for sets in kinds:
            if holds(sets[0]):
                return sets, None
    raise InputError(f"--from: {kinds[0][0].path} is no model's state; name a restart in netCDF or MDS first")


def _on_grid_of(files: FileSet, member: FileSet) -> bool:
    if isinstance(files.first, MdsFile):
        return True
    largest = max(member.variables.values(), key=lambda each: each.size)
    longest = max(zip(largest.shape, largest.dimensions, strict=True))
    return any(
        (each.ndim > 1 and each.shape[-2:] == largest.shape[-2:])
        or (longest[0] > _FEWEST_POINTS and longest in zip(each.shape, each.dimensions, strict=True))
        for each in files.variables.values()
    )


def _adds_to_state(files: FileSet, member: FileSet, wanted: set[str]) -> bool:
    """A convention says which variables are `wanted`. Else the file must count time as the member does."""
    if wanted:
        return bool(wanted & files.variables.keys() - member.variables.keys())
    new = set(ocean_fields(files))
    return bool(new) and not new & member.variables.keys() and files.first.unlimited == member.first.unlimited


def _complete(found: Inventory) -> None:
    """Take the files that are named and made like a lone member for the rest of its ensemble."""
    member = found.series[0][0]
    for paths in namesakes(paths_of([member])):
        sets = open_sets(paths)
        if len(sets) > 1 and all(_shapes(each) == _shapes(member) for each in sets):
            found.series[0], found.completed = sets, True
            return


def _shapes(files: FileSet) -> dict[str, tuple[int, ...]]:
    return {name: each.shape for name, each in files.variables.items()}
