"""The ensemble transform Kalman filter."""

import numpy as np

from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.filters import algebra
from pda.filters.base import Ensemble
from pda.filters.ensemble.base import EnsembleFilter, ObservedForecast


class ETKF(EnsembleFilter):
    """ETKF with the symmetric square root; with a radius, the LETKF.

    With the anomalies Z (N, n) and Y (p, N), and the innovation e:

        A  = rho (N - ddof) I + Y' R^-1 Y
        Xa = xf + (A^-1 Y' R^-1 e)' Z + sqrt(N - ddof) A^-1/2 Z

    It is computed in an orthonormal basis of the N - 1 directions that sum to zero, which gives the same
    members.
    """

    method = "etkf"

    rotation: bool = False
    """Mix the analysis anomalies by a random rotation that keeps their mean and covariance."""

    def mixes_members(self) -> bool:
        return self.rotation

    def update(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Update:
        count = len(step.predicted)
        basis = omega = algebra.fixed_omega(count)
        if self.rotation:
            omega = algebra.random_omega(count, count - 1, step.draws.shared("omega"))
        return Update(
            basis=basis,
            prior=rho * (count - self.ddof) * np.eye(count - 1),
            observed=seen.anomalies @ basis,
            innovations=seen.innovation[:, None],
            precision=step.errors**-2.0,
            omega=np.sqrt(count - self.ddof) * omega,
        )
