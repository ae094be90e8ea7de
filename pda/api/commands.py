"""The commands as Python functions."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from pda.config.reading import Config
from pda.parallel.launch import adopt

Configuration: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


def _config(configuration: Configuration, overrides: Sequence[str]) -> Config:
    if isinstance(configuration, Mapping):
        return Config(configuration, overrides)
    return Config.load(Path(configuration), overrides)


def run(
    configuration: Configuration,
    overrides: Sequence[str] = (),
    *,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """`pda run`, from a TOML file or a dictionary of its sections. Returns the summary.

    `overrides` are as for `--set`. Without an mpi4py communicator the call is serial.
    """
    from pda.jobs.run import run as job

    return job(_config(configuration, overrides), adopt(comm), resume=resume, overwrite=overwrite)


def analyze_files(configuration: Configuration, overrides: Sequence[str] = (), *, comm: Any = None) -> Any:
    """`pda analyze`, with the arguments of `run`. Returns the summary."""
    from pda.jobs.analyze import analyze

    return analyze(_config(configuration, overrides), adopt(comm))


def eof_files(configuration: Configuration, overrides: Sequence[str] = (), *, comm: Any = None) -> Any:
    """`pda eof`, with the arguments of `run`. Returns the summary."""
    from pda.jobs.eof import eof

    return eof(_config(configuration, overrides), adopt(comm))


def check(configuration: Configuration, overrides: Sequence[str] = (), *, comm: Any = None) -> list[str]:
    """`pda check`, with the arguments of `run`. It prints its findings and returns its warnings."""
    from pda.jobs.check import check as job

    return job(_config(configuration, overrides), adopt(comm))
