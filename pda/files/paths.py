"""The files that settings name: finding them by pattern, and keeping outputs off them."""

import glob
import re
from collections.abc import Iterable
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


def spare_inputs(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to write where something that the job reads lies."""
    read = {path.resolve() for path in inputs}
    for target in targets:
        if target.resolve() in read:
            raise InputError(f"{target} is an input and would be overwritten; choose another [output] dir")
