"""What the SEEK family shares: the Kalman correction within a basis, of which a part may evolve."""

from typing import Literal

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from pda.analysis.step import Step
from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.local import LocalModes
from pda.bases.observed import ObservedModes
from pda.errors import RunError, warn
from pda.filters import algebra
from pda.filters.adaptation import Forgetting
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.filters.reduced.correction import CorrectionBasis, keep_fixed_modes
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws
from pda.settings import Natural, Positive, Settings

_DEPENDENT = 1e-10
"""Combinations of unit modes with a smaller squared norm count as zero when noise is projected."""


class ReducedRankFilter(Filter, Forgetting):
    """A filter with the error covariance L' U L, for a `CorrectionBasis` L (r, size) and V = U^-1 (r, r):

        V  = Vf + HL' R^-1 HL,  with Vf = rho V unless a subclass says otherwise
        xa = xf + L' U HL' R^-1 (y - H xf)

    The states are then placed about xa so that their differences are the new evolving modes.
    """

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(sampled=False, takes_correlations=True, unbounded=self.forgets)

    def offsets(self, rank: int, dtype: np.dtype, draws: Draws) -> tuple[Array, Array]:
        """E (N, e), which makes the states xa + E G from e modes G; and D (e, N), with D E = I."""
        raise NotImplementedError

    def begin(self, start: Start, evolving: Array, fixed: Array, local: LocalModes | None = None) -> Ensemble:
        """The ensemble about the background whose covariance is that of these modes."""
        dtype = start.space.dtype
        offsets, differences = self.offsets(len(evolving), dtype, start.draws)
        states = (offsets.astype(dtype) @ evolving).astype(dtype, copy=False)
        states += start.background()
        rank = len(evolving) + len(fixed) + (local.count if local else 0)
        ensemble = Ensemble(states, memory={"differences": differences, "precision": np.eye(rank)})
        keep_fixed_modes(ensemble, fixed, local)
        return ensemble

    def global_modes(self, basis: Basis) -> Array:
        """The modes for a filter that would have to let local ones evolve, and so cannot use them."""
        if basis.local is not None:
            warn(
                f"{self.method} uses only the {len(basis.modes)} global modes; sfek and seplk use local ones"
            )
        return basis.modes

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        """Add the model's error projected on the basis: U + (L L')^+ L Q L' (L L')^+, with no draw."""
        ensemble.memory["cycling"] = np.array(True)
        precision = ensemble.memory["precision"]
        if self.model_error is None or not precision.size:
            return
        noise = np.square(space.per_value(self.model_error, "model_error"))
        factor = cholesky(precision)
        gram, projected = CorrectionBasis.of(ensemble).grams(space, invert(factor), noise)
        solve = factor.T @ _pseudo_inverse(gram)
        values, vectors = np.linalg.eigh(solve @ projected @ solve.T)
        root = factor @ vectors / np.sqrt(1 + np.maximum(values, 0))
        ensemble.memory["precision"] = root @ root.T

    def prior(self, ensemble: Ensemble, rho: float) -> Array:
        """Vf, in a new array."""
        return rho * ensemble.memory["precision"]

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        basis, weights = CorrectionBasis.of(ensemble), self.weights(ensemble)
        precision = ensemble.memory["precision"]
        if not precision.size:
            return
        if not step.total:
            if self.unsettled(basis):
                self.renew(ensemble, step, precision, cholesky(precision), np.zeros(len(precision)))
            return
        operator = step.operator
        if len(basis.fixed) or basis.local is not None:
            operator = operator.linearized(step.space, ensemble.states, weights)
        observed = basis.observe(step.predicted, operator, weights)
        innovation = step.values - step.predicted[0] - weights @ (step.predicted - step.predicted[0])
        variance = np.zeros_like(innovation)
        if self.adaptive_forgetting:
            variance = observed.variance(invert(cholesky(precision)))
        rho, step = self.adapt(ensemble, step, innovation, variance)
        gram, projected = _normal_equations(observed, innovation, step)
        if not gram.diagonal().any():
            warn("the modes have no spread at the observations, which therefore correct nothing")
        precision = self.prior(ensemble, rho)
        precision += gram
        factor = cholesky(precision)
        self.renew(
            ensemble, step, precision, factor, cho_solve((factor, True), projected, check_finite=False)
        )

    def unsettled(self, basis: CorrectionBasis) -> bool:
        """Whether the states must be placed anew even after a cycle without observations."""
        return basis.evolving > 0 and (self.model_error is not None or len(basis.states) > basis.evolving + 1)

    def renew(self, ensemble: Ensemble, step: Step, precision: Array, factor: Array, gain: Array) -> None:
        """Move to xa = xf + gain @ L, and split L' U L between the evolving modes g and the others, l:

            C C' = U[g, g];  G <- C^-1 U[g, :] L;  V <- blockdiag(I, V[l, l])

        This is exact, and leaves the modes l as they are. `factor` is the lower Cholesky factor of V.
        """
        count = len(ensemble.memory["differences"])
        root = np.empty((0, len(precision)))
        if count:
            columns = cho_solve((factor, True), np.eye(len(precision), count), check_finite=False)
            root = solve_triangular(cholesky(columns[:count]), columns.T, lower=True, check_finite=False)
        self.place(ensemble, step, gain, root)
        precision[:count], precision[:, :count] = 0, 0
        precision[:count, :count] = np.eye(count)
        ensemble.memory["precision"] = precision

    def place(
        self, ensemble: Ensemble, step: Step, gain: Array, root: Array, fixed: Array | None = None
    ) -> None:
        """Place the states about xf + gain @ L, for the evolving modes root @ L and the fixed, fixed @ L."""
        offsets, differences = self.offsets(len(root), ensemble.states.dtype, step.draws)
        CorrectionBasis.of(ensemble).replace(self.weights(ensemble), gain + offsets @ root, fixed)
        ensemble.memory["differences"] = differences

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        basis, covariance = CorrectionBasis.of(ensemble), invert(cholesky(ensemble.memory["precision"]))
        if operator is None:
            return basis.variance(covariance)
        return basis.observe(states, operator, self.weights(ensemble)).variance(covariance)


