"""Any program as a model: it reads one member's netCDF file and writes that member a cycle later."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import FREE_RUN, TRUTH, Forecaster, ForecastSpan, member_name
from pda.coupling.given import GivenStates
from pda.coupling.program import launch as program
from pda.coupling.program.children import Children
from pda.coupling.program.launch import Failure, Program
from pda.coupling.program.member_folders import MemberFolders, fingerprint
from pda.coupling.program.placeholders import values_of
from pda.coupling.settings import CommandSettings
from pda.errors import InputError, RunError, warn
from pda.kernels.finite import first_non_finite
from pda.members.roster import each_in_turn
from pda.observations.clock import Clock
from pda.parallel.draws import Draws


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
            values = self._values(0, ForecastSpan(1, 0, job.steps))
            self._program.call(values)
            self.any_length = self._program.tells_length(values)
        self._given = GivenStates(job)
        self._files, self.space = self._given.files, self._given.space
        if job.ensemble.member_dim is None and len(self._files.paths) > self._files.count:
            raise InputError(f"{job.where} command needs all variables of a member in one file")
        self.spin_up, self.snapshot_steps = settings.spin_up, settings.snapshot_steps or job.steps
        self._children = Children(job.comm, settings.command, settings.jobs, settings.timeout)
        self._folders = MemberFolders(job.output)
        self._trials: MemberFolders | None = None
        self._reached: dict[int, tuple[int, int]] = {}
        self._counts = {"members_retried": 0.0, "members_replaced": 0.0}
        self._keep_trials = False

    def _values(self, number: int, span: ForecastSpan) -> dict[str, Any]:
        return values_of(number, span, self._clock, self._job.steps)

    def initial(self) -> Array:
        return self._given.initial()

    def first_members(self) -> Array | None:
        return self._given.first_members()

    def read(self, path: Path) -> Array:
        return self._files.read_file(path)

    def advance(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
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
            if not (span.cycle and done) or self._accept(task, folders) is not None
        ]
        each_in_turn(self._comm, pending, lambda task: folders.prepare(task.number, task.turn))
        for attempt in range(1, self._settings.retries + 2):
            failures = self._attempt(pending, folders, span, attempt)
            pending = [task for task in pending if task.number in failures]
            if not pending:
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

    def _attempt(
        self, tasks: list[_Task], folders: MemberFolders, span: ForecastSpan, attempt: int
    ) -> dict[int, Failure]:
        """Run the programs, and update the states of those that succeed. Returns the others' failures."""
        if not tasks:
            return {}
        with self._comm.together():
            calls = [self._program.call(self._values(task.number, span)) for task in tasks]
        inputs = [folders.folder(task.number) / call.input for task, call in zip(tasks, calls, strict=True)]
        forms = each_in_turn(self._comm, tasks, lambda task: self._form(task.number, task.turn - 1, folders))
        self._write([task.state for task in tasks], inputs, forms)

        def work(index: int) -> Failure | None:
            number, turn, title = tasks[index].number, tasks[index].turn, f"cycle {span.cycle}, try {attempt}"
            forecast = folders.forecast(number, turn)
            failure = program.run(calls[index], folders.folder(number), title, self._children, forecast)
            if failure is None:  # at once, so that the work is kept even if pda is killed now
                folders.certify(number, turn, tasks[index].source)
            return failure

        outcomes = self._children.map(work, range(len(tasks)), span.when)
        found = {t.number: outcomes[index] or self._accept(t, folders) for index, t in enumerate(tasks)}
        return {number: failure for number, failure in found.items() if failure is not None}

    def _write(self, states: Sequence[Array], paths: Sequence[Path], forms: Sequence[Path]) -> None:
        """One file a rank at a time, so that no second ensemble is made."""
        for first in range(0, len(states), self._comm.size):
            some = slice(first, first + self._comm.size)
            self._files.write_files(np.stack(states[some]), paths[some], forms[some])

    def _form(self, number: int, turn: int, folders: MemberFolders) -> Path:
        """The file that holds all of a member after a turn, but for what the analysis has changed since."""
        if turn == 0:
            count = self._given.count
            index = {TRUTH: self._files.count - 1, FREE_RUN: 0}.get(number, number % count)
            return self._given.origin(index, folders.forecast(number, 0))
        if not folders.forecast(number, turn).is_file():
            raise InputError(
                f"{folders.forecast(number, turn)} is gone, and with it what {member_name(number)} has "
                "besides the analyzed variables; restore it, or start anew with --overwrite"
            )
        return folders.forecast(number, turn)

    def _accept(self, task: _Task, folders: MemberFolders) -> Failure | None:
        """Take a forecast from its file, if that is sound."""
        try:
            state = self.read(folders.forecast(task.number, task.turn))
            with self._comm.together():
                if bad := first_non_finite(state[None]):
                    raise InputError(f"{self.space.describe(bad[1])} is not finite")
        except InputError as error:
            if self._comm.rank == 0:
                folders.revoke(task.number, task.turn)
            return Failure(f"its output is unusable: {error}")
        task.state[...] = state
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
        nearest = self._folders.forecast(rest[int(weights.argmax())].number, span.cycle)
        self._write([task.state], [self._folders.forecast(task.number, span.cycle)], [nearest])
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
        return RunError(f"{message}. See {folders.folder(first) / program.LOG}{failures[first].tail}")

    def round_trip(self, state: Array) -> None:
        """Write a state as the program would get it, and read it back."""
        folders = self._trial_folders()
        each_in_turn(self._comm, [0], lambda number: folders.prepare(number, 1))
        forms = each_in_turn(self._comm, [0], lambda number: self._form(number, 0, folders))
        self._write([state], [folders.forecast(0, 1)], forms)
        state[...] = self.read(folders.forecast(0, 1))

    def finish(self, states: Array) -> None:
        """Write `analysis/`: restart files from which the model can go on by itself."""
        last, numbers = self._clock.count, range(len(states))
        forms = each_in_turn(self._comm, numbers, lambda number: self._form(number, last, self._folders))
        self._given.write(states, forms)

    def record(self) -> dict[str, float]:
        counts, self._counts = self._counts, dict.fromkeys(self._counts, 0.0)
        return counts

    def close(self) -> None:
        if self._trials is not None and self._comm.rank == 0 and not self._keep_trials:
            shutil.rmtree(self._trials.root.parent, ignore_errors=True)


def _story(number: int, span: ForecastSpan, failure: Failure) -> str:
    return f"{member_name(number)} failed {span.when}: {failure.reason}"
