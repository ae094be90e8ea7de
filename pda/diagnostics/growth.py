"""Spread that keeps growing, as it does where inflation adds more than the observations take away.

The innovations cannot show it, since it happens where nothing is observed. So two things are looked for:
single values whose spread has risen in every cycle, and levels whose RMS spread rises through the run.
"""

from collections.abc import Iterator

import numpy as np

from pda.arrays import Array
from pda.filters.base import Ensemble
from pda.grids.space import Space
from pda.results.history import History

_RUNAWAY = 4.0
"""The factor by which analyses must have raised a value's spread, without once lowering it."""
_DRIFT, _STILL_RISING, _FEWEST_CYCLES = 1.6, 1.05, 40
"""The last three quarters of a run are cut in four. A level's spread must rise through them by the first
factor, and in the last step by the second."""
_STEADY = 0.9999
_FACTOR, _LEVEL, _DEPTH = "growth_factor_", "growth_level_", "growth_depth_"


def follow_growth(ensemble: Ensemble, space: Space, forecast: Array, analysis: Array) -> dict[str, float]:
    """Note a cycle's variances (size,), and give the history entries if any keep growing. Collective."""
    rises = _follow_values(ensemble, forecast, analysis)
    record: dict[str, float] = {}
    for name, variable in space.variables.items():
        wet, variances = space.view(space.wet, name), space.view(analysis, name)
        total, count = space.comm.sum([variances.sum(axis=1, where=wet), wet.sum(axis=1)])
        earlier = ensemble.memory.get(f"spread_{name}", np.empty((0, variable.levels)))
        series = ensemble.memory[f"spread_{name}"] = np.vstack(
            [earlier, np.sqrt(total / np.maximum(count, 1))]
        )
        risen = space.comm.max(space.view(rises, name).max(axis=1, where=wet, initial=1))
        factors = np.maximum(np.where(risen >= _RUNAWAY, risen, 0), _drift(series))
        if factors.any():
            level = int(np.flatnonzero(factors >= 0.9 * factors.max())[-1])
            record |= {_FACTOR + name: float(factors[level])}
            if variable.levels > 1:
                record[_LEVEL + name] = level
            if not np.isnan(depth := _depth(space, name, level)):
                record[_DEPTH + name] = depth
    return record


def _follow_values(ensemble: Ensemble, forecast: Array, analysis: Array) -> Array:
    """The factor (size,) by which analyses have raised each value's spread since it last fell."""
    rises, last = ensemble.fields.get("growth", (np.ones(analysis.size), np.sqrt(forecast)))
    spread, before = np.sqrt(analysis), np.maximum(np.sqrt(forecast), last)
    ratio = np.divide(spread, before, out=np.zeros_like(spread), where=before > 0)
    rises = np.where(ratio >= _STEADY, np.minimum(rises * ratio, 1e30), 1)
    ensemble.fields["growth"] = np.array([rises, np.minimum(spread, 1e30)], ensemble.states.dtype)
    return rises


def _drift(series: Array) -> Array:
    """For spreads (cycles, levels): the factor by which each level's has drifted, or zero."""
    if len(series) < _FEWEST_CYCLES:
        return np.zeros(series.shape[1])
    means = np.array([part.mean(axis=0) for part in np.array_split(series[len(series) // 4 :], 4)])
    rising = (np.diff(means, axis=0) > 0).all(axis=0) & (means[0] > 0)
    rising &= (means[-1] >= _DRIFT * means[0]) & (means[-1] >= _STILL_RISING * means[-2])
    return np.divide(means[-1], means[0], out=np.zeros(rising.size), where=rising)


def _depth(space: Space, name: str, level: int) -> float:
    """The level's mean depth; NaN if it has none. Collective."""
    variable, block = space.variables[name], space.block_of(name)
    if variable.depths is not None:
        return float(variable.depths[level])
    depths = np.nan if block.depths is None else block.depths[block.rows_of(name)][level]
    depths = np.broadcast_to(depths, block.columns.shape)
    known = np.isfinite(depths) & space.view(space.wet, name)[level]
    total, count = space.comm.sum([depths.sum(where=known), known.sum()])
    return total / count if count else np.nan


def growth_labels(space: Space) -> dict[str, dict[str, str]]:
    """The netCDF attributes of those entries."""
    labels = {}
    for name in space.variables:
        labels[_FACTOR + name] = {"long_name": f"factor by which the spread of {name} has kept growing"}
        labels[_LEVEL + name] = {"long_name": "the level at which it has, counted from 0"}
        labels[_DEPTH + name] = {"long_name": "the depth of that level", "units": "m"}
    return labels


def growing_spread(history: History) -> Iterator[tuple[str, str]]:
    """The text and the advice of a finding, if spread was growing in the last cycle."""
    last = {
        name: float(column[-1]) for name, column in history.arrays().items() if name.startswith("growth_")
    }
    last = {name: value for name, value in last.items() if not np.isnan(value)}
    places = []
    for key in sorted((key for key in last if key.startswith(_FACTOR)), key=lambda key: -last[key]):
        name = place = key.removeprefix(_FACTOR)
        if _DEPTH + name in last:
            place += f" at {last[_DEPTH + name]:,.0f} m"
        elif _LEVEL + name in last:
            place += f" at level {last[_LEVEL + name]:.0f} (counted from 0)"
        places.append(f"{place}, by a factor of {last[key]:.3g} so far")
    if places:
        yield (
            f"The spread keeps growing where observations do not hold it: that of {'; of '.join(places)}.",
            "Inflation does this, and the error will follow. Set [filter] capped = true, which the ensemble "
            "filters and seplk take, or raise forgetting toward 1.",
        )
