"""What a filter is given for one analysis."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pda.arrays import Array
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws

if TYPE_CHECKING:
    from pda.analysis.solvers.correlated import ErrorCorrelation


@dataclass(frozen=True)
class Step:
    """This rank's share of the p observations that an analysis uses. A rank may have none."""

    space: Space
    values: Array
    """(p,), all finite."""
    errors: Array
    """(p,) standard deviations, all positive."""
    predicted: Array
    """(members, p) float64: what each forecast state gives for each observation, at its own time."""
    operator: Operator
    """For anything else that must be seen through the observations, such as fixed modes."""
    ids: Array
    """(p,) integers that name each observation alike on any layout; they key its random numbers."""
    total: int
    """The number of observations on all ranks."""
    draws: Draws
    positions: Array | None = None
    """(p, dimensions), as the space's blocks have them."""
    depths: Array | None = None
    """(p,) in metres; NaN where there is none."""
    radii: Array | None = None
    """(p,) radii that replace the filter's; NaN where it holds."""
    correlation: "ErrorCorrelation | None" = None
    """Of the errors, if any are correlated."""
    record: dict[str, Any] = field(default_factory=dict)
    """Numbers or short vectors, alike on all ranks, that the filter wants in the history."""
    static: Array | None = None
    """(k, p): `Ensemble.static` as the observations see it, where that is known already."""

    def sum(self, values: ArrayLike) -> Any:
        """The sum of a small array over all ranks."""
        return self.space.comm.sum(values)

    def weigh(self, rows: Array) -> Array:
        """`rows` (k, p) times R^-1. Collective."""
        if self.correlation is None:
            return rows / np.square(self.errors)
        return self.correlation.solve(rows / self.errors, self.record) / self.errors

    def gram(self, first: Array, second: Array) -> Array:
        """`first` R^-1 `second`' over all observations, for (a, p) and (b, p)."""
        return self.sum(self.weigh(first) @ second.T)
