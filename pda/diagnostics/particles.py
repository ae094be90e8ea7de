"""How many members a filter needs that weighs them, judged from what they give at the observations."""

from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.diagnostics.geometry import Shells
from pda.errors import warn
from pda.filters.base import Filter
from pda.filters.weighted.particle import Particle
from pda.observations.table import Fate
from pda.parallel.comm import Comm

MOST_MEMBERS = 500
"""That are looked at."""


def signal_to_noise(scaled: Array, comm: Comm) -> Array:
    """The eigenvalues (N,) of R^-1/2 H B H' R^-1/2, from model equivalents over their errors (N, p)."""
    anomalies = scaled - scaled[0]
    anomalies -= anomalies.mean(axis=0)
    return np.maximum(np.linalg.eigvalsh(comm.sum(anomalies @ anomalies.T)), 0) / (len(scaled) - 1)


@dataclass(frozen=True)
class MembersNeeded:
    """The weights depend only on what is observed, so the geometry is taken there, in units of the errors.

    N- looks at distances alone, and so misses a few very accurate observations. The ratio of the volumes of
    the forecast and the analysis covariance, sqrt(det B / det A), does not.
    """

    geometry: Shells
    log10_shrinkage: float
    short_of_rank: bool

    @classmethod
    def of(cls, predicted: Array, used: Array, errors: Array, comm: Comm) -> "MembersNeeded":
        """From model equivalents (members, records), which records are used, and all errors. Collective."""
        ratios = signal_to_noise(predicted[:MOST_MEMBERS, used] / errors[used], comm)
        identity = np.eye(ratios.size)
        geometry = Shells.from_matrices(np.diag(ratios), identity, identity)
        return cls(geometry, np.log10(1 + ratios).sum() / 2, ratios.size <= comm.sum(used.sum()))

    @property
    def log10(self) -> float:
        return max(self.geometry.log10_minimum_size, self.log10_shrinkage)

    def __str__(self) -> str:
        return f"{'at least' if self.short_of_rank else 'about'} {written(self.log10)} members"

    def warn_if_more_than(self, count: int) -> None:
        if np.log10(count) < self.log10:
            warn(
                f"the particle filter will collapse: it has {count} members and needs {self}. "
                "Use fewer or less accurate observations, or a Kalman filter such as etkf with a radius"
            )


def warn_of_few_particles(method: Filter, predicted: Array, table: Array, comm: Comm) -> None:
    """What `pda check` says of the first members, said of a job's first forecast. Collective."""
    if isinstance(method, Particle) and comm.any((used := table["status"] == Fate.USED).any()):
        MembersNeeded.of(predicted, used, table["error"], comm).warn_if_more_than(len(predicted))


def written(log10: float) -> str:
    return f"{np.ceil(10**log10):,.0f}" if log10 < 6 else f"10^{log10:.0f}"
