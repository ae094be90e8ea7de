"""Writes docs/configuration.md from the classes of settings.

python -m drivers.settings_manual
"""

import ast
import inspect
import json
import pkgutil
import typing
from collections.abc import Collection, Iterator
from functools import cache
from importlib.metadata import entry_points
from itertools import pairwise
from pathlib import Path
from typing import Any

from pda.bases.settings import BasisSettings
from pda.config import sections
from pda.config.slurm import SlurmSettings
from pda.coupling.settings import CommandSettings, MemorySettings, StepSettings
from pda.filters import METHODS
from pda.observations.networks import KINDS, Network
from pda.observations.sources import SourceSettings
from pda.settings import Settings

PAGE = Path(__file__).parents[1] / "docs" / "configuration.md"
OPENING = """\
# Configuration

<!-- Written by `python -m drivers.settings_manual`; change the settings' docstrings, not this file. -->

A configuration is a TOML file, and paths in it are relative to that file. One file may serve several
commands, each reading the sections that it needs. An unknown key is an error. Before the first section,
`seed` (0 by default) keys every random number.

`--set section.key=value` replaces a setting by a TOML value or a bare word, as in `--set filter.radius=500`
or `--set seed=3`. In a list of tables a number picks one: `--set observations.2.error=0.5`.

| Command | Sections |
|---|---|
| `pda analyze` | `ensemble`, `observations`, `filter`, `output`; `basis` for SFEK |
| `pda eof` | `basis`, `output`, and `ensemble` files or a `model` |
| `pda run` | `model`, `ensemble`, `cycle`, `filter`, `output`, and `twin` or `observations` |
"""


def _nested(annotation: Any) -> Iterator[type[Settings]]:
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _nested(argument)


def _choices(annotation: Any) -> list[Any]:
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for argument in typing.get_args(annotation) for choice in _choices(argument)]


@cache
def _docstrings(kind: type[Settings]) -> dict[str, str | None]:
    """Those under a class's own fields. Were pydantic to collect them, every command would wait for it."""
    (definition,) = ast.parse(inspect.getsource(kind)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): ast.get_docstring(ast.Module([below], []))
        for field, below in pairwise([*definition.body, ast.Pass()])
        if isinstance(field, ast.AnnAssign)
    }


def _meaning(kind: type[Settings], name: str) -> str | None:
    found = (_docstrings(each).get(name) for each in kind.__mro__ if issubclass(each, Settings))
    return kind.model_fields[name].description or next(filter(None, found), None)


def _row(key: str, field: Any, meaning: str | None, extra: str = "") -> str:
    default = field.get_default(call_default_factory=True)
    if field.is_required():
        shown = "required"
    elif default is None or isinstance(default, Settings) or default in ([], {}, (), ""):
        shown = ""
    else:
        shown = f"`{json.dumps(default, default=str)}`"
    if not meaning:
        raise SystemExit(f"the setting {key} has no docstring")
    meaning = " ".join(meaning.split()).replace("|", "\\|")
    choices = _choices(field.annotation)
    if any(str(each) not in meaning for each in choices):
        meaning += f" Choices: {', '.join(f'`{json.dumps(each)}`' for each in choices)}."
    return f"| `{key}` | {shown} | {extra}{meaning} |"


def _rows(
    kind: type[Settings], skip: Collection[str] = (), prefix: str = "", extra: str = ""
) -> Iterator[str]:
    for name, field in kind.model_fields.items():
        if name not in skip:
            key = prefix + (field.alias or name)
            yield _row(key, field, _meaning(kind, name), extra)
            for inner in _nested(field.annotation):
                if inner is not Network:
                    yield from _rows(inner, prefix=f"{key}.", extra=extra)


def _table(title: str, rows: Iterator[str] | list[str], columns: str = "Key | Default | Meaning") -> str:
    return "\n".join([title, "", f"| {columns} |", "|---" * (columns.count("|") + 1) + "|", *rows, ""])


def _filter_rows() -> list[str]:
    """One row for each distinct meaning of a key, with the methods that have it."""
    methods: dict[str, list[str]] = {}
    for method, target in METHODS.items():
        for row in _rows(pkgutil.resolve_name(target), extra="{methods} | "):
            methods.setdefault(row, []).append(method)

    def named(some: list[str]) -> str:
        others = [method for method in METHODS if method not in some]
        return "all" if not others else f"all but {', '.join(others)}" if len(others) < 5 else ", ".join(some)

    return [row.replace("{methods}", named(some), 1) for row, some in methods.items()]


def page() -> str:
    parts = [
        OPENING,
        _table("## `[ensemble]`", _rows(sections.EnsembleSettings)),
        _table("## `[[observations]]`", _rows(SourceSettings)),
        _table(
            f"## `[filter]`\n\n`method` is one of {', '.join(f'`{name}`' for name in METHODS)}.",
            _filter_rows(),
            "Key | Default | Methods | Meaning",
        ),
        _table("## `[basis]`", _rows(BasisSettings)),
        _table("## `[cycle]`", _rows(sections.CycleSettings)),
        _table("## `[twin]`", _rows(sections.TwinSettings)),
        _table(
            '### `[[twin.networks]]`\n\n`kind` is `"grid"` by default. Every kind has these keys:',
            _rows(Network),
        ),
        *(_table(str(kind.__doc__), _rows(kind, Network.model_fields)) for kind in KINDS.values()),
        _table("## `[parallel]`", _rows(sections.ParallelSettings)),
        _table("## `[checkpoint]`", _rows(sections.CheckpointSettings)),
        _table("## `[output]`", _rows(sections.OutputSettings)),
        _table("## `[slurm]`", _rows(SlurmSettings)),
        '## `[model]`\n\nA model is named by `name` (an entry point, `"module:Class"` or '
        '`"module:function"`), by '
        "`command`, or by\n`in_memory = true`; see [coupling](coupling.md). A class takes the other keys as "
        "arguments.\n",
        _table("### A program", _rows(CommandSettings)),
        _table("### A model in memory", _rows(MemorySettings)),
        _table("### A step function", _rows(StepSettings)),
    ]
    for point in sorted(entry_points(group="pda.models"), key=lambda each: each.name):
        if point.module.startswith("pda_models"):
            (kind,) = _nested(typing.get_type_hints(point.load())["settings"])
            parts.append(_table(f'### `name = "{point.name}"`', _rows(kind)))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
