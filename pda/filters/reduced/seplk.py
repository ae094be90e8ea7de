"""The semi-evolutive partially local Kalman filter of Hoteit, Pham and Blum (2001)."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from pda.analysis.localization import Localization
from pda.analysis.step import Step
from pda.arrays import Array
from pda.filters.algebra import stretch
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.filters.ensemble.base import Inflation
from pda.filters.reduced.base import FixedVariance, InterpolatedFilter
from pda.filters.reduced.forms import TwoForms
from pda.filters.reduced.localized_seplk import LocalizedSEPLK
from pda.grids.space import Space
from pda.kernels.moments import scatter
from pda.settings import Fraction


class GlobalSEPLK(InterpolatedFilter, FixedVariance, Inflation):
    """The g global modes G of a mixed basis evolve, by N = g + 1 forecasts; the local ones, Ll, stay.

        X  = M(xa + sqrt(N - ddof) Omega G),  xf = mean(X)
        L  = [Omega' X / sqrt(N - ddof); Ll]
        V  = blockdiag(rho I,  rho Vl + (1 - rho) I / alpha) + HL' R^-1 HL,  from Vl = I;  U = V^-1
        xa = xf + L' U HL' R^-1 (y - H xf)
        C C' = U[g, g];  G <- C^-1 U[g, :] L;  Vl <- V[l, l]

    The last line keeps the analysis covariance exactly, and every local mode on its support. The term in
    alpha is pda's own: without it a local mode that is never observed grows without bound.
    """

    method = "seplk"

    def abilities(self, space: Space | None = None) -> Abilities:
        return replace(super().abilities(space), unbounded=self.forgets and not self.capped)

    def start(self, start: Start) -> Ensemble:
        basis = start.basis()
        return self.begin(start, basis.modes, basis.modes[:0], basis.local)

    def prior(self, ensemble: Ensemble, rho: float) -> Array:
        return self.relaxed(ensemble, rho)

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        """The cap is on the evolving modes, since alpha bounds the others."""
        states, weights = ensemble.states, self.weights(ensemble)
        forecast = scatter(weights, states) if self.capped else None
        super().analyze(ensemble, step)
        if forecast is not None:
            analysis = scatter(weights, states)
            ratio = np.divide(forecast, analysis, out=np.ones_like(analysis), where=analysis > forecast)
            stretch(states, np.sqrt(ratio))


class SEPLK(TwoForms, GlobalSEPLK, Localization):
    """SEPLK: the global modes of a mixed basis evolve, by one forecast more than their number.

    It is the paper's filter, unless a `radius` or `localization = "tiles"` localizes the evolving part.
    """

    localization: Literal["tiles"] | None = None
    """In place of a `radius`: localize the evolving modes by the tiles of `[basis]`."""
    fixed_forgetting: Fraction = 0.6
    """The forgetting factor of the fixed modes in a localized SEPLK, where `forgetting` is the members'."""

    @model_validator(mode="after")
    def _check_local_form(self) -> Self:
        if self.localization and self.radius is not None:
            raise ValueError('radius and localization = "tiles" both localize the evolving modes; keep one')
        for name in ("relaxation", "fixed_forgetting"):
            if getattr(self, name) != type(self).model_fields[name].default and self.local_form() is None:
                raise ValueError(f'{name} is for a localized seplk: give a radius, or localization = "tiles"')
        return self

    def local_form(self) -> Filter | None:
        return None if self.radius is None and not self.localization else self.as_form(LocalizedSEPLK)
