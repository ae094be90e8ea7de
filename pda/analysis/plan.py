"""Turns an `Update` into changes of the states, globally or column by column."""

from dataclasses import dataclass

import numpy as np

from pda.analysis.localization import Localization
from pda.analysis.step import Step
from pda.analysis.transform import transform
from pda.analysis.update import Update
from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space


def _everyones(step: Step, values: Array) -> Array:
    return np.concatenate(step.space.comm.allgather(values))


def _tapers(step: Step, localization: Localization, places: Array, position: Array, space: Space) -> Array:
    assert localization.radius is not None
    z = 2 * space.metric.distance(places, position) / localization.radius
    if localization.taper == "uniform":
        return (z <= 2 + 1e-11).astype(float)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = np.maximum(2 - z, 0) ** 4 * (z**2 + 2 * z - 0.5) / (12 * np.maximum(z, 1))
    return np.where(z <= 1, near, far)


@dataclass(frozen=True)
class Plan:
    """An analysis that is ready to be applied to any columns."""

    update: Update
    step: Step
    localization: Localization

    def apply(self, states: Array, space: Space) -> None:
        """Update states (N, space.size) in place. Collective; `space` may be any part of the columns."""
        update, step = self.update, self.step
        if not step.total:
            return
        scaled = update.observed.T * update.precision
        whole = update.weights(step.sum(scaled @ update.observed), step.sum(scaled @ update.innovations))
        if self.localization.radius is None:
            transform(whole, states)
            return
        assert step.positions is not None
        places, observed, innovations, precision = (
            _everyones(step, each)
            for each in (step.positions, update.observed, update.innovations, update.precision)
        )
        for block, part in space.split(states):
            for column in range(block.columns.size):
                if block.positions is None:
                    transform(whole, part[:, :, column])
                    continue
                taper = _tapers(step, self.localization, places, block.positions[column], space)
                if (seen := np.flatnonzero(taper)).size:
                    scaled = observed[seen].T * (precision * taper)[seen]
                    weights = update.weights(scaled @ observed[seen], scaled @ innovations[seen])
                    transform(weights, part[:, :, column])


def plan(update: Update, step: Step, localization: Localization) -> Plan:
    """Prepare an analysis. Collective."""
    if localization.radius is not None and step.total and step.positions is None:
        raise InputError("radius needs the positions of the state and of the observations")
    return Plan(update, step, localization)


def local_sums(values: Array, step: Step, localization: Localization, space: Space) -> list[Array]:
    """For each block, (columns, k): the taper-weighted sums of values (p, k) over the observations."""
    total = step.sum(values.sum(axis=0))
    sums = [np.tile(total, (block.columns.size, 1)).astype(float) for block in space.blocks]
    if localization.radius is not None and step.positions is not None:
        places, values = _everyones(step, step.positions), _everyones(step, values)
        for block, result in zip(space.blocks, sums, strict=True):
            for column, position in enumerate(() if block.positions is None else block.positions):
                result[column] = _tapers(step, localization, places, position, space) @ values
    return sums
