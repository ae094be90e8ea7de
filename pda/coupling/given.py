"""The states that `[ensemble] files` gives to a run, by whichever route its model is reached."""

from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.errors import InputError, warn
from pda.files.netcdf import open_dataset
from pda.members.dates import MemberDates, Use, groups_of
from pda.members.files import MemberFiles


class GivenStates:
    """The first members, and the initial state. Making one, and all methods that move states, is collective.

    The initial state is the last of those in the files, so that a twin's true run can be kept out of the
    ensemble. A lone state is not an ensemble: the members are then taken from a free run that starts there.
    """

    def __init__(self, job: JobContext, use: Use = "states") -> None:
        self._job, wanted = job, job.ensemble.members
        with job.comm.together():
            lone = job.ensemble.member_dim is None and len(job.ensemble.find_files()) == 1
        settings = job.ensemble.model_copy(update={"members": None}) if job.twin or lone else job.ensemble
        self.files = MemberFiles(settings, job.comm)
        if 1 < self.files.count < (wanted or 0):
            self.files = MemberFiles(job.ensemble, job.comm)  # which says how many there are
        with job.comm.together():  # refuse now what `write` would refuse after the last cycle
            self.files.targets(job.output / "analysis")
        self.space = self.files.space
        self.count = min(wanted or self.files.count, self.files.count)
        self.stacked = job.ensemble.member_dim is not None
        self._groups = [(paths, k) for paths, count in groups_of(self.files) for k in range(count)]
        self.dates = MemberDates(self.files, job.clock, job.start_step)
        self.dates.review(use)

    def first_members(self) -> Array | None:
        if self.files.count == 1:
            return None
        if self._job.twin and self.count == self.files.count:
            warn(
                f"the true run starts from the same state as member {self.count}; "
                f"set [ensemble] members = {self.count - 1} to keep it out of the ensemble"
            )
        return self.files.read(count=self.count)

    def initial(self) -> Array:
        return self.state(self.files.count - 1)

    def state(self, index: int) -> Array:
        if len(self.files.paths) == self.files.count:
            return self.files.read_file(self.files.paths[index])
        return self.files.read(count=index + 1)[-1].copy()

    def paths_of(self, index: int) -> list[Path]:
        """The files that hold a given state."""
        return self._groups[index][0]

    def alone(self, index: int, path: Path, spare: Path) -> Path:
        """One of those files with just this state: itself, or a part cut out into the folder `spare`."""
        if self.files.settings.member_dim is None or path not in self.paths_of(index):
            return path
        spare.mkdir(exist_ok=True)
        with open_dataset(path) as source:
            _cut_out(source, self.files.settings.member_dim, self._groups[index][1], spare / path.name)
        return spare / path.name

    def read(self, paths: Sequence[Path]) -> Array:
        """The state (size,) in files like a member's."""
        if len(paths) > 1:
            raise InputError("a program's member must be one file")
        return self.files.read_file(paths[0])

    def write_each(
        self, states: Array, targets: Sequence[Sequence[Path]], forms: Sequence[Sequence[Path]]
    ) -> None:
        """For each of states (k, size), copy the files of its form to its targets, with it in them."""
        if any(len(form) > 1 for form in forms):
            raise InputError("a program's member must be one file")
        self.files.write_files(states, [each[0] for each in targets], [each[0] for each in forms])

    def fits(self, count: int) -> bool:
        """Whether so many states are the given members."""
        return count == self.count > 1

    def write(self, states: Array) -> None:
        """`analysis/`: copies of the given files with these states in them.

        They take the given files' names if they are as many. Otherwise they are numbered.
        """
        job, folder = self._job, self._job.output / "analysis"
        if self.fits(len(states)):
            files = self.files if self.count == self.files.count else MemberFiles(job.ensemble, job.comm)
            files.write(states, folder)
        elif not self.stacked:
            form = self.paths_of(0)
            names = [path.name for path in form]
            targets = [numbered(folder, index, names) for index in range(len(states))]
            self.write_each(states, targets, [form] * len(states))
        else:
            message = (
                f"{len(states)} states do not fit the form of [ensemble] files, so there is no analysis/"
            )
            warn(f"{message}; the estimate is in mean.nc")


def numbered(folder: Path, index: int, names: Sequence[str]) -> list[Path]:
    """The places of a state's files, where it is not one of the given members."""
    stem = folder / f"state_{index + 1:03d}"
    return [stem.with_suffix(".nc")] if len(names) == 1 else [stem / name for name in names]


def _cut_out(source: netCDF4.Dataset, dim: str, index: int, target: Path) -> None:
    """Copy a file with one record along a dimension."""
    source.set_auto_chartostring(False)
    with netCDF4.Dataset(target.absolute(), "w", format=source.data_model) as copy:
        copy.setncatts(source.__dict__)
        for name, each in source.dimensions.items():
            copy.createDimension(name, None if each.isunlimited() else 1 if name == dim else len(each))
        for name, variable in source.variables.items():
            attributes = dict(variable.__dict__)
            fill = attributes.pop("_FillValue", None)
            made = copy.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill)
            made.set_auto_maskandscale(False)
            made.set_auto_chartostring(False)
            made.setncatts(attributes)
            cut = tuple(np.s_[index : index + 1] if each == dim else np.s_[:] for each in variable.dimensions)
            made[...] = variable[cut or ...]
