"""The extended Kalman filter, a baseline for small states: Hoang and Baraille (2017), 3.3 and 3.4."""

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError
from pda.filters.adaptation import Forgetting
from pda.filters.algebra import assemble, matrix_power
from pda.filters.base import Abilities, Ensemble, Filter, FiniteDifferences, Start
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws

LARGEST_STATE = 1000


class EKF(Filter, Forgetting, FiniteDifferences):
    """The EKF with a full covariance, whose tangent model and operator are finite differences.

    The n + 1 states are x and x + eps S, for a root S (n, n) of the covariance, P = S'S:

        xf = M(xa),  D = [M(xa + eps S) - xf] / eps,  Pf = (D'D + Q) / rho
        xa = xf + Pf H' (H Pf H' + R)^-1 (y - H xf),  Pa = (I - K H) Pf

    It starts from the background, with the covariance of the first members or else of the snapshots.
    """

    method = "ekf"

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(sampled=False, takes_correlations=True, unbounded=self.forgets)

    def start(self, start: Start) -> Ensemble:
        space, size = start.space, start.space.global_size
        if size > LARGEST_STATE:
            raise InputError(
                f"ekf is for states of up to {LARGEST_STATE:,} values, and this one has {size:,}: it would "
                f"make {size + 1:,} forecasts a cycle and hold a covariance of {8e-9 * size**2:.2g} GB on "
                "every rank. Use seek, its reduced-rank form, or pef"
            )
        snapshots = assemble(start.members() if start.count else start.snapshots(), space)
        if len(snapshots) < 2:
            raise InputError("ekf takes its first covariance from the members, so it needs at least 2")
        ensemble = Ensemble(np.repeat(start.background()[None], size + 1, axis=0))
        self._place(ensemble, space, (snapshots - snapshots.mean(axis=0)) / np.sqrt(len(snapshots) - 1))
        return ensemble

    def _differences(self, ensemble: Ensemble, values: Array) -> Array:
        return np.subtract(values[1:], values[0], dtype=np.float64) / self.eps(ensemble.states.dtype)

    def _place(self, ensemble: Ensemble, space: Space, rows: Array) -> None:
        """Put the other states about the first, for the covariance rows' rows."""
        states, root = ensemble.states, np.zeros((space.global_size,) * 2)
        upper = np.asarray(np.linalg.qr(rows, mode="r"))
        root[: len(upper)] = upper * np.where(upper.diagonal() < 0, -1, 1)[:, None]
        states[1:] = states[0] + self.eps(states.dtype) * root[:, space.global_indices()]

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        if self.model_error is not None:
            noise = assemble(space.per_value(self.model_error, "model_error")[None], space)[0]
            grown = assemble(self._differences(ensemble, ensemble.states), space)
            self._place(ensemble, space, np.vstack([grown, np.diag(noise)]))

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        root = assemble(self._differences(ensemble, ensemble.states), step.space)
        if step.total:
            predicted = step.predicted if self.model_error is None else step.operator(ensemble.states)
            observed, innovation = self._differences(ensemble, predicted), step.values - step.predicted[0]
            rho, step = self.adapt(ensemble, step, innovation, np.square(observed).sum(axis=0))
            both = step.gram(observed, np.vstack([observed, innovation]))
            narrowing = matrix_power(rho * np.eye(len(root)) + both[:, :-1], -0.5)
            root = narrowing @ root
            ensemble.states[0] += (narrowing @ both[:, -1]) @ root[:, step.space.global_indices()]
        self._place(ensemble, step.space, root)

    def weights(self, ensemble: Ensemble) -> Array:
        return np.eye(1, len(ensemble.states))[0]

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        return np.square(self._differences(ensemble, states)).sum(axis=0)
