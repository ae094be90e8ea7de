"""An ensemble analysis that is ready to apply, with what it does to the spread of each value."""

from dataclasses import dataclass

import numpy as np

from pda.analysis.plan import Weighting
from pda.arrays import Array
from pda.filters.algebra import stretch
from pda.grids.space import Space
from pda.kernels.moments import scatter


@dataclass(frozen=True)
class Correction:
    """It may be applied to the whole ensemble, slab by slab, or to other values of the same members."""

    plan: Weighting | None
    relaxation: float | None = None
    capped: bool = False
    forgetting: float = 1.0
    """The plan divides the members' covariance by this, wherever it acts."""
    inflation: tuple[Space, Array] | None = None
    """Factors (size,) for the anomalies before the plan. They belong to the variables of that space alone."""

    def apply(self, states: Array, space: Space, static: Array | None = None) -> None:
        """Update states (N, size) in place, given a hybrid's static modes (k, size). Collective."""
        if self.plan is None:
            return
        equal, factors = np.full(len(states), 1 / len(states)), self._factors(space)
        forecast = scatter(equal, states) if self.relaxation or self.capped else None
        if factors is not None:
            stretch(states, factors)
        if static is None:
            self.plan.apply(states, space)
        else:
            self.plan.apply(states, space, static)
        if forecast is not None:
            stretch(states, self._respread(forecast, scatter(equal, states), factors))

    def carry(self, earlier: Array, space: Space) -> None:
        """Apply the weights to earlier states (N, size) of the same members, as a smoother does. Collective.

        Inflation stands for an error that came later than they did, so their departures from the mean are
        multiplied by rho (Nerger, Schulte and Bunse-Gerstner 2014). They are neither relaxed nor capped.
        """
        if self.plan is None:
            return
        if (factors := self._factors(space)) is not None:
            stretch(earlier, 1 / factors)
        (self.plan if self.forgetting == 1 else self.plan.shrunk(self.forgetting)).apply(earlier, space)

    def _factors(self, space: Space) -> Array | None:
        if self.inflation is None or self.inflation[0].variables.keys() != space.variables.keys():
            return None
        whole, factors = self.inflation
        return factors if space.size == whole.size else factors[whole.places_of(space)]

    def _respread(self, forecast: Array, analysis: Array, factors: Array | None) -> Array:
        """The factors for the analysis anomalies, from the variances before and after, which are used up."""
        acted = (analysis != forecast) & (analysis > 0)
        ceiling = np.sqrt(np.divide(forecast, analysis, out=forecast, where=acted), out=forecast, where=acted)
        result = analysis
        result[...] = 1
        if self.relaxation:
            inflated = ceiling * (self.forgetting**-0.5 if factors is None else factors)
            np.add(result, self.relaxation * (inflated - 1), out=result, where=acted)
        if self.capped:
            np.minimum(result, ceiling, out=result, where=acted)
        return result
