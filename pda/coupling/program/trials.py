"""A program's runs before the first cycle, for spin-ups and checks."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from pda.coupling.context import JobContext
from pda.coupling.forecaster import ForecastSpan
from pda.coupling.program.files.member_folders import MemberFolders


class _Reached(NamedTuple):
    step: int
    turn: int
    taken: int
    """The steps since the first member's files."""


class Trials:
    """They run apart from the cycles, yet on a file system that all nodes see."""

    def __init__(self, job: JobContext) -> None:
        self._job = job
        self._folders: MemberFolders | None = None
        self._reached: dict[int, _Reached] = {}
        self.keep = False
        """Whether their folders are to stay, for a look at a failure."""

    def folders(self) -> MemberFolders:
        """Collective."""
        if self._folders is None:
            places = (each for each in (self._job.output, self._job.folder) if os.access(each, os.W_OK))
            made = self._job.comm.on_first(lambda: tempfile.mkdtemp(prefix="trial-", dir=next(places, None)))
            self._folders = MemberFolders(Path(made))
        return self._folders

    def begin(self, number: int, span: ForecastSpan) -> tuple[int, int]:
        """The number of a state's next run, and the steps that its files will then have taken.

        A run carries on from the last one only if it starts where that ended.
        """
        last = self._reached.get(number)
        turn, taken = last[1:] if last and last.step == span.step else (0, 0)
        self._reached[number] = _Reached(span.step + span.steps, turn + 1, taken + span.steps)
        return turn + 1, taken + span.steps

    def close(self) -> None:
        if self._folders is not None and self._job.comm.rank == 0 and not self.keep:
            shutil.rmtree(self._folders.root.parent, ignore_errors=True)
