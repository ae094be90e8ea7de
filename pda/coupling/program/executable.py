"""Any program as a model: it reads one member's restart files and writes that member a cycle later."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster, ForecastSpan, member_name
from pda.coupling.given import GivenStates
from pda.coupling.program.analyses import KeptAnalyses
from pda.coupling.program.children import Children
from pda.coupling.program.failures import FailureLog
from pda.coupling.program.first_restarts import FirstRestarts
from pda.coupling.program.history import ProgramRecords, Stretch, find_records
from pda.coupling.program.increments import IncrementFile
from pda.coupling.program.late_files import all_shown, usual_wait, wait_until
from pda.coupling.program.launch import LOG, Failure, Launch, Program
from pda.coupling.program.member_folders import MemberFolders, copy_restart, fingerprint
from pda.coupling.program.names import Restart, paths_of
from pda.coupling.program.placeholders import OF_LENGTH, OF_STEPS, values_of
from pda.coupling.program.trials import Trials
from pda.coupling.settings import CommandSettings
from pda.errors import InputError, warn, warn_of_mistake
from pda.kernels.finite import first_non_finite
from pda.members.clocks import Reading
from pda.observations.clock import Clock
from pda.parallel.draws import Draws
from pda.parallel.turns import each_in_turn


@dataclass(frozen=True)
class _Task:
    """One state's forecast. `turn` numbers its files: the cycle, or a count of the runs before the first."""

    state: Array
    increment: Array | None
    number: int
    turn: int
    taken: int
    """The steps from the first member's files to the forecast's end."""
    source: int
    """The fingerprint of the state and the increment."""
    launch: Launch
    analysis: Restart | None
    """The files that hold the state already, if there are such."""


