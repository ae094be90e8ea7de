"""Observations at their own time, for a model that makes a cycle in one go and leaves records of it."""

from collections.abc import Callable, Sequence

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import Forecaster
from pda.observations.clock import Clock
from pda.observations.table import Batch, Source, scored

_AT_END = 1 - 1e-6


class OwnTimes:
    """Made before a cycle's forecast of `states`. It and `after` are collective.

    What a member gives for an observation is interpolated linearly in time between its records, of which
    the forecast's start and end are two.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        batch: Batch,
        sources: Sequence[Source],
        when: tuple[Clock, int],
        states: Array,
    ) -> None:
        self._forecaster, self._batch, self._sources = forecaster, batch, sources
        (clock, cycle), table, comm = when, batch.table, forecaster.space.comm
        self._shares = table["time"] / clock.length - (cycle - 1)
        self._rows = np.flatnonzero(scored(table) & (self._shares < _AT_END))
        self._wanted = comm.any(self._rows.size)
        if self._wanted and forecaster.records is None:
            forecaster.say_once(
                "Observations are compared with the state at the end of their cycle. To compare each with "
                "that of its own time, name the program's output within the cycle as [model] history."
            )
        self._wanted &= forecaster.records is not None
        if self._wanted:
            self._operator = batch.operator.only(self._rows)
            self._first = np.stack(
                [self._seen(n)(forecaster.whole(n, each)) for n, each in enumerate(states)]
            )

    def _seen(self, number: int) -> Callable[[Array], Array]:
        operator = self._operator.given(self._forecaster.carried([number]))
        return lambda state: operator(state[None])[0]

    def after(self, states: Array) -> list[tuple[Array, Array]]:
        """Rows of the batch, with what the members gave at their times, (members, rows)."""
        forecaster, records = self._forecaster, self._forecaster.records
        if records is None or not self._wanted:
            return []
        shares, comm = self._shares[self._rows], forecaster.space.comm
        values, held = np.zeros_like(self._first), records.variables()
        for number, held_state in enumerate(states):
            operator, state = self._seen(number), forecaster.whole(number, held_state)
            times = np.concatenate([[0.0], records.times(number), [1.0]])
            later = np.clip(np.searchsorted(times, shares, "right"), 1, times.size - 1)
            weight = np.clip((shares - times[later - 1]) / (times[later] - times[later - 1]), 0, 1)
            used = np.bincount(np.r_[later[weight > 0], later[weight < 1] - 1], minlength=times.size)
            for index in np.flatnonzero(comm.max(used)).tolist():
                seen = self._first[number]
                if index:
                    then = state if index == times.size - 1 else records.state(number, index - 1, state)
                    seen = operator(then)
                share = np.where(later == index, weight, 0) + np.where(later - 1 == index, 1 - weight, 0)
                values[number] += np.where(share > 0, share * seen, 0)
        for source in self._sources:
            if source.variable not in held:
                forecaster.say_once(
                    f"[model] history has no {source.variable}, so {source.name} is compared with the state "
                    "at the end of each cycle; if it is there under another name, give history_names."
                )
        kept = np.array([each.variable in held for each in self._sources])[self._batch.table["source"]]
        return [(self._rows[kept[self._rows]], values[:, kept[self._rows]])]
