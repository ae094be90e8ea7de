"""The names of a program's restart files, which may hold placeholders and a wildcard for tiles.

The text that the wildcard stands for is the file's tile. It carries over from an output to the next input.
"""

import fnmatch
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from pda.coupling.program.placeholders import OF_TIME, PLACEHOLDER, fill
from pda.coupling.settings import CommandSettings
from pda.errors import InputError

_WILDCARD = re.compile(r"(?:[*?]|\[[^\]]+\])(?:.*(?:[*?]|\[[^\]]+\]))?")
_USUAL_TILE = re.compile(r"(?:(?:\d{3}\.\d{3}\.)?(?:data|meta)|\d+)$")
_SEPARATORS = ("_", ".", "-")


@dataclass(frozen=True)
class RestartFile:
    """One of the files that hold a member."""

    entry: int
    """Its place in the lists `input` and `output`."""
    tile: str
    path: Path


Restart = Sequence[RestartFile]


def paths_of(restart: Restart) -> list[Path]:
    return [file.path for file in restart]


def split(name: str) -> tuple[str, str, str]:
    """What comes before the wildcard, the wildcard, and the rest. Brackets alone are plain text."""
    found = _WILDCARD.search(name, name.rfind("/") + 1)
    if found is None or not set(found[0]) & set("*?"):
        return name, "", ""
    return name[: found.start()], found[0], name[found.end() :]


def with_tile(name: str, tile: str) -> str:
    before, _, after = split(name)
    return before + tile + after


def present(folder: Path, name: str) -> dict[str, Path]:
    """The files in a folder that a name stands for, by tile. Listing them renews what NFS has cached."""
    place = (folder / name).parent
    before, wildcard, after = split(PurePath(name).name)
    form = re.compile(f"{re.escape(before)}(.*){re.escape(after)}", re.DOTALL)
    matches = map(form.fullmatch, sorted(os.listdir(place)) if place.is_dir() else [])
    found = {each[1]: place / each[0] for each in matches if each and fnmatch.fnmatchcase(each[1], wildcard)}
    return {tile: path for tile, path in found.items() if path.is_file()}


