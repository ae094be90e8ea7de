"""Puts a run's cycle together from its configuration, refusing now what would stop it later."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing

from pda.assimilation import Assimilation
from pda.config import Config
from pda.coupling.forecaster import Forecaster
from pda.cycle import Cycle, Twin
from pda.errors import InputError, PdaWarning
from pda.jobs.model import open_model, run_clock
from pda.observations.clock import Clock
from pda.observations.table import Feed
from pda.paths import spare_inputs
from pda.sections import TwinSettings
from pda.storage import output
from pda.storage.member_settings import MemberSettings
from pda.twin import TwinFeed

_MAY_CHANGE = ("[cycle] count", "[twin] burn_in", "[filter] solver")
_OF_SOURCES = (": name", ": optional")


def make_cycle(config: Config, forecaster: Forecaster, stack: ExitStack) -> Cycle:
    """`stack` closes whatever else is opened for it. Collective."""
    space, clock = forecaster.space, run_clock(config, forecaster)
    for name in config.ensemble.bounds:
        space.variable(name, f"{config.name}: [ensemble] bounds")
    for name in _idle_settings(config, forecaster):
        warnings.warn(f"{name} has no effect on this run", PdaWarning, stacklevel=2)
    inputs = [path for path in (config.ensemble.background, config.basis.file) if path is not None]
    feed: Feed
    if config.twin is not None:
        twin = _make_twin(config, config.twin, forecaster, clock, stack)
        feed = twin.feed
    elif config.observations:
        from pda.observations.feed import FileFeed

        feed, twin = FileFeed(config.observations, space, clock), None
        inputs += feed.paths
    else:
        raise InputError(f"{config.name}: a run needs [[observations]] or a section [twin]")
    with space.comm.together():
        spare_inputs(output.result_paths(config.output.dir), inputs)
    work = Assimilation(config.need("filter"), space, feed.sources)
    steps = config.need("cycle").steps
    return Cycle(work, forecaster, feed, twin, clock, steps, config.seed, config.ensemble.bounds)


def _idle_settings(config: Config, forecaster: Forecaster) -> Iterator[str]:
    """Settings for other commands, which the same file may serve, or for other kinds of run."""
    ensemble, sampled = config.ensemble, config.need("filter").sampled
    if sampled and ensemble.start != "basis" and config.table.get("basis"):
        yield '[basis], without [ensemble] start = "basis",'
    if forecaster.model is not None and not ensemble.files:
        of_files = ensemble.model_fields_set & MemberSettings.model_fields.keys() - {"members"}
        yield from (f"[ensemble] {key}, which is for members in files," for key in sorted(of_files))
    if ensemble.background and sampled and ensemble.start in ("snapshots", "truth"):
        yield "[ensemble] background"
    if config.output.increments:
        yield "[output] increments"
    if config.twin is not None and config.observations:
        yield "[[observations]], which [twin] replaces,"


def _make_twin(
    config: Config, settings: TwinSettings, forecaster: Forecaster, clock: Clock, stack: ExitStack
) -> Twin:
    space = forecaster.space
    if settings.burn_in >= clock.count:
        warnings.warn("[twin] burn_in leaves no cycle to score, so all are scored", PdaWarning, stacklevel=2)
    feed, true_model, noise = TwinFeed(settings, space, clock, config.seed), None, None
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
