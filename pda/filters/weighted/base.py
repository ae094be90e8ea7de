"""What the filters with weighted members share: the weights, the likelihood, and when to resample."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator
from scipy.special import xlogy

from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError, warn
from pda.filters.base import Abilities, Ensemble, Filter
from pda.filters.weighted import resampling
from pda.grids.space import Space
from pda.kernels.moments import scatter
from pda.kernels.transform import transform
from pda.observations.operators.base import Operator
from pda.settings import NonNegative, Positive
from pda.user_code import Function

LOG_WEIGHTS = "log_weights"
"""The entry of `Ensemble.memory` that holds the logarithms of the weights (N,); the largest is zero."""

_COLLAPSED = 1.5
"""An effective size below this means that one member has about four fifths of the weight, or more."""


class WeightedFilter(Filter):
    """A filter whose N members have weights. A subclass says how an analysis changes them."""

    resampling: Literal["kernel", "bootstrap", "none"] = "kernel"
    """`bootstrap` replaces the members by copies, as many of each as its weight earns. `kernel` also adds
    noise with the members' covariance, which separates the copies. `none` carries the weights on."""
    threshold: NonNegative | None = None
    """Resample when Pham's entropy gap, log N + sum(w log w), exceeds this. By default 0.3 for `kernel`, and
    0, which is after every analysis, for `bootstrap`."""
    bandwidth: Positive | None = None
    """Pham's h: the kernel's covariance is h^2 times the members'. By default Silverman's rule for N members,
    up to 0.7."""
    likelihood: Function | None = None
    """A function, or `"module:function"`, in place of the Gaussian likelihood. It takes `predicted` (members,
    p), `values` (p,) and `errors` (p,), and returns the logarithm of each likelihood, (members, p)."""
    ddof: Literal[0, 1] = 1
    """The weighted covariance is divided by 1 - ddof sum(w^2); 0 gives Pham's form."""

    @model_validator(mode="after")
    def _check_resampling(self) -> Self:
        if self.bandwidth is not None and self.resampling != "kernel":
            raise ValueError('bandwidth needs resampling = "kernel"')
        if self.threshold is not None and self.resampling == "none":
            raise ValueError('threshold has no effect with resampling = "none"; leave one out')
        return self

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(ddof=self.ddof)

    def update(self, ensemble: Ensemble, step: Step) -> tuple[Array, Array | None]:
        """The logarithms of the new weights, but for a constant, and any change of the members still to make.

        That change is a matrix W (N, N), to give W X. It shares a pass over the states with the resampling.
        """
        raise NotImplementedError

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        pending = None
        if step.total and has_spread(step):
            logarithms, pending = self.update(ensemble, step)
            if np.isfinite(logarithms.max()):
                ensemble.memory[LOG_WEIGHTS] = logarithms - logarithms.max()
            else:
                warn("every member would get a weight of zero, so the weights are left as they were")
        weights = self.weights(ensemble)
        size, gap = 1 / (weights @ weights), np.log(len(weights)) + xlogy(weights, weights).sum()
        if step.total and size < _COLLAPSED:
            warn(
                f"the weights collapsed in an analysis: one of the {len(weights)} members had nearly all. "
                "A run's history has effective_size, and `pda check` estimates the members needed"
            )
        usual = {"kernel": 0.3, "bootstrap": 0.0, "none": np.inf}[self.resampling]
        due = gap > (usual if self.threshold is None else self.threshold) + 1e-12
        step.record.update(effective_size=size, entropy_gap=max(gap, 0.0), resampled=due)
        if due:
            self._resample(ensemble, step, pending)
        elif pending is not None:
            transform(pending, ensemble.states)

    def equalize(self, ensemble: Ensemble, step: Step) -> None:
        if self.log_weights(ensemble).any():
            self._resample(ensemble, step, None)
            step.record["resampled"] = True

    def log_weights(self, ensemble: Ensemble) -> Array:
        return ensemble.memory.get(LOG_WEIGHTS, np.zeros(len(ensemble.states)))

    def weights(self, ensemble: Ensemble) -> Array:
        weights = np.exp(self.log_weights(ensemble))
        return weights / weights.sum()

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        weights = self.weights(ensemble)
        return scatter(weights, states) / resampling.divisor(weights, self.ddof)

    def log_likelihood(self, step: Step, predicted: Array) -> Array:
        """log p(y | x) (N,) but for a constant, for members that give `predicted` (N, p). Collective."""
        if self.likelihood is None:
            misfit = step.values - predicted
            return _reproducible_sum(step.weigh(misfit) * misfit / -2, step)
        if step.correlation is not None:
            raise InputError("a likelihood of your own cannot be combined with correlated observation errors")
        terms = np.zeros(predicted.shape)
        with step.space.comm.together():
            if step.values.size:
                terms = np.asarray(self.likelihood(predicted.copy(), step.values, step.errors), np.float64)
            if terms.shape != predicted.shape:
                raise InputError(
                    f"likelihood {self.likelihood} returned the shape {terms.shape}; it must return a "
                    f"logarithm for each member and observation, {predicted.shape}"
                )
            if not (terms < np.inf).all():
                raise InputError(
                    f"likelihood {self.likelihood} returned NaN or +inf; the log of zero is -inf"
                )
        return _reproducible_sum(terms, step)

    def _resample(self, ensemble: Ensemble, step: Step, pending: Array | None) -> None:
        states, weights, generator = ensemble.states, self.weights(ensemble), step.draws.shared("resampling")
        if self.resampling != "kernel":
            parents = resampling.select(weights, generator)
            if pending is not None:
                transform(pending, states)
            resampling.bootstrap(states, parents)
        else:
            bandwidth = self.bandwidth or _silverman(len(states), step.space.global_size)
            if pending is None:
                resampling.kernel(states, step.space, weights, bandwidth, self.ddof, generator)
            else:
                transform(
                    resampling.kernel_matrix(weights, bandwidth, self.ddof, generator) @ pending, states
                )
        ensemble.memory[LOG_WEIGHTS] = np.zeros(len(states))