class InterpolatedFilter(ReducedRankFilter):
    """The evolving modes are carried as in SEIK: by states drawn second-order exactly about the analysis."""

    ddof: Literal[0, 1] = 1
    """The covariance of the N states is divided by N - ddof; 0 gives Pham's 1 / N."""
    extra_members: Natural = 0
    """States to advance beyond the least, which is one more than the evolving modes. Only the leading
    directions of their forecast are kept."""

    def offsets(self, rank: int, dtype: np.dtype, draws: Draws) -> tuple[Array, Array]:
        if not rank:
            return np.zeros((1, 0)), np.zeros((0, 1))
        count = rank + 1 + self.extra_members
        omega, scale = algebra.random_omega(count, rank, draws.shared("omega")), np.sqrt(count - self.ddof)
        return scale * omega, omega.T / scale

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        rank, count = ensemble.memory["differences"].shape
        if count > rank + 1:
            leading = algebra.leading_blends(ensemble.states, space, rank)
            ensemble.memory["differences"] = leading.T / np.sqrt(count - self.ddof)
        super().forecast(ensemble, space, draws)


class FixedVariance(Settings):
    """Forgetting for modes that never evolve. In its plain form, an unobserved one would grow as rho^-k."""

    fixed_variance: Positive = 0.1
    """alpha: forgetting draws the variance of a fixed mode toward this share of its variance in the
    snapshots, where it settles if it is not observed."""

    def relaxed(self, ensemble: Ensemble, rho: float) -> Array:
        """rho V, plus (1 - rho) I / alpha for the fixed modes. A single analysis has no past to forget."""
        prior = rho * ensemble.memory["precision"]
        if "cycling" in ensemble.memory:
            fixed = np.arange(len(ensemble.memory["differences"]), len(prior))
            prior[fixed, fixed] += (1 - rho) / self.fixed_variance
        return prior


def _normal_equations(observed: ObservedModes, innovation: Array, step: Step) -> tuple[Array, Array]:
    """HL' R^-1 HL and HL' R^-1 innovation. Correlated errors join all tiles, so HL is then dense."""
    if step.correlation is None:
        return observed.normal_equations(step.errors**-2.0, innovation, step.space.comm)
    rows = (
        observed.dense.T
        if observed.local is None
        else np.vstack([observed.dense.T, observed.local.T.toarray()])
    )
    both = step.gram(rows, np.vstack([rows, innovation]))
    return (both[:, :-1] + both[:, :-1].T) / 2, both[:, -1]


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix that the filter's algebra makes positive definite."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True) if matrix.size else (matrix, 0)
    if failed or not np.isfinite(factor.diagonal()).all():
        raise RunError(
            "the error covariance of the basis is no longer positive definite: the filter has diverged, or "
            "an observation's error is far too small. Try a forgetting factor nearer 1, or fewer modes"
        )
    return factor


def invert(factor: Array) -> Array:
    """The inverse of the matrix with this lower Cholesky factor."""
    if not factor.size:
        return factor
    lower = lapack.dpotri(factor, lower=True)[0]
    whole = np.add(lower, lower.T, order="C")
    np.fill_diagonal(whole, lower.diagonal())
    return whole


def _pseudo_inverse(gram: Array) -> Array:
    """A generalized inverse that takes no mode for dependent merely because it is small."""
    norms = np.sqrt(gram.diagonal())
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-12 * norms.max())
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = values > _DEPENDENT * values[-1]
    vectors = vectors[:, kept] * scales[:, None]
    return (vectors / values[kept]) @ vectors.T
