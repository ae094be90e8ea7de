"""The one path through an analysis: see the members, compare them with the observations, plan, apply, score.

`pda run` and `pda analyze` go all the way, and `pda check` as far as the comparison.
"""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.cycle.bias import SourceBiases
from pda.cycle.depths import VerticalReach, carried_for, reject_under_floor
from pda.cycle.logarithm import Logarithms
from pda.cycle.observed import Analysis
from pda.cycle.slabs import Slabs
from pda.cycle.static_sight import StaticSight
from pda.diagnostics.guard import Guard
from pda.diagnostics.innovations import analysis_scores, forecast_scores
from pda.diagnostics.mistakes import Evidence, warn_of_mistakes, warn_of_no_spread
from pda.diagnostics.particles import warn_of_few_particles
from pda.diagnostics.scores import FieldScores
from pda.files.mapped import let_go
from pda.filters.base import Ensemble, Filter
from pda.grids.space import Space
from pda.kernels.moments import combine
from pda.observations.clock import Clock
from pda.observations.operators.slabs import SlabOperator
from pda.observations.quality.moderation import moderated_errors
from pda.observations.table import Batch, Fate, Feed, Source, new_table, scored
from pda.parallel.draws import Draws
from pda.parallel.progress import counted
from pda.results.history import History


class Stopwatch:
    """Seconds by phase, under the names that the history gives them."""

    def __init__(self, prefix: str = "seconds_") -> None:
        self._prefix, self.seconds = prefix, dict[str, float]()

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """A phase within another counts only as itself."""
        began, before = time.perf_counter(), sum(self.seconds.values())
        yield
        name, inner = self._prefix + phase, sum(self.seconds.values()) - before
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began - inner


