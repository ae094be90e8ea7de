"""A basis of EOFs, spread over the ranks like the states."""

from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.bases.local import LocalModes


@dataclass(frozen=True, eq=False)
class Basis:
    """Modes are EOFs times the root of their eigenvalue, in the state's units.

    With all the global modes, `modes.T @ modes` is the covariance of the snapshots.
    """

    mean: Array
    """(size,): the mean of the snapshots."""
    modes: Array
    """(g, size): the global modes, the largest first."""
    eigenvalues: Array
    """(g,): the variance that each global mode holds, after scaling and area weights."""
    explained: Array
    """(g,): each global mode's share of the variance."""
    local: LocalModes | None = None
    growth: Array | None = None
    """(g,): for prediction-error samples, the factor by which a cycle stretches each mode."""

    @property
    def rank(self) -> int:
        """The number of modes, global and local."""
        return len(self.modes) + (self.local.count if self.local else 0)


def count_for(share: float, explained: Array) -> int:
    """The fewest modes that hold `share` of the variance; one more than there are if they do not."""
    return int(np.searchsorted(np.cumsum(explained), share - 1e-12)) + 1
