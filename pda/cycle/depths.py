"""The depths of one cycle, as an analysis needs them: for observations under the floor, and to localize."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from pda.analysis.localization import Localization
from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import warn
from pda.filters.base import Filter
from pda.grids.depths import CycleDepths, depth_field, drivers_of
from pda.grids.space import Space
from pda.observations.operators.soundings import sounded
from pda.observations.table import Fate, Source, scored

if TYPE_CHECKING:
    from pda.cycle.slabs import Slabs


def reject_under_floor(table: Array, under: Array | None, rows: Array | slice = slice(None)) -> None:
    """Reject those of the table's `rows` for which most members have no water."""
    if under is not None:
        chosen = np.arange(table.size)[rows][under]
        table["status"][chosen[scored(table[chosen])]] = Fate.TOO_DEEP


def weighted_mean(weights: Array, fields: Sequence[Array] | Array) -> Array:
    """In float64, taking one field at a time."""
    total = np.zeros(())
    for weight, field in zip(weights, fields, strict=True):
        total = total + weight * np.asarray(field, np.float64)
    return total


def carried_for(method: Filter, carried: Sequence[Array]) -> Sequence[Array]:
    """States that are no sample differ by modes of the analyzed variables alone, so all get the mean."""
    if len(carried) < 2 or method.abilities().sampled:
        return carried
    return [weighted_mean(np.full(len(carried), 1 / len(carried)), carried)]


class VerticalReach:
    """Makes a vertical radius count from the depths of the forecast's mean. Methods are collective.

    Every slab goes through `add` before `pose`.
    """

    def __init__(self, space: Space, slabs: "Slabs", weights: Array, follows: bool) -> None:
        self._space, self._slabs, self._weights = space, slabs, weights
        self._names = drivers_of(space.variables.values()) if follows else []
        self._means = {
            name: np.zeros((space.variables[name].levels, space.block_of(name).columns.size))
            for name in self._names
            if name in space.variables
        }
        self.needed = list(range(len(slabs.spaces))) if self._means else []
        self._depths: CycleDepths | None = None

    @classmethod
    def of(cls, method: Filter, space: Space, slabs: "Slabs") -> Self | None:
        """None unless the filter has a vertical radius, and depths differ by column or by cycle."""
        if not isinstance(method, Localization) or method.vertical_radius is None:
            return None
        variables = space.variables.values()
        if not any(each.driver or (each.depths is None and each.levels > 1) for each in variables):
            return None
        if method.weight_spacing and drivers_of(variables):
            warn(
                "with weight_spacing, vertical_radius counts from the levels' nominal depths, not the cycle's"
            )
        return cls(space, slabs, method.weights(slabs.ensemble), not method.weight_spacing)

    def add(self, number: int, states: Array) -> None:
        slab = self._slabs.spaces[number]
        for name, mean in self._means.items():
            places = self._space.block_of(name).find(slab.block_of(name).columns)[0]
            mean[:, places] = weighted_mean(self._weights, slab.view(states, name))

    def pose(self, step: Step, used: Array, sources: Sequence[Source]) -> Step:
        """The step at the cycle's depths. `used` has its records.

        An observation without a depth, or of a given level, lies where the levels that it sees do.
        """
        space, means = self._space, self._means
        if others := [name for name in self._names if name not in means]:
            carried, count = self._slabs.carried, len(self._slabs.carried)
            mean = weighted_mean(
                self._weights if count == len(self._weights) else np.ones(count) / count, carried
            )
            means |= {name: space.home_of(name).view(mean, name) for name in others}
        if means:
            self._depths = CycleDepths(space, means)
            space = self._depths.on(space)
            means.clear()
        sums, weights = step.operator.footprint(space)(np.stack([depth_field(space), np.ones(space.size)]))
        variables = [space.variables[source.variable] for source in sources]
        moves = np.array([each.driver in self._names for each in variables])[used["source"]]
        varies = np.array([each.depths is None and each.levels > 1 for each in variables])[used["source"]]
        by_level = moves & ~sounded(step.operator, used.size)
        seen = (by_level | (np.isnan(used["depth"]) & (moves | varies))) & (weights > 0)
        assert step.depths is not None
        return replace(step, space=space, depths=np.divide(sums, weights, out=step.depths.copy(), where=seen))

    def on(self, slab: Space) -> Space:
        """A slab at the cycle's depths. Not collective."""
        return slab if self._depths is None else self._depths.on(slab)
