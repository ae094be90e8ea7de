"""Writes TOML by the line. What comes from users' files stays text, in values and in comments."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any

_WIDTH = 100


def _escaped(character: str) -> str:
    if character.isprintable():
        return character
    return f"\\u{ord(character):04x}" if ord(character) < 0x10000 else f"\\U{ord(character):08x}"


def value(item: Any) -> str:
    if isinstance(item, str):
        return '"' + "".join(map(_escaped, item.replace("\\", "\\\\").replace('"', '\\"'))) + '"'
    if isinstance(item, Mapping):
        return "{ " + ", ".join(f"{_key(name)} = {value(each)}" for name, each in item.items()) + " }"
    if isinstance(item, list | tuple):
        return "[" + ", ".join(map(value, item)) + "]"
    return str(item).lower()


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else value(name)


def setting(name: str, item: Any, remark: str = "") -> list[str]:
    """A key, after the comment on it. A long list has a line for each item."""
    line = f"{_key(name)} = {value(item)}"
    if len(line) > _WIDTH and isinstance(item, list):
        return [*comment(remark), f"{_key(name)} = [", *(f"    {value(each)}," for each in item), "]"]
    return [*comment(remark), line]


def comment(text: str) -> list[str]:
    plain = "".join(map(_escaped, text))
    return [
        "# " + line for line in textwrap.wrap(plain, _WIDTH, break_long_words=False, break_on_hyphens=False)
    ]


def switched_off(lines: list[str]) -> list[str]:
    """Settings that a user may switch on, by taking the `#` off each line that has no space after it."""
    return [line if not line or line.startswith("#") else f"#{line}" for line in lines]
