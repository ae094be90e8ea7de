"""Twin experiments: a hidden true run supplies the observations, and a free run is scored for comparison."""

from collections.abc import Sequence

import numpy as np

from pda.arrays import Array
from pda.config.sections import TwinSettings
from pda.cycle.depths import reject_under_floor
from pda.errors import InputError
from pda.grids.space import Space
from pda.observations.clock import Clock
from pda.observations.networks import GridNetwork, Network
from pda.observations.operators.terms import Terms
from pda.observations.table import Batch, Fate, Feed, Source, new_table
from pda.parallel.draws import Draws


class TwinFeed(Feed):
    """The `Feed` of a twin experiment. Its batches get their values from `measure`."""

    count = 0

    def __init__(self, settings: TwinSettings, space: Space, clock: Clock, seed: int) -> None:
        self._space, self._clock, self._seed = space, clock, seed
        self.time_units, self.calendar = clock.units, clock.calendar
        first = "ssh" if "ssh" in space.variables else next(iter(space.variables))
        self._networks: list[Network] = settings.networks or [
            GridNetwork(variable=name, stride=settings.stride) for name in settings.variables or [first]
        ]
        self.sources: list[Source] = []
        for network in self._networks:
            variable = space.variable(network.variable, "[twin] variable")
            if network.error is None and settings.error is None:
                raise InputError(
                    "[twin] error is missing: give the standard deviation of the observation error"
                )
            name = f"{variable.name} {network.kind}"
            if any(source.name == name for source in self.sources):
                name += f" {len(self.sources) + 1}"
            errors, bias = network.error_model(), network.estimate_bias
            self.sources.append(
                Source(name, variable.name, variable.units, errors=errors, estimate_bias=bias)
            )
        self._errors = np.array([network.error or settings.error for network in self._networks])
        self._kept = self._lay_out(1)

    def _lay_out(self, cycle: int) -> Batch:
        tables, parts = [], []
        for index, network in enumerate(self._networks):
            table, terms = network.observe(self._space, Draws(self._seed, cycle))
            table["source"], table["error"] = index, self._errors[index]
            table["status"] = Fate.PASSIVE if network.passive else Fate.USED
            table["id"] = table["id"] * len(self._networks) + index
            tables.append(table)
            parts.append(terms)
        return Batch(np.concatenate(tables), Terms.stack(parts).operator(self._space))

    def batch(self, cycle: int) -> Batch:
        layout = self._lay_out(cycle) if any(network.moves for network in self._networks) else self._kept
        table = layout.table.copy()
        table["cycle"], table["time"] = cycle, cycle * self._clock.length
        return Batch(table, layout.operator)

    def leftovers(self) -> Array:
        return new_table(0)

    def measure(self, batch: Batch, truth: Array, draws: Draws, carried: Sequence[Array] = ()) -> None:
        """Fill in the values from the true state (1, size), which has its own depths. Collective."""
        table = batch.table
        noise = np.array([each.true_error for each in self._networks], float)
        noise = np.where(np.isnan(noise), self._errors, noise)[table["source"]]
        bias = np.array([network.bias for network in self._networks])[table["source"]]
        unit = draws.normal("twin noise", 0, table["id"])
        if any(models := [source.errors for source in self.sources]):
            from pda.analysis.solvers.correlated import ErrorCorrelation

            positions = table["position"][:, : self._space.dimensions]
            unit = ErrorCorrelation(self._space, models, table["source"], table["id"], positions).color(unit)
        values, under = batch.operator.given(carried).observe(truth)
        table["value"] = values[0] + bias + noise * unit[0]
        reject_under_floor(table, under)
