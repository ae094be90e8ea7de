"""The one loop's body: advance the states that a filter hands over, and give them back with observations."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.coupling.forecaster import FREE_RUN, TRUTH, Forecaster, ForecastSpan, member_name
from pda.cycle.assimilation import Assimilation, Stopwatch
from pda.cycle.depths import carried_for, reject_under_floor
from pda.cycle.impact import Impact
from pda.cycle.observed import Analysis
from pda.cycle.own_times import OwnTimes
from pda.cycle.slabs import Slabs, clip
from pda.cycle.smoother import Smoother
from pda.cycle.twin import TwinFeed
from pda.diagnostics.growth import follow_growth
from pda.diagnostics.innovations import lag_scores
from pda.diagnostics.scores import FieldScores, relative_errors
from pda.errors import RunError
from pda.filters.base import Ensemble, Start, add_noise
from pda.grids.space import Space
from pda.kernels.finite import first_non_finite
from pda.observations.clock import Clock
from pda.observations.table import Batch, Feed, scored
from pda.parallel.draws import Draws
from pda.results.checkpoint import Checkpoints, RunState

_UNCORRECTED = "uncorrected"
"""The extra that holds the last forecast while its increment is still to be added."""


@dataclass(frozen=True)
class Twin:
    """What a twin experiment adds to a cycle."""

    feed: TwinFeed
    forecaster: Forecaster | None
    """The true run's own model, where it differs from the filter's."""
    noise: Array | None
    """(size,): the standard deviation of what is added to the true state each cycle."""


@dataclass(frozen=True)
class Cycle:
    """Forecast and analysis, for any filter and any model."""

    assimilation: Assimilation
    forecaster: Forecaster
    feed: Feed
    twin: Twin | None
    clock: Clock
    steps: int
    seed: int
    bounds: Mapping[str, tuple[float, float]]
    gradual: int = 0
    """The steps over which an increment is added; 0 for at once."""
    smoother: Smoother | None = None
    impact: Impact | None = None

    def __call__(self, state: RunState) -> tuple[dict[str, Any], Array]:
        """Make the next cycle. Returns its history and this rank's records of observations. Collective."""
        work, space = self.assimilation, self.forecaster.space
        draws, watch = Draws(self.seed, state.cycle + 1), Stopwatch()
        with watch("observations"):
            batch = self.feed.batch(draws.cycle)
        with watch("forecast"):
            early = self._forecast(state, batch, draws)
        if self.twin is not None:
            with watch("observations"):
                self.twin.feed.measure(batch, state.extras["truth"], draws, self.true_carried())
        with self.forecast_slabs(state, batch, draws) as forecast:
            record = work.analyze(forecast, batch, draws, watch, early)
        state.fields = forecast.fields
        with watch("diagnostics"):
            if "increment" in state.extras:
                weights = work.filter.weights(state.ensemble)
                operator = batch.operator.given(forecast.carried)
                tangent = operator.linearized(space, forecast.center(), weights)
                last = tangent(state.extras["increment"])[0]
                record |= lag_scores(batch.table, len(work.sources), space.comm, last)
            if forecast.observed or "increment" not in state.extras:
                state.extras["increment"] = forecast.increment
            if self.twin is not None:
                free = FieldScores(space.comm)
                free.add_difference("rmse_free", state.extras["free"][0], state.extras["truth"][0], space)
                record |= free.scores()
                record |= relative_errors(space, record)
        return record | self.forecaster.record() | watch.seconds, batch.table

    def forecast_slabs(
        self, state: RunState, batch: Batch, draws: Draws
    ) -> AbstractContextManager["ForecastSlabs"]:
        return nullcontext(ForecastSlabs(self, state, batch))

    def first_ensemble(self, start: Start) -> Ensemble:
        ensemble = self.assimilation.filter.start(start)
        self.make_fit(ensemble.states, "the start of the filter")
        first = Slabs(ensemble, [start.space])
        first.carried = self.forecaster.carried(range(len(ensemble.states)))
        self.assimilation.look_ahead(first)
        return ensemble

    def moments(self, state: RunState) -> tuple[Array, Array]:
        """The estimate between two cycles, and its error variance."""
        return self.assimilation.moments(state.ensemble)

    def save(self, state: RunState, checkpoints: Checkpoints) -> None:
        checkpoints.save(state)
        self.forecaster.saved(state.cycle)
        if self.twin is not None and self.twin.forecaster is not None:
            self.twin.forecaster.saved(state.cycle)

    def restore(self, state: RunState) -> None:
        """Fetch what a checkpoint only refers to."""

    def add_model_error(self, ensemble: Ensemble, draws: Draws) -> None:
        self.assimilation.filter.forecast(ensemble, self.forecaster.space, draws)

    def true_carried(self) -> Sequence[Array]:
        """What sets the depths of a twin's true run, besides its state."""
        return ((self.twin and self.twin.forecaster) or self.forecaster).carried([TRUTH])

    def finish(self, state: RunState) -> None:
        """Hand over what is still pending at a run's end."""
        self.forecaster.finish(state.ensemble.states)
        if self.smoother is not None:
            self.smoother.finish(state)

    def room(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Zeros into which to read the array of that name from a checkpoint."""
        return self.smoother.room(name, shape, dtype) if self.smoother else np.zeros(shape, dtype)

    def make_fit(self, states: Array, origin: str, slab: Space | None = None) -> dict[str, int]:
        """Apply the bounds and the model's own constraints, and count what they changed."""
        space = slab or self.forecaster.space
        with space.comm.together():
            if found := first_non_finite(states):
                raise RunError(
                    f"{origin} left {space.describe(found[1])} of {member_name(found[0])} not finite"
                )
        counts = space.comm.sum([clip(states, space, self.bounds), self.forecaster.constrain(states)])
        return {"clipped": int(counts[0]), "adjusted": int(counts[1])}

    def _forecast(self, state: RunState, batch: Batch, draws: Draws) -> list[tuple[Array, Array]]:
        """Advance a cycle. Returns the records that fall before its end, with what the states gave then."""
        ensemble, twin, space = state.ensemble, self.twin, self.forecaster.space
        states, numbers = list(ensemble.states), list(range(len(ensemble.states)))
        first = state.origin + state.cycle * self.steps
        if twin is not None:
            states, numbers = [*states, *state.extras["free"]], [*numbers, FREE_RUN]
            if twin.forecaster is None:
                states, numbers = [*states, *state.extras["truth"]], [*numbers, TRUTH]
            else:
                twin.forecaster.advance(
                    list(state.extras["truth"]), [TRUTH], ForecastSpan(draws.cycle, first, self.steps)
                )
        increments, parts = self._withhold_increments(state), 0
        if increments is not None and not self.forecaster.takes_increments:
            parts = self.gradual
        stops = self._stops(batch.table, draws.cycle)
        early, done, recorded = [], 0, None
        if twin is None and not self.forecaster.divisible:
            when = self.clock, draws.cycle
            recorded = OwnTimes(self.forecaster, batch, self.assimilation, when, ensemble.states)
        for stop in sorted({*stops, *range(1, parts + 1), self.steps}):
            if stop > done:
                span = ForecastSpan(draws.cycle, first + done, stop - done)
                if increments is not None and not parts:
                    span = replace(span, increments=dict(enumerate(increments)))
                self.forecaster.advance(states, numbers, span)
            if done < stop <= parts:
                for member, increment in zip(ensemble.states, increments, strict=True):
                    member += increment / parts
                self.make_fit(ensemble.states, f"the gradual update in cycle {draws.cycle}")
            done = stop
            if stop in stops:
                carried = self.forecaster.carried(numbers[: len(ensemble.states)])
                operator = batch.operator.only(stops[stop]).given(
                    carried_for(self.assimilation.filter, carried)
                )
                values, under = operator.observe(ensemble.states)
                reject_under_floor(batch.table, under, stops[stop])
                early.append((stops[stop], values))
        early += recorded.after(ensemble.states) if recorded else []
        self.add_model_error(ensemble, draws)
        if twin is not None and twin.noise is not None:
            add_noise(state.extras["truth"], twin.noise, space, draws, "true model error")
        return early

    def _withhold_increments(self, state: RunState) -> Any:
        """For a gradual update, put the last forecast in the analysis' place, and return their difference."""
        if (forecast := state.extras.pop(_UNCORRECTED, None)) is None:
            return None
        for member, kept in zip(state.ensemble.states, forecast, strict=True):
            member[...], kept[...] = kept, member - kept
        return forecast

    def _stops(self, table: Array, cycle: int) -> dict[int, Array]:
        """The steps before the cycle's end that are nearest to some observation, with this rank's records."""
        if not self.forecaster.divisible or self.twin is not None:
            return {}
        rows = np.flatnonzero(scored(table) & np.isfinite(table["time"]))
        steps = np.rint((table["time"][rows] / self.clock.length - (cycle - 1)) * self.steps)
        inside = (steps >= 0) & (steps < self.steps)
        rows, steps = rows[inside], steps[inside].astype(np.int64)
        wanted = self.forecaster.space.comm.max(np.bincount(steps, minlength=self.steps))
        return {int(step): rows[steps == step] for step in np.flatnonzero(wanted)}


class ForecastSlabs(Slabs):
    """A run's states, in memory."""

    def __init__(self, cycle: Cycle, state: RunState, batch: Batch) -> None:
        super().__init__(state.ensemble, [cycle.forecaster.space])
        self._cycle, self.truth = cycle, state.extras["truth"][0] if cycle.twin else None
        self._state, self._batch = state, batch
        self.carried = cycle.forecaster.carried(range(len(state.ensemble.states)))

    def before(self, part: Ensemble, variance: Array) -> None:
        self._variance = variance if self._cycle.assimilation.filter.abilities().unbounded else None
        if self._cycle.gradual:
            self._state.extras[_UNCORRECTED] = part.states.copy()

    def after(self, analysis: Analysis) -> dict[str, Array]:
        cycle, record = self._cycle, dict[str, Any]()
        if self._variance is not None:
            record |= follow_growth(
                self.ensemble, cycle.forecaster.space, self._variance, self.fields["variance"]
            )
        if cycle.smoother is not None:
            record |= cycle.smoother.update(self._state, analysis.step.draws.cycle, analysis.plan)
        if cycle.impact is None:
            self._state.tables.clear()
            return record
        truth = None
        if self.truth is not None:
            truth = self._batch.operator.given(cycle.true_carried())(self.truth[None])[0]
        return record | cycle.impact(self._state, analysis, truth)

    def center(self) -> Array:
        """After the analysis: states (members, size) whose weighted mean is the estimate."""
        return self.ensemble.states

    def constrain(self, part: Ensemble, slab: Space, step: Step) -> dict[str, int]:
        self.observed = bool(step.total)
        return self._cycle.make_fit(part.states, f"the analysis of cycle {step.draws.cycle}", slab)

    def store(self, part: Ensemble, slab: Space, mean: Array, variance: Array, increment: Array) -> None:
        self.increment = increment.astype(slab.dtype, copy=False)[None]
        self.fields = {"analysis": mean, "variance": variance, "increment": self.increment[0]}
