"""Names many files by a few patterns, which match those files and no other."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from pda.files.paths import matching_files

_NUMBER = re.compile(r"(\d+)")


def alike(paths: Sequence[Path]) -> list[list[Path]]:
    """The files in groups whose names differ only in numbers."""
    groups: dict[tuple[str, ...], list[Path]] = {}
    for path in paths:
        groups.setdefault(tuple(_NUMBER.split(str(path))[::2]), []).append(path)
    return list(groups.values())


def patterns(paths: Sequence[Path]) -> list[str]:
    """In the order of a pattern's matches, which is natural order, where one serves."""
    found = []
    for group in alike(paths):
        parts = zip(*(_NUMBER.split(str(path)) for path in group), strict=True)
        pattern = _pattern([texts[0] if len(set(texts)) == 1 else None for texts in parts])
        exact = len(group) > 1 and set(matching_files(Path(pattern))) == set(group)
        found += [_literal(pattern)] if exact else [_literal(str(path)) for path in group]
    return found


def one_or_list(names: list[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else names


def namesakes(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """For each number that all the names share, the files that differ from these in that number alone."""
    pieces = [_NUMBER.split(str(path)) for path in paths]
    # Only the name and its own folder count: those further up tell experiments apart.
    above = len(_NUMBER.split(str(paths[0].parent.parent)))
    for place in range(above, min(map(len, pieces)), 2):
        if len({parts[place] for parts in pieces}) == 1:
            found = []
            for parts in pieces:
                before, after = "".join(parts[:place]), "".join(parts[place + 1 :])
                form = re.compile(rf"{re.escape(before)}\d+{re.escape(after)}")
                matches = matching_files(Path(_pattern([before, None, after])))
                found += [path for path in matches if form.fullmatch(str(path))]
            yield found


def _pattern(parts: Sequence[str | None]) -> str:
    """With a star for each None. Folders before the first are taken literally, and need no escape."""
    if None not in parts:
        return "".join(filter(None, parts))
    first = parts.index(None)
    folder, slash, start = "".join(filter(None, parts[:first])).rpartition(os.sep)
    rest = ("*" if part is None else glob.escape(part) for part in parts[first:])
    return folder + slash + glob.escape(start) + "".join(rest)


def _literal(name: str) -> str:
    """A configuration takes a leading tilde for a home folder."""
    return os.path.abspath(name) if name.startswith("~") else name
