"""The one loop's body: advance the states that a filter hands over, and give them back with observations."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.analysis.finite import first_non_finite
from pda.arrays import Array
from pda.assimilation import Assimilation, clip
from pda.coupling.forecaster import FREE_RUN, TRUTH, Forecaster, Leg, member_name
from pda.diagnostics.innovations import lag_scores
from pda.diagnostics.scores import difference_scores, field_scores, relative_errors
from pda.draws import Draws
from pda.errors import RunError
from pda.filters.base import add_noise
from pda.observations.clock import Clock
from pda.observations.table import Batch, Feed, scored
from pda.storage.checkpoint import RunState
from pda.twin import TwinFeed


class Stopwatch:
    """Seconds by phase, under the names that the history gives them."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        name = f"seconds_{phase}"
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began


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
        work, ensemble, space = self.assimilation, state.ensemble, self.forecaster.space
        draws, watch = Draws(self.seed, state.cycle + 1), Stopwatch()
        with watch("observations"):
            batch = self.feed.batch(draws.cycle)
        with watch("forecast"):
            early = self._forecast(state, batch, draws)
        with watch("observations"):
            if self.twin is not None:
                self.twin.feed.measure(batch, state.extras["truth"], draws)
            predicted, lag = batch.operator(ensemble.states), np.zeros(batch.table.size)
            for rows, values in early:
                lag[rows] = work.filter.weights(ensemble) @ (values - predicted[:, rows])
                predicted[:, rows] = values
        with watch("diagnostics"):
            forecast, record = self._score(state, "forecast")
            step = work.prepare(ensemble, batch, predicted, draws)
        with watch("analysis"):
            work.filter.analyze(ensemble, step)
            counts = self.make_fit(ensemble.states, f"the analysis of cycle {draws.cycle}")
        with watch("diagnostics"):
            record |= work.conclude(ensemble, batch, step, batch.operator(ensemble.states) + lag)
            if "increment" in state.extras:
                last = batch.operator(state.extras["increment"])[0]
                record |= lag_scores(batch.table, len(work.sources), space.comm, last)
            analysis, scores = self._score(state, "analysis")
            record |= scores | difference_scores(space, "increment", analysis, forecast)
            if step.total or "increment" not in state.extras:
                analysis -= forecast
                state.extras["increment"] = analysis.astype(space.dtype, copy=False)[None]
            if self.twin is not None:
                record |= difference_scores(
                    space, "rmse_free", state.extras["free"][0], state.extras["truth"][0]
                )
                record |= relative_errors(space, record)
        return record | counts | self.forecaster.record() | watch.seconds, batch.table

    def _score(self, state: RunState, phase: str) -> tuple[Array, dict[str, Any]]:
        """The filter's estimate and its scores. Fields are made one at a time, to spare memory."""
        work, space = self.assimilation, self.forecaster.space
        scores = field_scores(space, {f"spread_{phase}": work.variance(state.ensemble)})
        estimate = work.estimate(state.ensemble)
        if self.twin is not None:
            scores |= difference_scores(space, f"rmse_{phase}", estimate, state.extras["truth"][0])
        return estimate, scores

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
                    list(state.extras["truth"]), [TRUTH], Leg(draws.cycle, first, self.steps)
                )
        early, done = [], 0
        for stop, rows in [*self._stops(batch.table, draws.cycle), (self.steps, None)]:
            if stop > done:
                self.forecaster.advance(states, numbers, Leg(draws.cycle, first + done, stop - done))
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
