"""`pda run`: cycles of forecast and analysis that can be stopped and resumed."""

import time
import warnings
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from pda.assimilation import Assimilation
from pda.config import Config
from pda.coupling.forecaster import Forecaster
from pda.cycle import Cycle, Twin
from pda.diagnostics.health import alarms
from pda.diagnostics.summary import closing_table
from pda.errors import InputError, PdaWarning
from pda.free_run import FreeRun
from pda.jobs.model import open_model, run_clock
from pda.jobs.results import Results, read_summary
from pda.observations.table import Feed
from pda.parallel.comm import Comm
from pda.progress import Progress, say
from pda.start import RunStart
from pda.stopping import Stopped, StopRequests
from pda.storage import output
from pda.storage.basis import write_basis
from pda.storage.checkpoint import LEDGER, Checkpoints, RunState
from pda.storage.ledger import Ledger
from pda.twin import TwinFeed

_SECONDS_BETWEEN_RESULTS = 30.0
_MAY_CHANGE = ("[cycle] count", "[twin] burn_in", "[filter] solver")


def run(config: Config, comm: Comm, *, resume: bool = False, overwrite: bool = False) -> dict[str, Any]:
    """Make the cycles that are still to do, and return the summary. Collective."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; give one")
    for section in ("model", "cycle", "filter"):
        config.need(section)
    with ExitStack() as stack:
        stop = stack.enter_context(StopRequests(comm, config.checkpoint.stop_after))
        stack.enter_context(output.claim(config.output.dir, comm))
        with comm.together():
            if comm.rank == 0 and not overwrite:
                _protect_results(config, resume)
        forecaster = stack.enter_context(closing(open_model(config, comm)))
        job = _Run(config, _make_cycle(config, forecaster, stack), stop)
        state = job.checkpoints.latest() if resume else None
        if state is None:
            state = job.begin(overwrite)
            with comm.together():
                if comm.rank == 0 and overwrite:
                    output.clear(config.output.dir)
            if forecaster.fallible:
                job.checkpoints.save(state)
        elif summary := job.already_done(state):
            return summary
        job.loop(state)
        return job.finish(state)


def _protect_results(config: Config, resume: bool) -> None:
    folder = config.output.dir
    if output.holds_run(folder) and not resume:
        raise InputError(
            f"{folder} holds an earlier run: go on with it by --resume, replace it by --overwrite, "
            "or choose another [output] dir"
        )
    if output.holds_results(folder) and not output.holds_run(folder):
        raise InputError(
            f"{folder} holds results but no checkpoint: replace them by --overwrite, "
            "or choose another [output] dir"
        )


def _make_cycle(config: Config, forecaster: Forecaster, stack: ExitStack) -> Cycle:
    space, clock, settings = forecaster.space, run_clock(config, forecaster), config.twin
    for name in config.ensemble.bounds:
        space.variable(name, f"{config.name}: [ensemble] bounds")
    feed: Feed
    if settings is None:
        from pda.observations.feed import FileFeed

        if not config.observations:
            raise InputError(f"{config.name}: a run needs [[observations]] or a section [twin]")
        feed, twin = FileFeed(config.observations, space, clock), None
    else:
        if config.observations:
            warnings.warn(
                "a twin run makes its own observations and reads no [[observations]]", PdaWarning, 2
            )
        if settings.burn_in >= clock.count:
            warnings.warn("[twin] burn_in leaves no cycle to score, so all are scored", PdaWarning, 2)
        feed = TwinFeed(settings, space, clock, config.seed)
        true_model = noise = None
        if settings.model:
            true_model = stack.enter_context(closing(open_model(config, space.comm, settings.model)))
            if true_model.space.global_size != space.global_size:
                raise InputError(f"{config.name}: [twin] model must not change the size of the state")
        if settings.model_error is not None:
            noise = space.per_value(settings.model_error, "[twin] model_error")
        twin = Twin(feed, true_model, noise)
    work = Assimilation(config.need("filter"), space, feed.sources)
    steps = config.need("cycle").steps
    return Cycle(work, forecaster, feed, twin, clock, steps, config.seed, config.ensemble.bounds)


def _lasting_settings(config: Config, forecaster: Forecaster) -> dict[str, str]:
    """The settings that shape what has been computed, each by its full name."""
    found = {"seed": str(config.seed), "[filter] method": config.need("filter").method}
    found |= {f"[model] {key}": config.show(value) for key, value in forecaster.lasting_settings().items()}
    for section in ("ensemble", "cycle", "twin", "filter", "basis"):
        if (settings := getattr(config, section)) is not None:
            found |= config.chosen(f"[{section}]", settings)
    for index, source in enumerate(config.observations):
        found |= config.chosen(f"[[observations]] number {index + 1}:", source)
    return {name: value for name, value in found.items() if name not in _MAY_CHANGE}


class _Run:
    def __init__(self, config: Config, cycle: Cycle, stop: StopRequests) -> None:
        self._config, self._cycle, self._stop = config, cycle, stop
        space = cycle.forecaster.space
        self._comm = space.comm
        self._results = Results(config, space, cycle.feed)
        self.checkpoints = Checkpoints(config.output.dir, space, _lasting_settings(config, cycle.forecaster))
        self._began = time.monotonic()
        self._alarms: set[tuple[str, str]] = set()

    def begin(self, overwrite: bool) -> RunState:
        """The run before its first cycle."""
        cycle = self._cycle
        cycle.assimilation.expect(cycle.feed.batch(1))
        start = RunStart(self._config, cycle.forecaster, FreeRun(cycle.forecaster, self._stop))
        state = RunState(cycle.assimilation.filter.start(start), start.origin)
        cycle.make_fit(state.ensemble.states, "the start of the filter")
        path = self._config.output.dir / "basis.nc"
        if start.made_basis is not None and (overwrite or not self._comm.broadcast(path.exists())):
            write_basis(path, start.made_basis, start.space, self._config.text)
        if cycle.twin is not None:
            free = cycle.assimilation.estimate(state.ensemble).astype(start.space.dtype)[None]
            state.extras |= {"truth": start.truth, "free": free}
        return state

    def already_done(self, state: RunState) -> dict[str, Any] | None:
        """The summary of a resumed run that has nothing left to do."""
        folder, count = self._config.output.dir, self._cycle.clock.count
        if state.cycle > count:
            raise InputError(f"[cycle] count = {count}, but {folder} already holds {state.cycle} cycles")
        summary = self._comm.broadcast(read_summary(folder) if self._comm.rank == 0 else {})
        if state.cycle == count == summary.get("cycles") and summary.get("status") == "finished":
            say(self._comm, f"The run in {folder} has finished its {count} cycles; there is nothing to do.")
            return summary
        say(self._comm, f"Resuming after cycle {state.cycle}.")
        return None

    def loop(self, state: RunState) -> None:
        settings, count = self._config.checkpoint, self._cycle.clock.count
        ledger = Ledger(
            self._config.output.dir / LEDGER, self._comm, f"after-{state.cycle:06d}", state.ledger
        )
        saved = shown = ended = time.monotonic()
        carried = {"seconds_start": ended - self._began}
        longest_cycle = longest_save = 0.0
        with Progress(self._comm, "cycle", count, state.cycle, announce=True) as progress:
            while state.cycle < count:
                record, table = self._cycle(state)
                ledger.add(table)
                state.history.append(record | carried)
                self._watch(state, progress)
                now = time.monotonic()
                longest_cycle = max(longest_cycle, now - ended)
                reason = (
                    self._stop.reason(1.5 * longest_cycle + 2 * longest_save) if state.cycle < count else None
                )
                unsaved, unshown = self._comm.max([now - saved, now - shown])
                due = self._cycle.forecaster.fallible or (
                    settings.every and state.cycle % settings.every == 0
                )
                if due or reason or state.cycle == count or unsaved > 60 * settings.minutes:
                    state.ledger = ledger.commit()
                    self.checkpoints.save(state)
                    saved = time.monotonic()
                    longest_save = max(longest_save, saved - now)
                if reason:
                    self._show(state, "stopped")
                    raise Stopped(f"stopped by {reason} after cycle {state.cycle} of {count}")
                if unshown > _SECONDS_BETWEEN_RESULTS and state.cycle < count:
                    self._show(state, "running")
                    shown = time.monotonic() + 100 * (time.monotonic() - now)
                ended = time.monotonic()
                carried = {"seconds_output": ended - now}

    def _watch(self, state: RunState, progress: Progress) -> None:
        history, sources = state.history, self._cycle.feed.sources
        name = sources[0].variable
        if self._cycle.twin is not None:
            progress.update(state.cycle, f"{name} error {history[f'rmse_analysis_{name}'][-1]:.3g}")
        else:
            progress.update(state.cycle, f"{history['obs_scored'][-1].sum():.0f} observations")
        for finding in alarms(history, sources, self._cycle.assimilation.filter):
            if (key := (finding.kind, finding.source)) not in self._alarms:
                self._alarms.add(key)
                warnings.warn(
                    f"cycle {state.cycle}: {finding.text} {finding.advice}", PdaWarning, stacklevel=2
                )

    def _write_mean(self, state: RunState) -> None:
        analysis, variance = self._cycle.assimilation.moments(state.ensemble)
        extras = {name: values[0] for name, values in state.extras.items()}
        self._results.write_mean({"analysis": analysis, "spread": np.sqrt(variance)} | extras)

    def _show(self, state: RunState, status: str) -> None:
        """Results so far, for `pda report`."""
        self._write_mean(state)
        self._results.write_scores(state.history, status)

    def finish(self, state: RunState) -> dict[str, Any]:
        self._cycle.forecaster.finish(state.ensemble.states)
        self._write_mean(state)
        leftovers = self._results.write_observations(state.ledger)
        weights = self._cycle.assimilation.filter.weights(state.ensemble)
        more = {"weights": weights.tolist()} if np.ptp(weights) else {}
        summary = self._results.write_scores(state.history, "finished", leftovers, **more)
        say(
            self._comm,
            f"\n{closing_table(summary)}\nResults of {state.cycle} cycles are in {self._results.folder}",
        )
        return summary
