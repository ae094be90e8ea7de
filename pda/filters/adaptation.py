"""The forgetting factor, and the ways in which it and the observation error adapt to the innovations."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from pda.analysis.localization import Localization
from pda.analysis.plan import sums_by_value
from pda.analysis.step import Step
from pda.arrays import Array
from pda.filters.base import Ensemble
from pda.settings import Fraction, Number, Settings

# Chosen on Lorenz-96, global and local, with the right forcing and a wrong one.
_SLOW_GAIN, _QUICK_GAIN, _RECENT, _LOUDEST = 0.002, 0.07, 0.1, 10.0


class Forgetting(Settings):
    """The settings that every Kalman filter here has against underestimating its errors."""

    forgetting: Fraction = 1.0
    """rho in (0, 1], which divides the forecast covariance. With `adaptive_forgetting`, its first value."""
    adaptive_forgetting: bool = False
    """Lower rho while the innovations are larger than spread and error predict, and raise it while they are
    smaller. A local filter has a rho for each column, and with `vertical_radius` for each depth in it."""
    min_forgetting: Fraction = 0.5
    """The lowest value that an adaptive rho may take."""
    error_memory: Annotated[Number, Field(ge=0, lt=1)] | None = None
    """Turns on Pham's adaptive scale of the observation error: the weight that its past keeps each cycle."""

    @model_validator(mode="after")
    def _check_adaptation(self) -> Self:
        if "min_forgetting" in self.model_fields_set and not self.adaptive_forgetting:
            raise ValueError("min_forgetting needs adaptive_forgetting = true")
        return self

    @property
    def forgets(self) -> bool:
        return self.forgetting < 1 or self.adaptive_forgetting

    def adapt(
        self, ensemble: Ensemble, step: Step, innovation: Array, variance: Array, besides: Array | float = 0.0
    ) -> tuple[float, Step]:
        """This cycle's rho, and the step with the errors to use.

        `innovation` and `variance`, both (p,), are y - H xf and the diagonal of H Pf H' before forgetting.
        `besides` is any further variance of the forecast, on which rho does not act.
        """
        step = self.scale_errors(ensemble, step, innovation)
        if not self.adaptive_forgetting:
            return self.forgetting, step
        state = ensemble.memory.get("inflation", self.first_inflation(()))
        sums = step.sum(evidence(step, innovation, variance, besides).sum(axis=0))
        ensemble.memory["inflation"], factor = self.next_inflation(state, sums)
        step.record["forgetting"] = 1 / float(factor)
        return 1 / float(factor), step

    def inflate_locally(
        self, ensemble: Ensemble, step: Step, said: Array, localization: Localization
    ) -> tuple[Array, Array]:
        """1 / sqrt(rho) for each value (size,) and observation (p,), from the `evidence` in reach of it."""
        space, sums = step.space, sums_by_value(said, step, localization)
        state = ensemble.fields.get("inflation", self.first_inflation((space.size,)))
        ensemble.fields["inflation"], factor = self.next_inflation(state, sums)
        reached = space.wet & (sums[1] > 0)
        total, count = step.sum([np.reciprocal(factor[reached]).sum(), reached.sum()])
        step.record["forgetting"] = total / count if count else 1.0
        factor = np.sqrt(factor)
        scaled, unit = step.operator.footprint(space)(np.stack([factor, np.ones(space.size)]))
        return factor, np.divide(scaled, unit, out=np.ones_like(unit), where=unit != 0)

    def scale_errors(self, ensemble: Ensemble, step: Step, innovation: Array) -> Step:
        """Pham (1998), section 3.4, with e' R^-1 e divided by the number of observations."""
        if self.error_memory is None or not step.total:
            return step
        scale = float(ensemble.memory.get("error_scale", 1.0))
        misfit = step.sum(np.square(innovation / step.errors).sum()) / step.total
        scale = max(scale + (1 - self.error_memory) * (misfit - scale), 1e-12)
        ensemble.memory["error_scale"] = np.array(scale)
        step.record["error_scale"] = scale
        return replace(step, errors=step.errors * np.sqrt(scale))

    def first_inflation(self, shape: tuple[int, ...]) -> Array:
        """The estimator's state (3, *shape) before any observation."""
        return np.stack([np.full(shape, -np.log(self.forgetting)), np.zeros(shape), np.zeros(shape)])

    def next_inflation(self, state: Array, sums: Array) -> tuple[Array, Array]:
        """The estimator's next state and the factor 1 / rho, from the sums (2, ...) of `evidence`.

        The signal is the score over its own noise, positive when the forecast variance is too small; with
        very many observations it tends to ten times the relative shortfall. ln(1 / rho) is a slow sum of the
        signal, which settles where spread and innovations agree, plus its recent mean, which catches a filter
        that is losing track. Where nothing is observed the factor is 1 and the state rests.
        """
        level, recent, usual = state
        score, information = sums
        seen, ceiling = information > 0, -np.log(self.min_forgetting)
        usual = np.where(usual > 0, usual + _RECENT * (information - usual), information)
        noise = np.where(seen, np.sqrt(usual) + usual / 10, 1.0)
        signal = np.clip(score / noise, -_LOUDEST, _LOUDEST)
        level = np.clip(level + _SLOW_GAIN * signal, 0, ceiling)
        recent = recent + _RECENT * (signal - recent)
        factor = np.exp(np.clip(level + _QUICK_GAIN * recent, 0, ceiling))
        return np.where(seen, np.stack([level, recent, usual]), state), np.where(seen, factor, 1.0)


def evidence(step: Step, innovation: Array, variance: Array, besides: Array | float = 0.0) -> Array:
    """What each observation says of the forecast variance, (p, 2), to be summed over those in reach.

    The columns are twice the score, and twice the Fisher information, of a normal innovation with respect to
    the logarithm of that variance.
    """
    total = variance + besides + np.square(step.errors)
    share = variance / total
    return np.stack([share * (np.square(innovation) / total - 1), np.square(share)], axis=1)
