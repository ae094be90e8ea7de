"""SFEK with a radius: local ensemble optimal interpolation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pda.analysis.localization import Localization
from pda.analysis.plan import GlobalPlan, Plan, Weighting, check_positions, plan
from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.arrays import Array
from pda.errors import warn
from pda.filters.adaptation import Forgetting, evidence
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.filters.reduced.base import FixedVariance
from pda.filters.static import seen_static
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws


@dataclass(frozen=True)
class _Interpolation:
    weighting: Weighting
    inflation: Array | None = None
    """Factors (size,) for the modes beforehand."""

    def apply(self, states: Array, space: Space, static: Array | None = None) -> None:
        if self.inflation is not None and static is not None:
            static *= self.inflation
        self.weighting.apply(states, space, static)


class OptimalInterpolation(Filter, Forgetting, Localization, FixedVariance):
    """One state, and in every analysis the covariance F' F / rho of modes F (k, size). For each column:

        A  = rho I + HF R^-1 (HF)',  with R^-1 tapered
        xa = xf + F' A^-1 HF R^-1 (y - H xf),  with the error covariance F' A^-1 F

    F has the modes of the basis, times sqrt(alpha) if `static`.
    """

    method = "sfek"

    static: bool = False

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(
            sampled=False, takes_radii=True, streams=True, radius=self.radius, continuous=True, static=True
        )

    def start(self, start: Start) -> Ensemble:
        modes = start.static_modes()
        modes = math.sqrt(self.fixed_variance) * modes if self.static else modes
        return Ensemble(start.background()[None].copy(), {"fixed": modes}, static=modes)

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        ensemble.static = ensemble.fields["fixed"]

    def plan(self, ensemble: Ensemble, step: Step) -> _Interpolation:
        check_positions(step, self)
        if not step.total:
            return _Interpolation(GlobalPlan(None))
        observed, innovation = seen_static(ensemble, step, np.ones(1)).T, step.values - step.predicted[0]
        if not step.space.comm.any(observed.any()):
            warn("the modes have no spread at the observations, which therefore correct nothing")
            return _Interpolation(GlobalPlan(None))
        step, rho, factors = self.scale_errors(ensemble, step, innovation), self.forgetting, None
        if self.adaptive_forgetting:
            said = evidence(step, innovation, np.einsum("pk,pk->p", observed, observed))
            factors, at_observations = self.inflate_locally(ensemble, step, said, self)
            rho, observed = 1.0, observed * at_observations[:, None]
        alone = Update(
            np.zeros((1, 0)), np.zeros((0, 0)), observed[:, :0], innovation[:, None], step.errors**-2.0
        )
        count = observed.shape[1]
        narrowing = np.eye(count + 1, count, -1)
        update = alone.with_static(observed, 1.0)
        update = replace(update, prior=rho * update.prior, omega=narrowing, root="cholesky")
        return _Interpolation(plan(update, step, self), factors)

    def apply_plan(self, plan: Plan, part: Ensemble, slab: Space) -> None:
        """Leave a root of the analysis covariance as the static modes, and its diagonal for a checkpoint."""
        assert isinstance(plan, _Interpolation)
        part.static = part.fields["fixed"].copy()
        plan.apply(part.states, slab, part.static)
        part.fields["variance"] = _squares(part.static)[None]

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        self.apply_plan(self.plan(ensemble, step), ensemble, step.space)

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        if operator is not None:
            return np.zeros(states.shape[1])
        if ensemble.static is ensemble.fields["fixed"] or "variance" not in ensemble.fields:
            return _squares(ensemble.fields["fixed"])
        return ensemble.fields["variance"][0]


def _squares(modes: Array) -> Array:
    return np.einsum("ki,ki->i", modes, modes).astype(np.float64)
