"""The singular evolutive interpolated Kalman filter of Pham (1998), sections 3.2 and 3.4."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import model_validator

from pda.analysis.step import Step
from pda.analysis.update import Root, Update
from pda.errors import InputError
from pda.filters import algebra
from pda.filters.base import Abilities, Ensemble
from pda.filters.ensemble.base import EnsembleFilter, ObservedForecast
from pda.grids.space import Space
from pda.kernels.transform import transform
from pda.parallel.draws import Draws
from pda.settings import Count


class SEIK(EnsembleFilter):
    """SEIK: the Kalman correction in the span of the members, then a second-order exact redraw.

    With N members as the rows of X, and T (N, r):

        L = T' X,  U^-1 = rho (N - ddof) T'T + HL' R^-1 HL          (3.10)
        xa = xf + L' U HL' R^-1 (y - H xf)
        Xa = xa + sqrt(N - ddof) Omega C' L,  with C C' = U

    The gain-only form keeps this gain, but has C C' = U [rho^2 (N - ddof) T'T + HL' R^-1 HL] U.
    """

    method = "seik"

    gain_only: bool = False
    """Pham's form of forgetting: rho changes the gain and leaves the forecast covariance alone."""
    rotation: bool | None = None
    """Whether Omega is drawn at random. By default it is in a global analysis, and not in a local one, where
    it would break the members at the edge of the observations' reach."""
    root: Root = "symmetric"
    """The square root C."""
    rank: Count | None = None
    """Keep only this many leading directions of the forecast covariance, with more than rank + 1 members."""

    @model_validator(mode="after")
    def _check_root(self) -> Self:
        if self.gain_only and self.root != "symmetric":
            raise ValueError('gain_only needs root = "symmetric"')
        if self.gain_only and self.adaptive_forgetting and self.radius is not None:
            raise ValueError("gain_only cannot be combined with a local adaptive_forgetting")
        if self.gain_only and self.hybrid:
            raise ValueError("gain_only cannot be combined with hybrid in seik; drop one, or use enkf")
        if self.lag and self.model_error is not None:
            raise ValueError(
                "lag cannot be combined with model_error in seik, which mixes the members to add it; use etkf"
            )
        return self

    def inflates(self) -> bool:
        return not self.gain_only

    def mixes_members(self) -> bool:
        return self._rotates() or self.root != "symmetric" or self.rank is not None

    def _rotates(self) -> bool:
        return self.radius is None if self.rotation is None else self.rotation

    def abilities(self, space: Space | None = None) -> Abilities:
        can = super().abilities(space)
        return can if self.rank is None else replace(can, streams=False, skips_land=False)

    def add_model_error(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        """Add the model's error projected on the basis: U + (L L')^-1 L Q L' (L L')^-1, with no draw."""
        if self.model_error is None:
            return
        count = len(ensemble.states)
        variance = np.square(space.per_value(self.model_error, "model_error"))
        gram, noise = algebra.anomaly_grams(ensemble.states, space, variance)
        inverse = algebra.matrix_power(gram, -1)
        covariance = np.eye(count) + (count - self.ddof) * inverse @ noise @ inverse
        transform(algebra.matrix_power(covariance, 0.5), ensemble.states)

    def update(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Update:
        count = len(step.predicted)
        if self.rank is None:
            basis, omega = algebra.centering(count), algebra.fixed_omega(count)
        elif self.rank < count:
            basis = omega = algebra.leading_blends(ensemble.states, step.space, self.rank)
        else:
            raise InputError(f"rank = {self.rank} needs at least {self.rank + 1} members, not {count}")
        if self._rotates():
            omega = algebra.random_omega(count, basis.shape[1], step.draws.shared("omega"))
        return Update(
            basis=basis,
            prior=rho * (count - self.ddof) * basis.T @ basis,
            observed=seen.anomalies @ basis,
            innovations=seen.innovation[:, None],
            precision=step.errors**-2.0,
            omega=np.sqrt(count - self.ddof) * omega,
            root=self.root,
            excess=1 - rho if self.gain_only else 0.0,
        )
