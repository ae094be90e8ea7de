"""Which files, and which record of them, hold each member."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pda.errors import InputError, suggest, warn_of_mistake
from pda.files.handles import kept_open
from pda.files.paths import matching_files
from pda.members.formats.base import ForeignFile
from pda.members.formats.joined import FileSet
from pda.members.formats.sets import open_sets
from pda.members.records import resolve
from pda.members.settings import MemberSettings
from pda.parallel.comm import Comm
from pda.parallel.turns import each_in_turn


@dataclass(frozen=True)
class MemberFile:
    """A file or a set of tiles, the variables of the state that it holds, if any, and its members."""

    dataset: FileSet
    names: tuple[str, ...]
    members: range
    """They are the first records along the members' dimension, if there is one."""

    @property
    def path(self) -> Path:
        return self.dataset.path


def find_member_files(
    settings: MemberSettings, comm: Comm, first: bool = True
) -> tuple[list[MemberFile], MemberSettings]:
    """The files of the members in use, and the settings as they apply to those. Collective.

    Files that hold the same variables are members of one series. So are those that hold none, and are named
    and filled alike: they go with the others, as a restart of the ice does. Unless these are the `first`
    states that the settings serve, they must have all of the variables, and need not have all dimensions.
    """
    datasets = open_sets(comm.on_first(settings.find_files), comm)
    held = {name for each in datasets for name in each.variables}
    if first:
        settings = settings.narrowed(held, {dim for each in datasets for dim in each.dimensions})
    if not settings.variables:
        raise _lacks(datasets[0], None)
    series: dict[object, list[MemberFile]] = {}
    for dataset in datasets:
        names = tuple(name for name in settings.variables if name in dataset.variables)
        earlier = series.setdefault((names, () if names else (_kind(dataset), *dataset.variables)), [])
        start = earlier[-1].members.stop if earlier else 0
        earlier.append(MemberFile(dataset, names, range(start, start + _records(dataset, names, settings))))
    count = _count(settings, list(series.values()))
    _review_pairs(list(series.values()))
    ordered = sorted(series.values(), key=lambda each: not each[0].names)
    files = [file for each in ordered for file in each if file.members.start < count]
    if first:
        _require_dimensions(settings, [each[0].dataset for each in ordered])
    chosen = [file.dataset for file in files if file.names]
    if any(isinstance(rule, str) for rule in settings.select.values()):
        for dataset, picks in zip(
            chosen, each_in_turn(comm, chosen, lambda d: resolve(d, settings)), strict=True
        ):
            dataset.picks |= picks
    return [replace(file, members=file.members[: count - file.members.start]) for file in files], settings


def files_of_state(paths: Path | Sequence[Path], settings: MemberSettings) -> list[MemberFile]:
    """The files of one state, which may be tiled otherwise than the members. Not collective."""
    with kept_open():
        datasets = open_sets([paths] if isinstance(paths, Path) else paths)
        names = [
            tuple(name for name in settings.variables or [] if name in each.variables) for each in datasets
        ]
        for name in settings.variables or []:
            having = [each for each, own in zip(datasets, names, strict=True) if name in own]
            if not having:
                raise _lacks(max(datasets, key=lambda each: len(each.variables)), name)
            if len(having) > 1:
                raise InputError(
                    f"{having[0].path} and {having[1].path} both hold {name}; which is the state?"
                )
            resolve(having[0], settings)
    files = [MemberFile(each, own, range(1)) for each, own in zip(datasets, names, strict=True)]
    return sorted(files, key=lambda file: not file.names)


def find_grid_files(settings: MemberSettings, comm: Comm) -> list[FileSet]:
    """Collective. A pattern may match other files too, as long as some can be read."""

    def find() -> list[list[Path]]:
        return [matching_files(pattern, ".data") or [pattern] for pattern in settings.grid]

    found = comm.on_first(find)
    datasets = open_sets([path for paths in found for path in paths], comm)
    foreign = {each.path: each for each in datasets if isinstance(each.first, ForeignFile)}
    for paths in found:
        if all(path in foreign for path in paths):
            raise _lacks(foreign[paths[0]], None)
    return [each for each in datasets if each.path not in foreign]


def _kind(dataset: FileSet) -> str:
    return re.sub(r"\d+", "0", dataset.path.name)


