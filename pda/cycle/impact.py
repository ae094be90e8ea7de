"""Which observations helped: each source's impact on the next forecast, as in Kalnay et al. (2012).

With the analysis' anomalies Za and the innovations d, the observations i of a source moved the forecast of
a later observation j by

    delta_j = sum_i taper(i, j) (H M Za)_j . (H Za)_i (R^-1 d)_i / (N - ddof)

If e is that forecast less the observation, the forecast without the analysis had e - sum of all deltas, and
the source changed the squared misfit by delta_j (2 e_j - sum of all deltas_j). No further forecast is made.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pda.analysis.localization import Localization
from pda.analysis.plan import local_sums
from pda.analysis.step import Step
from pda.arrays import Array
from pda.cycle.observed import Analysis, space_at
from pda.filters.base import Filter
from pda.observations.table import Fate, scored
from pda.results.checkpoint import RunState

_TABLE = "impact"


@dataclass(frozen=True)
class Impact:
    """Keeps what it needs of each analysis among a run's tables. Collective."""

    filter: Filter
    sources: int

    def __call__(self, state: RunState, analysis: Analysis, truth: Array | None) -> dict[str, Array]:
        """The history's entries on the last cycle's observations. `truth` (records,) is that of a twin."""
        earlier, table = state.tables.get(_TABLE), analysis.table
        state.tables[_TABLE] = self._terms(analysis)
        if earlier is None:
            return {}
        rows = np.flatnonzero(scored(table) | (table["status"] == Fate.FAR_FROM_FORECAST))
        records, anomalies = table[rows], analysis.predicted[:, rows]
        anomalies -= anomalies.mean(axis=0)
        gains = self._gains(earlier, records, analysis.step)
        deltas = np.array([np.einsum("np,pn->p", anomalies, gain) for gain in gains])

        def changes(target: Array, counted: Array) -> Array:
            misfit = 2 * (records["forecast"] - target) - deltas.sum(axis=0)
            terms = deltas * (counted * misfit / np.square(records["error"]))
            return analysis.step.sum([np.bincount(records["source"], t, self.sources) * 1.0 for t in terms])

        found = {"obs_impact_on": changes(records["value"], scored(records))}
        found["obs_impact"] = found["obs_impact_on"].sum(axis=1)
        if truth is not None:
            found["obs_impact_truth"] = changes(truth[rows], np.ones(rows.size)).sum(axis=1)
        return found

    def _terms(self, analysis: Analysis) -> Array:
        """For each observation used: (H Za)_i (R^-1 d)_i / (N - ddof), and where it was."""
        step, members = analysis.step, analysis.restate(analysis.analyzed[:, analysis.rows])
        weighted = step.weigh((step.values - step.predicted.mean(axis=0))[None])[0]
        weighted /= (len(members) - self.filter.abilities().ddof) * step.record.get("error_scale", 1.0)
        kind = [("position", "<f8", (2,)), ("radius", "<f8"), ("terms", "<f8", (len(members),))]
        terms = np.zeros(weighted.size, [*kind, ("source", "<i2")])
        terms["position"], terms["source"] = (
            analysis.table[key][analysis.rows] for key in ("position", "source")
        )
        terms["radius"] = np.nan if step.radii is None else step.radii
        terms["terms"] = ((members - members.mean(axis=0)) * weighted).T
        return terms

    def _gains(self, earlier: Array, records: Array, step: Step) -> Iterator[Array]:
        """For each source, (records, N): the tapered sums of its terms."""
        for source in range(self.sources):
            own = earlier[earlier["source"] == source]
            if not isinstance(self.filter, Localization) or self.filter.radius is None:
                total = step.sum(own["terms"].sum(axis=0))
                yield np.broadcast_to(total, (records.size, total.size))
                continue
            then = replace(
                step,
                values=np.zeros(own.size),
                total=int(step.sum(own.size)),
                positions=own["position"][:, : step.space.dimensions],
                depths=None,
                radii=own["radius"],
            )
            yield local_sums(own["terms"], then, self.filter, space_at(records["position"], 1, step.space))[0]
