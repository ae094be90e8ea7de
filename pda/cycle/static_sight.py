"""An ensemble's static modes as the observations see them, gathered slab by slab."""

from typing import Any

import numpy as np

from pda.arrays import Array
from pda.cycle.depths import weighted_mean
from pda.cycle.slabs import Slabs
from pda.filters.base import Ensemble, Filter
from pda.filters.static import TANGENT_STEP
from pda.grids.space import Space
from pda.kernels.moments import combine
from pda.observations.operators.base import Operator, SparseOperator
from pda.observations.operators.slabs import SlabOperator

_AT_ONCE = 2
"""The modes that are differenced together. Each takes two states in float64."""


class StaticSight:
    """H F, for F in `Ensemble.static`. All methods are collective.

    An operator that is not a matrix is differenced about the estimate, at the members' mean depths. A pass
    gives `add` each slab that observations read, and ends with `finish`.
    """

    def __init__(self, method: Filter, operator: Operator, space: Space, slabs: Slabs) -> None:
        self._method, self._linear = method, isinstance(operator, SparseOperator)
        self._totals: dict[int, Any] = {}
        if method.abilities().static:
            if count := len(slabs.carried):
                operator = operator.given([weighted_mean(np.full(count, 1 / count), slabs.carried)])
            self._operator = SlabOperator(operator, space, slabs.spaces)

    def add(self, number: int, part: Ensemble) -> None:
        if part.static is None or not len(part.static):
            return
        if self._linear:
            self._totals[0] = self._operator.add(self._totals.get(0), number, part.static)
            return
        center = combine(self._method.weights(part), part.states)
        for first in range(0, len(part.static), _AT_ONCE):
            shifts = TANGENT_STEP * part.static[first : first + _AT_ONCE].astype(np.float64)
            states = np.concatenate([center + shifts, center - shifts])
            self._totals[first] = self._operator.add(self._totals.get(first), number, states)

    def finish(self) -> Array | None:
        """(k, records), or None if the parts had no static modes. The next pass may then begin."""
        found = [self._operator.finish(self._totals.pop(first))[0] for first in list(self._totals)]
        if self._linear or not found:
            return found[0] if found else None
        return np.concatenate([np.subtract(*np.split(each, 2)) for each in found]) / (2 * TANGENT_STEP)
