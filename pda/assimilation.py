"""One analysis with its bookkeeping, as `pda run` and `pda analyze` both make it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.analysis.moments import combine
from pda.analysis.step import Step
from pda.arrays import Array
from pda.diagnostics.innovations import analysis_scores, forecast_scores
from pda.draws import Draws
from pda.errors import PdaWarning
from pda.filters.base import Ensemble, Filter
from pda.grids.space import Space
from pda.observations.table import Batch, Fate, Feed, Source, scored

_NEED_CYCLES = ("model_error", "error_memory", "adaptive_forgetting", "min_forgetting", "rate", "probe")


@dataclass(frozen=True)
class Assimilation:
    """A filter at work on a state, with observations from these sources. All methods are collective."""

    filter: Filter
    space: Space
    sources: Sequence[Source]

    def expect(self, feed: Feed) -> None:
        """Refuse before any forecast what the solver would refuse in the first cycle."""
        if self.filter.solves(self.space) or any(source.errors for source in self.sources):
            used = np.sum(feed.batch(1).table["status"] == Fate.USED)
            self.filter.solver.expect(int(self.space.comm.sum(used)))

    def prepare(self, ensemble: Ensemble, batch: Batch, predicted: Array, draws: Draws) -> Step:
        """Note the forecast in the table, reject what lies too far from it, and give the filter the rest.

        `predicted` (members, records) is what the forecast states give for every record of the batch.
        """
        table, space = batch.table, self.space
        seen = scored(table)
        weights = self.filter.weights(ensemble)
        variance = self.filter.variance(ensemble, predicted, batch.operator)
        table["forecast"] = np.where(seen, weights @ predicted, np.nan)
        table["forecast_spread"] = np.where(seen, np.sqrt(np.maximum(variance, 0)), np.nan)
        limit = self._by_record(table, "gate") * np.hypot(table["forecast_spread"], table["error"])
        table["status"][np.abs(table["value"] - table["forecast"]) > limit] = Fate.FAR_FROM_FORECAST
        rows = np.flatnonzero(table["status"] == Fate.USED)
        used = table[rows]
        sample = (predicted, weights) if self.filter.sampled else None
        step = Step(
            space=space,
            values=used["value"].copy(),
            errors=used["error"].copy(),
            predicted=predicted if rows.size == table.size else predicted[:, rows],
            operator=batch.operator if rows.size == table.size else batch.operator.select(rows),
            ids=used["id"].copy(),
            total=int(space.comm.sum(rows.size)),
            draws=draws,
            positions=used["position"][:, : space.dimensions].copy() if space.dimensions else None,
            depths=self._depths(used),
            radii=self._by_record(used, "radius") if any(each.radius for each in self.sources) else None,
            record=forecast_scores(table, len(self.sources), space.comm, sample, draws),
        )
        return self.filter.correlate(step, [each.errors for each in self.sources], used["source"], step.ids)

    def _by_record(self, table: Array, name: str) -> Array:
        return np.array([getattr(source, name) for source in self.sources], float)[table["source"]]

    def _depths(self, table: Array) -> Array:
        """An observation without a depth sees the top level, and is localized from there."""
        known = (self.space.variables[source.variable].depths for source in self.sources)
        tops = np.array([np.nan if depths is None else depths.min() for depths in known])
        return np.where(np.isnan(table["depth"]), tops[table["source"]], table["depth"])

    def conclude(self, ensemble: Ensemble, batch: Batch, step: Step, analyzed: Array) -> dict[str, Any]:
        """Note the analysis, which gives `analyzed` (members, records); return the cycle's history."""
        table = batch.table
        table["analysis"] = np.where(
            np.isnan(table["forecast"]), np.nan, self.filter.weights(ensemble) @ analyzed
        )
        variance = self.filter.variance(ensemble, analyzed, batch.operator)
        return step.record | analysis_scores(table, len(self.sources), self.space.comm, variance)

    def estimate(self, ensemble: Ensemble) -> Array:
        """The filter's best guess, (size,) in float64. Not collective."""
        return combine(self.filter.weights(ensemble), ensemble.states)

    def variance(self, ensemble: Ensemble) -> Array:
        """The error variance of that guess."""
        variance = self.filter.variance(ensemble, ensemble.states)
        return np.maximum(variance, 0)

    def moments(self, ensemble: Ensemble) -> tuple[Array, Array]:
        return self.estimate(ensemble), self.variance(ensemble)


def clip(states: Array, space: Space, bounds: Mapping[str, tuple[float, float]]) -> int:
    """Bring wet values of states (members, size) within their bounds; the number changed on this rank."""
    count = 0
    for name, (low, high) in bounds.items():
        span = space.span(space.variable(name, "bounds").name)
        inner_low, inner_high = np.array([low, high], states.dtype)
        if float(inner_low) < low:
            inner_low = np.nextafter(inner_low, inner_high)
        if float(inner_high) > high:
            inner_high = np.nextafter(inner_high, inner_low)
        for member in states[:, span]:
            beyond = ((member < inner_low) | (member > inner_high)) & space.wet[span]
            member[beyond] = member[beyond].clip(inner_low, inner_high)
            count += int(beyond.sum())
    return count


def for_single_analysis(method: Filter) -> Filter:
    """The filter without the settings that mean something only from one cycle to the next."""
    fields = type(method).model_fields
    idle = [name for name in _NEED_CYCLES if name in fields and getattr(method, name) != fields[name].default]
    for name in idle:
        warnings.warn(f"{name} acts over cycles and has no effect on one analysis", PdaWarning, stacklevel=3)
    return method.model_copy(update={name: fields[name].default for name in idle}) if idle else method


def analyze_members(method: Filter, ensemble: Ensemble, step: Step, members: Array) -> None:
    """A single analysis, which must end in `members`.

    A filter that carries other states than those, as SFEK does, centers them on its analysis. One that
    weighs them is told that no later cycle will carry the weights.
    """
    if ensemble.states is members:
        method.analyze(ensemble, step)
        method.equalize(ensemble, step)
        return
    method.analyze(ensemble, step)
    shift = combine(method.weights(ensemble), ensemble.states)
    shift -= combine(np.full(len(members), 1 / len(members)), members)
    for member in members:
        member += shift
