"""Requests to stop: signals and the wall-time budget. They are honored between cycles, never in a write."""

import os
import signal
import threading
import time
from types import FrameType, TracebackType
from typing import Any, Self

from pda.parallel.comm import Comm

RESUME_STATUS = 75
"""The exit status that means "resume me": EX_TEMPFAIL of sysexits.h."""

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_BUDGET = 1000


class Stopped(Exception):
    """The run was asked to stop, and has saved all that it needs to go on."""


class StopRequests:
    """Catches the signals while it is entered. A second Ctrl-C ends the process at once."""

    def __init__(self, comm: Comm, budget_minutes: float | None = None) -> None:
        self._comm = comm
        self._deadline = time.monotonic() + 60 * budget_minutes if budget_minutes else float("inf")
        self._caught = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._catch) for number in _SIGNALS}
        return self

    def _catch(self, number: int, frame: FrameType | None) -> None:
        if number == self._caught == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
            os.kill(os.getpid(), number)
        self._caught = number

    def reason(self, seconds_needed: float = 0.0) -> str | None:
        """Why to stop now, if any rank has cause; `seconds_needed` reach the next chance. Collective."""
        late = time.monotonic() + seconds_needed > self._deadline
        code = int(self._comm.max(self._caught or _BUDGET * late))
        return None if not code else "the wall-time budget" if code == _BUDGET else signal.Signals(code).name

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
