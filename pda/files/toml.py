"""TOML as people write it."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from pda.errors import InputError
from pda.limits import DEEPEST


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Editors and web pages bring no-break spaces and end-of-file marks, which TOML does not know."""
    text = text.rstrip("\x1a\x00")
    try:
        return _loads(text, name)
    except tomllib.TOMLDecodeError as error:
        fault = error
    try:
        return _loads(text.replace("\xa0", " "), name)
    except tomllib.TOMLDecodeError:
        found = re.search(r"line (\d+)", str(fault))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    hint = "; use straight quotes" if re.search("[\u201c\u201d\u2018\u2019]", line) else ""
    hint += "; write a path with / or in single quotes" if "\\" in line else ""
    raise InputError(f"{name} is not valid TOML: {fault}{': ' + line[:200] if line else ''}{hint}")


def parse_value(text: str, name: str) -> Any:
    """A value from a command line; the text itself if it is not TOML."""
    try:
        return _loads(f"value = {text}", name)["value"]
    except tomllib.TOMLDecodeError:
        return text


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} nests tables and lists too deeply: the limit is {DEEPEST} levels")


def _loads(text: str, name: str) -> dict[str, Any]:
    # The parser's time and memory grow with the square of a dotted key's length.
    part = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
    if re.search(rf"(?:^|[\[{{,])[ \t]*+(?:{part}){{{8 * DEEPEST}}}", text, re.M):
        raise _too_deep(name)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(name) from None
    except ValueError as error:
        if isinstance(error, tomllib.TOMLDecodeError):
            raise
        raise InputError(f"{name} holds a number with too many digits") from None
    require_shallow(table, name)
    return table


def require_shallow(table: Mapping[str, Any], name: str) -> None:
    level: list[Any] = [table]
    for _ in range(DEEPEST + 1):
        inner = (item for each in level for item in (each.values() if isinstance(each, Mapping) else each))
        level = list({id(item): item for item in inner if isinstance(item, Mapping | list | tuple)}.values())
    if level:
        raise _too_deep(name)
