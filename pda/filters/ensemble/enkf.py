"""The filters that correct each member with the Kalman gain: EnKF and DEnKF."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from pda.analysis.plan import Weighting
from pda.analysis.solvers.correlation import Correlation
from pda.analysis.solvers.localized import LocalizedPlan, solve_innovations
from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.arrays import Array
from pda.errors import InputError
from pda.filters import algebra
from pda.filters.base import Abilities, Ensemble
from pda.filters.ensemble.base import EnsembleFilter, ObservedForecast
from pda.grids.space import Space


class _GainFilter(EnsembleFilter):
    """Xa = xf + keep Z + (K D)', with K = Z' [rho (N - ddof) I + Y' R^-1 Y]^-1 Y' R^-1 and D (p, N).

    Covariance localization (Houtekamer and Mitchell 2001) has K = (C o Pf H') (C o H Pf H' + R)^-1 instead,
    with C the taper and o the product entry by entry.
    """

    localization: Literal["domain", "covariance"] = "domain"
    """What `radius` tapers: the observations' weights in an analysis of each column, or the covariance in
    one analysis of them all. The second takes correlated errors, and needs PETSc for many observations."""

    @model_validator(mode="after")
    def _check_localization(self) -> Self:
        if self.localization == "covariance":
            if self.radius is None:
                raise ValueError('localization = "covariance" needs a radius')
            if self.taper != "gaspari-cohn" or self.vertical_radius or self.weight_spacing:
                raise ValueError(
                    'localization = "covariance" takes only the Gaspari-Cohn taper of horizontal distance, '
                    "which keeps the covariance valid; leave out taper, vertical_radius and weight_spacing"
                )
        return self

    def abilities(self, space: Space | None = None) -> Abilities:
        can = super().abilities(space)
        return can if self.localization == "domain" else replace(can, solves=True, skips_land=False)

    def innovations(self, step: Step, seen: ObservedForecast, rho: float) -> tuple[float, Array]:
        """keep, and D."""
        raise NotImplementedError

    def update(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Update:
        count, (keep, innovations) = len(step.predicted), self.innovations(step, seen, rho)
        basis = algebra.fixed_omega(count)
        return Update(
            basis=basis,
            prior=rho * (count - self.ddof) * np.eye(count - 1),
            observed=seen.anomalies @ basis,
            innovations=innovations,
            precision=step.errors**-2.0,
            keep=keep,
        )

    def prepare(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Weighting:
        if self.localization == "domain":
            return super().prepare(ensemble, step, seen, rho)
        if step.radii is not None:
            raise InputError('localization = "covariance" has one radius; remove that of the observations')
        assert self.radius is not None and step.positions is not None
        taper = Correlation.of_radius(self.radius, step.space.metric)
        scale = (rho * (len(step.predicted) - self.ddof)) ** -0.5
        keep, innovations = self.innovations(step, seen, rho)
        static = [] if seen.static is None else [seen.static]
        modes = np.hstack([scale * seen.anomalies, *static])
        solutions = solve_innovations(step, taper, modes, innovations.T, self.solver)
        modes = np.hstack([scale**2 * seen.anomalies, *static])
        return LocalizedPlan(taper, step.positions, modes, solutions.T, keep)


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

    def inflates(self) -> bool:
        return not self.gain_only

    def innovations(self, step: Step, seen: ObservedForecast, rho: float) -> tuple[float, Array]:
        keep = 1.0 if self.gain_only else rho**-0.5
        noise = algebra.observation_noise(step)
        if step.correlation is not None:
            noise = step.correlation.color(noise)
        noise *= step.errors
        noise += seen.innovation
        noise -= keep * seen.anomalies.T
        return keep, noise.T


class DEnKF(_GainFilter):
    """The deterministic EnKF of Sakov and Oke (2008): the mean gets the gain, the anomalies half of it."""

    method = "denkf"

    def innovations(self, step: Step, seen: ObservedForecast, rho: float) -> tuple[float, Array]:
        keep = rho**-0.5
        return keep, seen.innovation[:, None] - keep / 2 * seen.anomalies

    def update(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Update:
        """One innovation in place of N: HL' R^-1 HL = A - prior, so K Y = (I - prior A^-1) L."""
        count, half = len(step.predicted), rho**-0.5 / 2
        basis, weight = algebra.fixed_omega(count), rho * (count - self.ddof)
        return Update(
            basis=basis,
            prior=weight * np.eye(count - 1),
            observed=seen.anomalies @ basis,
            innovations=seen.innovation[:, None],
            precision=step.errors**-2.0,
            keep=half,
            omega=half * weight * basis,
            root="inverse",
        )
