"""How failed members are told of: in warnings, in a log, and in the error that stops a run."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from pda.coupling.forecaster import ForecastSpan, member_name
from pda.coupling.program.launch import Failure
from pda.coupling.settings import CommandSettings
from pda.errors import RunError, warn
from pda.parallel.comm import Comm


class FailureLog:
    """`failures.log` in a folder, once that exists, and the counts for the history."""

    def __init__(self, folder: Path, settings: CommandSettings, comm: Comm) -> None:
        self._folder, self._settings, self._comm = folder, settings, comm
        self._counts = {"members_retried": 0.0, "members_replaced": 0.0}

    def retried(self, failures: Mapping[int, Failure], span: ForecastSpan, attempt: int) -> None:
        self._counts["members_retried"] += len(failures)
        for line in self._add(failures, span, f"retry {attempt} of {self._settings.retries}"):
            warn(line)

    def replaced(self, failures: Mapping[int, Failure], span: ForecastSpan) -> None:
        self._counts["members_replaced"] += len(failures)
        for line in self._add(failures, span, "replaced by a draw from the rest"):
            warn(line)

    def stopped(self, failures: Mapping[int, Failure], span: ForecastSpan, log: Path) -> RunError:
        """`log` is that of the first of the failures."""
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
            self._add(failures, span, "stopped with a checkpoint")
        return RunError(f"{message}. See {log}{failures[first].tail}")

    def counts(self) -> dict[str, float]:
        """Since the last call."""
        counts, self._counts = self._counts, dict.fromkeys(self._counts, 0.0)
        return counts

    def _add(self, failures: Mapping[int, Failure], span: ForecastSpan, action: str) -> list[str]:
        lines = [f"{_story(number, span, failure)}; {action}" for number, failure in failures.items()]
        if self._comm.rank == 0 and self._folder.is_dir():
            with open(self._folder / "failures.log", "a", encoding="utf-8", errors="replace") as log:
                for line, failure in zip(lines, failures.values(), strict=True):
                    print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {line}{failure.tail}", file=log)
        return lines


def _story(number: int, span: ForecastSpan, failure: Failure) -> str:
    return f"{member_name(number)} failed {span.when}: {failure.reason}"