@dataclass(frozen=True)
class Assimilation:
    """A filter at work on a state, with observations from these sources. All methods are collective."""

    filter: Filter
    space: Space
    sources: Sequence[Source]
    feed: Feed | None = None
    """With it, an analysis warns of mistakes in the set-up."""
    clock: Clock | None = None
    logarithms: Logarithms = field(default_factory=Logarithms)
    guard: Guard = field(default_factory=Guard)

    def expect(self, feed: Feed) -> None:
        """Refuse before any forecast what the solver would refuse in the first cycle."""
        if self.filter.abilities(self.space).solves or any(source.errors for source in self.sources):
            used = np.sum(feed.batch(1).table["status"] == Fate.USED)
            self.filter.solver.expect(int(self.space.comm.sum(used)))

    def resume(self, history: History) -> None:
        """Take up a run. The settings are looked over again, since not every checkpoint has the mistakes."""
        self.guard.recall(history)
        if history.cycles:
            warn_of_mistakes(Evidence(self.space, self.filter, self.feed, new_table(0), self.clock, only=()))

    def look_ahead(self, slabs: Slabs) -> None:
        """Refuse before any forecast a source, of whatever cycle, that cannot be of these members' kind."""
        if self.feed and (batch := self.feed.first_batch()):
            operator = SlabOperator(batch.operator.given(slabs.carried), self.space, slabs.spaces)
            self.guard.preview(batch.table, self.see(slabs, operator, batch.table))

    def analyze(
        self,
        slabs: Slabs,
        batch: Batch,
        draws: Draws,
        watch: Stopwatch,
        early: Sequence[tuple[Array, Array]] = (),
    ) -> dict[str, Any]:
        """Make one analysis, and return its line of the history.

        `early` has rows of the batch that fell before the forecast's end, with what the states gave then.
        """
        ensemble, whole = slabs.ensemble, len(slabs.spaces) == 1
        with watch("observations"):
            slabs.carried = carried_for(self.filter, slabs.carried)
            batch = replace(batch, operator=batch.operator.given(slabs.carried))
            operator = SlabOperator(batch.operator, self.space, slabs.spaces)
            reach, lags = VerticalReach.of(self.filter, self.space, slabs), []
            sight = StaticSight(self.filter, batch.operator, self.space, slabs)
            predicted = self.see(slabs, operator, batch.table, [rows for rows, _ in early], reach, sight)
            for rows, values in early:
                lags.append((rows, self.filter.weights(ensemble) @ (values - predicted[:, rows])))
                predicted[:, rows] = values
            biases = SourceBiases.of(self.sources, ensemble, self.filter.abilities())
            if biases:
                predicted += biases.at(batch.table)
        with watch("diagnostics"):
            step = self.compare(ensemble, batch, predicted, draws, sight.finish())
            self._look_for_mistakes(slabs, batch, draws.cycle)
            if draws.cycle == 1:
                warn_of_few_particles(self.filter, predicted, batch.table, self.space.comm)
        with watch("analysis"):
            if reach:
                step = reach.pose(step, batch.table[batch.table["status"] == Fate.USED], self.sources)
            analysis = self._pose(batch.table, step, predicted, biases)
            step = analysis.step
            let_go(batch.table)
            plan = None if whole else self.filter.plan(ensemble, step)
        scores, analyzed, counts = FieldScores(self.space.comm), None, Counter[str]()
        for number in counted(self.space.comm, "slab", len(slabs.spaces)):
            part, slab = slabs.take(number), slabs.spaces[0] if whole else copy(slabs.spaces[number])
            slab = reach.on(slab) if reach else slab
            with watch("diagnostics"):
                forecast, variance = self._score(part, slab, slabs.truth, scores, "forecast")
                slabs.before(part, variance)
                del variance
            with watch("analysis"):
                with self.logarithms.taken(part.states, slab):
                    if plan is None and (biases or self.filter.abilities().lag):
                        plan = self.filter.plan(part, step)
                    self.filter.apply_plan(plan, part, slab) if plan else self.filter.analyze(part, step)
                counts.update(slabs.constrain(part, slab, step))
            with watch("diagnostics"):
                analyzed = operator.add(analyzed, number, part.states)
                sight.add(number, part)
                mean, variance = self._score(part, slab, slabs.truth, scores, "analysis")
                increment = np.subtract(mean, forecast, out=forecast)
                scores.add("increment", np.square(increment), slab)
            slabs.store(part, slab, mean, variance, increment)
            del part, slab, mean, variance, increment, forecast  # the copy of the slab takes its mask with it
        with watch("diagnostics"):
            analyzed = operator.finish(analyzed)[0]
            for rows, lag in lags:
                analyzed[:, rows] += lag
        with watch("analysis"):
            if biases:
                biases.update(plan, analyzed[:, analysis.rows])
                analyzed += biases.at(batch.table)
            step.record.update(slabs.after(replace(analysis, plan=plan, analyzed=analyzed)))
        with watch("diagnostics"):
            record = step.record
            del predicted, step, analysis, plan  # before the table takes its memory again
            record = (
                record | self.conclude(ensemble, batch, analyzed, sight.finish()) | scores.scores() | counts
            )
            for name in self.space.variables if draws.cycle == 1 else ():
                if record[f"spread_forecast_{name}"] == 0 and not self.filter.abilities().static:
                    warn_of_no_spread(name)
            return record

    def _pose(self, table: Array, step: Step, predicted: Array, biases: SourceBiases | None) -> Analysis:
        """The analysis to be made, with the step in the filter's terms: in logarithms, and less biases."""
        if not (biases or self.logarithms.floors):
            return Analysis(table, predicted, step)
        used = table[table["status"] == Fate.USED]
        if biases:
            biases.weigh(step, used)

        def restate(values: Array) -> Array:
            values = self.logarithms.restate(values, used, self.sources, self.space)
            return biases.restate(values) if biases else values

        errors = self.logarithms.errors(step.errors, used, self.sources)
        values, members = restate(step.values[None])[0], restate(step.predicted)
        step = replace(step, values=values, errors=errors, predicted=members)
        return Analysis(table, predicted, step, restate)

    def see(
        self,
        slabs: Slabs,
        operator: SlabOperator,
        table: Array,
        earlier: Sequence[Array] = (),
        reach: VerticalReach | None = None,
        sight: StaticSight | None = None,
    ) -> Array:
        """What the members give for every record, (members, records). Only slabs that matter are loaded.

        Records under the members' floor are rejected, but for the rows that were seen `earlier`.
        The first slab comes last, since an analysis begins with it.
        """
        total = None
        for number in sorted({*operator.needed, *(reach.needed if reach else ())}, reverse=True):
            part = slabs.load(number)
            total = operator.add(total, number, part.states)
            if reach:
                reach.add(number, part.states)
            if sight:
                sight.add(number, part)
            del part  # before the next slab comes
        predicted, under = operator.finish(total)
        if under is not None:
            for rows in earlier:
                under[rows] = False
            reject_under_floor(table, under)
        return predicted

    def compare(
        self, ensemble: Ensemble, batch: Batch, predicted: Array, draws: Draws, static: Array | None = None
    ) -> Step:
        """Note the forecast in the table, reject what lies too far from it, and give the filter the rest.

        `predicted` (members, records) is what the forecast states give for every record of the batch,
        and `static` the same for any static modes.
        """
        table, space = batch.table, self.space
        self.logarithms.reject(table, self.sources)
        seen = scored(table)
        weights = self.filter.weights(ensemble)
        variance = self._variance_at(ensemble, batch, predicted, static)
        if biases := SourceBiases.of(self.sources, ensemble, self.filter.abilities()):
            variance = variance + biases.variance_at(table)
        table["forecast"] = np.where(seen, weights @ predicted, np.nan)
        table["forecast_spread"] = np.where(seen, np.sqrt(np.maximum(variance, 0)), np.nan)
        self.guard.examine(table, draws.cycle)
        del variance
        self._gate(table)
        sample = (predicted, weights) if self.filter.abilities().sampled else None
        record = forecast_scores(table, len(self.sources), space.comm, sample, draws)
        rows = np.flatnonzero(table["status"] == Fate.USED)
        step = Step(  # field by field, since whole records would be the largest copy of all
            space=space,
            values=table["value"][rows],
            errors=moderated_errors(table, self._by_record(table, "k_factor"), rows),
            predicted=predicted if rows.size == table.size else predicted[:, rows],
            operator=batch.operator
            if rows.size == table.size
            else batch.operator.select(rows.astype(np.int32)),
            ids=table["id"][rows],
            total=int(space.comm.sum(rows.size)),
            draws=draws,
            positions=table["position"][rows, : space.dimensions] if space.dimensions else None,
            depths=self._depths(table)[rows],
            radii=self._by_record(table, "radius")[rows]
            if any(each.radius for each in self.sources)
            else None,
            record=record,
            static=static if static is None or rows.size == table.size else static[:, rows],
        )
        return self.filter.admit(
            step, [each.errors for each in self.sources], table["source"][rows], step.ids
        )

    def _gate(self, table: Array) -> None:
        limit = self._by_record(table, "gate") * np.hypot(table["forecast_spread"], table["error"])
        table["status"][np.abs(table["value"] - table["forecast"]) > limit] = Fate.FAR_FROM_FORECAST

    def _variance_at(self, ensemble: Ensemble, batch: Batch, seen: Array, static: Array | None) -> Array:
        """The filter's variance at every record. One that observes modes of its own is given the tangent."""
        can, operator = self.filter.abilities(), batch.operator
        if not (can.sampled or can.streams):
            operator = operator.linearized(self.space, ensemble.states, self.filter.weights(ensemble))
        variance = self.filter.variance(ensemble, seen, operator)
        return variance if static is None else variance + np.einsum("kp,kp->p", static, static)

    def _by_record(self, table: Array, name: str) -> Array:
        return np.array([getattr(source, name) for source in self.sources], float)[table["source"]]

    def _depths(self, table: Array) -> Array:
        """An observation without a depth sees the top level, and is localized from there."""
        known = (self.space.variables[source.variable].depths for source in self.sources)
        tops = np.array([np.nan if depths is None else depths.min() for depths in known])
        return np.where(np.isnan(table["depth"]), tops[table["source"]], table["depth"])

    def conclude(
        self, ensemble: Ensemble, batch: Batch, analyzed: Array, static: Array | None = None
    ) -> dict[str, Any]:
        """Note the analysis, which gives `analyzed` (members, records); return its scores."""
        table = batch.table
        table["analysis"] = np.where(
            np.isnan(table["forecast"]), np.nan, self.filter.weights(ensemble) @ analyzed
        )
        variance = self._variance_at(ensemble, batch, analyzed, static)
        return analysis_scores(table, len(self.sources), self.space.comm, variance)

    def _look_for_mistakes(self, slabs: Slabs, batch: Batch, cycle: int) -> None:
        due = [k for k, first in enumerate(self.feed.first_cycles if self.feed else ()) if first == cycle]
        if self.feed and (due or cycle == 1):
            evidence = Evidence(self.space, self.filter, self.feed, batch.table, self.clock, slabs.date, due)
            warn_of_mistakes(evidence, f"cycle {cycle}: " if self.clock else "")

    def _score(
        self, ensemble: Ensemble, slab: Space, truth: Array | None, scores: FieldScores, phase: str
    ) -> tuple[Array, Array]:
        estimate, variance = self.moments(ensemble)
        scores.add(f"spread_{phase}", variance, slab)
        if truth is not None:
            scores.add_difference(f"rmse_{phase}", estimate, truth, slab)
        return estimate, variance

    def estimate(self, ensemble: Ensemble) -> Array:
        """The filter's best guess, (size,) in float64. Not collective."""
        return combine(self.filter.weights(ensemble), ensemble.states)

    def moments(self, ensemble: Ensemble) -> tuple[Array, Array]:
        """That guess and its error variance."""
        variance = np.maximum(self.filter.variance(ensemble, ensemble.states), 0)
        return self.estimate(ensemble), variance
