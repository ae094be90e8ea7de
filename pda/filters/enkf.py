"""The filters that correct each member with the Kalman gain: EnKF and DEnKF."""

from typing import Self

import numpy as np
from pydantic import model_validator

from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.arrays import Array
from pda.filters import algebra
from pda.filters.base import Ensemble
from pda.filters.ensemble import EnsembleFilter, Seen


class _GainFilter(EnsembleFilter):
    """Xa = xf + keep Z + (K D)', with K = Z' [rho (N - ddof) I + Y' R^-1 Y]^-1 Y' R^-1 and D (p, N)."""

    def _correct(self, step: Step, seen: Seen, rho: float, keep: float, innovations: Array) -> Update:
        count = len(step.predicted)
        basis = algebra.fixed_omega(count)
        return Update(
            basis=basis,
            prior=rho * (count - self.ddof) * np.eye(count - 1),
            observed=seen.anomalies @ basis,
            innovations=innovations,
            precision=step.errors**-2.0,
            keep=keep,
        )


class EnKF(_GainFilter):
    """The EnKF with perturbed observations, as in Pham (1998), section 2.2, solved in ensemble space.

    Each member is corrected by K (y + eps - H x). The perturbations eps are drawn from R and centered, so the
    mean is corrected as by the Kalman filter.
    """

    method = "enkf"

    gain_only: bool = False
    """Pham's form of forgetting: rho changes the gain and the members are not inflated."""

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.gain_only and self.adaptive_forgetting and self.radius is not None:
            raise ValueError("gain_only cannot be combined with a local adaptive_forgetting")
        return self

    def update(self, ensemble: Ensemble, step: Step, seen: Seen, rho: float) -> Update:
        keep = 1.0 if self.gain_only else rho**-0.5
        noise = step.draws.normal("perturbed observations", np.arange(len(step.predicted)), step.ids)
        noise -= noise.mean(axis=0)
        noise *= step.errors
        noise += seen.innovation
        return self._correct(step, seen, rho, keep, noise.T - keep * seen.anomalies)


class DEnKF(_GainFilter):
    """The deterministic EnKF of Sakov and Oke (2008): the mean gets the gain, the anomalies half of it."""

    method = "denkf"

    def update(self, ensemble: Ensemble, step: Step, seen: Seen, rho: float) -> Update:
        keep = rho**-0.5
        return self._correct(step, seen, rho, keep, seen.innovation[:, None] - keep / 2 * seen.anomalies)
