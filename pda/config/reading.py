"""Reading a configuration, and validating all of it before any work begins."""

import json
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeVar

from pda.bases.settings import BasisSettings
from pda.config import sections
from pda.config.slurm import SlurmSettings
from pda.errors import InputError, suggest
from pda.files.text import read_text
from pda.files.toml import parse_toml, parse_value, require_shallow
from pda.filters import METHODS
from pda.filters.base import Filter
from pda.members.conventions import with_defaults
from pda.observations.sources import SourceSettings
from pda.settings import Settings, as_list, relative_to

S = TypeVar("S", bound=Settings)

SECTIONS = (
    "seed",
    "model",
    "parallel",
    "ensemble",
    "observations",
    "cycle",
    "twin",
    "filter",
    "basis",
    "checkpoint",
    "output",
    "slurm",
)


class Config:
    """A validated configuration. A section without defaults is None where the file has none."""

    def __init__(
        self,
        table: Mapping[str, Any],
        overrides: Sequence[str] = (),
        folder: Path = Path(),
        name: str = "configuration",
    ) -> None:
        """`overrides` are as for `--set`; paths are relative to `folder`, and `name` starts messages."""
        require_shallow(table, name)
        table = self.table = deepcopy(dict(table))
        self.folder, self.name = folder, name
        for override in overrides:
            _apply(table, override)
            require_shallow(table, f"--set {override[:60]}")
        for key in table:
            if key not in SECTIONS:
                raise InputError(f"{name}: {key} is not a section or a setting; {suggest(key, SECTIONS)}")
        table = self.table = with_defaults(table, folder, SECTIONS)
        self.seed: int = table.get("seed", 0)
        if type(self.seed) is not int:
            raise InputError(f"{name}: seed must be a whole number, not {self.seed!r}")
        with relative_to(folder):
            self.ensemble = self._section("ensemble", sections.EnsembleSettings)
            self.parallel = self._section("parallel", sections.ParallelSettings)
            self.checkpoint = self._section("checkpoint", sections.CheckpointSettings)
            self.output = self._section("output", sections.OutputSettings)
            self.slurm = self._section("slurm", SlurmSettings)
            self.basis = self._section("basis", BasisSettings)
            self.cycle = self._section("cycle", sections.CycleSettings) if "cycle" in table else None
            self.twin = self._section("twin", sections.TwinSettings) if "twin" in table else None
            self.filter = self._filter() if "filter" in table else None
            self.observations = [
                SourceSettings.parse(source, f"{name}: [[observations]] number {index + 1}:")
                for index, source in enumerate(as_list(table.get("observations", [])))
            ]
        self.model = self._table("model") if "model" in table else None
        """Validated when the model is made, since its keys are the model's own."""

    @classmethod
    def load(cls, path: Path, overrides: Sequence[str] = ()) -> "Config":
        return cls(parse_toml(read_text(path), str(path)), overrides, path.parent, str(path))

    def _table(self, section: str) -> dict[str, Any]:
        if not isinstance(self.table[section], Mapping):
            raise InputError(f"{self.name}: {section} must be a section, written [{section}]")
        return dict(self.table[section])

    def _section(self, section: str, kind: type[S]) -> S:
        return kind.parse(self.table.get(section, {}), f"{self.name}: [{section}]")

    def _filter(self) -> Filter:
        keys = self._table("filter")
        if "method" not in keys:
            raise InputError(f"{self.name}: [filter] method is missing; choose from {', '.join(METHODS)}")
        method = str(keys.pop("method")).strip().lower()
        if method not in METHODS:
            raise InputError(f"{self.name}: [filter] method {method} is unknown; {suggest(method, METHODS)}")
        return pkgutil.resolve_name(METHODS[method]).parse(keys, f"{self.name}: [filter]")

    def need(self, section: str) -> Any:
        """A section that the command cannot do without."""
        if section not in self.table:
            brackets = f"[[{section}]]" if section == "observations" else f"[{section}]"
            raise InputError(f"{self.name}: this command needs a section {brackets}")
        return getattr(self, section)

    @property
    def text(self) -> str:
        """The configuration as results record it, overrides included: JSON."""
        return json.dumps(self.table, default=str, ensure_ascii=False)

    def chosen(self, prefix: str, settings: Settings) -> Iterator[tuple[str, str]]:
        """The full name and value of each setting that is not at its default, wherever the files lie."""
        for name, field in type(settings).model_fields.items():
            value = getattr(settings, name)
            if value != field.get_default(call_default_factory=True):
                yield f"{prefix} {field.alias or name}", self.show(value)

    def show(self, value: Any) -> str:
        """A value as text that does not depend on where the configuration is read from."""

        def plain(item: Any) -> Any:
            if isinstance(item, Settings):
                return dict(self.chosen("", item))
            if isinstance(item, Path) and item.absolute().is_relative_to(self.folder.absolute()):
                return str(item.absolute().relative_to(self.folder.absolute()))
            return str(item)

        return json.dumps(value, default=plain, sort_keys=True)


def _apply(table: dict[str, Any], override: str) -> None:
    """Set `a.b=value`. In a list of tables a number picks one, counting from 1; a lone table needs none."""
    name, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not name:
        raise InputError(f"--set {override}: write it as section.key=value")
    value = parse_value(text, f"--set {name[:60]}")
    *path, key = name.split(".")
    place: Any = table
    while path:
        place = place.setdefault(path.pop(0), {})
        if isinstance(place, list):
            number = int(path.pop(0)) if path and path[0].isdigit() else 1 if len(place) == 1 else 0
            if not 1 <= number <= len(place):
                raise InputError(
                    f"--set {name}: say which of the {len(place)} tables, as in observations.1.error"
                )
            place = place[number - 1]
        if not isinstance(place, dict):
            raise InputError(f"--set {name}: that is not inside a section")
    place[key] = value
