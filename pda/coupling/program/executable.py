"""Any program as a model: it reads one member's restart files and writes that member a cycle later."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster, ForecastSpan
from pda.coupling.given import GivenStates
from pda.coupling.program.children import Children
from pda.coupling.program.failures import FailureLog
from pda.coupling.program.files.increments import IncrementFile
from pda.coupling.program.files.late_files import all_shown, usual_wait, wait_until
from pda.coupling.program.files.member_folders import MemberFolders, copy_restart, fingerprint
from pda.coupling.program.files.names import Restart, paths_of
from pda.coupling.program.files.restarts import Restarts
from pda.coupling.program.launch import LOG, Failure, Launch, Program
from pda.coupling.program.placeholders import OF_LENGTH, OF_STEPS, values_of
from pda.coupling.program.reception import Reception, Task
from pda.coupling.program.trials import Trials
from pda.coupling.settings import CommandSettings
from pda.errors import InputError, warn
from pda.observations.clock import Clock
from pda.parallel.turns import each_in_turn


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
            uses = self._program.uses(values)
        self.any_length, self.exact_restart = bool(uses & OF_LENGTH), settings.exact_restart
        self.spin_up, self.snapshot_steps = settings.spin_up, settings.snapshot_steps or job.steps
        self._given = given = GivenStates(job, "restarts")
        self._restarts = Restarts(given, self._program.names, job, storing=not settings.increments)
        self._reception = Reception(given, self._restarts, settings, job, bool(uses & OF_STEPS))
        self.space, self.store, self.records = given.space, self._restarts.store, self._reception.records
        self._increments = IncrementFile(settings, self.space, job) if settings.increments else None
        self.takes_increments = self._increments is not None
        if self._increments is not None:
            self._increments.scalars(values)
        self._children = Children(job.comm, settings.command, settings.jobs, settings.timeout)
        self._trials, self._failures = (
            Trials(job),
            FailureLog(self._restarts.folders.root, settings, job.comm),
        )
        self._wait = usual_wait(job.output) if settings.output_wait is None else settings.output_wait
        self._origin = 0
        """The steps before the first cycle."""

    def _values(self, number: int, span: ForecastSpan) -> dict[str, Any]:
        start_step = self._given.dates.start_step(self._restarts.firsts.index(number))
        return values_of(number, span, self._clock, self._job.steps, start_step) | self._constants

    def initial(self) -> Array:
        return self._given.initial()

    def first_members(self) -> Array | None:
        return self._given.first_members(read=not self._restarts.streams)

    def own_start(self) -> Array:
        return self._given.state(0)

    def read(self, path: Path | Sequence[Path]) -> Array:
        return self._given.files.read_file(path)

    def whole(self, number: int, state: Array) -> Array:
        return self._restarts.whole(number, state)

    def carried(self, numbers: Sequence[int]) -> Sequence[Array]:
        return self._restarts.carried(numbers)

    def saved(self, cycle: int) -> None:
        self._restarts.saved(cycle)

    def advance(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
        if span.cycle:
            self._origin = span.step - (span.cycle - 1) * self._job.steps
        length = span.steps if self.any_length else self._job.steps
        if span.steps % length:
            raise InputError(
                f"{self._job.where} the program must run for {span.steps} of a cycle's {length} steps "
                f"{span.when}; tell it how far to go, with {{steps}} in its command or a template"
            )
        folders = self._restarts.folders if span.cycle else self._trials.folders()
        for step in range(span.step, span.step + span.steps, length):
            part = replace(span, step=step, steps=length)
            self._forecast(
                [self._task(*each, folders, part) for each in zip(states, numbers, strict=True)], part
            )

    def _task(self, state: Array, number: int, folders: MemberFolders, span: ForecastSpan) -> Task:
        turn, taken, analysis = span.cycle, span.cycle * span.steps, self._restarts.analysis(number)
        if not span.cycle:
            (turn, taken), analysis = self._trials.begin(number, span), None
        store, values = self._restarts.store, self._values(number, span)
        source = store.digest(number) if store and analysis else fingerprint(state, self.space)
        if span.increments and number in span.increments:
            source += fingerprint(span.increments[number], self.space) << 64
        with self._comm.together():
            launch = Launch(self._program.call(values), folders.folder(number), self._settings, self._wait)
        return Task(state, number, span, values, folders, turn, taken, source, launch, analysis)

    def _forecast(self, tasks: list[Task], span: ForecastSpan) -> None:
        known = each_in_turn(self._comm, tasks, _finished)
        faults = self._reception.accept([task for task, done in zip(tasks, known, strict=True) if done])
        pending = [task for task, done in zip(tasks, known, strict=True) if not done or task.number in faults]
        each_in_turn(self._comm, pending, _prepare)
        for attempt in range(1, self._settings.retries + 2):
            failures = self._attempt(pending, span, attempt) if pending else {}
            pending = [task for task in pending if task.number in failures]
            if not pending:
                self._reception.require_variety(tasks)
                return
            if attempt <= self._settings.retries:
                self._failures.retried(failures, span, attempt)
        rest = [task for task in tasks if task.number >= 0 and task.number not in failures]
        if self._settings.on_failure == "stop" or not span.cycle or min(failures) < 0 or len(rest) < 2:
            self._trials.keep = not span.cycle
            raise self._failures.stopped(failures, span, pending[0].launch.folder / LOG)
        for task in pending:
            self._reception.replace(task, rest)
        each_in_turn(self._comm, pending, lambda task: task.launch.tidy())
        self._failures.replaced(failures, span)

    def _attempt(self, tasks: list[Task], span: ForecastSpan, attempt: int) -> dict[int, Failure]:
        """Run the programs, and update the states of those that succeed. Returns the others' failures."""
        inputs, title = self._put_inputs(tasks), f"cycle {span.cycle}, try {attempt}"
        outcomes = self._children.map(
            lambda k: self._run(tasks[k], inputs[k], title), range(len(tasks)), span.when
        )
        ended = [task for index, task in enumerate(tasks) if not isinstance(outcomes[index], Failure)]
        faults, failures = self._reception.accept(ended), {}
        for index, task in enumerate(tasks):
            if isinstance(outcome := outcomes[index], Failure):
                failures[task.number] = outcome
            elif fault := faults.get(task.number):
                task.launch.begin = outcome
                failures[task.number] = self._comm.on_first(task.launch.failure, fault)
        each_in_turn(self._comm, [t for t in tasks if t.number not in failures], lambda t: t.launch.tidy())
        return failures

    def _put_inputs(self, tasks: list[Task]) -> list[Restart]:
        """Write the inputs of states that are in no file yet. Returns the places of all."""

        def start_of(task: Task) -> Restart:
            task.launch.clear()
            form = task.analysis or self._restarts.form(task.number, task.turn - 1, task.folders)
            return self._restarts.as_inputs(form)

        forms = each_in_turn(self._comm, tasks, start_of)
        inputs = [task.launch.inputs_like(form) for task, form in zip(tasks, forms, strict=True)]
        held = [index for index, task in enumerate(tasks) if task.analysis is None]
        self._restarts.write(
            [tasks[k].state for k in held], [inputs[k] for k in held], [forms[k] for k in held]
        )
        for task in tasks:
            if self._increments and (name := task.launch.call.increments):
                increment = (task.span.increments or {}).get(task.number)
                self._increments.write(task.launch.folder / name, increment, task.values)
        return inputs

    def _run(self, task: Task, inputs: Restart, title: str) -> Failure | int:
        """On one rank. Returns a failure, or else where this try begins in the member's log."""
        wait_until(lambda: all_shown(paths_of(task.analysis or inputs)), self._wait)
        if task.analysis is not None:
            copy_restart(task.analysis, inputs)
        outputs = task.launch.run(inputs, title, self._children)
        if isinstance(outputs, Failure):
            return outputs
        task.folders.keep(task.number, task.turn, outputs)  # at once, so that a kill now loses no work
        task.folders.certify(task.number, task.turn, task.source, task.launch.history())
        for path in paths_of(inputs) if task.analysis else ():
            path.unlink(missing_ok=True)
        return task.launch.begin

    def round_trip(self, state: Array) -> None:
        """Write a state as the program would get it, and read it back."""
        folders = self._trials.folders()
        self._comm.on_first(folders.empty, 0)
        form = self._comm.on_first(self._restarts.form, 0, 0, folders)
        targets = self._comm.on_first(folders.allot, 0, 1, form)
        self._restarts.write([state], [targets], [form])
        state[...] = self.read(paths_of(targets))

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
        last, steps = self._clock.count, self._job.steps
        # An input is named as in the cycle after its time, and an output as in the cycle before.
        before, after = self._origin, self._origin + last * steps
        spans = [(1, before), (0, -steps), (last + 1, after), (last, after - steps)]
        values = [[self._values(n, ForecastSpan(*each, steps)) for each in spans] for n in range(len(states))]
        self._restarts.finish(states, last, values)

    def record(self) -> dict[str, float]:
        return self._failures.counts()

    def close(self) -> None:
        self._trials.close()


def _finished(task: Task) -> bool:
    if not task.span.cycle:
        return False
    return task.folders.finished(task.number, task.turn, task.source, task.launch.history())


def _prepare(task: Task) -> None:
    if task.turn == 1 and task.analysis is None:
        task.folders.empty(task.number)
    task.folders.prepare(task.number, task.turn)