def _records(dataset: FileSet, names: tuple[str, ...], settings: MemberSettings) -> int:
    if not (dim := settings.member_dim) or (not names and dim not in dataset.dimensions):
        return 1
    if dim not in dataset.dimensions:
        advice = suggest(dim, dataset.dimensions)
        raise InputError(f"[ensemble] member_dim: {dataset.path} has no dimension {dim}; {advice}")
    if not len(dataset.dimensions[dim]):
        raise InputError(f"{dataset.path} holds no members: {dim} is empty")
    return len(dataset.dimensions[dim])


def _require_dimensions(settings: MemberSettings, datasets: list[FileSet]) -> None:
    dims = {dim for each in datasets for dim in each.dimensions}
    for key in ("select", "time_levels"):
        for dim in getattr(settings, key):
            if dim not in dims:
                raise InputError(
                    f"[ensemble] {key}: {datasets[0].path} has no dimension {dim}; {suggest(dim, dims)}"
                )


def _lacks(dataset: FileSet, name: str | None) -> InputError:
    if isinstance(dataset.first, ForeignFile):
        meta = dataset.path.with_suffix(".meta").name
        hint = f"its {meta} is not beside it" if dataset.path.suffix == ".data" else "is it complete?"
        return InputError(f"{dataset.path} cannot be read as netCDF or as MDS; {hint}")
    if name is None:
        return InputError(
            f"[ensemble] variables is missing; {dataset.path} has {', '.join(dataset.variables)}"
        )
    return InputError(f"{dataset.path} has no variable {name}; {suggest(name, dataset.variables)}")


def _count(settings: MemberSettings, series: list[list[MemberFile]]) -> int:
    main, wanted = [each for each in series if each[0].names], settings.variables or []
    sizes = {each[-1].members.stop for each in main}
    for each in series:
        if not each[0].names and not (each[-1].members.stop in sizes and _goes_along(each, main)):
            raise _lacks(each[0].dataset, wanted[0])
    for name in wanted:
        having = sorted((each[0] for each in main if name in each[0].names), key=lambda file: len(file.names))
        if not having:
            raise _lacks(main[0][0].dataset, name)
        if len(having) > 1:
            fuller = (n for file in having[::-1] for n in file.names if n not in having[0].names)
            raise _lacks(having[0].dataset, next(fuller))
    if len(sizes) > 1:
        found = ", ".join(f"{each[-1].members.stop} of {each[0].names[0]}" for each in main)
        raise InputError(f"[ensemble] files: the variables differ in their number of members: {found}")
    if (settings.members or 0) > (count := min(sizes)):
        raise InputError(f"[ensemble] members is {settings.members}, but the files hold only {count}")
    return settings.members or count


def _goes_along(series: list[MemberFile], main: list[list[MemberFile]]) -> bool:
    """Whether files with none of the state are not just members that lack it.

    Those named as members are, but for their numbers, must all differ from their own members in the same way,
    as `MOM.res_2.nc` does from `MOM.res_1.nc`.
    """
    for other in main:
        if _kind(series[0].dataset) in (_kind(file.dataset) for file in other):
            ways = set()
            for pair in zip(series, other, strict=False):
                numbers = zip(*(re.findall(r"\d+", str(file.path)) for file in pair), strict=False)
                ways.add(tuple((ours, theirs) for ours, theirs in numbers if ours != theirs))
            if len(ways) > 1 or len(series) == len(main) == 1:
                return False
    return True


def _review_pairs(series: list[list[MemberFile]]) -> None:
    """Refuse a member that is there both whole and in tiles, and doubt one made of two members' files."""
    for files in series:
        whole = {file.path for file in files if not file.dataset.divided}
        for file in files if whole else ():
            joined = re.sub(r"[._-]?\0", "", file.dataset.parts[0].named("\0"))
            if file.dataset.divided and Path(joined) in whole:
                raise InputError(
                    f"[ensemble] files matches both {joined} and its tiles, such as {file.path.name}, which "
                    "would make two members of one; narrow the pattern"
                )
    folders = [[file.path.parent for file in files] for files in series]
    for files, own in zip(series, folders, strict=True):
        if len(set(folders[0])) == len(folders[0]) == len(own) > 1 and set(own) & set(folders[0]):
            for file, first in zip(files, series[0], strict=True):
                if file.path.parent != first.path.parent:
                    warn_of_mistake(
                        f"{file.path} is taken as of one member with {first.path}, since the files of "
                        "[ensemble] are paired in their order; is one missing from a folder?"
                    )
                    break
