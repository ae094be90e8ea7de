"""The singular semi-evolutive interpolated Kalman filter of Hoteit, Pham and Blum (2002)."""

import numpy as np
from scipy.linalg import solve_triangular

from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError
from pda.filters import algebra
from pda.filters.base import Ensemble, Start
from pda.filters.reduced.base import InterpolatedFilter
from pda.filters.reduced.correction import CorrectionBasis
from pda.settings import Count


class SSEIK(InterpolatedFilter):
    """SSEIK: SEIK in which only the r1 modes with the largest errors evolve, by N = r1 + 1 forecasts.

    With the advanced states X (N, size) and the other modes F (r - r1, size):

        L = [Omega' X / sqrt(N - ddof); F],  C C' = U^-1 = rho I + HL' R^-1 HL
        xa = xf + L' U HL' R^-1 (y - H xf)
        S = C^-1 L;  [G; F] = Theta' S,  where Theta has the eigenvectors of S S', the largest first
        X = xa + sqrt(N - ddof) Omega G,  with a new random Omega

    In S S' each variable is scaled to the same total variance.
    """

    method = "sseik"

    evolving: Count | None = None
    """r1, the number of modes that the model advances. The default is half of them, rounded up."""

    def start(self, start: Start) -> Ensemble:
        modes = self.global_modes(start.basis())
        count = self.evolving or (len(modes) + 1) // 2
        if count > len(modes) > 0:
            raise InputError(
                f"[filter] evolving = {count}, but the basis has only {len(modes)} global modes; "
                "lower it, or raise [basis] global"
            )
        return self.begin(start, modes[:count], modes[count:].copy())

    def renew(self, ensemble: Ensemble, step: Step, precision: Array, factor: Array, gain: Array) -> None:
        basis = CorrectionBasis.of(ensemble)
        root = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
        if len(basis.fixed):
            gram, _ = basis.grams(step.space, root.T @ root)
            root = algebra.leading_eigenvectors(root @ gram @ root.T)[1].T @ root
        self.place(ensemble, step, gain, root[: basis.evolving], root[basis.evolving :])
        ensemble.memory["precision"] = np.eye(len(root))
