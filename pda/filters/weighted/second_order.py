"""The second-order particle filter of Pham (1998), section 3.1, and its singular form, section 3.3."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from pda.analysis.step import Step
from pda.arrays import Array
from pda.bases.constrained import constrained_omega
from pda.errors import InputError
from pda.filters import algebra
from pda.filters.adaptation import Forgetting
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.filters.ensemble.base import ObservedForecast
from pda.filters.weighted.base import has_spread
from pda.grids.space import Space
from pda.kernels.moments import scatter
from pda.kernels.transform import transform
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws
from pda.settings import Count

_NEGLIGIBLE = 1e-10
"""Singular values below this share of the largest do not count in a rank."""


class SecondOrder(Filter, Forgetting):
    """An EnKF whose noise is drawn second-order exactly, and uncorrelated with the members.

    With N members as the rows of X, their anomalies Z (N, n) and Y (N, p), and m = N - ddof:

        xf_j = M(xa_j) + eta_j,                   eta' eta = m Q,       Z' eta = 0          (3.3)
        K    = Z' (rho m I + Y R^-1 Y')^-1 Y R^-1                                           (3.8)
        xa_j = xf_j + K (y - H xf_j) + eps_j,     eps' eps = m K R K',  Z' eps = 0          (3.6), (3.7)

    Each draw needs N >= 1 + rank Z + the rank of its covariance. The singular form meets that with few
    members: it keeps r* singular values of Z, r' eigenvalues of Q and r'' of K R K'.
    """

    method = "second-order"

    gain_only: bool = False
    """Pham's form of forgetting: rho changes the gain and the members are not inflated."""
    ddof: Literal[0, 1] = 1
    """The covariance is divided by N - ddof; 0 gives Pham's 1 / N."""
    rank: Count | None = None
    """r*, which gives the singular form: the noise is uncorrelated only with this many leading directions of
    the members. The other two ranks are then, by default, as high as the members allow."""
    noise_rank: Count | None = None
    """r': the leading directions of the model error that are drawn."""
    gain_rank: Count | None = None
    """r'': the leading directions of K R K' that are drawn."""

    @model_validator(mode="after")
    def _check_noise(self) -> Self:
        if self.noise_rank is not None and self.model_error is None:
            raise ValueError("noise_rank has no effect without model_error; leave it out")
        return self

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(takes_correlations=True, ddof=self.ddof, unbounded=self.forgets)

    def members_needed(self, space: Space, observations: int) -> int:
        """What the rank condition asks, if members can differ in every direction of the state. Collective."""
        deviations = space.per_value(self.model_error or 0.0, "model_error")
        size, noisy = space.comm.sum([np.count_nonzero(space.wet), np.count_nonzero(deviations)])
        usual = size if self.rank is None else 1
        drawn = max(min(noisy, self.noise_rank or usual), min(observations, self.gain_rank or usual))
        return int(1 + min(size, self.rank or size) + min(size, drawn))

    def start(self, start: Start) -> Ensemble:
        if self.rank is not None and start.count is not None:
            needed = self.members_needed(start.space, self.gain_rank or 1)
            if start.count < needed:
                raise InputError(
                    f"second-order needs at least {needed} members for its ranks, not {start.count}"
                )
        return super().start(start)

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        if self.model_error is None:
            return
        states, deviations = ensemble.states, space.per_value(self.model_error, "model_error")
        if not (full := int(space.comm.sum(np.count_nonzero(deviations)))):
            return
        avoided = self._constraints(_factor(states, space))
        rank = self._drawn_rank(avoided, full, self.noise_rank, space, 0)
        gaussian = draws.shared("model error").standard_normal((len(states), rank))
        omega = np.sqrt(len(states) - self.ddof) * constrained_omega(avoided, gaussian)
        modes = _leading_modes(deviations, rank, space, draws)
        for state, coefficients in zip(states, omega, strict=True):
            state += coefficients @ modes

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        if not step.total or not has_spread(step):
            return
        count, seen = len(ensemble.states), ObservedForecast.of(step)
        variance = np.einsum("pn,pn->p", seen.anomalies, seen.anomalies) / (count - self.ddof)
        rho, step = self.adapt(ensemble, step, seen.innovation, variance)
        products = step.gram(seen.anomalies.T, np.vstack([seen.anomalies.T, seen.innovation]))
        values, vectors = np.linalg.eigh(products[:, :-1])
        counted = values > 1e-13 * values[-1]
        values, vectors = values[counted], vectors[:, counted]
        inverse = 1 / (rho * (count - self.ddof) + values)
        keep = 1.0 if self.gain_only else rho**-0.5
        matrix = keep * (np.eye(count) - (vectors * (values * inverse)) @ vectors.T)
        matrix += vectors @ (inverse * (products[:, -1] @ vectors))
        matrix += self._perturbations(ensemble, step, (vectors * (np.sqrt(values) * inverse)) @ vectors.T)
        transform(matrix - matrix.mean(axis=1, keepdims=True) + 1 / count, ensemble.states)

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        return scatter(self.weights(ensemble), states) * (len(states) / (len(states) - self.ddof))

    def _perturbations(self, ensemble: Ensemble, step: Step, root: Array) -> Array:
        """E (N, N) with eps = E Z, for a symmetric `root` (N, N) with K R K' = Z' root^2 Z."""
        count, factor = len(root), _factor(ensemble.states, step.space)
        avoided, directions = self._constraints(factor), _leading_directions(root @ factor)
        rank = self._drawn_rank(avoided, directions.shape[1], self.gain_rank, step.space, step.total)
        directions = directions[:, :rank]
        # Drawn through the directions, so that their signs, which round-off can flip, cancel.
        gaussian = step.draws.shared("gain noise").standard_normal((count, count)) @ directions
        return np.sqrt(count - self.ddof) * constrained_omega(avoided, gaussian) @ directions.T @ root

    def _constraints(self, factor: Array) -> Array:
        """An orthonormal basis (N, rank) of the constraint matrix (3.3'), or of its leading part."""
        return _leading_directions(factor)[:, : self.rank]

    def _drawn_rank(
        self, avoided: Array, full: int, asked: int | None, space: Space, observations: int
    ) -> int:
        """How much is drawn of a covariance of rank `full`."""
        count, taken = avoided.shape
        room = count - 1 - taken
        rank = min(full, asked or (full if self.rank is None else max(room, 1)))
        if rank <= room:
            return rank
        # With no room left, more members would also span more directions.
        needed = 1 + taken + rank if room else self.members_needed(space, observations)
        raise InputError(
            f"second-order needs at least {needed} members, not {count}: one more than the rank of their "
            "anomalies plus that of the noise. Or set rank, for the singular form"
        )


