"""Connects the model that a configuration names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pda.config import Config
from pda.coupling.connect import connect
from pda.coupling.forecaster import Forecaster
from pda.coupling.surroundings import Surroundings
from pda.observations.clock import Clock
from pda.parallel.comm import Comm


def _clock(config: Config, time_step: float) -> Clock:
    cycle = config.need("cycle")
    return Clock(cycle.count, cycle.length or cycle.steps * time_step, cycle.start, cycle.calendar)


def open_model(config: Config, comm: Comm, changes: Mapping[str, Any] | None = None) -> Forecaster:
    """The forecaster of `[model]`, perhaps with some keys changed. The caller closes it. Collective."""
    job = Surroundings(
        comm=comm,
        where=f"{config.name}: [model]",
        folder=config.folder,
        output=config.output.dir,
        seed=config.seed,
        subdomains=config.parallel.subdomains,
        ensemble=config.ensemble,
        clock=_clock(config, 1.0) if config.cycle else None,
        steps=config.cycle.steps if config.cycle else 1,
        twin=config.twin is not None,
        sampled=config.filter.sampled if config.filter else True,
    )
    if changes:
        job = replace(job, where=f"{config.name}: [twin] model:")
    return connect(config.need("model") | dict(changes or {}), job)


def run_clock(config: Config, forecaster: Forecaster) -> Clock:
    return _clock(config, forecaster.time_step)
