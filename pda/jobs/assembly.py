"""Puts a run's model, observations and cycle together from its configuration."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from pda.config.reading import Config
from pda.config.sections import TwinSettings
from pda.coupling.connect import connect
from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster
from pda.cycle.assimilation import Assimilation
from pda.cycle.impact import Impact
from pda.cycle.logarithm import Logarithms
from pda.cycle.loop import Cycle, Twin
from pda.cycle.other_states import background_paths
from pda.cycle.smoother import Smoother
from pda.cycle.sum_bounds import SumBound, bounds_a_sum
from pda.cycle.twin import TwinFeed
from pda.diagnostics.guard import Guard
from pda.errors import InputError, warn
from pda.files.paths import spare_inputs
from pda.filters.base import Filter
from pda.grids.space import Space
from pda.jobs.labels import LABELS, labeled
from pda.jobs.memory import require_memory
from pda.jobs.run_in_files import cycle_kind, run_demand
from pda.members.dates import MemberDates, Use
from pda.members.files import MemberFiles
from pda.members.settings import MemberSettings
from pda.observations.clock import Clock
from pda.observations.table import Feed
from pda.parallel.comm import Comm
from pda.parallel.progress import say
from pda.results import output

_MAY_CHANGE = ("[cycle] count", "[twin] burn_in", "[filter] solver")
_OF_SOURCES = (": name", ": optional", ": guard")


def run_clock(config: Config, time_step: float) -> Clock:
    cycle = config.need("cycle")
    return Clock(cycle.count, cycle.length or cycle.steps * time_step, cycle.start, cycle.calendar)


def review_dates(config: Config, files: MemberFiles, use: Use) -> None:
    """Warn of members whose dates are amiss, where no model takes them. Collective."""
    MemberDates(files, run_clock(config, 1.0) if config.cycle else None).review(use)


def open_model(config: Config, comm: Comm, changes: Mapping[str, Any] | None = None) -> Forecaster:
    """The forecaster of `[model]`, perhaps with some keys changed. The caller closes it. Collective."""
    job = JobContext(
        comm=comm,
        where=f"{config.name}: [model]",
        folder=config.folder,
        output=config.output.dir,
        seed=config.seed,
        subdomains=config.parallel.subdomains,
        ensemble=config.ensemble,
        clock=run_clock(config, 1.0) if config.cycle else None,
        steps=config.cycle.steps if config.cycle else 1,
        twin=config.twin is not None,
        sampled=config.filter.abilities().sampled if config.filter else True,
        gradual=(config.cycle and config.cycle.gradual) or 0,
        start_step=config.cycle.start_step if config.cycle else None,
    )
    if changes:
        job = replace(job, where=f"{config.name}: [twin] model:")
    forecaster = connect(config.need("model") | dict(changes or {}), job)
    if config.cycle and config.cycle.gradual and not (forecaster.divisible or forecaster.takes_increments):
        forecaster.close()
        raise InputError(
            f"{config.name}: [cycle] gradual: this model makes a cycle in one go, so it must add the "
            "increment itself; name the file from which it reads that with [model] increments"
        )
    return forecaster


def make_cycle(config: Config, forecaster: Forecaster, stack: ExitStack) -> Cycle:
    """`stack` closes whatever else is opened for it. Collective."""
    space, clock = forecaster.space, run_clock(config, forecaster.time_step)
    state = space.size * space.dtype.itemsize
    require_memory(run_demand(config, config.ensemble.members or 1, state), space.comm)
    for name in _idle_settings(config, forecaster):
        warn(f"{name} has no effect on this run")
    inputs = [*space.comm.on_first(background_paths, config.ensemble), *filter(None, [config.basis.file])]
    feed, twin = make_feed(config, space, clock), None
    for note in feed.notes():
        say(space.comm, note)
    if config.twin is not None and isinstance(feed, TwinFeed):
        twin = _make_twin(config, config.twin, forecaster, feed, stack)
    with space.comm.together():
        spare_inputs(output.result_paths(config.output.dir), [*inputs, *feed.paths])
    work = make_assimilation(config, config.need("filter"), space, feed, clock)
    cycle, ensemble, can = config.need("cycle"), config.ensemble, work.filter.abilities()
    bounds = ensemble.by_variable("bounds", space.variables)
    smoother = Smoother(can.lag, space, work.logarithms, bounds, ensemble.memory, config.output.dir)
    weighed = can.combines and len(feed.sources) > 1 if config.output.impact is None else config.output.impact
    return cycle_kind(config, forecaster)(
        work,
        forecaster,
        feed,
        twin,
        clock,
        cycle.steps,
        config.seed,
        bounds,
        cycle.gradual or 0,
        smoother if can.lag else None,
        Impact(work.filter, len(feed.sources)) if weighed else None,
    )


def make_assimilation(
    config: Config, method: Filter, space: Space, feed: Feed, clock: Clock | None = None
) -> Assimilation:
    """Refuses what the method cannot do."""
    names, can = config.ensemble.logarithm or [], method.abilities()
    for name in names:
        space.variable(name, f"{config.name}: [ensemble] logarithm")
    biased = [source for source in feed.sources if source.estimate_bias]
    wanted = {"estimate_bias": biased, "[ensemble] logarithm": names, "[output] impact": config.output.impact}
    for key, given in wanted.items():
        if given and not can.combines:
            raise InputError(
                f"{config.name}: {key} needs an analysis that combines the members, which {method.method} "
                "with these settings does not make; use etkf, seik, enkf or denkf, without hybrid"
            )
    if clock and config.need("cycle").gradual and not can.continuous:
        raise InputError(
            f"{config.name}: [cycle] gradual: {method.method} with these settings draws its states anew, so "
            "they have no increments of their own; use sfek, or an ensemble Kalman filter without rotation"
        )
    for source in biased:
        if source.errors or source.variable in names:
            other = "correlated errors" if source.errors else "[ensemble] logarithm"
            raise InputError(f"{config.name}: estimate_bias of {source.name} cannot go with {other}")
    guard = Guard(feed.sources if feed.first_cycles else (), space.comm, clock is not None)
    return Assimilation(
        method,
        space,
        feed.sources,
        feed,
        clock,
        Logarithms.of(names, config.ensemble.by_variable("bounds", space.variables)),
        guard,
    )


def make_feed(config: Config, space: Space, clock: Clock | None) -> Feed:
    """The observations of a run, or without a clock those of one analysis. Collective."""
    bounds, setting = (
        config.ensemble.by_variable("bounds", space.variables),
        f"{config.name}: [ensemble] bounds",
    )
    for name in bounds:
        if not bounds_a_sum(name):
            space.variable(name, setting)
    SumBound.all_in(bounds, space, setting)
    if clock and config.twin:
        return TwinFeed(config.twin, space, clock, config.seed)
    if clock and not config.observations:
        raise InputError(f"{config.name}: a run needs [[observations]] or a section [twin]")
    from pda.observations.feed import FileFeed

    return FileFeed(config.observations, space, clock, labeled(space, config.ensemble))


def _idle_settings(config: Config, forecaster: Forecaster) -> Iterator[str]:
    """Settings for other commands, which the same file may serve, or for other kinds of run."""
    ensemble, sampled = config.ensemble, config.need("filter").abilities().sampled
    hybrid = config.need("filter").abilities().static
    if sampled and not hybrid and ensemble.start != "basis" and config.table.get("basis"):
        yield '[basis], without hybrid or [ensemble] start = "basis",'
    if forecaster.model is not None and not ensemble.files:
        of_files = ensemble.model_fields_set & MemberSettings.model_fields.keys() - {"members", *LABELS}
        yield from (f"[ensemble] {key}, which is for members in files," for key in sorted(of_files))
    if ensemble.background and sampled and ensemble.start in ("snapshots", "truth"):
        yield "[ensemble] background"
    if config.output.increments:
        yield "[output] increments"
    if not config.output.members:
        yield "[output] members"
    if config.twin is not None and config.observations:
        yield "[[observations]], which [twin] replaces,"


def _make_twin(
    config: Config, settings: TwinSettings, forecaster: Forecaster, feed: TwinFeed, stack: ExitStack
) -> Twin:
    space = forecaster.space
    if settings.burn_in >= config.need("cycle").count:
        warn("[twin] burn_in leaves no cycle to score, so all are scored")
    true_model, noise = None, None
    if settings.model:
        true_model = stack.enter_context(closing(open_model(config, space.comm, settings.model)))
        if _form(true_model) != _form(forecaster):
            raise InputError(
                f"{config.name}: [twin] model must keep the time step, the precision and the grid"
            )
    if settings.model_error is not None:
        noise = space.per_value(settings.model_error, "[twin] model_error")
    return Twin(feed, true_model, noise)


def _form(forecaster: Forecaster) -> object:
    shapes = [(each.name, each.levels, each.grid.shape) for each in forecaster.space.variables.values()]
    return forecaster.time_step, forecaster.space.dtype, shapes


def lasting_settings(config: Config, forecaster: Forecaster) -> dict[str, str]:
    """The settings that shape what has been computed, each by its full name."""
    found = {"seed": str(config.seed), "[filter] method": config.need("filter").method}
    found |= {f"[model] {key}": config.show(value) for key, value in forecaster.lasting_settings().items()}
    for section in ("ensemble", "cycle", "twin", "filter", "basis"):
        if (settings := getattr(config, section)) is not None:
            found |= config.chosen(f"[{section}]", settings)
    for index, source in enumerate(config.observations):
        found |= config.chosen(f"[[observations]] number {index + 1}:", source)
    return {k: value for k, value in found.items() if k not in _MAY_CHANGE and not k.endswith(_OF_SOURCES)}
