"""What the ensemble Kalman filters share: the analysis is a combination of the members."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from pda.analysis.localization import Localization
from pda.analysis.plan import GlobalPlan, Plan, Weighting, check_positions, plan
from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.arrays import Array
from pda.errors import InputError, warn
from pda.filters.adaptation import Forgetting, evidence
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.filters.ensemble.correction import Correction
from pda.filters.static import seen_static
from pda.grids.space import Space
from pda.kernels.moments import scatter
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws
from pda.settings import Count, Fraction, NonNegative


@dataclass(frozen=True)
class ObservedForecast:
    """The forecast as the observations see it."""

    anomalies: Array
    """(p, N): each member's model equivalent less the mean."""
    innovation: Array
    """(p,): the observation less the mean."""
    static: Array | None = None
    """(p, k): a hybrid's static modes."""

    @classmethod
    def of(cls, step: Step) -> "ObservedForecast":
        anomalies = step.predicted.T - step.predicted[0, :, None]
        offset = anomalies.mean(axis=1)
        anomalies -= offset[:, None]
        return cls(anomalies, step.values - step.predicted[0] - offset)


class Inflation(Forgetting):
    """The settings that keep up the spread of an ensemble, and keep it within bounds."""

    relaxation: Fraction | None = None
    """Relaxation to prior spread: the share of the spread lost in the analysis that each value gets back.
    The prior is the forecast after forgetting."""
    capped: bool = False
    """No value leaves an analysis with more spread than its forecast had before inflation. Forgetting then
    cannot make the spread run away where observations say little."""


class EnsembleFilter(Filter, Inflation, Localization):
    """A filter whose members are its whole memory. A subclass says only what its `Update` is."""

    ddof: Literal[0, 1] = 1
    """The covariance is divided by N - ddof; 0 gives Pham's 1 / N."""
    hybrid: NonNegative = 0.0
    """Add this much of the covariance of `[basis]` to that of the members. Forgetting does not act on it."""
    lag: Count | None = None
    """Smooth each analysis with the observations of so many later cycles, as `VAR_smoothed` in `series/`."""

    @model_validator(mode="after")
    def _check_lag(self) -> Self:
        if self.lag and self.hybrid:
            raise ValueError("lag cannot be combined with hybrid, whose static modes have no past; drop one")
        return self

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(
            takes_correlations=True,
            takes_radii=self.radius is not None,
            streams=True,
            skips_land=not (self.relaxation or self.capped or self.hybrid),
            radius=self.radius,
            ddof=self.ddof,
            combines=not self.hybrid,
            continuous=not self.mixes_members(),
            static=self.hybrid > 0,
            lag=self.lag or 0,
            forgetting=self.forgetting if self.inflates() and not self.adaptive_forgetting else 1.0,
            unbounded=self.forgets and self.inflates() and not self.capped,
        )

    def inflates(self) -> bool:
        """Whether rho acts on the members, and not on the gain alone."""
        return True

    def mixes_members(self) -> bool:
        """Whether an analyzed member may lie far from its own forecast, however little is observed."""
        return False

    def update(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Update:
        raise NotImplementedError

    def start(self, start: Start) -> Ensemble:
        ensemble = super().start(start)
        if self.hybrid:
            ensemble.static = ensemble.fields["fixed"] = math.sqrt(self.hybrid) * start.static_modes()
        return ensemble

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        self.add_model_error(ensemble, space, draws)
        ensemble.static = ensemble.fields.get("fixed")

    def add_model_error(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        super().forecast(ensemble, space, draws)

    def plan(self, ensemble: Ensemble, step: Step) -> Correction:
        check_positions(step, self)
        if not step.total:
            return Correction(None)
        seen, inflation = ObservedForecast.of(step), None
        variance = np.einsum("pn,pn->p", seen.anomalies, seen.anomalies) / (len(step.predicted) - self.ddof)
        seen, besides = self.see_fixed_modes(ensemble, step, seen)
        if not step.space.comm.any(variance.any() or besides.any()):
            warn("the members have no spread at the observations, which therefore correct nothing")
        if self.adaptive_forgetting and self.radius is not None:
            rho, step = 1.0, self.scale_errors(ensemble, step, seen.innovation)
            said = evidence(step, seen.innovation, variance, besides)
            factors, at_observations = self.inflate_locally(ensemble, step, said, self)
            seen = replace(seen, anomalies=seen.anomalies * at_observations[:, None])
            inflation = step.space, factors
        else:
            rho, step = self.adapt(ensemble, step, seen.innovation, variance, besides)
        del variance, besides
        weighting = self.prepare(ensemble, step, seen, rho)
        return Correction(weighting, self.relaxation, self.capped, rho if self.inflates() else 1.0, inflation)

    def see_fixed_modes(
        self, ensemble: Ensemble, step: Step, seen: ObservedForecast
    ) -> tuple[ObservedForecast, Array]:
        """The forecast with what its covariance has besides the members', and the variance (p,) of that."""
        if not self.hybrid:
            return seen, np.zeros_like(seen.innovation)
        static = seen_static(ensemble, step, self.weights(ensemble))
        return replace(seen, static=static.T), np.einsum("kp,kp->p", static, static)

    def prepare(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Weighting:
        if step.correlation is not None and self.radius is not None:
            raise InputError(
                "a local analysis cannot use correlated observation errors; leave out radius, use enkf or "
                'denkf with localization = "covariance", or thin the observations'
            )
        update = self.update(ensemble, step, seen, rho)
        if seen.static is not None:
            update = update.with_static(seen.static, rho * (len(step.predicted) - self.ddof))
        if step.correlation is None:
            return plan(update, step, self)
        both = step.gram(update.observed.T, np.hstack([update.observed, update.innovations]).T)
        gram, projected = np.hsplit(both, [len(both)])
        return GlobalPlan(update.weights((gram + gram.T) / 2, projected))

    def apply_plan(self, plan: Plan, part: Ensemble, slab: Space) -> None:
        """The static modes serve the gain; the spread of the analysis is that of the members."""
        assert isinstance(plan, Correction)
        plan.apply(part.states, slab, part.static)
        part.static = None

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        self.apply_plan(self.plan(ensemble, step), ensemble, step.space)

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        return scatter(self.weights(ensemble), states) * (len(states) / (len(states) - self.ddof))