class RestartNames:
    """The lists `input` and `output`, pair by pair, with their placeholders still open."""

    def __init__(self, settings: CommandSettings, where: str) -> None:
        self._where, inputs, outputs = where, settings.input, settings.output
        if len(inputs) != len(outputs):
            raise InputError(
                f"{where} input has {len(inputs)} names and output has {len(outputs)}; each output becomes "
                "the next input in its place, so list the same files in both"
            )
        self.pairs = list(zip(inputs, outputs, strict=True))
        if not any(name.endswith(".meta") for name in inputs):
            self.pairs = [_with_meta(*pair) for pair in self.pairs]
        for source, target in self.pairs:
            if bool(split(source)[1]) != bool(split(target)[1]):
                raise InputError(
                    f"{where} only one of input {source} and output {target} has a wildcard; put a * in "
                    "both, where the tile's number goes. It may also stand for nothing"
                )

    @property
    def single(self) -> bool:
        """Whether a member is one file."""
        return len(self.pairs) == 1 and not split(self.pairs[0][0])[1]

    def first(self, paths: Sequence[Path], beside: Path) -> list[RestartFile]:
        """Which input each file of a first member is. Inputs without one are looked for in `beside`."""
        if self.single and len(paths) == 1:
            return [RestartFile(0, "", paths[0])]
        files = [file for path in paths if (file := self._by_name(path, whole=False))]
        if len({(file.entry, file.tile) for file in files}) < len(files):
            files = []
        rest = [path for path in paths if path not in paths_of(files)]
        files += self._by_order(rest, self._lacking(files))
        if lacking := self._lacking(files):
            near = (self._by_name(path, whole=True) for path in sorted(beside.iterdir()) if path.is_file())
            files += [file for file in near if file and file.entry in lacking and file.path not in paths]
        for entry in self._lacking(files):
            raise InputError(
                f"{self._where} input lists {self.pairs[entry][0]}, but the first member {paths[0]} has no "
                "such file; put one beside it, or give it by links if the program never rewrites it"
            )
        seen: dict[tuple[int, str], Path] = {}
        for file in files:
            if (other := seen.setdefault((file.entry, file.tile), file.path)) != file.path:
                raise InputError(
                    f"{self._where} input {self.pairs[file.entry][0]} could be {other} or {file.path}; "
                    "give each member a folder of its own, with one set of files"
                )
        return sorted(files, key=lambda file: (file.entry, file.tile))

    def _lacking(self, files: Restart) -> list[int]:
        return sorted(set(range(len(self.pairs))) - {file.entry for file in files})

    def _by_name(self, path: Path, *, whole: bool) -> RestartFile | None:
        """The entry that leaves least of the name unexplained. Unless `whole`, the name may have a prefix."""
        found = []
        for entry, pair in enumerate(self.pairs):
            for name in pair:
                form = _form(name)
                match = form.fullmatch(path.name) if whole else form.search(path.name)
                if match and fnmatch.fnmatchcase(match["tile"], split(name)[1]):
                    found.append((match.start() + len(match["tile"]), entry, match["tile"]))
        return RestartFile(*min(found)[1:], path) if found else None

    def _by_order(self, paths: Sequence[Path], entries: Sequence[int]) -> list[RestartFile]:
        """Files whose names are not the program's: the tiles of one input, or a file for each in turn."""
        if not paths:
            return []
        before, wildcard, after = split(self.pairs[entries[0]][0]) if entries else ("", "", "")
        apart = before.endswith(_SEPARATORS)
        if wildcard and (len(paths) > 1 or apart):
            found = [_USUAL_TILE.search(path.name.removesuffix(after)) for path in paths]
            tiles = [each.string[max(each.start() - (not apart), 0) :] for each in found if each]
            if len(set(tiles)) == len(paths):
                return [RestartFile(entries[0], tile, path) for tile, path in zip(tiles, paths, strict=True)]
        elif len(paths) <= len(entries):
            return [RestartFile(entry, "", path) for entry, path in zip(entries, paths, strict=False)]
        raise InputError(
            f"{self._where} input ({', '.join(pair[0] for pair in self.pairs)}) has no place for "
            f"{paths[-1]}; list each file of a member in input and output, with a * for a tile's number"
        )

    def renamed(
        self,
        first: RestartFile,
        tile: str,
        others: Sequence[str],
        values: Sequence[Mapping[str, Any]],
    ) -> str:
        """A first member's file name, for another tile and for the end of the run.

        `others` has the name of that file in every member: what they do not share tells no time. `values`
        fill the input and the output at the first members' time, and then at the run's end.
        """
        name, pair = first.path.name, self.pairs[first.entry]
        if tile != first.tile:
            after = split(pair[0])[2] if name.endswith(first.tile + split(pair[0])[2]) else first.path.suffix
            name = name.removesuffix(first.tile + after) + tile + after
        for template, end in zip(pair, values[2:], strict=True):
            form, marks = _form(template), _times_in(template)
            matches = [form.search(each) for each in (name, *others)]
            times = {each and str(each.groupdict() | {"tile": ""}) for each in matches}
            if marks and (mine := matches[0]) and len(times) == 1:
                for index in reversed(range(len(marks))):
                    start, stop = mine.span(f"time{index}")
                    name = name[:start] + fill(marks[index], end, self._where) + name[stop:]
                return name
        for template, begin, end in zip(pair, values[:2], values[2:], strict=True):
            for mark in _times_in(template):
                form = re.compile(rf"(?<!\d){re.escape(fill(mark, begin, self._where))}(?!\d)")
                stems = [each.removesuffix(first.tile + split(template)[2]) for each in others]
                if len(others) > 1 and all(map(form.search, stems)):
                    text = fill(mark, end, self._where)
                    return form.sub(text.replace("\\", r"\\"), name, count=1)
        return name


def _with_meta(source: str, target: str) -> tuple[str, str]:
    """The name of an MDS file stands for its `.meta` and its tiles too."""
    if not (source.endswith(".data") and target.endswith(".data")):
        return source, target
    source, target = (name.removesuffix(".data") for name in (source, target))
    return source.removesuffix(".*").rstrip("*") + ".*", target.removesuffix(".*").rstrip("*") + ".*"


def _times_in(name: str) -> list[str]:
    return [found[0] for found in PLACEHOLDER.finditer(PurePath(name).name) if found[1] in OF_TIME]


def _form(name: str) -> re.Pattern[str]:
    """What a file of this name is called at any time, with the groups `tile`, `time0`, `time1`..."""
    before, wildcard, after = split(PurePath(name).name)
    times, sides = iter(range(len(name))), []
    for side in (before, after):
        pieces, done = [], 0
        for found in PLACEHOLDER.finditer(side):
            text = r".+?" if found[1] in ("start", "end") else r" *-?\d+"
            group = f"?P<time{next(times)}>" if found[1] in OF_TIME else "?:"
            pieces += [re.escape(side[done : found.start()]), f"({group}{text})"]
            done = found.end()
        sides.append("".join(pieces) + re.escape(side[done:]))
    return re.compile(f"{sides[0]}(?P<tile>{'.*' if wildcard else ''}){sides[1]}$", re.DOTALL)
