"""Takes a program's forecasts from their files if they are sound, and warns of what is amiss in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import ForecastSpan, member_name
from pda.coupling.given import GivenStates
from pda.coupling.program.files.history import ProgramRecords, Stretch, find_records
from pda.coupling.program.files.late_files import all_shown, wait_until
from pda.coupling.program.files.member_folders import MemberFolders, fingerprint
from pda.coupling.program.files.names import Restart, paths_of
from pda.coupling.program.files.restarts import Restarts
from pda.coupling.program.launch import Launch
from pda.coupling.settings import CommandSettings
from pda.errors import InputError, warn_of_mistake
from pda.kernels.finite import first_non_finite
from pda.members.clocks import Reading
from pda.members.dates import Readings
from pda.members.files import OpenState
from pda.observations.clock import Clock
from pda.parallel.draws import Draws
from pda.parallel.turns import each_in_turn


@dataclass(frozen=True)
class Task:
    """One state's forecast."""

    state: Array
    number: int
    span: ForecastSpan
    values: Mapping[str, Any]
    """What the placeholders stand for."""
    folders: MemberFolders
    turn: int
    """Numbers its files: the cycle, or a count of the runs before the first."""
    taken: int
    """The steps from the first member's files to the forecast's end."""
    source: int
    """A digest of the input."""
    launch: Launch
    analysis: Restart | None
    """The files that hold the state already, if there are such."""


@dataclass(frozen=True)
class _Arrival:
    forecast: Restart
    opened: OpenState
    readings: Readings


class Reception:
    """If `counted`, the program is told its steps as pda counts them. All methods are collective."""

    def __init__(
        self,
        given: GivenStates,
        restarts: Restarts,
        settings: CommandSettings,
        job: JobContext,
        counted: bool,
    ) -> None:
        self._given, self._restarts, self._job, self._counted = given, restarts, job, counted
        self._comm, self._space, self._clock = job.comm, given.space, job.clock or Clock(1, job.steps)
        self.records = ProgramRecords(given.files) if settings.history else None
        for name in settings.history_names if job.ensemble.convention is None else ():
            self._space.home_of(name).variable(name, f"{job.where} history_names")
        wanted = (*self._space.variables, *given.files.carried.names)
        self._names = {name: settings.history_names.get(name, name) for name in wanted}
        self._ends: dict[int, int] = {}
        """The fingerprints of the last forecasts of two members."""
        self._told = False

    def accept(self, tasks: Sequence[Task]) -> dict[int, str]:
        """Take forecasts from their files. Returns, by the tasks' numbers, what is wrong with the others."""
        faults, arrived = {}, list[tuple[Task, _Arrival]]()
        for task, found in zip(tasks, each_in_turn(self._comm, tasks, self._look_at), strict=True):
            if isinstance(found, str):
                faults[task.number] = found
            else:
                wait_until(partial(all_shown, found.opened.paths), task.launch.wait)
                arrived.append((task, found))
        for first in range(0, len(arrived), step := self._given.files.at_once):
            faults |= self._read(arrived[first : first + step])
        for task in tasks if self._comm.rank == 0 else ():
            if task.number in faults:
                task.folders.revoke(task.number, task.turn)
        return {number: f"its output is unusable: {fault}" for number, fault in faults.items()}

    def _look_at(self, task: Task) -> _Arrival | str:
        """On one rank."""
        forecast = task.folders.shown(task.number, task.turn, task.launch.wait)
        wait_until(lambda: all_shown(paths_of(forecast)), task.launch.wait)
        try:
            opened = self._given.files.open_state(paths_of(forecast))
            return _Arrival(forecast, opened, self._given.dates.read(opened))
        except InputError as error:
            return str(error)

    def _read(self, some: Sequence[tuple[Task, _Arrival]]) -> dict[int, str]:
        """Several at once. If any is faulty, they are read one by one to find out which."""
        faults = {}
        try:
            states = self._given.files.read_files([found.opened for _, found in some])
        except InputError as error:
            if len(some) == 1:
                return {some[0][0].number: str(error)}
            return {number: fault for each in some for number, fault in self._read([each]).items()}
        for (task, found), state in zip(some, states, strict=True):
            try:
                with self._comm.together():
                    if bad := first_non_finite(state[None]):
                        raise InputError(f"{self._space.describe(bad[1])} is not finite")
                self._restarts.carry(task.number, found.forecast)
                self._find_history(task, found.readings)
            except InputError as error:
                faults[task.number] = str(error)
                continue
            self._take(task, state, found.forecast, found.opened)
            self._given.dates.review_forecast(
                self._restarts.firsts.index(task.number),
                found.readings,
                (task.taken, self._job.steps),
                f"the forecast of {member_name(task.number)} {task.span.when}",
                counted=self._counted,
            )
        return faults

    def _take(self, task: Task, state: Array, forecast: Restart, opened: OpenState) -> None:
        if not (self._restarts.streams and task.analysis):
            task.state[...] = state
        if task.span.cycle:
            self._restarts.receive(task.number, forecast, opened)
        if task.span.cycle and task.number in (0, 1):
            self._ends[task.number] = fingerprint(state, self._space)

    def _find_history(self, task: Task, ends: Mapping[str, Reading]) -> None:
        if self.records is None:
            return
        clock, span, steps = self._clock, task.span, self._job.steps
        begin = (span.cycle - 1 if span.cycle else span.step / steps) * clock.length
        stretch = Stretch(
            clock, begin, clock.length * span.steps / steps, task.values["step"], span.steps, ends
        )
        records = self._comm.on_first(lambda: find_records(task.launch.history(), self._names, stretch))
        self.records.note(task.number, records)
        if not span.cycle:  # so that a check finds what a run would
            self.records.state(task.number, 0, task.state)

    def replace(self, task: Task, rest: Sequence[Task]) -> None:
        """Draw from the normal distribution of the rest. A mere copy would stay its twin for ever."""
        generator = Draws(self._job.seed, task.turn).shared(f"replacement of {task.number}")
        noise = generator.standard_normal(len(rest))
        weights = 1 / len(rest) + (noise - noise.mean()) / np.sqrt(len(rest) - 1)
        drawn = np.zeros(self._space.size)
        for weight, other in zip(weights, rest, strict=True):
            drawn += weight * self._restarts.whole(other.number, other.state)
        state, nearest = (
            drawn.astype(self._space.dtype),
            self._restarts.present[rest[weights.argmax()].number],
        )
        targets = self._comm.on_first(task.folders.allot, task.number, task.turn, nearest)
        self._restarts.write([state], [targets], [nearest])
        self._restarts.carry(task.number, nearest)
        self._take(task, state, targets, self._comm.on_first(self._given.files.open_state, paths_of(targets)))
        if self.records is not None:
            self.records.blend(task.number, {t.number: w for t, w in zip(rest, weights, strict=True)})

    def require_variety(self, tasks: Sequence[Task]) -> None:
        """Warn if a cycle's forecasts do not depend on their inputs."""
        cycle, numbers = tasks[0].span.cycle, [task.number for task in tasks[:2]]
        apart = cycle and numbers == [0, 1] and tasks[0].source != tasks[1].source
        if apart and self._ends[0] == self._ends[1] and not self._told:
            self._told = True
            warn_of_mistake(
                f"two members began cycle {cycle} apart and ended it the same, so the program does "
                "not seem to read its input; see [model] input and [cycle] start_step, and try pda check"
            )
