"""The one loop's body: advance the states that a filter hands over, and give them back with observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.coupling.forecaster import FREE_RUN, TRUTH, Forecaster, ForecastSpan, member_name
from pda.cycle.assimilation import Assimilation, Stopwatch
from pda.cycle.slabs import Slabs, clip
from pda.cycle.twin import TwinFeed
from pda.diagnostics.innovations import lag_scores
from pda.diagnostics.scores import FieldScores, relative_errors
from pda.errors import RunError
from pda.filters.base import Ensemble, add_noise
from pda.grids.space import Space
from pda.kernels.finite import first_non_finite
from pda.observations.clock import Clock
from pda.observations.table import Batch, Feed, scored
from pda.parallel.draws import Draws
from pda.results.checkpoint import RunState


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
                self.twin.feed.measure(batch, state.extras["truth"], draws)
        forecast = _Forecast(self, state)
        record = work.analyze(forecast, batch, draws, watch, early)
        state.fields = forecast.fields
        with watch("diagnostics"):
            if "increment" in state.extras:
                weights = work.filter.weights(state.ensemble)
                tangent = batch.operator.linearized(space, state.ensemble.states, weights)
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

    def make_fit(self, states: Array, origin: str) -> dict[str, int]:
        """Apply the bounds and the model's own constraints, and count what they changed."""
        space = self.forecaster.space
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
        early, done = [], 0
        for stop, rows in [*self._stops(batch.table, draws.cycle), (self.steps, None)]:
            if stop > done:
                self.forecaster.advance(states, numbers, ForecastSpan(draws.cycle, first + done, stop - done))
            done = stop
            if rows is not None:
                early.append((rows, batch.operator.only(rows)(ensemble.states)))
        self.assimilation.filter.forecast(ensemble, space, draws)
        if twin is not None and twin.noise is not None:
            add_noise(state.extras["truth"], twin.noise, space, draws, "true model error")
        return early

    def _stops(self, table: Array, cycle: int) -> list[tuple[int, Array]]:
        """The steps before the cycle's end that are nearest to some observation, with this rank's records."""
        if not self.forecaster.divisible or self.twin is not None:
            return []
        rows = np.flatnonzero(scored(table) & np.isfinite(table["time"]))
        steps = np.rint((table["time"][rows] / self.clock.length - (cycle - 1)) * self.steps)
        inside = (steps >= 0) & (steps < self.steps)
        rows, steps = rows[inside], steps[inside].astype(np.int64)
        wanted = self.forecaster.space.comm.max(np.bincount(steps, minlength=self.steps))
        return [(int(step), rows[steps == step]) for step in np.flatnonzero(wanted)]


class _Forecast(Slabs):
    """A run's states, in memory."""

    def __init__(self, cycle: Cycle, state: RunState) -> None:
        super().__init__(state.ensemble, [cycle.forecaster.space])
        self._cycle, self.truth = cycle, state.extras["truth"][0] if cycle.twin else None

    def constrain(self, part: Ensemble, slab: Space, step: Step) -> dict[str, int]:
        self.observed = bool(step.total)
        return self._cycle.make_fit(part.states, f"the analysis of cycle {step.draws.cycle}")

    def store(self, part: Ensemble, slab: Space, mean: Array, variance: Array, increment: Array) -> None:
        self.increment = increment.astype(slab.dtype, copy=False)[None]
        self.fields = {"analysis": mean, "variance": variance, "increment": self.increment[0]}
