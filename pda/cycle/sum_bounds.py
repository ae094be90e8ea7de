"""Bounds on the sum of a variable along a dimension, as in `bounds = { "sum(aicen)" = [0, 1] }`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, suggest
from pda.grids.space import Space
from pda.observations.operators.sampler import has_dimension, level_groups, level_sizes

Bounds = Mapping[str, tuple[float, float]]
_KEY = re.compile(r"\s*sum\(\s*([^,]+?)\s*(?:,\s*(.+?)\s*)?\)\s*")


def bounds_a_sum(key: str) -> bool:
    return _KEY.fullmatch(key) is not None


@dataclass(frozen=True)
class SumBound:
    """Too large a sum is scaled down toward the variable's own lower bound, so the shares are kept."""

    name: str
    groups: Array
    """(sums, terms): the levels that add to each sum."""
    of_sum: tuple[float, float]
    of_each: tuple[float, float]

    @classmethod
    def all_in(cls, bounds: Bounds, space: Space, setting: str = "bounds") -> list["SumBound"]:
        found = []
        for key, (low, high) in bounds.items():
            if not (match := _KEY.fullmatch(key)):
                continue
            variable, over = space.variable(match[1], setting), match[2]
            dims = [dim for dim, size in level_sizes(variable).items() if size > 1]
            if over is None and len(dims) != 1:
                how = f'name one, as in "sum({variable.name}, {dims[0]})"' if dims else "bound it by its name"
                raise InputError(f"{setting}: {variable.name} has {len(dims)} dimensions to sum over; {how}")
            if over is not None and not has_dimension(variable, over):
                raise InputError(f"{setting}: {variable.name} has no dimension {over}; {suggest(over, dims)}")
            groups = level_groups(variable, over or dims[0])
            least, most = each = bounds.get(variable.name, (-np.inf, np.inf))
            if least * groups.shape[1] > high or most * groups.shape[1] < low:
                raise InputError(f"{setting}: no values within those of {variable.name} meet those of {key}")
            found.append(cls(variable.name, groups, (low, high), each))
        return found

    def enforce(self, states: Array, space: Space) -> int:
        """On states (members, size) within the variable's own bounds; the number of values changed."""
        wet, count = space.view(space.wet, self.name)[self.groups], 0
        (low, high), (least, most) = self.of_sum, self.of_each
        for state in states:
            field = space.view(state, self.name)
            for sign, limit, rest in ((1, high, least), (-1, -low, -most)):
                values = sign * field[self.groups]
                sums, columns = np.nonzero((values.sum(axis=1, dtype=np.float64) > limit) & wet.any(axis=1))
                before, live = values[sums, :, columns], wet[sums, :, columns]
                after = _lowered(before, live, limit, rest)
                field[self.groups[sums], columns[:, None]] = sign * after + 0.0
                count += int(np.count_nonzero(after != before))
        return count


def _lowered(values: Array, wet: Array, limit: float, least: float) -> Array:
    """Rows (sums, terms) that add to `limit`, less what rounding could add in the model's own sum."""
    exact, terms = values.astype(np.float64), wet.sum(axis=1, keepdims=True)
    target = limit - terms * np.finfo(values.dtype).eps * abs(limit)
    floor = np.where(wet, least if np.isfinite(least) else np.minimum(exact, 0), 0)
    room, excess = exact - floor, exact.sum(axis=1, keepdims=True) - target
    total = room.sum(axis=1, keepdims=True)
    lowered = exact - room * np.minimum(excess / np.where(total > 0, total, np.inf), 1)
    if not np.isfinite(least):
        lowered -= wet * np.maximum(excess - total, 0) / terms
    result = lowered.astype(values.dtype)
    return np.where(wet & (result.astype(np.float64) < least), np.nextafter(result, np.inf), result)