def has_spread(step: Step) -> bool:
    """Whether the members differ at any observation; it warns if not. Collective."""
    if not (found := step.space.comm.any((step.predicted != step.predicted[0]).any())):
        warn("the members have no spread at the observations, which therefore correct nothing")
    return found


def weighted_analysis(method: Filter, ensemble: Ensemble, step: Step, weights: Array) -> None:
    """A single analysis of members whose `weights` (N,) the caller carries; they change in place."""
    comm, shape = step.space.comm, (len(ensemble.states),)
    with comm.together():
        if not isinstance(method, WeightedFilter):
            raise InputError(f"{method.method} takes no weights: its members are all equal")
        if not isinstance(weights, np.ndarray) or (weights.shape, weights.dtype) != (shape, np.float64):
            raise InputError(f"weights must be an array of shape {shape} and type float64")
        if not (
            weights.flags.writeable and np.isfinite(weights).all() and weights.min() >= 0 < weights.max()
        ):
            raise InputError("weights must be writable, finite, not negative, and not all zero")
    if (comm.max(weights) != comm.min(weights)).any():
        raise InputError("weights must be the same on all ranks")
    with np.errstate(divide="ignore"):
        ensemble.memory[LOG_WEIGHTS] = np.log(weights / weights.max())
    method.analyze(ensemble, step)
    weights[:] = method.weights(ensemble)


def _reproducible_sum(terms: Array, step: Step) -> Array:
    """The sums (N,) of terms (N, p) over all observations, with the same bits on any layout.

    No analysis pulls a particle back, so in a chaotic model round-off would grow until it changed which ones
    survive. The terms are therefore cut into two parts, each a whole multiple of a unit so coarse that their
    sums are exact in any order.
    """
    largest = step.space.comm.max(np.abs(terms).max(axis=1, initial=0))
    possible, bits = np.isfinite(largest), 52 - step.total.bit_length()
    exponents = np.frexp(np.where(possible, largest, 0))[1] - bits
    scaled = np.ldexp(np.where(possible[:, None], terms, 0), -exponents[:, None])
    coarse = np.rint(scaled)
    high, low = step.sum([coarse.sum(axis=1), np.rint((scaled - coarse) * 2.0**bits).sum(axis=1)])
    return np.where(possible, np.ldexp(high + low / 2.0**bits, exponents), -np.inf)


def _silverman(count: int, size: int) -> float:
    """For three values and 10, 50 and 200 members: 0.70, 0.55 and 0.45. Pham tuned 0.7, 0.5 and 0.45."""
    dimension = min(size, count - 1)
    return min((4 / (count * (dimension + 2))) ** (1 / (dimension + 4)), 0.7)
