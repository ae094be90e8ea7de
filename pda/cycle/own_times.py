"""Observations at their own time, for a model that makes a cycle in one go and leaves records of it."""

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import Forecaster
from pda.cycle.assimilation import Assimilation
from pda.cycle.depths import reject_under_floor
from pda.grids.depths import drivers_of
from pda.observations.clock import Clock
from pda.observations.table import Batch, scored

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
        work: Assimilation,
        when: tuple[Clock, int],
        states: Array,
    ) -> None:
        self._forecaster, self._batch, self._sources = forecaster, batch, work.sources
        self._sampled = work.filter.abilities().sampled
        """If not, the states are one estimate and its perturbations, and share the first one's depths."""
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
            self._first = [
                self._operator.given(forecaster.carried([n * self._sampled])).observe(
                    forecaster.whole(n, each)[None]
                )
                for n, each in enumerate(states)
            ]

    def after(self, states: Array) -> list[tuple[Array, Array]]:
        """Rows of the batch, with what the members gave at their times, (members, rows)."""
        forecaster, records = self._forecaster, self._forecaster.records
        if records is None or not self._wanted:
            return []
        shares, comm = self._shares[self._rows], forecaster.space.comm
        values, held, dry = np.zeros((len(states), shares.size)), records.variables(), np.zeros(shares.size)
        for number, held_state in enumerate(states):
            state = forecaster.whole(number, held_state)
            times = np.concatenate([[0.0], records.times(number), [1.0]])
            later = np.clip(np.searchsorted(times, shares, "right"), 1, times.size - 1)
            weight = np.clip((shares - times[later - 1]) / (times[later] - times[later - 1]), 0, 1)
            used = np.bincount(np.r_[later[weight > 0], later[weight < 1] - 1], minlength=times.size)
            for index in np.flatnonzero(comm.max(used)).tolist():
                (seen,), under = self._first[number]
                if index:
                    then, carried = state, forecaster.carried([number * self._sampled])
                    if index < times.size - 1:
                        then = records.state(number, index - 1, state)
                        carried = [
                            records.carried(number * self._sampled, index - 1, each) for each in carried
                        ]
                    (seen,), under = self._operator.given(carried).observe(then[None])
                share = np.where(later == index, weight, 0) + np.where(later - 1 == index, 1 - weight, 0)
                values[number] += np.where(share > 0, share * seen, 0)
                dry += 0 if under is None else share * under
        for name in sorted(set(drivers_of(forecaster.space.variables.values())) - held):
            forecaster.say_once(
                f"[model] history has no {name}, so observations within a cycle meet the depths of its end; "
                "if it is there under another name, give history_names."
            )
        for source in self._sources:
            if source.variable not in held:
                forecaster.say_once(
                    f"[model] history has no {source.variable}, so {source.name} is compared with the state "
                    "at the end of each cycle; if it is there under another name, give history_names."
                )
        kept = np.array([each.variable in held for each in self._sources])[self._batch.table["source"]]
        reject_under_floor(self._batch.table, (2 * dry > len(states)) & kept[self._rows], self._rows)
        return [(self._rows[kept[self._rows]], values[:, kept[self._rows]])]
