"""From a `[model]` section to the forecaster that it describes."""

import inspect
import pkgutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pda.coupling.forecaster import Forecaster
from pda.coupling.in_process import InProcess
from pda.errors import InputError, suggest
from pda.observations.clock import Clock
from pda.parallel.comm import Comm
from pda.settings import relative_to
from pda.storage.member_settings import MemberSettings


@dataclass(frozen=True)
class Surroundings:
    """What a model's coupling may need to know of the job."""

    comm: Comm
    where: str
    """Starts messages, as in `run.toml: [model]`."""
    folder: Path
    """That of the configuration."""
    output: Path
    seed: int
    subdomains: int
    ensemble: MemberSettings
    clock: Clock | None
    """From `[cycle]`; its length is the cycle's steps where the section gives none."""


def connect(keys: Mapping[str, Any], job: Surroundings) -> Forecaster:
    """Collective."""
    if "name" not in keys:
        raise InputError(f"{job.where} name is missing")
    with job.comm.together():
        model = _make(_find(str(keys["name"]), job), {k: v for k, v in keys.items() if k != "name"}, job)
    return InProcess(model, job.comm, job.subdomains, job.seed, keys)


def _find(name: str, job: Surroundings) -> Any:
    if ":" not in name:
        known = entry_points(group="pda.models")
        if name not in known.names:
            raise InputError(
                f'{job.where} name {name} is unknown; {suggest(name, known.names)} or "module:Class"'
            )
        return known[name].load()
    if str(job.folder.absolute()) not in sys.path:
        sys.path.insert(0, str(job.folder.absolute()))
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{job.where} name {name} cannot be loaded: {error}") from None


def _make(kind: Any, keys: Mapping[str, Any], job: Surroundings) -> Any:
    try:
        inspect.signature(kind).bind(**keys)
    except TypeError as error:
        raise InputError(f"{job.where} does not fit {kind.__name__}: {error}") from None
    try:
        with relative_to(job.folder):
            return kind(**keys)
    except InputError as error:
        raise InputError(f"{job.where} {error}") from None
