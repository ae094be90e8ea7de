"""Progress with the time left: a bar on a terminal, and plain lines anywhere else."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from datetime import timedelta
from typing import Any, Self

from pda.parallel.comm import Comm
from pda.parallel.environment import on_terminal

_SECONDS_BETWEEN_LINES = 10.0


def say(comm: Comm, text: str) -> None:
    """Print once, not once a rank."""
    if comm.rank == 0:
        print(text, flush=True)


def table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, and the rest to the right."""
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )


class Progress:
    """Counts from `done` to `total` of some unit, on rank 0. Plain lines start after two seconds, or
    at the first update with `announce`."""

    def __init__(self, comm: Comm, unit: str, total: int, done: int = 0, *, announce: bool = False) -> None:
        self._shown, self._unit, self._total, self._first = comm.rank == 0, unit, total, done
        self._began = time.monotonic()
        self._due, self._spoken = self._began + (0 if announce else 2), False
        self._starting, self._announce = True, announce
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._shown and self._first < self._total and on_terminal():
            from rich import progress

            self._bar = progress.Progress(
                progress.TextColumn(self._unit),
                progress.MofNCompleteColumn(),
                progress.BarColumn(),
                progress.TextColumn("{task.description}", markup=False),
            )
            self._task = self._bar.add_task("", total=self._total, completed=self._first)
            self._bar.start()
        return self

    def update(self, done: int, note: str = "") -> None:
        if not self._shown:
            return
        now = time.monotonic()
        left = (now - self._began) * (self._total - done) / max(done - self._first, 1)
        if self._starting:  # the first stretch may include compiling, so later estimates leave it out
            self._starting, self._began, self._first = False, now, done
            if not self._announce:
                return
        text = f"{timedelta(seconds=round(left))} left{'  ' + note if note else ''}"
        if self._bar is not None:
            self._bar.update(self._task, completed=done, description=text)
        elif now > self._due or (done == self._total and self._spoken):
            print(f"{self._unit} {done}/{self._total}  {text}", flush=True)
            self._due, self._spoken = now + _SECONDS_BETWEEN_LINES, True

    def __exit__(self, *failure: object) -> None:
        if self._bar is not None:
            self._bar.stop()


def size_text(count: float) -> str:
    """A number of bytes in words."""
    unit = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**unit:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[unit]}"


def counted(comm: Comm, unit: str, total: int) -> Iterator[int]:
    """`range(total)`, with progress if that is more than one."""
    with Progress(comm, unit, total) if total > 1 else nullcontext() as progress:
        for number in range(total):
            yield number
            if progress:
                progress.update(number + 1)
