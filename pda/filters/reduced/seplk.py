"""The semi-evolutive partially local Kalman filter of Hoteit, Pham and Blum (2001)."""

from pda.arrays import Array
from pda.filters.base import Ensemble, Start
from pda.filters.reduced.base import InterpolatedFilter, Relaxation


class SEPLK(InterpolatedFilter, Relaxation):
    """SEPLK: the g global modes G of a mixed basis evolve, by N = g + 1 forecasts; the local ones, Ll, stay.

        X  = M(xa + sqrt(N - ddof) Omega G),  xf = mean(X)
        L  = [Omega' X / sqrt(N - ddof); Ll]
        V  = blockdiag(rho I,  rho Vl + (1 - rho) I / alpha) + HL' R^-1 HL,  from Vl = I;  U = V^-1
        xa = xf + L' U HL' R^-1 (y - H xf)
        C C' = U[g, g];  G <- C^-1 U[g, :] L;  Vl <- V[l, l]

    The last line keeps the analysis covariance exactly, and every local mode on its support. The term in
    alpha is pda's own: without it a local mode that is never observed grows without bound.
    """

    method = "seplk"

    def start(self, start: Start) -> Ensemble:
        basis = start.basis()
        return self.begin(start, basis.modes, basis.modes[:0], basis.local)

    def prior(self, ensemble: Ensemble, rho: float) -> Array:
        return self.relaxed(ensemble, rho)
