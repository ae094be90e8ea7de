"""The singular evolutive extended Kalman filter of Pham, Verron and Roubaud (1998)."""

import numpy as np

from pda.arrays import Array
from pda.draws import Draws
from pda.filters.base import Ensemble, Start
from pda.filters.reduced import ReducedRankFilter
from pda.settings import Positive


class SEEK(ReducedRankFilter):
    """SEEK: an extended Kalman filter of rank r, whose tangent model is a finite difference.

    The r + 1 states are xa and xa + eps S, for a root S (r, size) of the analysis covariance:

        xf = M(xa),  L = [M(xa + eps S) - xf] / eps
        U^-1 = rho I + HL' R^-1 HL
        xa = xf + L' U HL' R^-1 (y - H xf),  S = C' L  with C C' = U
    """

    method = "seek"

    perturbation: Positive | None = None
    """eps, the step of the finite differences in standard deviations of the error. The default is 1e-5 for
    float64 states and 0.1 for float32. A model that is noisy, or rounds its files, needs about 1."""

    def start(self, start: Start) -> Ensemble:
        modes = self.global_modes(start.basis())
        return self.begin(start, modes, modes[:0])

    def offsets(self, rank: int, dtype: np.dtype, draws: Draws) -> tuple[Array, Array]:
        eps = self.perturbation or (0.1 if dtype == np.float32 else 1e-5)
        offsets = np.eye(rank + 1, rank, -1)
        return eps * offsets, (offsets.T - np.eye(1, rank + 1)) / eps

    def weights(self, ensemble: Ensemble) -> Array:
        return np.eye(1, len(ensemble.states))[0]
