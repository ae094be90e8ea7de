"""The singular evolutive extended Kalman filter of Pham, Verron and Roubaud (1998)."""

import numpy as np

from pda.arrays import Array
from pda.filters.base import Ensemble, FiniteDifferences, Start
from pda.filters.reduced.base import ReducedRankFilter
from pda.parallel.draws import Draws


class SEEK(ReducedRankFilter, FiniteDifferences):
    """SEEK: an extended Kalman filter of rank r, whose tangent model is a finite difference.

    The r + 1 states are xa and xa + eps S, for a root S (r, size) of the analysis covariance:

        xf = M(xa),  L = [M(xa + eps S) - xf] / eps
        U^-1 = rho I + HL' R^-1 HL
        xa = xf + L' U HL' R^-1 (y - H xf),  S = C' L  with C C' = U
    """

    method = "seek"

    def start(self, start: Start) -> Ensemble:
        modes = self.global_modes(start.basis())
        return self.begin(start, modes, modes[:0])

    def offsets(self, rank: int, dtype: np.dtype, draws: Draws) -> tuple[Array, Array]:
        eps = self.eps(dtype)
        offsets = np.eye(rank + 1, rank, -1)
        return eps * offsets, (offsets.T - np.eye(1, rank + 1)) / eps

    def weights(self, ensemble: Ensemble) -> Array:
        return np.eye(1, len(ensemble.states))[0]
