"""Any program as a model: it reads one member's restart files and writes that member a cycle later."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster, ForecastSpan, member_name
from pda.coupling.given import GivenStates
from pda.coupling.program.children import Children
from pda.coupling.program.first_restarts import FirstRestarts
from pda.coupling.program.late_files import all_shown, usual_wait, wait_until
from pda.coupling.program.launch import LOG, Failure, Launch, Program
from pda.coupling.program.member_folders import MemberFolders, fingerprint
from pda.coupling.program.names import Restart, paths_of, with_tile
from pda.coupling.program.placeholders import OF_LENGTH, OF_STEPS, values_of
from pda.coupling.settings import CommandSettings
from pda.errors import InputError, RunError, warn, warn_of_mistake
from pda.kernels.finite import first_non_finite
from pda.observations.clock import Clock
from pda.parallel.draws import Draws
from pda.parallel.turns import each_in_turn


@dataclass(frozen=True)
class _Task:
    """One state's forecast. `turn` numbers its files: the cycle, or a count of the runs before the first."""

    state: Array
    number: int
    turn: int
    source: int
    """The fingerprint of the state."""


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
        with job.comm.together():
            values = values_of(0, ForecastSpan(1, 0, job.steps), self._clock, job.steps)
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
        self._trials: MemberFolders | None = None
        self._reached: dict[int, tuple[int, int]] = {}
        self._since_first: dict[int, int] = {}
        """Before the first cycle: the steps that a state's files have taken."""
        self._counts = {"members_retried": 0.0, "members_replaced": 0.0}
        self._origin = 0
        """The steps before the first cycle."""
        self._keep_trials = self._told_of_twins = False

    def _values(self, number: int, span: ForecastSpan) -> dict[str, Any]:
        start_step = self._given.dates.start_step(self._firsts.index(number))
        return values_of(number, span, self._clock, self._job.steps, start_step)

    def initial(self) -> Array:
        return self._given.initial()

    def first_members(self) -> Array | None:
        return self._given.first_members()

    def own_start(self) -> Array:
        return self._given.state(0)

    def read(self, path: Path) -> Array:
        return self._files.read_file(path)

    def advance(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
        if span.cycle:
            self._origin = span.step - (span.cycle - 1) * self._job.steps
        length = span.steps if self.any_length else self._job.steps
        if span.steps % length:
            raise InputError(
                f"{self._job.where} the program must run for {span.steps} of a cycle's {length} steps "
                f"{span.when}; tell it how far to go, with {{steps}} in its command or a template"
            )
        for step in range(span.step, span.step + span.steps, length):
            part = replace(span, step=step, steps=length)
            tasks = [
                _Task(state, number, self._turn(number, part), fingerprint(state, self.space))
                for state, number in zip(states, numbers, strict=True)
            ]
            self._forecast(tasks, self._folders if span.cycle else self._trial_folders(), part)

    def _turn(self, number: int, span: ForecastSpan) -> int:
        """Before the first cycle, a run carries on from the last one only if it starts where that ended."""
        if span.cycle:
            return span.cycle
        step, turn = self._reached.get(number, (span.step, 0))
        self._reached[number] = span.step + span.steps, turn + 1 if step == span.step else 1
        before = self._since_first[number] if self._reached[number][1] > 1 else 0
        self._since_first[number] = before + span.steps
        return self._reached[number][1]

    def _trial_folders(self) -> MemberFolders:
        """Spin-ups and checks run apart from the cycles, yet on a file system that all nodes see."""
        if self._trials is None:
            places = (each for each in (self._job.output, self._job.folder) if os.access(each, os.W_OK))
            with self._comm.together():
                made = "" if self._comm.rank else tempfile.mkdtemp(prefix="trial-", dir=next(places, None))
            self._trials = MemberFolders(Path(self._comm.broadcast(made)))
        return self._trials

    def _forecast(self, tasks: list[_Task], folders: MemberFolders, span: ForecastSpan) -> None:
        known = each_in_turn(self._comm, tasks, lambda t: folders.finished(t.number, t.turn, t.source))
        pending = [
            task
            for task, done in zip(tasks, known, strict=True)
            if not (span.cycle and done) or self._accept(task, folders, span) is not None
        ]
        each_in_turn(self._comm, pending, lambda task: folders.prepare(task.number, task.turn))
        for attempt in range(1, self._settings.retries + 2):
            failures = self._attempt(pending, folders, span, attempt)
            pending = [task for task in pending if task.number in failures]
            if not pending:
                self._require_variety(tasks, span)
                return
            if attempt <= self._settings.retries:
                self._counts["members_retried"] += len(pending)
                for number, failure in failures.items():
                    self._log(_story(number, span, failure), f"retry {attempt} of {self._settings.retries}")
        rest = [task for task in tasks if task.number >= 0 and task.number not in failures]
        if self._settings.on_failure == "stop" or not span.cycle or min(failures) < 0 or len(rest) < 2:
            raise self._stop(failures, folders, span)
        for task in pending:
            self._replace(task, rest, span)
            self._log(_story(task.number, span, failures[task.number]), "replaced by a draw from the rest")

    def _require_variety(self, tasks: list[_Task], span: ForecastSpan) -> None:
        if len(tasks) > 1 and tasks[0].source != tasks[1].source and not self._told_of_twins:
            self._told_of_twins = not self._comm.any(not np.array_equal(tasks[0].state, tasks[1].state))
            if self._told_of_twins and span.cycle:
                warn_of_mistake(
                    f"two members began cycle {span.cycle} apart and ended it the same, so the program does "
                    "not seem to read its input; see [model] input and [cycle] start_step, and try pda check"
                )

    def _attempt(
        self, tasks: list[_Task], folders: MemberFolders, span: ForecastSpan, attempt: int
    ) -> dict[int, Failure]:
        """Run the programs, and update the states of those that succeed. Returns the others' failures."""
        if not tasks:
            return {}
        following = replace(span, cycle=span.cycle + bool(span.cycle), step=span.step + span.steps)
        with self._comm.together():
            launches = [self._launch(task.number, folders, span) for task in tasks]
        each_in_turn(self._comm, launches, Launch.clear)
        forms = each_in_turn(self._comm, tasks, lambda task: self._form(task.number, task.turn - 1, folders))
        inputs = [
            [replace(f, path=each.folder / with_tile(each.call.inputs[f.entry], f.tile)) for f in form]
            for each, form in zip(launches, forms, strict=True)
        ]
        self._write([task.state for task in tasks], inputs, forms)

        def work(index: int) -> tuple[Failure | None, Launch]:
            task, launch = tasks[index], launches[index]
            wait_until(lambda: all_shown(paths_of(inputs[index])), self._wait)
            outputs = launch.run(inputs[index], f"cycle {span.cycle}, try {attempt}", self._children)
            if isinstance(outputs, Failure):
                return outputs, launch
            folders.keep(task.number, task.turn, outputs)  # at once, so that a kill now loses no work
            folders.certify(task.number, task.turn, task.source)
            return None, launch

        outcomes, failures = self._children.map(work, range(len(tasks)), span.when), {}
        for index, task in enumerate(tasks):
            failure, launches[index] = outcomes[index]
            if failure is None and (fault := self._accept(task, folders, span)):
                failure = self._comm.on_first(launches[index].failure, fault)
            if failure is not None:
                failures[task.number] = failure

        def tidy(index: int) -> None:
            if (number := tasks[index].number) not in failures or self._settings.on_failure == "replace":
                launches[index].tidy(inputs[index], self._program.call(self._values(number, following)))

        each_in_turn(self._comm, range(len(tasks)), tidy)
        return failures

    def _launch(self, number: int, folders: MemberFolders, span: ForecastSpan) -> Launch:
        call = self._program.call(self._values(number, span))
        return Launch(call, folders.folder(number), self._settings, self._wait)

    def _write(self, states: Sequence[Array], targets: Sequence[Restart], forms: Sequence[Restart]) -> None:
        """One member a rank at a time, so that no second ensemble is made."""
        for first in range(0, len(states), self._comm.size):
            some = slice(first, first + self._comm.size)
            paths = ([paths_of(each) for each in restarts[some]] for restarts in (targets, forms))
            self._given.write_each(np.stack(states[some]), *paths)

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
        if {file.entry for file in form} != set(range(len(self._program.names.pairs))):
            raise InputError(
                f"{self._job.where} input and output list other files than when {form[0].path} was written; "
                "put them back, or start anew with --overwrite"
            )
        return form

    def _accept(self, task: _Task, folders: MemberFolders, span: ForecastSpan) -> str | None:
        """Take a forecast from its files, if they are sound; else say what is wrong."""
        paths = paths_of(self._comm.on_first(folders.shown, task.number, task.turn, self._wait))
        wait_until(lambda: all_shown(paths), self._wait)
        try:
            state = self._given.read(paths)
            with self._comm.together():
                if bad := first_non_finite(state[None]):
                    raise InputError(f"{self.space.describe(bad[1])} is not finite")
            readings = self._comm.on_first(self._given.dates.read, paths)
        except InputError as error:
            if self._comm.rank == 0:
                folders.revoke(task.number, task.turn)
            return f"its output is unusable: {error}"
        task.state[...] = state
        steps = span.cycle * self._job.steps or self._since_first[task.number]
        self._given.dates.review_forecast(
            self._firsts.index(task.number),
            readings,
            (steps, self._job.steps),
            f"the forecast of {member_name(task.number)} {span.when}",
            counted=bool(self._uses & OF_STEPS),
        )
        return None

    def _replace(self, task: _Task, rest: list[_Task], span: ForecastSpan) -> None:
        """Draw from the normal distribution of the rest. A mere copy would stay its twin for ever."""
        generator = Draws(self._job.seed, span.cycle).shared(f"replacement of {task.number}")
        noise = generator.standard_normal(len(rest))
        weights = 1 / len(rest) + (noise - noise.mean()) / np.sqrt(len(rest) - 1)
        drawn = np.zeros(self.space.size)
        for weight, other in zip(weights, rest, strict=True):
            drawn += weight * other.state
        task.state[...] = drawn
        nearest = self._comm.on_first(self._folders.forecast, rest[int(weights.argmax())].number, span.cycle)
        targets = self._comm.on_first(self._folders.allot, task.number, span.cycle, nearest)
        self._write([task.state], [targets], [nearest])
        self._counts["members_replaced"] += 1

    def _log(self, story: str, action: str, *, quiet: bool = False) -> None:
        if not quiet:
            warn(f"{story}; {action}")
        if self._comm.rank == 0 and self._folders.root.is_dir():
            with open(self._folders.root / "failures.log", "a", encoding="utf-8", errors="replace") as log:
                print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {story}; {action}", file=log)

    def _stop(self, failures: dict[int, Failure], folders: MemberFolders, span: ForecastSpan) -> RunError:
        first, *others = failures
        message = _story(first, span, failures[first])
        if self._settings.retries:
            message += f" (tried {self._settings.retries + 1} times)"
        if others:
            message += f". {len(others)} more failed too"
        if span.cycle and self._settings.on_failure == "replace":
            message += ". Only members can be replaced, and only while two others are left"
        if span.cycle:
            message += (
                ". The run stopped with a checkpoint, and --resume runs only those that had not finished"
            )
            for number, failure in failures.items():
                self._log(_story(number, span, failure), "stopped with a checkpoint", quiet=True)
        self._keep_trials = not span.cycle
        return RunError(f"{message}. See {folders.folder(first) / LOG}{failures[first].tail}")

    def round_trip(self, state: Array) -> None:
        """Write a state as the program would get it, and read it back."""
        folders = self._trial_folders()
        each_in_turn(self._comm, [0], lambda number: folders.prepare(number, 1))
        forms = each_in_turn(self._comm, [0], lambda number: self._form(number, 0, folders))
        targets = self._comm.on_first(folders.allot, 0, 1, forms[0])
        self._write([state], [targets], forms)
        state[...] = self._given.read(paths_of(targets))

    @contextmanager
    def may_fail(self) -> Iterator[None]:
        kept, wait, self._wait = self._keep_trials, self._wait, min(self._wait, 1.0)
        try:
            with self._given.dates.unheld():
                yield
        finally:
            self._keep_trials, self._wait = kept, wait

    def finish(self, states: Array) -> None:
        """Write `analysis/`: restart files from which the model can go on by itself."""
        last, steps, numbers = self._clock.count, self._job.steps, range(len(states))
        forms = each_in_turn(self._comm, numbers, lambda number: self._form(number, last, self._folders))
        if self._given.stacked and self._given.fits(len(states)):
            self._given.write(states)
            return
        # An input is named as in the cycle after its time, and an output as in the cycle before.
        before, after = self._origin, self._origin + last * steps
        spans = [(1, before), (0, -steps), (last + 1, after), (last, after - steps)]
        values = [[self._values(number, ForecastSpan(*each, steps)) for each in spans] for number in numbers]
        with self._comm.together():
            targets = self._firsts.targets(forms, values, self._job.output / "analysis")
        self._write(list(states), targets, forms)

    def record(self) -> dict[str, float]:
        counts, self._counts = self._counts, dict.fromkeys(self._counts, 0.0)
        return counts

    def close(self) -> None:
        if self._trials is not None and self._comm.rank == 0 and not self._keep_trials:
            shutil.rmtree(self._trials.root.parent, ignore_errors=True)


def _story(number: int, span: ForecastSpan, failure: Failure) -> str:
    return f"{member_name(number)} failed {span.when}: {failure.reason}"
