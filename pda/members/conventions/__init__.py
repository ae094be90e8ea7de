"""What is particular to a model, as a TOML file of defaults: one shipped in this folder, or a user's own.

A convention has the sections of a configuration, and a table `[convention]` that describes it.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pda.errors import InputError, suggest
from pda.files.text import read_text
from pda.files.toml import parse_toml

_FOLDER = Path(__file__).parent


def shipped_conventions() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load_convention(name: str, folder: Path = Path()) -> dict[str, dict[str, Any]]:
    """The sections of a shipped convention, or of a file named relative to `folder`."""
    shipped = shipped_conventions()
    path = _FOLDER / f"{name.lower()}.toml" if name.lower() in shipped else folder / Path(name).expanduser()
    if not path.is_file():
        advice = f"; {suggest(name, shipped)}" if shipped else ""
        raise InputError(f"convention {name} is neither a file nor one of pda's own{advice}")
    table = parse_toml(read_text(path), f"convention {path}")
    if loose := {key: value for key, value in table.items() if not isinstance(value, dict)}:
        raise InputError(f"convention {path}: {next(iter(loose))} must be in a section, such as [ensemble]")
    return table


def with_defaults(table: Mapping[str, Any], folder: Path, sections: Collection[str]) -> dict[str, Any]:
    """A configuration with the keys that its convention gives for the sections that it has.

    `[model]` gets them only if it is a program, `[observations]` serves every source, and `[ensemble]` is
    left to `MemberSettings`, which must know whose each key is.
    """
    merged, ensemble = dict(table), table.get("ensemble")
    if not isinstance(ensemble, Mapping) or not isinstance(name := ensemble.get("convention"), str):
        return merged
    for section, defaults in load_convention(name, folder).items():
        if section not in (*sections, "convention"):
            raise InputError(f"convention {name}: {section} is not a section; {suggest(section, sections)}")
        given = table.get(section)
        if isinstance(given, list):
            merged[section] = [defaults | each if isinstance(each, dict) else each for each in given]
        elif isinstance(given, dict) and section != "ensemble" and (section != "model" or "command" in given):
            merged[section] = defaults | given
    return merged
