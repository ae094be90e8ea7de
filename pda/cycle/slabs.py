"""An ensemble as an analysis passes over it: slab by slab. One in memory is the case of one slab."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.cycle.observed import Analysis
from pda.cycle.sum_bounds import SumBound, bounds_a_sum
from pda.filters.base import Ensemble, Filter
from pda.grids.depths import thicknesses_in
from pda.grids.space import Space
from pda.grids.thickness import mend
from pda.kernels.moments import combine


class Slabs:
    """An ensemble in memory. A subclass may fetch and store its parts elsewhere. Methods are collective."""

    date: Any = None
    """That of the members, where their files have one."""
    truth: Array | None = None
    """(size,) in a twin experiment."""
    carried: Sequence[Array] = ()
    """For each state, or one for all, a vector of the space's `carried`."""
    _loaded: tuple[int, Ensemble] | None = None

    def __init__(self, ensemble: Ensemble, spaces: Sequence[Space]) -> None:
        self.ensemble, self.spaces = ensemble, spaces
        """With several slabs, the ensemble's states are (members, 0)."""

    def fetch(self, number: int) -> Ensemble:
        """The forecast on one slab."""
        return self.ensemble

    def load(self, number: int) -> Ensemble:
        """The same, to be looked at. It is kept until another is asked for."""
        if self._loaded is None or self._loaded[0] != number:
            self._loaded = None  # before the next comes
            self._loaded = number, self.fetch(number)
        return self._loaded[1]

    def take(self, number: int) -> Ensemble:
        """The same, to be changed."""
        part, self._loaded = self.load(number), None
        return part

    def before(self, part: Ensemble, variance: Array) -> None:
        """Called when the forecast on a slab, which has this variance, is about to change."""

    def constrain(self, part: Ensemble, slab: Space, step: Step) -> dict[str, int]:
        """Make the analysis on a slab fit for the model; counts over all ranks of the values changed."""
        raise NotImplementedError

    def store(self, part: Ensemble, slab: Space, mean: Array, variance: Array, increment: Array) -> None:
        """Take the analysis on a slab, with those three fields of it, (slab.size,) in float64."""
        raise NotImplementedError

    def after(self, analysis: Analysis) -> dict[str, Array]:
        """Called when all slabs are stored. Returns further entries for the history."""
        return {}


def clip(states: Array, space: Space, bounds: Mapping[str, tuple[float, float]]) -> int:
    """Bring wet values of states (members, size) within their bounds; the number changed on this rank.

    A thickness is never negative, and its columns keep their sums.
    """
    count, layers = 0, thicknesses_in(space)
    for name, (low, high) in (dict.fromkeys(layers, (0.0, np.inf)) | dict(bounds)).items():
        if bounds_a_sum(name):
            continue
        span = space.span(space.variable(name, "bounds").name)
        inner_low, inner_high = np.array([low, high], states.dtype)
        if float(inner_low) < low:
            inner_low = np.nextafter(inner_low, inner_high)
        if float(inner_high) > high:
            inner_high = np.nextafter(inner_high, inner_low)
        if name in layers:
            wet, limits = space.wet_at(name, slice(None)), (max(float(inner_low), 0.0), float(inner_high))
            count += sum(mend(member, wet, *limits) for member in space.view(states, name))
            continue
        for member in states[:, span]:
            beyond = ((member < inner_low) | (member > inner_high)) & space.wet[span]
            member[beyond] = member[beyond].clip(inner_low, inner_high)
            count += int(beyond.sum())
    return count + sum(each.enforce(states, space) for each in SumBound.all_in(bounds, space))


def settle(method: Filter, ensemble: Ensemble, step: Step, members: Array) -> None:
    """Make a single analysis end in `members`.

    A filter that carries other states than those, as SFEK does, centers them on its analysis. One that
    weighs them is told that no later cycle will carry the weights.
    """
    if ensemble.states is members:
        method.equalize(ensemble, step)
        return
    shift = combine(method.weights(ensemble), ensemble.states)
    shift -= combine(np.full(len(members), 1 / len(members)), members)
    for member in members:
        member += shift
