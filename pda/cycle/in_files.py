"""The cycle of a model whose ensemble lives in its restart files, and so need not fit in memory."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import EnsembleStore
from pda.cycle.loop import Cycle, ForecastSlabs
from pda.cycle.observed import Analysis
from pda.cycle.slabs import Slabs
from pda.filters.base import Ensemble, Start
from pda.grids.space import Space
from pda.members.files import MemberFiles
from pda.members.transfer.writer import MemberWriter
from pda.observations.table import Batch
from pda.parallel.draws import Draws
from pda.results.checkpoint import Checkpoints, RunState


@dataclass(frozen=True, kw_only=True)
class CycleInFiles(Cycle):
    """Each analysis is written once, as restart files, to which the checkpoint refers."""

    store: EnsembleStore

    def save(self, state: RunState, checkpoints: Checkpoints) -> None:
        self._write(state)
        state.members = self.store.seal()
        self.store.adopt(state.members)
        super().save(state, checkpoints)

    def _write(self, state: RunState) -> None:
        with self.store.writer(len(state.ensemble.states), state.cycle) as writer:
            writer.write(state.ensemble.states, self.forecaster.space)

    def restore(self, state: RunState) -> None:
        if state.members:
            self.store.adopt(state.members)
            state.ensemble.states = self.store.analyses().read()


@dataclass(frozen=True, kw_only=True)
class StreamedCycle(CycleInFiles):
    """The ensemble's states are (members, 0). An analysis passes over the forecasts' files slab by slab."""

    spaces: Sequence[Space]
    scratch: Path

    def first_ensemble(self, start: Start) -> Ensemble:
        ensemble = self.assimilation.filter.start(start)
        self.assimilation.look_ahead(_Stored(self, ensemble, self.store.first))
        return ensemble

    def _stored(self, state: RunState) -> "_Stored":
        files = self.store.analyses() if state.members or state.cycle else self.store.first
        return _Stored(self, state.ensemble, files)

    def _write(self, state: RunState) -> None:
        """Later ones were written as they were made."""
        if state.cycle == 0:
            members = self._stored(state)
            with self.store.writer(len(state.ensemble.states), 0) as writer:
                for number, slab in enumerate(self.spaces):
                    writer.write(members.load(number).states, slab)

    def restore(self, state: RunState) -> None:
        """The checkpoint may be one that holds the states itself."""
        if not state.members:
            CycleInFiles._write(self, state)
        state.members = state.members or self.store.seal()
        state.ensemble.states = np.empty((self.store.adopt(state.members), 0), self.forecaster.space.dtype)

    def moments(self, state: RunState) -> tuple[Array, Array]:
        space, members = self.forecaster.space, self._stored(state)
        mean, variance = np.empty((2, space.size))
        for number, slab in enumerate(self.spaces):
            places = space.places_of(slab)
            mean[places], variance[places] = self.assimilation.moments(members.load(number))
        return mean, variance

    def add_model_error(self, ensemble: Ensemble, draws: Draws) -> None:
        """Each slab gets its own as it is read."""

    @contextmanager
    def forecast_slabs(self, state: RunState, batch: Batch, draws: Draws) -> Iterator[ForecastSlabs]:
        count = len(state.ensemble.states)
        files = self.store.forecasts(count, draws.cycle)
        with ExitStack() as stack:
            writer = stack.enter_context(self.store.writer(count, draws.cycle))
            stack.enter_context(files.unpacked(self.scratch, len(self.spaces)))
            yield _StreamedForecast(self, state, batch, draws, files, writer)


class _Stored(Slabs):
    """Members between two cycles. The first ones are made fit as they are read."""

    def __init__(self, cycle: StreamedCycle, ensemble: Ensemble, files: MemberFiles) -> None:
        super().__init__(ensemble, cycle.spaces)
        self._cycle, self._files = cycle, files
        self.carried = cycle.forecaster.carried(range(len(ensemble.states)))

    def fetch(self, number: int) -> Ensemble:
        slab = copy(self.spaces[number])  # so that its mask goes with it
        states = self._files.read(slab, len(self.ensemble.states))
        if self._files is self._cycle.store.first:
            self._cycle.make_fit(states, "the start of the filter", slab)
        return Ensemble(states)


class _StreamedForecast(ForecastSlabs):
    """Single fields, such as the mean, are put together whole."""

    def __init__(
        self,
        cycle: StreamedCycle,
        state: RunState,
        batch: Batch,
        draws: Draws,
        files: MemberFiles,
        writer: MemberWriter,
    ) -> None:
        super().__init__(cycle, state, batch)
        self.spaces, self._space = cycle.spaces, cycle.forecaster.space
        self._draws, self._files, self._writer, self._whole_truth = draws, files, writer, self.truth
        self._wholes: dict[str, Array] = {}

    def fetch(self, number: int) -> Ensemble:
        slab = copy(self.spaces[number])
        self._places = self._space.places_of(slab)
        self.truth = None if self._whole_truth is None else self._whole_truth[self._places]
        part = Ensemble(self._files.read(slab))
        self._cycle.assimilation.filter.forecast(part, slab, self._draws)
        return part

    def _put(self, name: str, values: Array) -> None:
        if name not in self._wholes:
            self._wholes[name] = np.empty(self._space.size, values.dtype)
        self._wholes[name][self._places] = values

    def before(self, part: Ensemble, variance: Array) -> None:
        super().before(part, variance)
        if self._variance is not None:
            self._put("forecast variance", variance)

    def store(self, part: Ensemble, slab: Space, mean: Array, variance: Array, increment: Array) -> None:
        self._writer.write(part.states, slab)
        super().store(part, slab, mean, variance, increment)
        for name, values in self.fields.items():
            self._put(name, values)

    def after(self, analysis: Analysis) -> dict[str, Array]:
        self._variance, self.truth = self._wholes.pop("forecast variance", None), self._whole_truth
        self.fields, self.increment = self._wholes, self._wholes["increment"][None]
        return super().after(analysis)

    def center(self) -> Array:
        return np.broadcast_to(self.fields["analysis"], (len(self.ensemble.states), self._space.size))
