"""Which file, and which record of it, holds each member."""

from dataclasses import dataclass
from pathlib import Path

from pda.errors import InputError, suggest
from pda.files.netcdf import open_dataset
from pda.members.settings import MemberSettings
from pda.parallel.comm import Comm
from pda.parallel.turns import each_in_turn


@dataclass(frozen=True)
class MemberFile:
    """A file, the variables of the state that it holds, and its members."""

    path: Path
    names: tuple[str, ...]
    members: range
    """They are the first records along the members' dimension, if there is one."""


def narrowed_to_files(settings: MemberSettings) -> MemberSettings:
    variables, dims = set(), set()
    for path in settings.find_files() if settings.convention else ():
        with open_dataset(path) as dataset:
            variables |= set(dataset.variables)
            dims |= set(dataset.dimensions)
    return settings.narrowed(variables, dims)


def find_member_files(settings: MemberSettings, comm: Comm) -> list[MemberFile]:
    """The files of the members in use. Files that hold the same variables are members of one series."""
    paths = comm.on_first(settings.find_files)
    contents = each_in_turn(comm, paths, lambda path: _contents(path, settings))
    series: dict[tuple[str, ...], list[MemberFile]] = {}
    for path, (names, count) in zip(paths, contents, strict=True):
        earlier = series.setdefault(names, [])
        start = earlier[-1].members.stop if earlier else 0
        earlier.append(MemberFile(path, names, range(start, start + count)))
    count = _count(settings, series)
    files = [file for each in series.values() for file in each if file.members.start < count]
    return [MemberFile(h.path, h.names, h.members[: count - h.members.start]) for h in files]


def _contents(path: Path, settings: MemberSettings) -> tuple[tuple[str, ...], int]:
    with open_dataset(path) as dataset:
        held = list(dataset.variables)
        if not settings.variables:
            raise InputError(f"[ensemble] variables is missing; {path} has {', '.join(held)}")
        names = tuple(name for name in settings.variables if name in held)
        if not names:
            raise _lacks(path, settings.variables[0])
        for key, dim in [("member_dim", settings.member_dim), *(("select", dim) for dim in settings.select)]:
            if dim and dim not in dataset.dimensions:
                advice = suggest(dim, dataset.dimensions)
                raise InputError(f"[ensemble] {key}: {path} has no dimension {dim}; {advice}")
        count = len(dataset.dimensions[settings.member_dim]) if settings.member_dim else 1
        if not count:
            raise InputError(f"{path} holds no members: {settings.member_dim} is empty")
        return names, count


def _lacks(path: Path, name: str) -> InputError:
    with open_dataset(path) as dataset:
        return InputError(f"{path} has no variable {name}; {suggest(name, dataset.variables)}")


def _count(settings: MemberSettings, series: dict[tuple[str, ...], list[MemberFile]]) -> int:
    for name in settings.variables or []:
        having = sorted((names for names in series if name in names), key=len)
        if not having:
            raise _lacks(next(iter(series.values()))[0].path, name)
        if len(having) > 1:
            raise _lacks(series[having[0]][0].path, next(n for n in having[-1] if n not in having[0]))
    counts = {names[0]: files[-1].members.stop for names, files in series.items()}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{count} of {name}" for name, count in counts.items())
        raise InputError(f"[ensemble] files: the variables differ in their number of members: {found}")
    count = min(counts.values())
    if (settings.members or 0) > count:
        raise InputError(f"[ensemble] members is {settings.members}, but the files hold only {count}")
    return settings.members or count
