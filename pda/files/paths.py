"""The files that settings name: finding them by pattern, and keeping outputs off them."""

import glob
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pda.errors import InputError

MOST_FILES = 100_000


def matching_files(pattern: Path, ending: str = "") -> list[Path]:
    """The files that match, in natural order. Folders that exist are taken literally, brackets and all.

    Where none does, those that match with an `ending` added, or with a tile's numbers and that ending.
    """
    if pattern.is_file():
        return [pattern]
    if ending:
        tries = (Path(f"{pattern}{tail}") for tail in ("", ending, f".[0-9]*.[0-9]*{ending}"))
        return next(filter(None, map(matching_files, tries)), [])
    root = next((folder for folder in pattern.parents if folder.is_dir()), None)
    found = []
    for name in glob.iglob(str(pattern.relative_to(root)), root_dir=root, recursive=True) if root else ():
        found.append(name)
        if len(found) > MOST_FILES:
            raise InputError(f"more than the limit of {MOST_FILES:,} files match {pattern}")
    paths = (Path(root or "", name) for name in sorted(found, key=_natural))
    return [path for path in paths if path.is_file()]


def _natural(name: str) -> tuple[list[Any], str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)], name


def _resolved(paths: Iterable[Path]) -> dict[Path, Path]:
    """Where paths lead. Of a folder with many of them, such as tiles, one listing tells which are links."""
    by_folder: dict[Path, list[Path]] = {}
    for path in paths:
        by_folder.setdefault(path.parent, []).append(path)
    found: dict[Path, Path] = {}
    for folder, own in by_folder.items():
        links = None
        with suppress(OSError):
            if len(own) > 16:
                links = {e.name for e in os.scandir(folder) if e.is_symlink()} if folder.exists() else set()
        real = folder.resolve()
        for path in own:
            plain = links is not None and path.name not in links and path.name != ".."
            found[path] = real / path.name if plain else path.resolve()
    return found


def spare_inputs(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to write where something that the job reads lies."""
    read = set(_resolved(inputs).values())
    for target, real in _resolved(targets).items():
        if real in read:
            raise InputError(f"{target} is an input and would be overwritten; choose another [output] dir")