def _factor(states: Array, space: Space) -> Array:
    """F (N, at most N) with F F' = Z Z', once each variable is scaled to unit total variance. Collective."""
    if space.global_size >= len(states):
        return algebra.matrix_power(algebra.anomaly_grams(states, space)[0], 0.5)
    anomalies = algebra.assemble(states - states[0].astype(np.float64), space)
    anomalies -= anomalies.mean(axis=0)
    for name, variable in space.variables.items():
        part = anomalies[:, space.offset(name) : space.offset(name) + variable.size]
        part /= np.linalg.norm(part) or 1.0
    return anomalies


def _leading_directions(matrix: Array) -> Array:
    """The left singular vectors that count, largest first."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > _NEGLIGIBLE * values[0]]


def _leading_modes(deviations: Array, rank: int, space: Space, draws: Draws) -> Array:
    """L (rank, size), with L' L the leading part of the diagonal Q. Collective.

    Where the cut falls among equal variances, any directions among those values are leading ones. They are
    then drawn afresh each cycle, so that no value is favored.
    """
    comm, indices = space.comm, space.global_indices()
    largest = np.concatenate(comm.allgather(np.sort(deviations)[-rank:]))
    cut = np.sort(largest)[-rank]
    above, tied = np.flatnonzero(deviations > cut), np.flatnonzero(deviations == cut)
    order = np.sort(np.concatenate(comm.allgather(indices[above])))
    modes = np.zeros((rank, space.size))
    modes[np.searchsorted(order, indices[above]), above] = deviations[above]
    shared = draws.normal("model error modes", np.arange(rank - order.size), indices[tied])
    for _ in range(2):  # the second round removes the first one's round-off
        shared = algebra.matrix_power(comm.sum(shared @ shared.T), -0.5) @ shared
    modes[order.size :, tied] = cut * shared
    return modes
