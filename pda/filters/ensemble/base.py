"""What the ensemble Kalman filters share: the analysis is a combination of the members."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pda.analysis.localization import Localization
from pda.analysis.plan import GlobalPlan, Plan, local_sums, plan
from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.arrays import Array
from pda.bases.eofs import blocks
from pda.errors import InputError, warn
from pda.filters import algebra
from pda.filters.adaptation import Forgetting, evidence
from pda.filters.base import Abilities, Ensemble, Filter
from pda.grids.space import Space
from pda.kernels.moments import combine, scatter
from pda.observations.operators.base import Operator
from pda.settings import Count, Fraction

_BLOCK = 8192


@dataclass(frozen=True)
class ObservedForecast:
    """The forecast as the observations see it."""

    anomalies: Array
    """(p, N): each member's model equivalent less the mean."""
    innovation: Array
    """(p,): the observation less the mean."""

    @classmethod
    def of(cls, step: Step) -> "ObservedForecast":
        anomalies = step.predicted.T - step.predicted[0, :, None]
        offset = anomalies.mean(axis=1)
        anomalies -= offset[:, None]
        return cls(anomalies, step.values - step.predicted[0] - offset)


@dataclass(frozen=True)
class Correction:
    """An analysis that is ready to apply, to a whole ensemble or slab by slab."""

    plan: Plan | None
    relaxation: float | None = None
    shrink: Array | float = 1.0
    """What takes the inflation out of the weights: rho, or by value where the members were stretched."""

    def apply(self, states: Array, space: Space) -> None:
        """Update states (N, size) in place. Collective."""
        if self.plan is None:
            return
        equal = np.full(len(states), 1 / len(states))
        before = scatter(equal, states) if self.relaxation else None
        self.plan.apply(states, space)
        if before is not None:
            after = scatter(equal, states)
            ratio = np.sqrt(np.divide(before, after, out=np.ones_like(after), where=after > 0))
            stretch(states, 1 + (ratio - 1) * self.relaxation)

    def carry(self, earlier: Array, space: Space) -> None:
        """Smooth the members (N, size) of an earlier cycle, as in Nerger et al. (2014). Collective.

        Inflation stands for a model error that the past does not share, so X <- m + rho (W X - m).
        """
        if self.plan is None:
            return
        mean, sample = combine(np.full(len(earlier), 1 / len(earlier)), earlier), earlier[:2].copy()
        self.plan.apply(earlier, space)
        loss = (1 - self.shrink) * (earlier[:2] != sample).any(axis=0)
        for member in earlier if loss.any() else ():
            member -= loss * (member - mean)


class EnsembleFilter(Filter, Forgetting, Localization):
    """A filter whose members are its whole memory. A subclass says only what its `Update` is."""

    ddof: Literal[0, 1] = 1
    """The covariance is divided by N - ddof; 0 gives Pham's 1 / N."""
    relaxation: Fraction | None = None
    """Relaxation to prior spread: the share of the spread lost in the analysis that each value gets back."""
    lag: Count | None = None
    """Smooth each analysis with the observations of so many later cycles, as `VAR_smoothed` in `series/`."""

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(
            takes_correlations=True,
            takes_radii=self.radius is not None,
            streams=True,
            skips_land=not self.relaxation,
            radius=self.radius,
            ddof=self.ddof,
            combines=True,
            continuous=not self.__dict__.get("rotation"),
            lag=self.lag or 0,
            forgetting=1.0 if self.adaptive_forgetting else self.forgetting,
        )

    def update(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Update:
        raise NotImplementedError

    def plan(self, ensemble: Ensemble, step: Step) -> Correction:
        if self.radius is not None and all(block.positions is None for block in step.space.blocks):
            raise InputError("radius needs coordinates for the state, and there are none")
        if not step.total:
            return Correction(None)
        if self.radius is not None and step.positions is None:
            raise InputError("radius needs coords for the observations, since they have no indices")
        seen = ObservedForecast.of(step)
        variance = np.einsum("pn,pn->p", seen.anomalies, seen.anomalies) / (len(step.predicted) - self.ddof)
        if not step.space.comm.any(variance.any()):
            warn("the members have no spread at the observations, which therefore correct nothing")
        if self.adaptive_forgetting and self.radius is not None:
            rho, step = 1.0, self.scale_errors(ensemble, step, seen.innovation)
            seen, factor = self._inflate_locally(ensemble, step, seen, variance)
            return Correction(self.prepare(ensemble, step, seen, rho), self.relaxation, factor**-0.5)
        rho, step = self.adapt(ensemble, step, seen.innovation, variance)
        return Correction(self.prepare(ensemble, step, seen, rho), self.relaxation, rho)

    def prepare(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Plan:
        if step.correlation is None:
            return plan(self.update(ensemble, step, seen, rho), step, self)
        if self.radius is not None:
            raise InputError(
                "a local analysis cannot use correlated observation errors; leave out radius, use enkf or "
                'denkf with localization = "covariance", or thin the observations'
            )
        update = self.update(ensemble, step, seen, rho)
        both = step.gram(update.observed.T, np.hstack([update.observed, update.innovations]).T)
        gram, projected = np.hsplit(both, [len(both)])
        return GlobalPlan(update.weights((gram + gram.T) / 2, projected))

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        self.plan(ensemble, step).apply(ensemble.states, step.space)

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        return scatter(self.weights(ensemble), states) * (len(states) / (len(states) - self.ddof))

    def _inflate_locally(
        self, ensemble: Ensemble, step: Step, seen: ObservedForecast, variance: Array
    ) -> tuple[ObservedForecast, Array]:
        """Inflate each column by its own factor, and each observation by that of the values it reads."""
        space = step.space
        sums = np.zeros((2, space.size))
        by_block = local_sums(evidence(step, seen.innovation, variance), step, self, space)
        for (_, part), found in zip(space.split(sums), by_block, strict=True):
            part[...] = found.T[:, None, :]
        state = ensemble.fields.get("inflation", self.first_inflation((space.size,)))
        ensemble.fields["inflation"], factor = self.next_inflation(state, sums)
        stretch(ensemble.states, np.sqrt(factor))
        reached = space.wet & (sums[1] > 0)
        total, count = step.sum([np.reciprocal(factor[reached]).sum(), reached.sum()])
        step.record["forgetting"] = total / count if count else 1.0
        scaled, unit = step.operator(np.stack([np.sqrt(factor), np.ones(space.size)]))
        at_observations = np.divide(scaled, unit, out=np.ones_like(unit), where=unit != 0)
        return replace(seen, anomalies=seen.anomalies * at_observations[:, None]), factor


def stretch(states: Array, factors: Array) -> None:
    """Multiply each value's anomalies by its factor (size,). A factor of one changes no bit."""
    for part in blocks(slice(0, states.shape[1]), _BLOCK):
        block = states[:, part]
        block += algebra.anomalies(block) * (factors[part] - 1)
