"""`pda run`: cycles of forecast and analysis that can be stopped and resumed."""

import hashlib
import shutil
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.config.reading import Config
from pda.cycle.free_run import FreeRun
from pda.cycle.loop import Cycle
from pda.cycle.start import RunStart
from pda.diagnostics.guard import FarFromForecastError
from pda.diagnostics.health import alarms
from pda.diagnostics.summary import closing_table
from pda.errors import InputError, RunError, noting_mistakes, warn
from pda.jobs.assembly import lasting_settings, make_cycle, open_model
from pda.jobs.results import Results, read_summary
from pda.jobs.series import NONE_KEPT, loses_analyses, open_series, weigh_disk
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.parallel.progress import Progress, say
from pda.parallel.stopping import Stopped, StopRequests
from pda.results import output
from pda.results.analysis import KINDS
from pda.results.basis import write_basis
from pda.results.checkpoint import LEDGER, SPIN_UP, Checkpoints, RunState
from pda.results.ledger import RESUMABLE, Ledger
from pda.results.series import drop_after

_SECONDS_BETWEEN_RESULTS = 30.0


@noting_mistakes()
def run(config: Config, comm: Comm, *, resume: bool = False, overwrite: bool = False) -> dict[str, Any]:
    """Make the cycles that are still to do, and return the summary. Collective."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; give one")
    for section in ("model", "cycle", "filter"):
        config.need(section)
    with ExitStack() as stack:
        stop = stack.enter_context(StopRequests(comm, config.checkpoint.stop_after))
        stack.enter_context(output.claim(config.output.dir, comm))
        if not overwrite:
            comm.on_first(_protect_results, config, resume)
        forecaster = stack.enter_context(closing(open_model(config, comm)))
        cycle = make_cycle(config, forecaster, stack)
        job = _Run(config, cycle, stop)
        state = job.checkpoints.latest(cycle.room) if resume else None
        fresh = state is None
        if state is None:
            state = job.begin(resume, overwrite)
        elif summary := job.already_done(state):
            return summary
        else:
            cycle.restore(state)
        job.prepare_series(state)
        cycle.assimilation.resume(state.history)
        try:
            job.loop(state)
        except FarFromForecastError:
            if fresh:
                job.withdraw(state)
            raise
        return job.finish(state)


def _protect_results(config: Config, resume: bool) -> None:
    folder = config.output.dir
    if output.holds_checkpoint(folder) and not resume:
        raise InputError(
            f"{folder} holds an earlier run: go on with it by --resume, replace it by --overwrite, "
            "or choose another [output] dir"
        )
    unsaved = resume and read_summary(folder).get("status") in (None, "running")  # killed before a checkpoint
    results = (folder / "mean.nc").exists() or output.holds_run(folder)
    if results and not output.holds_checkpoint(folder) and not unsaved:
        raise InputError(
            f"{folder} holds results but no checkpoint: replace them by --overwrite, "
            "or choose another [output] dir"
        )


class _Run:
    def __init__(self, config: Config, cycle: Cycle, stop: StopRequests) -> None:
        self._config, self._cycle, self._stop = config, cycle, stop
        space = cycle.forecaster.space
        self._comm = space.comm
        self._results = Results(config, space, cycle.feed, cycle.clock)
        self._series = open_series(config, space, cycle.clock)
        self._settings = lasting_settings(config, cycle.forecaster)
        self.checkpoints = Checkpoints(config.output.dir, space, self._settings)
        self._began = time.monotonic()
        self._made: list[Path] = []
        self._alarms: set[tuple[str, str]] = set()

    def begin(self, resume: bool, overwrite: bool) -> RunState:
        """The run before its first cycle. Earlier results go only once the settings have proved sound."""
        folder = self._config.output.dir
        scratch = (
            folder / SPIN_UP / hashlib.sha256(repr(sorted(self._settings.items())).encode()).hexdigest()[:16]
        )
        if not resume and self._comm.rank == 0:
            shutil.rmtree(scratch.parent, ignore_errors=True)
        try:
            state = self._first_state(FreeRun(self._cycle.forecaster, self._stop, scratch), overwrite)
        except Stopped:  # --resume must then go on with this run, not with the one that it replaces
            self._clear(overwrite)
            raise
        self._clear(overwrite)
        if self._cycle.forecaster.fallible:
            self._cycle.save(state, self.checkpoints)
        return state

    def _clear(self, overwrite: bool) -> None:
        if overwrite:
            self._comm.on_first(output.clear, self._config.output.dir)

    def _first_state(self, free_run: FreeRun, overwrite: bool) -> RunState:
        cycle = self._cycle
        cycle.assimilation.expect(cycle.feed)
        start = RunStart(self._config, cycle.forecaster, free_run)
        state = RunState(cycle.first_ensemble(start), start.origin)
        if self._config.ensemble.start == "smooth" and not start.drew_members:
            warn('[ensemble] start = "smooth" has no effect on this filter')
        path = self._config.output.dir / "basis.nc"
        if start.made_basis is not None and (overwrite or not self._comm.broadcast(path.exists())):
            write_basis(path, start.made_basis, start.space, self._config.text)
            self._made.append(path)
        if cycle.twin is not None:
            free = cycle.moments(state)[0].astype(start.space.dtype)[None]
            state.extras |= {"truth": start.truth, "free": free}
        return state

    def withdraw(self, state: RunState) -> None:
        """A run that is refused before it has used an observation leaves nothing in the way of the next."""
        if "obs_counts" not in state.history or not state.history["obs_counts"][..., Fate.USED].any():
            self._clear(True)
            for path in self._made:
                self._comm.on_first(path.unlink)

    def already_done(self, state: RunState) -> dict[str, Any] | None:
        """The summary of a resumed run that has nothing left to do."""
        folder, count = self._config.output.dir, self._cycle.clock.count
        if state.cycle > count:
            raise InputError(f"[cycle] count = {count}, but {folder} already holds {state.cycle} cycles")
        if self._series is not None:
            self._series.check_earlier(state.cycle)
        summary = self._comm.broadcast(read_summary(folder) if self._comm.rank == 0 else {})
        as_asked = {"cycles": count, "status": "finished", "burn_in": self._results.burn_in(count)}
        if state.cycle == count and as_asked.items() <= summary.items():
            say(self._comm, f"The run in {folder} has finished its {count} cycles; there is nothing to do.")
            return summary
        say(self._comm, f"Resuming after cycle {state.cycle}.")
        return None

    def prepare_series(self, state: RunState) -> None:
        """Files of cycles that will be made again go, whether or not this run keeps any."""
        self._comm.on_first(drop_after, self._config.output.dir, state.cycle)
        if self._series is not None:
            self._comm.on_first(weigh_disk, self._config, self._series)
        elif loses_analyses(self._config):
            say(self._comm, NONE_KEPT)

    def _keep(self, state: RunState) -> None:
        """Hand the series what the cycle has left for it."""
        fields, smoothed, state.fields, state.smoothed = state.fields, state.smoothed, {}, {}
        if self._series is None:
            return
        try:
            if fields and state.cycle in self._series.cycles:
                fields["spread"] = np.sqrt(fields.pop("variance"))
                self._series.write(state.cycle, fields, self._carried(state))
            for cycle, mean in sorted(smoothed.items()):
                self._series.smooth(cycle, mean, state.cycle)
        except RunError as error:
            raise RunError(f"{error}. {RESUMABLE}") from None

    def _save(self, state: RunState, ledger: Ledger) -> None:
        if self._series is not None:
            self._series.commit()
        state.ledger = ledger.commit()
        self._cycle.save(state, self.checkpoints)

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
                analyzed = time.monotonic()
                self._keep(state)
                now = time.monotonic()
                longest_cycle = max(longest_cycle, now - ended)
                if self._series is not None:
                    state.history.amend({"seconds_series": now - analyzed})
                reason = (
                    self._stop.reason(1.5 * longest_cycle + 2 * longest_save) if state.cycle < count else None
                )
                unsaved, unshown = self._comm.max([now - saved, now - shown])
                due = self._cycle.forecaster.fallible or (
                    settings.every and state.cycle % settings.every == 0
                )
                if due or reason or state.cycle == count or unsaved > 60 * settings.minutes:
                    self._save(state, ledger)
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
                warn(f"cycle {state.cycle}: {finding.text} {finding.advice}")

    def _carried(self, state: RunState) -> Sequence[Array]:
        return self._cycle.forecaster.carried(range(len(state.ensemble.states)))

    def _write_mean(self, state: RunState) -> None:
        analysis, variance = self._cycle.moments(state)
        extras = {name: values[0] for name, values in state.extras.items() if name in KINDS}
        self._results.write_mean(
            {"analysis": analysis, "spread": np.sqrt(variance)} | extras, self._carried(state), state.cycle
        )

    def _show(self, state: RunState, status: str) -> None:
        """Results so far, for `pda report`."""
        self._write_mean(state)
        self._results.write_scores(state.history, status, states=len(state.ensemble.states))

    def finish(self, state: RunState) -> dict[str, Any]:
        self._cycle.finish(state)
        self._keep(state)
        if self._series is not None:
            self._series.commit()
        self._write_mean(state)
        leftovers = self._results.write_observations(state.ledger)
        weights = self._cycle.assimilation.filter.weights(state.ensemble)
        more = {"weights": weights.tolist()} if np.ptp(weights) else {}
        summary = self._results.write_scores(
            state.history, "finished", leftovers, states=len(weights), **more
        )
        if (unseen := self._cycle.feed.count - summary["observations"]["read"]) > 0:
            warn(f"{unseen} observations were added for cycles that were already done, and are not used")
        say(
            self._comm,
            f"\n{closing_table(summary)}\nResults of {state.cycle} cycles are in {self._results.folder}",
        )
        return summary
