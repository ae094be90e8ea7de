"""The states that `[ensemble] files` gives to a run, by whichever route its model is reached."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.coupling.carried import CarriedStates
from pda.coupling.context import JobContext
from pda.coupling.copies import cut_out
from pda.coupling.last_copies import LastCopies
from pda.errors import warn
from pda.members.dates import MemberDates, Use
from pda.members.files import MemberFiles
from pda.members.roster import find_member_files
from pda.parallel.progress import say
from pda.parallel.turns import each_in_turn


class GivenStates:
    """The first members, and the initial state. Making one, and all methods that move states, is collective.

    The initial state is the last of those in the files, so that a twin's true run can be kept out of the
    ensemble. A lone state is not an ensemble: the members are then taken from a free run that starts there.
    """

    def __init__(self, job: JobContext, use: Use = "states") -> None:
        self._job, wanted = job, job.ensemble.members
        every = job.ensemble.model_copy(update={"members": None})
        lone = bool(wanted) and not job.twin and find_member_files(every, job.comm)[0][-1].members.stop == 1
        self.files = MemberFiles(every if job.twin or lone else job.ensemble, job.comm)
        if 1 < self.files.count < (wanted or 0):
            self.files = MemberFiles(job.ensemble, job.comm)  # which says how many there are
        with job.comm.together():  # refuse now what `write` would refuse after the last cycle
            self.files.targets(job.output / "analysis")
        self.space = self.files.space
        self.count = min(wanted or self.files.count, self.files.count)
        self.carried = CarriedStates(self.files.carried, self.count)
        self.stacked = job.ensemble.member_dim is not None
        self.dates = MemberDates(self.files, job.clock, job.start_step)
        self.dates.review(use)

    def first_members(self, *, read: bool = True) -> Array | None:
        if self.files.count == 1:
            return None
        if self._job.twin and self.count == self.files.count:
            warn(
                f"the true run starts from the same state as member {self.count}; "
                f"set [ensemble] members = {self.count - 1} to keep it out of the ensemble"
            )
        return self.files.read(count=self.count) if read else np.empty((self.count, 0), self.space.dtype)

    def initial(self) -> Array:
        return self.state(self.files.count - 1)

    def state(self, index: int) -> Array:
        return self.files.read_member(index)

    def alone(self, index: int, path: Path, spare: Path) -> Path:
        """A given state's file with just that state: itself, or a part cut out into the folder `spare`."""
        dim = self.files.settings.member_dim
        for file in self.files.files_of(index) if dim else ():
            if dim and path in file.dataset.paths and dim in file.dataset.dimensions:
                spare.mkdir(exist_ok=True)
                cut_out(path, dim, index - file.members.start, spare / path.name)
                return spare / path.name
        return path

    def carry(self, number: int, paths: Sequence[Path]) -> None:
        """Note the fields that move the levels of a state of the run, from its forecast's files."""
        if (vector := self.files.carried.read(paths)) is not None:
            self.carried[number] = vector
        elif self.files.carried.names:
            self.carried.lacking(self.files.carried.names, "the program's output")

    def fits(self, count: int) -> bool:
        """Whether so many states are the given members."""
        return count == self.count > 1

    def write(self, states: Array, *, whole: bool, time_step: float = 1.0) -> None:
        """`analysis/`: copies of the given files with these states in them, and the clocks of the run's end.

        They take the given files' names if they are as many, and are otherwise numbered. Unless the states
        are the `whole` of the model, the copies keep nothing else that changes.
        """
        job, folder = self._job, self._job.output / "analysis"
        if self.fits(len(states)):
            files = self.files if self.count == self.files.count else MemberFiles(job.ensemble, job.comm)
            files.write(states, folder)
            written = files.targets(folder)
        elif not self.stacked:
            form = self.files.paths_of(0)
            targets = [numbered(folder, index, [path.name for path in form]) for index in range(len(states))]
            self.files.write_files(states, targets, [form] * len(states))
            written = [path for each in targets for path in each]
        else:
            count = "one state does" if len(states) == 1 else f"{len(states)} states do"
            say(
                job.comm,
                f"The filter's {count} not fit [ensemble] files, so there is no analysis/; see mean.nc.",
            )
            return
        copies = LastCopies(self.files, self.dates.readings[0], job, time_step)
        each_in_turn(job.comm, written, copies.set_clocks if whole else copies.disarm)


def numbered(folder: Path, index: int, names: Sequence[str]) -> list[Path]:
    """The places of a state's files, where it is not one of the given members."""
    stem = folder / f"state_{index + 1:03d}"
    return [stem.with_suffix(".nc")] if len(names) == 1 else [stem / name for name in names]
