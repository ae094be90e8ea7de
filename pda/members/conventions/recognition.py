"""Tells which model wrote a file, by what each shipped convention says of itself."""

from collections.abc import Collection

from pda.errors import InputError
from pda.files.paths import matching_files
from pda.members.conventions import load_convention, shipped_conventions
from pda.members.formats import main_path, read_header
from pda.members.settings import MemberSettings
from pda.settings import Names, Settings


class Description(Settings):
    """The table `[convention]` of a shipped convention."""

    title: str
    """The model's name."""
    marks: Names
    """Variables that its restarts have, and that other files do not all have."""
    grid: str = ""
    """Words for the files to name in `[ensemble] grid`, if it needs any."""
    kinds: str = ""
    """Words for when its temperature and salinity are of other kinds than the convention says."""
    run: str = ""
    """A section `[model]` that runs it."""


def describe(name: str) -> Description:
    return Description.parse(load_convention(name)["convention"], f"convention {name}:")


def recognize(variables: Collection[str]) -> str | None:
    """The convention for a file with these variables."""
    return next((name for name in shipped_conventions() if set(describe(name).marks) <= set(variables)), None)


def suggestion(settings: MemberSettings) -> str | None:
    """Advice for members that a convention knows, where none is set. Faults are left to their readers."""
    if settings.convention or not settings.files:
        return None
    try:
        paths = [path for pattern in settings.files for path in matching_files(pattern)[:1]]
        known = [name for path in paths if (name := recognize(read_header(main_path(path)).pieces))]
    except InputError:
        return None
    if not known:
        return None
    return (
        f'These look like restarts of {describe(known[0]).title}. With [ensemble] convention = "{known[0]}", '
        "pda knows their land, their clock, and which other fields must follow an analysis."
    )
