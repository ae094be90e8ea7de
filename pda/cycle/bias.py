"""The bias of a source, estimated with the state.

An observation is y = H x + b + noise. Each member carries a value beta of b, which holds what the error of b
shares with that of the state. The rest, with the variance C, is independent of the members, so it needs none
of their N - 1 directions: the analysis takes it as an error common to the source, R + C 1 1'. Then

    C    <- 1 / (1 / C + 1' R^-1 1)
    beta <- beta_a + C 1' R^-1 (y - H xa - beta_a)

which is the Kalman filter of the state augmented by b, for any number of members.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.cycle.observed import space_at
from pda.filters.base import Abilities, Ensemble
from pda.grids.space import Block, Space, Variable
from pda.observations.table import Source

_PLACES = 512
"""About so many of a source's observations have a local analysis of its bias."""


class SourceBiases:
    """The biases in one analysis, which are zero without `estimate_bias`. Methods are collective."""

    def __init__(self, sources: Sequence[Source], ensemble: Ensemble, can: Abilities) -> None:
        self._prior = np.square([source.estimate_bias or 0.0 for source in sources])
        self._memory, self._can, self._count = ensemble.memory, can, len(ensemble.states)
        self._members = ensemble.memory.get("bias", np.zeros((self._count, len(sources))))
        self._common = ensemble.memory.get("bias_variance", self._prior)

    @classmethod
    def of(cls, sources: Sequence[Source], ensemble: Ensemble, can: Abilities) -> Self | None:
        """None if no source's bias is estimated."""
        return cls(sources, ensemble, can) if any(source.estimate_bias for source in sources) else None

    def at(self, table: Array) -> Array:
        """Each member's bias for each record."""
        return self._members[:, table["source"]]

    def variance_at(self, table: Array) -> Array:
        """The variance that the members do not show."""
        return self._common[table["source"]]

    def weigh(self, step: Step, used: Array) -> None:
        """Take note of the observations of the analysis, whose records are `used`."""
        self._step, self._used, self._precision = step, used, step.errors**-2.0
        self._information = step.sum(np.bincount(used["source"], self._precision, self._prior.size) * 1.0)
        self._common = np.where(self._information > 0, self._common / self._can.forgetting, self._common)

    def _means(self, values: Array) -> Array:
        """(k, sources): the means of values (k, p), weighted by R^-1."""
        sources, count = self._used["source"], self._prior.size
        sums = self._step.sum([np.bincount(sources, row * self._precision, count) * 1.0 for row in values])
        return sums / np.where(self._information > 0, self._information, 1.0)

    def restate(self, values: Array) -> Array:
        """Values (k, p) whose errors are R + C 1 1', as values whose errors are R."""
        share = 1 - 1 / np.sqrt(1 + self._common * self._information)
        return values - (share * self._means(values))[:, self._used["source"]]

    def update(self, plan: Any, analyzed: Array) -> None:
        """Finish the analysis, given the filter's plan and H xa (members, p), and note it in the history."""
        members = self._analyzed(plan)
        common = self._common / (1 + self._common * self._information)
        members += common * self._information * (self._means(self._step.values - analyzed) - members)
        # Inflation must not widen a bias that nothing tells from the state beyond what was known at first.
        mean, variance = members.mean(axis=0), members.var(axis=0, ddof=self._can.ddof)
        excess = np.maximum((variance + common) / np.where(self._prior > 0, self._prior, 1.0), 1.0)
        self._members, self._common = mean + (members - mean) / np.sqrt(excess), common / excess
        self._memory |= {"bias": self._members, "bias_variance": self._common}
        spread = np.sqrt((variance + common) / excess)
        self._step.record["obs_bias"] = np.where(self._prior > 0, mean, np.nan)
        self._step.record["obs_bias_spread"] = np.where(self._prior > 0, spread, np.nan)

    def _analyzed(self, plan: Any) -> Array:
        """beta_a. A local filter averages its analyses at the source's observations."""
        step, members = self._step, self._members.copy()
        if not step.total:
            return members
        if self._can.radius is None:
            plan.apply(members, _placeless(self._prior.size, step.space))
            return members
        sources = self._used["source"]
        counts = step.sum(np.bincount(sources, minlength=self._prior.size))
        lots = step.draws.uniform("bias", 0, step.ids)[0] * counts[sources]
        chosen = np.flatnonzero((lots < _PLACES) & (self._prior[sources] > 0))
        local = np.ascontiguousarray(members[:, sources[chosen]])
        plan.apply(local, space_at(self._used["position"][chosen], 1, step.space))
        sums = step.sum([np.bincount(sources[chosen], row, counts.size) * 1.0 for row in (None, *local)])
        return np.where(sums[0] > 0, sums[1:] / np.maximum(sums[0], 1), members)


def _placeless(count: int, like: Space) -> Space:
    """A space of so many values that every rank holds."""
    variable = Variable("values", like.blocks[0].variables[0].grid, count)
    return Space(like.comm, [Block((variable,), np.arange(1), np.zeros_like, None)])