class Executable(Forecaster):
    """Each input is the member's last output with the analyzed variables changed, so the rest carries on."""

    divisible = False
    fallible = True

    def __init__(self, settings: CommandSettings, job: JobContext) -> None:
        self._settings, self._job, self._comm = settings, job, job.comm
        self._clock = job.clock or Clock(1, job.steps)
        self._program = Program(settings, job.folder, job.where)
        if settings.on_failure == "replace" and not job.sampled:
            raise InputError(
                f'{job.where} on_failure = "replace" needs an ensemble filter: the states of this one are '
                "not a sample, so none can stand in for another"
            )
        if job.subdomains > 1:
            warn("[parallel] subdomains has no effect on a program, which its own command splits over ranks")
        self._constants = {"gradual": job.gradual} if job.gradual else {}
        with job.comm.together():
            values = values_of(0, ForecastSpan(1, 0, job.steps), self._clock, job.steps) | self._constants
            self._program.call(values)
            self._uses = self._program.uses(values)
        self.any_length, self.exact_restart = bool(self._uses & OF_LENGTH), settings.exact_restart
        self._given = GivenStates(job, "restarts")
        self._files, self.space = self._given.files, self._given.space
        self._firsts = FirstRestarts(self._given, self._program.names, job)
        self._wait = usual_wait(job.output) if settings.output_wait is None else settings.output_wait
        self.spin_up, self.snapshot_steps = settings.spin_up, settings.snapshot_steps or job.steps
        self._children = Children(job.comm, settings.command, settings.jobs, settings.timeout)
        self._folders = MemberFolders(job.output)
        self._trials, self._failures = Trials(job), FailureLog(self._folders.root, settings, job.comm)
        self.records: ProgramRecords | None = ProgramRecords(self._files) if settings.history else None
        for name in settings.history_names if job.ensemble.convention is None else ():
            self.space.home_of(name).variable(name, f"{job.where} history_names")
        self._increments = IncrementFile(settings, self.space, job) if settings.increments else None
        self.takes_increments = self._increments is not None
        if self._increments is not None:
            self._increments.scalars(values)
        self.store: KeptAnalyses | None = None
        if not (self._given.stacked or self._increments):
            self.store = KeptAnalyses(self._files, self._folders, partial(self._form, folders=self._folders))
        self._present: dict[int, Restart] = {}
        """The forecasts of the cycle in hand."""
        self._ends: dict[int, int] = {}
        """The fingerprints of the last forecasts of two members."""
        self._origin = 0
        """The steps before the first cycle."""
        self._told_of_twins = False

    def _values(self, number: int, span: ForecastSpan) -> dict[str, Any]:
        start_step = self._given.dates.start_step(self._firsts.index(number))
        return values_of(number, span, self._clock, self._job.steps, start_step) | self._constants

    def initial(self) -> Array:
        return self._given.initial()

    def first_members(self) -> Array | None:
        return self._given.first_members(read=not self._streams)

    @property
    def _streams(self) -> bool:
        return self.store is not None and self.store.streams

    def _analysis(self, number: int) -> Restart | None:
        return self.store.restarts[number] if self.store and 0 <= number < len(self.store.restarts) else None

    def whole(self, number: int, state: Array) -> Array:
        if not self._streams:
            return state
        return self._files.read_file(paths_of(self._present.get(number) or self._analysis(number) or []))

    def saved(self, cycle: int) -> None:
        def prune(number: int) -> None:
            self._folders.prune(number, cycle, analyzed=self._analysis(number) is not None)

        each_in_turn(self._comm, list(self._present), prune)
        self._present.clear()

    def own_start(self) -> Array:
        return self._given.state(0)

    def read(self, path: Path | Sequence[Path]) -> Array:
        return self._files.read_file(path)

    def carried(self, numbers: Sequence[int]) -> Sequence[Array]:
        return self._given.carried(numbers)

    def advance(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
        if span.cycle:
            self._origin = span.step - (span.cycle - 1) * self._job.steps
        length = span.steps if self.any_length else self._job.steps
        if span.steps % length:
            raise InputError(
                f"{self._job.where} the program must run for {span.steps} of a cycle's {length} steps "
                f"{span.when}; tell it how far to go, with {{steps}} in its command or a template"
            )
        folders = self._folders if span.cycle else self._trials.folders()
        for step in range(span.step, span.step + span.steps, length):
            part = replace(span, step=step, steps=length)
            tasks = [self._task(*each, folders, part) for each in zip(states, numbers, strict=True)]
            self._forecast(tasks, folders, part)

    def _task(self, state: Array, number: int, folders: MemberFolders, span: ForecastSpan) -> _Task:
        turn, taken = (
            (span.cycle, span.cycle * span.steps) if span.cycle else self._trials.begin(number, span)
        )
        increment, analysis = (
            (span.increments or {}).get(number),
            self._analysis(number) if span.cycle else None,
        )
        source = self.store.digest(number) if self.store and analysis else fingerprint(state, self.space)
        if increment is not None:
            source += fingerprint(increment, self.space) << 64
        with self._comm.together():
            call = self._program.call(self._values(number, span))
        launch = Launch(call, folders.folder(number), self._settings, self._wait)
        return _Task(state, increment, number, turn, taken, source, launch, analysis)

    def _forecast(self, tasks: list[_Task], folders: MemberFolders, span: ForecastSpan) -> None:
        def finished(task: _Task) -> bool:
            return bool(span.cycle) and folders.finished(
                task.number, task.turn, task.source, task.launch.history()
            )

        def prepare(task: _Task) -> None:
            if task.turn == 1 and task.analysis is None:
                folders.empty(task.number)
            folders.prepare(task.number, task.turn)

        known = zip(tasks, each_in_turn(self._comm, tasks, finished), strict=True)
        pending = [task for task, done in known if not done or self._accept(task, folders, span)]
        each_in_turn(self._comm, pending, prepare)
        for attempt in range(1, self._settings.retries + 2):
            failures = self._attempt(pending, folders, span, attempt) if pending else {}
            pending = [task for task in pending if task.number in failures]
            if not pending:
                self._require_variety(tasks, span.cycle)
                return
            if attempt <= self._settings.retries:
                self._failures.retried(failures, span, attempt)
        rest = [task for task in tasks if task.number >= 0 and task.number not in failures]
        if self._settings.on_failure == "stop" or not span.cycle or min(failures) < 0 or len(rest) < 2:
            self._trials.keep = not span.cycle
            raise self._failures.stopped(failures, span, pending[0].launch.folder / LOG)
        for task in pending:
            self._replace(task, rest, span)
        self._failures.replaced(failures, span)

    def _require_variety(self, tasks: list[_Task], cycle: int) -> None:
        apart = cycle and [task.number for task in tasks[:2]] == [0, 1] and tasks[0].source != tasks[1].source
        if apart and self._ends[0] == self._ends[1] and not self._told_of_twins:
            self._told_of_twins = True
            warn_of_mistake(
                f"two members began cycle {cycle} apart and ended it the same, so the program does "
                "not seem to read its input; see [model] input and [cycle] start_step, and try pda check"
            )

    def _attempt(
        self, tasks: list[_Task], folders: MemberFolders, span: ForecastSpan, attempt: int
    ) -> dict[int, Failure]:
        """Run the programs, and update the states of those that succeed. Returns the others' failures."""
        each_in_turn(self._comm, tasks, lambda task: task.launch.clear())
        forms = each_in_turn(self._comm, tasks, lambda task: self._start_of(task, folders))
        inputs = [task.launch.inputs_like(form) for task, form in zip(tasks, forms, strict=True)]
        held = [index for index, task in enumerate(tasks) if task.analysis is None]
        self._write([tasks[k].state for k in held], [inputs[k] for k in held], [forms[k] for k in held])
        for task in tasks:
            if self._increments and (name := task.launch.call.increments):
                self._increments.write(
                    task.launch.folder / name, task.increment, self._values(task.number, span)
                )

        def work(index: int) -> Failure | int:
            """A failure, or else where this try begins in the member's log."""
            task, title = tasks[index], f"cycle {span.cycle}, try {attempt}"
            if task.analysis is not None:
                copy_restart(task.analysis, inputs[index], self._wait)
            outputs = task.launch.run(inputs[index], title, self._children)
            if isinstance(outputs, Failure):
                return outputs
            folders.keep(task.number, task.turn, outputs)  # at once, so that a kill now loses no work
            folders.certify(task.number, task.turn, task.source, task.launch.history())
            for path in paths_of(inputs[index]) if task.analysis else ():
                path.unlink(missing_ok=True)
            return task.launch.begin

        outcomes, failures = self._children.map(work, range(len(tasks)), span.when), {}
        for index, task in enumerate(tasks):
            if isinstance(outcome := outcomes[index], Failure):
                failures[task.number] = outcome
            elif fault := self._accept(task, folders, span):
                task.launch.begin = outcome
                failures[task.number] = self._comm.on_first(task.launch.failure, fault)
        done = [
            task for task in tasks if task.number not in failures or self._settings.on_failure == "replace"
        ]
        each_in_turn(self._comm, done, lambda task: task.launch.tidy())
        return failures

    def _write(self, states: Sequence[Array], targets: Sequence[Restart], forms: Sequence[Restart]) -> None:
        """One member a rank at a time, so that no second ensemble is made."""
        for first in range(0, len(states), self._comm.size):
            some = slice(first, first + self._comm.size)
            paths = ([paths_of(each) for each in restarts[some]] for restarts in (targets, forms))
            self._files.write_files(np.stack(states[some]), *paths)

    def _start_of(self, task: _Task, folders: MemberFolders) -> Restart:
        form = task.analysis or self._form(task.number, task.turn - 1, folders)
        if {file.entry for file in form} != set(range(len(self._program.names.pairs))):
            raise InputError(
                f"{self._job.where} input and output list other files than when {form[0].path} was written; "
                "put them back, or start anew with --overwrite"
            )
        return form

    def _form(self, number: int, turn: int, folders: MemberFolders) -> Restart:
        """The files that hold all of a member after a turn, but for what the analysis has changed since."""
        if turn == 0:
            return self._firsts.restart(number, folders.place(number, 0))
        form = folders.forecast(number, turn)
        lost = [path for path in paths_of(form) if not path.is_file()]
        if lost or not form:
            place = folders.place(number, turn).with_suffix(".nc" * self._program.names.single)
            raise InputError(
                f"{(lost or [place])[0]} is gone, and with it what {member_name(number)} has "
                "besides the analyzed variables; restore it, or start anew with --overwrite"
            )
        return form

    def _accept(self, task: _Task, folders: MemberFolders, span: ForecastSpan) -> str | None:
        """Take a forecast from its files, if they are sound; else say what is wrong."""
        paths = paths_of(forecast := self._comm.on_first(folders.shown, task.number, task.turn, self._wait))
        wait_until(lambda: all_shown(paths), self._wait)
        try:
            state = self._files.read_file(paths)
            with self._comm.together():
                if bad := first_non_finite(state[None]):
                    raise InputError(f"{self.space.describe(bad[1])} is not finite")
            self._given.carry(task.number, paths)
            readings = self._comm.on_first(self._given.dates.read, paths)
            self._find_history(task, span, readings)
        except InputError as error:
            if self._comm.rank == 0:
                folders.revoke(task.number, task.turn)
            return f"its output is unusable: {error}"
        self._take(task, state, forecast, span)
        self._given.dates.review_forecast(
            self._firsts.index(task.number),
            readings,
            (task.taken, self._job.steps),
            f"the forecast of {member_name(task.number)} {span.when}",
            counted=bool(self._uses & OF_STEPS),
        )
        return None

    def _take(self, task: _Task, state: Array, forecast: Restart, span: ForecastSpan) -> None:
        if not (self._streams and task.analysis):
            task.state[...] = state
        if span.cycle:
            self._present[task.number] = forecast
        if span.cycle and task.number in (0, 1):
            self._ends[task.number] = fingerprint(state, self.space)

    def _find_history(self, task: _Task, span: ForecastSpan, ends: Mapping[str, Reading]) -> None:
        if self.records is None:
            return
        clock, step = self._clock, self._values(task.number, span)["step"]
        begin = (span.cycle - 1 if span.cycle else span.step / self._job.steps) * clock.length
        stretch = Stretch(clock, begin, clock.length * span.steps / self._job.steps, step, span.steps, ends)
        wanted = (*self.space.variables, *self._files.carried.names)
        names = {name: self._settings.history_names.get(name, name) for name in wanted}
        records = self._comm.on_first(lambda: find_records(task.launch.history(), names, stretch))
        self.records.note(task.number, records)
        if not span.cycle:  # so that a check finds what a run would
            self.records.state(task.number, 0, task.state)

    def _replace(self, task: _Task, rest: list[_Task], span: ForecastSpan) -> None:
        """Draw from the normal distribution of the rest. A mere copy would stay its twin for ever."""
        generator = Draws(self._job.seed, span.cycle).shared(f"replacement of {task.number}")
        noise = generator.standard_normal(len(rest))
        weights = 1 / len(rest) + (noise - noise.mean()) / np.sqrt(len(rest) - 1)
        drawn = np.zeros(self.space.size)
        for weight, other in zip(weights, rest, strict=True):
            drawn += weight * self.whole(other.number, other.state)
        state = drawn.astype(self.space.dtype)
        nearest = self._comm.on_first(self._folders.forecast, rest[int(weights.argmax())].number, span.cycle)
        targets = self._comm.on_first(self._folders.allot, task.number, span.cycle, nearest)
        self._given.carry(task.number, paths_of(nearest))
        self._write([state], [targets], [nearest])
        self._take(task, state, targets, span)
        if self.records is not None:
            self.records.blend(task.number, {t.number: w for t, w in zip(rest, weights, strict=True)})

    def round_trip(self, state: Array) -> None:
        """Write a state as the program would get it, and read it back."""
        folders = self._trials.folders()
        each_in_turn(self._comm, [0], folders.empty)
        forms = each_in_turn(self._comm, [0], lambda number: self._form(number, 0, folders))
        targets = self._comm.on_first(folders.allot, 0, 1, forms[0])
        self._write([state], [targets], forms)
        state[...] = self._files.read_file(paths_of(targets))

    @contextmanager
    def may_fail(self) -> Iterator[None]:
        kept, wait, self._wait = self._trials.keep, self._wait, min(self._wait, 1.0)
        try:
            with self._given.dates.unheld():
                yield
        finally:
            self._trials.keep, self._wait = kept, wait

    def finish(self, states: Array) -> None:
        """Write `analysis/`: restart files from which the model can go on by itself."""
        last, steps, numbers = self._clock.count, self._job.steps, range(len(states))
        kept = list(self.store.restarts) if self.store else []
        forms = kept or each_in_turn(self._comm, numbers, lambda n: self._form(n, last, self._folders))
        if self._given.stacked and self._given.fits(len(states)):
            self._given.write(states, whole=False)
            return
        # An input is named as in the cycle after its time, and an output as in the cycle before.
        before, after = self._origin, self._origin + last * steps
        spans = [(1, before), (0, -steps), (last + 1, after), (last, after - steps)]
        values = [[self._values(number, ForecastSpan(*each, steps)) for each in spans] for number in numbers]
        with self._comm.together():
            targets = self._firsts.targets(forms, values, self._job.output / "analysis")
        if kept:
            each_in_turn(
                self._comm, numbers, lambda n: copy_restart(kept[n], targets[n], self._wait, durable=True)
            )
        else:
            self._write(list(states), targets, forms)
        written = [path for restart in targets for path in paths_of(restart)]
        self._comm.on_first(self._folders.supersede, written, self._files.paths)

    def record(self) -> dict[str, float]:
        return self._failures.counts()

    def close(self) -> None:
        self._trials.close()
