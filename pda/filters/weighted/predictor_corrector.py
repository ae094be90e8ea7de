"""The predictor-corrector filters of Mandel and Beezley (2006): EnKF-SIS and nudging-SIS."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator
from scipy.special import logsumexp

from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError
from pda.filters.algebra import observation_noise
from pda.filters.base import Abilities, Ensemble
from pda.filters.weighted.base import WeightedFilter
from pda.filters.weighted.nudging import nudge
from pda.filters.weighted.resampling import weighted_anomalies
from pda.filters.weighted.sobolev import sobolev_gram
from pda.grids.space import Space
from pda.kernels.transform import transform
from pda.observations.operators.base import SparseOperator
from pda.settings import Count, Fraction, Positive
from pda.user_code import UserFunction

_ROUND_OFF = 1e-13
"""Squared distances below this share of the largest are those between copies."""


class PredictorCorrector(WeightedFilter):
    """A predictor moves the N forecast members f_k to proposals u_l, and the corrector weighs those:

        w_l ~ p(y | u_l) sum_k w_k phi(|f_k - u_l| / h_l) / sum_m phi(|u_m - u_l| / h_l) / N      Algorithm 2

    The proposals are a sample with equal weights, so the denominator has 1 / N where the paper has w_m. The
    bandwidth h_l is the distance from u_l to one of its nearest neighbors among the other proposals.
    """

    kernel: Literal["gaussian", "naive"] = "gaussian"
    """phi of the density estimates: exp(-x^2 / 2), or 1 up to x = 1 and 0 beyond."""
    neighbors: Count | None = None
    """Their bandwidth is the distance to this nearest other proposal; by default sqrt(N), rounded up."""
    norm: Literal["sobolev", "euclidean"] | UserFunction | None = None
    """The distance between states. By default `sobolev`, the norm of H^1, where there is a grid, and else
    `euclidean`. Or a function, or `"module:function"`, that takes `states` (k, values) and their `indices` in
    the whole state, and maps them linearly to an array (k, any) whose rows have that Euclidean norm."""
    length: Positive | None = None
    """The weight of the gradient in the Sobolev norm, as a length in grid steps. By default the width of the
    grid over pi, as in the paper."""

    @field_validator("norm", mode="before")
    @classmethod
    def _find_norm(cls, value: Any) -> Any:
        if isinstance(value, str) and ":" not in value and value not in ("sobolev", "euclidean"):
            raise ValueError(f'must be "sobolev", "euclidean" or "module:function", not {value!r}')
        return value if value in (None, "sobolev", "euclidean") else UserFunction.of(value)

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.length is not None and self.norm not in (None, "sobolev"):
            raise ValueError('length needs norm = "sobolev"')
        return self

    def departures(self, step: Step) -> Array:
        """y + e_k - H f_k (N, p), with centered perturbations e_k drawn from R."""
        noise = observation_noise(step)
        noise *= step.errors
        noise += step.values
        noise -= step.predicted
        return noise

    def gram(self, states: Array, space: Space) -> Array:
        """The inner products (k, k) in the norm of states (k, size), about any origin. Collective."""
        if not isinstance(self.norm, UserFunction):
            asked = self.norm == "sobolev" or self.length is not None
            if asked and not any(variable.grid.located for variable in space.variables.values()):
                raise InputError("the Sobolev norm needs a state on a grid; in Python, give analyze a grid")
            return sobolev_gram(states, space, 0.0 if self.norm == "euclidean" else self.length)
        features = np.zeros((len(states), 0))
        with space.comm.together():
            if space.size:
                features = np.asarray(self.norm(states - states[0], space.global_indices()), np.float64)
            if features.ndim != 2 or len(features) != len(states) or not np.isfinite(features).all():
                raise InputError(f"norm {self.norm} must return a row of finite numbers for each state")
        return space.comm.sum(features @ features.T)

    def log_density_ratio(self, ensemble: Ensemble, gram: Array) -> Array:
        """(17) at each proposal, (N,), from the inner products (2N, 2N) of forecasts and proposals."""
        count = len(gram) // 2
        if (self.neighbors or 1) >= count:
            raise InputError(f"neighbors = {self.neighbors} needs more members than that, not {count}")
        squares = np.diag(gram)[count:, None] + np.diag(gram) - 2 * gram[count:]
        floor = max(_ROUND_OFF * np.diag(gram).max(), np.finfo(float).tiny)
        squares[squares < floor] = 0
        nearest = self.neighbors or min(math.ceil(math.sqrt(count)), count - 1)
        squares /= np.maximum(np.partition(squares[:, count:], nearest)[:, nearest, None], floor)
        log_phi = -squares / 2 if self.kernel == "gaussian" else np.where(squares <= 1 + 1e-9, 0, -np.inf)
        forecast = logsumexp(log_phi[:, :count] + self.log_weights(ensemble), axis=1)
        return forecast - logsumexp(log_phi[:, count:], axis=1)


class EnKFSIS(PredictorCorrector):
    """The predictor is the weighted EnKF, Algorithm 1: u_k = f_k + K (y + e_k - H f_k).

    With C (N, N) such that C F is a root of the weighted covariance (6), and Y = C H F (N, p):

        U = W F,  W = I + (y + e - H F) R^-1 Y' (I + Y R^-1 Y')^-1 C

    The proposals lie in the span of the forecasts, so the inner products of those give every distance.
    """

    method = "enkf-sis"

    def predictor(self, ensemble: Ensemble, step: Step) -> Array:
        """W (N, N). Collective."""
        weights, identity = self.weights(ensemble), np.eye(len(step.predicted))
        observed = weighted_anomalies(weights, step.predicted, self.ddof)
        values, vectors = np.linalg.eigh(step.gram(observed, observed))
        seen = values > _ROUND_OFF * values[-1]
        inverse = (vectors[:, seen] / (1 + values[seen])) @ vectors[:, seen].T
        gain = step.gram(self.departures(step), observed) @ inverse
        return identity + gain @ weighted_anomalies(weights, identity, self.ddof)

    def update(self, ensemble: Ensemble, step: Step) -> tuple[Array, Array | None]:
        matrix = self.predictor(ensemble, step)
        both = np.vstack([np.eye(len(matrix)), matrix])
        ratio = self.log_density_ratio(ensemble, both @ self.gram(ensemble.states, step.space) @ both.T)
        if step.space.comm.any(not isinstance(step.operator, SparseOperator)):
            transform(matrix, ensemble.states)  # a function may be nonlinear, and must see the proposals
            return ratio + self.log_likelihood(step, step.operator(ensemble.states)), None
        predicted = step.predicted[0] + matrix @ (step.predicted - step.predicted[0])
        return ratio + self.log_likelihood(step, predicted), matrix


class NudgingSIS(PredictorCorrector):
    """The predictor nudges each member to its own perturbed data: u_k = f_k + c G (y + e_k - H f_k).

    This is the nudging term of (13), applied after the model's steps rather than during them, so that it
    suits any model. G is an approximate right inverse of H. The proposals leave the span of the forecasts.
    """

    method = "nudging-sis"

    nudging: Fraction = 0.5
    """c: the share of the way to its perturbed observations that a member is moved."""
    radius: Positive | None = None
    """The circle of influence over which a residual is spread: km on the sphere, else the coordinates' unit.
    Without it, only the values that the observations read are nudged."""

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(takes_radii=self.radius is not None, radius=self.radius, ddof=self.ddof)

    def update(self, ensemble: Ensemble, step: Step) -> tuple[Array, None]:
        both = np.concatenate([ensemble.states, ensemble.states])
        forecasts, proposals = np.split(both, 2)
        nudge(proposals, self.nudging * self.departures(step), step, self.radius)
        ratio = self.log_density_ratio(ensemble, self.gram(both, step.space))
        predicted = step.predicted + (step.operator(proposals) - step.operator(forecasts))
        ensemble.states[...] = proposals
        return ratio + self.log_likelihood(step, predicted), None
