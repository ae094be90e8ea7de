"""The particle filter of Pham (1998), section 2.1."""

from pda.analysis.step import Step
from pda.arrays import Array
from pda.filters.base import Abilities, Ensemble
from pda.filters.weighted.base import WeightedFilter
from pda.grids.space import Space


class Particle(WeightedFilter):
    """Sequential importance sampling, the bootstrap filter, and Pham's kernel resampling.

    The N members x_j stay where the forecast left them, and their weights change:

        w_j ~ w_j p(y | x_j)                                            (2.6)
        xa  = sum w_j x_j,  Pa = sum w_j (x_j - xa)(x_j - xa)'          (2.7), (2.8)

    When log N + sum w_j log w_j exceeds the threshold, N equal members are drawn from
    sum w_j N(x_j, h^2 Pa). The x_j are chosen by systematic resampling, and the draw is shifted so that its
    mean is xa exactly.
    """

    method = "particle"

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(takes_correlations=True, ddof=self.ddof)

    def update(self, ensemble: Ensemble, step: Step) -> tuple[Array, None]:
        return self.log_weights(ensemble) + self.log_likelihood(step, step.predicted), None
