"""A C or Fortran model that was launched beside pda, and whose states move by MPI."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.arrays import Array
from pda.coupling.carried import CarriedStates
from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster, ForecastSpan, member_name
from pda.coupling.memory.conveyor import Conveyor
from pda.coupling.memory.field_space import FieldSpace, mismatch, only_collected, shares_in_files
from pda.coupling.memory.pieces import FieldRegistry, Share
from pda.coupling.settings import MemorySettings
from pda.errors import InputError, RunError
from pda.grids.depths import with_nominal_depths
from pda.kernels.finite import first_non_finite
from pda.parallel.model_link import ModelLink

if TYPE_CHECKING:
    from pda.coupling.given import GivenStates


class InMemory(Forecaster):
    """Of G groups, group g advances states g, g + G and so on, one after the other."""

    def __init__(self, settings: MemorySettings, job: JobContext) -> None:
        self._job, self._comm = job, job.comm
        self.spin_up, self.snapshot_steps = settings.spin_up, settings.snapshot_steps or job.steps
        try:
            self._link = ModelLink(job.comm, job.subdomains, settings.timeout)
        except InputError as error:
            raise InputError(f"{job.where} {error}") from None
        self._groups = len(self._link.groups)
        self._clocks = [0] * self._groups
        self._given: GivenStates | None = None
        try:
            self._connect()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        job, catalogs = self._job, self._link.catalogs()
        self.rewinds = all(takes_step for takes_step, _ in catalogs)
        for rank, (_, fields) in enumerate(catalogs):
            if fields.tobytes() != catalogs[rank % job.subdomains][1].tobytes():
                raise InputError(
                    f"model ranks {rank % job.subdomains} and {rank} registered different fields, but every "
                    f"group of [parallel] subdomains = {job.subdomains} ranks must be laid out alike; does "
                    "the model still use MPI_COMM_WORLD?"
                )
        catalog = FieldRegistry([fields for _, fields in catalogs[: job.subdomains]])
        if job.ensemble.files:
            from pda.coupling.given import GivenStates

            self._given = GivenStates(job)
            self.space, shares = self._given.space, shares_in_files(self._given.files, catalog)
        else:
            described = FieldSpace(self._link, catalog, job.ensemble, job.comm)
            self.space, shares = described.space, described.shares
        shares += self._of_drivers(catalog) if self._given else described.carried_shares
        self._first_step = (self._given.dates.start_step(0) or 0) if self._given else job.steps_before()
        self._conveyor = Conveyor(self._link, catalog, shares, self.space.dtype)
        self._require_cover(catalog)
        self.value_bytes = {
            name: min(catalog.pieces(name)[0].itemsize, self.space.dtype.itemsize)
            for name in self.space.variables
        }
        self._own, self._carried = None, self._given.carried if self._given else CarriedStates((), 1)
        if not self._given:
            own, carried = np.hsplit(self._conveyor.fetch(self._groups), [self.space.size])
            self._own = self._checked(np.ascontiguousarray(own))
            if self.space.carried is not None:
                self._carried = CarriedStates(list(np.nan_to_num(carried)), self._groups)
            self.space = with_nominal_depths(self.space, self._own[0], np.nan_to_num(carried[0]))

    def _of_drivers(self, catalog: FieldRegistry) -> list[Share]:
        """The shares of what moves the levels in the files' state, as far as the model has it."""
        assert self._given is not None
        if (files := self._given.files.carried.files) is None:
            return []
        if lacking := [name for name in files.fields if name not in catalog.names]:
            self._given.carried.lacking(lacking, "the model in memory")
        return only_collected(shares_in_files(files, catalog, lacking), self.space)

    def carried(self, numbers: Sequence[int]) -> Sequence[Array]:
        return self._carried(numbers)

    def _collect(self, states: Sequence[Array], numbers: Sequence[int], task: str) -> None:
        """The fields that are carried come after the state, in one vector."""
        if self.space.carried is None:
            self._conveyor.collect(states, task)
            return
        vectors = [np.concatenate(each) for each in zip(states, self._carried(numbers), strict=True)]
        self._conveyor.collect(vectors, task)
        for state, number, vector in zip(states, numbers, vectors, strict=True):
            state[...], self._carried[number] = vector[: state.size], np.nan_to_num(vector[state.size :])

    def _require_cover(self, catalog: FieldRegistry) -> None:
        with self._comm.together():
            for place in np.flatnonzero(self.space.wet & ~self._conveyor.covered[: self.space.size])[:1]:
                gap = self.space.describe(int(place))
                advice = "check first and halo in pda_field"
                if self._given is not None:
                    advice += ": " + mismatch(gap.partition("[")[0], catalog, self._given.files)
                raise InputError(f"no rank of the model holds {gap}; {advice}")

    def _checked(self, states: Array) -> Array:
        """The groups' own first states; just one if all are the same."""
        with self._comm.together():
            if bad := first_non_finite(states):
                where = self.space.describe(bad[1])
                raise InputError(f"the model starts with {where} not finite; is [ensemble] mask missing?")
        return states if self._comm.any((states != states[0]).any()) else states[:1].copy()

    def initial(self) -> Array:
        if self._given is not None:
            return self._given.initial()
        assert self._own is not None
        return self._own[-1].copy()

    def own_start(self) -> Array:
        if self._given is not None:
            return self._given.state(0)
        assert self._own is not None
        return self._own[0].copy()

    def first_members(self) -> Array | None:
        if self._given is not None:
            return self._given.first_members()
        if self._own is None or len(self._own) == 1 or self._job.twin:
            return None
        members, self._own = self._own, self._own[-1:].copy()
        return members

    def read(self, path: Path | Sequence[Path]) -> Array:
        return super().read(path) if self._given is None else self._given.files.read_file(path)

    def advance(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
        for first in range(0, len(states), self._groups):
            some = slice(first, first + self._groups)
            self._round(states[some], numbers[some], span)

    def _round(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
        for group, number in enumerate(numbers):
            if span.steps and not self.rewinds and self._clocks[group] != span.step:
                raise InputError(
                    f"{member_name(number)} must start from step {span.step} {span.when}, but the model that "
                    f"would run it keeps its own clock and is at step {self._clocks[group]}. Let it take "
                    "the step from pda_assimilate(step), or launch a group for each state"
                )
        for group, (state, number) in enumerate(zip(states, numbers, strict=True)):
            self._conveyor.load(group, number, state)
            self._link.advance(group, self._first_step + span.step, span.steps)
            self._clocks[group] += span.steps
        self._collect(states, numbers, f"finish its forecast {span.when}")
        with self._comm.together():
            for state, number in zip(states, numbers, strict=True):
                if bad := first_non_finite(state[None]):
                    where = self.space.describe(bad[1])
                    raise RunError(f"{member_name(number)} blew up {span.when}: {where} is not finite")

    def lasting_settings(self) -> Mapping[str, Any]:
        return {"in_memory": True}

    def finish(self, states: Array) -> None:
        """Each group is left with the analysis of a member, for whatever the model does after its loop."""
        if self._given is not None:
            self._given.write(states, whole=False)
        for group in range(self._groups):
            self._conveyor.load(group, group % len(states), states[group % len(states)])
        self._link.release(finished=True)

    def close(self) -> None:
        self._link.release(finished=False)
