"""The singular fixed extended Kalman filter: SEEK with a basis that does not evolve."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import model_validator

from pda.analysis.localization import Localization
from pda.arrays import Array
from pda.errors import warn
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.filters.reduced.base import FixedVariance, ReducedRankFilter
from pda.filters.reduced.forms import TwoForms
from pda.filters.reduced.optimal_interpolation import OptimalInterpolation
from pda.grids.space import Space
from pda.parallel.draws import Draws


class GlobalSFEK(ReducedRankFilter, FixedVariance):
    """One forecast a cycle, corrected within a fixed global, local or mixed basis L (r, size).

        xf = M(xa)
        V <- rho V + (1 - rho) I / alpha + HL' R^-1 HL,  from V = I
        xa = xf + L' V^-1 HL' R^-1 (y - H xf)

    A single analysis has V = rho I + HL' R^-1 HL. The static form has V = rho I / alpha + HL' R^-1 HL.
    """

    method = "sfek"

    static: bool = False
    """Give every analysis the same forecast covariance, `fixed_variance` times that of the basis, as ensemble
    optimal interpolation does. By default each analysis narrows it and forgetting widens it again."""

    @model_validator(mode="after")
    def _check_static(self) -> Self:
        if self.static and self.model_error is not None:
            raise ValueError("static = true fixes the covariance, so it takes no model_error")
        return self

    def abilities(self, space: Space | None = None) -> Abilities:
        return replace(super().abilities(space), continuous=True, unbounded=False)

    def start(self, start: Start) -> Ensemble:
        basis = start.basis()
        ensemble = self.begin(start, basis.modes[:0], basis.modes, basis.local)
        if self.static:
            ensemble.memory["precision"] /= self.fixed_variance
        return ensemble

    def offsets(self, rank: int, dtype: np.dtype, draws: Draws) -> tuple[Array, Array]:
        return np.zeros((1, 0)), np.zeros((0, 1))

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        widens = self.forgets or self.model_error is not None
        if self.static:
            ensemble.memory["precision"] = np.eye(len(ensemble.memory["precision"])) / self.fixed_variance
        elif not widens and "cycling" not in ensemble.memory:
            warn(
                "with forgetting = 1 the errors of sfek only shrink, until it ignores the observations; "
                "set forgetting below 1, a model_error, or static = true"
            )
        super().forecast(ensemble, space, draws)

    def prior(self, ensemble: Ensemble, rho: float) -> Array:
        return super().prior(ensemble, rho) if self.static else self.relaxed(ensemble, rho)


class SFEK(TwoForms, GlobalSFEK, Localization):
    """SFEK: one forecast a cycle, corrected within a fixed basis.

    With a `radius` it is local ensemble optimal interpolation: every analysis has the covariance of the basis
    divided by `forgetting`, and with `static` also multiplied by `fixed_variance`.
    """

    @model_validator(mode="after")
    def _check_local_form(self) -> Self:
        if self.radius is not None and self.model_error is not None:
            raise ValueError("a radius fixes the covariance of sfek, so it takes no model_error")
        return self

    def local_form(self) -> Filter | None:
        return None if self.radius is None else self.as_form(OptimalInterpolation)

    def start(self, start: Start) -> Ensemble:
        if self.radius is not None and not self.static and "fixed_variance" in self.model_fields_set:
            warn("[filter] fixed_variance has no effect on sfek with a radius, unless static = true")
        return super().start(start)
