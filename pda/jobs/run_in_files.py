"""When a run's ensemble lives in its program's files, and when it is too large to be held in memory too."""

from collections.abc import Callable
from functools import partial

from pda.config.reading import Config
from pda.coupling.forecaster import Forecaster
from pda.cycle.in_files import CycleInFiles, StreamedCycle
from pda.cycle.loop import Cycle
from pda.jobs.memory import Demand
from pda.jobs.streaming import slabs_within
from pda.parallel.progress import say

_SINGLE_STATES = 16
"""Whole fields that a run holds beside a slab, counting those in double precision twice."""


def _why_not_in_files(config: Config) -> str | None:
    method = config.need("filter")
    can = method.abilities()
    reasons = {
        "a model that is not a program": "command" not in config.need("model"),
        f"{method.method} with these settings": not (can.streams and can.sampled),
        "[cycle] gradual": config.need("cycle").gradual,
        "[ensemble] member_dim": config.ensemble.member_dim,
    }
    return next((words for words, holds in reasons.items() if holds), None)


def _why_held(config: Config) -> str | None:
    can = config.need("filter").abilities()
    reasons = {
        "[filter] lag": can.lag,
        "a covariance with static modes": can.static,
        f'[ensemble] start = "{config.ensemble.start}"': config.ensemble.start != "snapshots",
    }
    return _why_not_in_files(config) or next((words for words, holds in reasons.items() if holds), None)


def run_demand(config: Config, members: int, state: float, records: float = 0.0) -> Demand:
    """`state` is the bytes of a rank's share of one."""
    held = Demand.of_run(config, members, state, records)
    if not (config.filter and config.cycle and config.model) or _why_held(config):
        return held
    if held.states <= config.ensemble.memory:
        return held
    return Demand(members, config.ensemble.memory, _SINGLE_STATES * state, records, held.squares)


def cycle_kind(config: Config, forecaster: Forecaster) -> Callable[..., Cycle]:
    """What makes the run's cycle, from the arguments of `Cycle`. Collective."""
    store, comm, settings = forecaster.store, forecaster.space.comm, config.ensemble
    reason = _why_held(config) or ("one first member" if store and store.first.count == 1 else None)
    if reason is None and store is not None:
        count = slabs_within(config, store.first, settings.members or store.first.count)
        if count > 1:
            store.streams = True
            say(comm, f"The ensemble stays in its files, and is analyzed in {count} slabs.")
            spaces, scratch = store.first.slabs(count), config.output.dir / ".unpacked"
            return partial(StreamedCycle, store=store, spaces=spaces, scratch=scratch)
    elif "command" in config.need("model") and "memory" in settings.model_fields_set:
        say(comm, f"With {reason}, the whole ensemble is held, whatever [ensemble] memory says.")
    return Cycle if store is None or _why_not_in_files(config) else partial(CycleInFiles, store=store)
