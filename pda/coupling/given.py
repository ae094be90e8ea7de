"""The states that `[ensemble] files` gives to a run, by whichever route its model is reached."""

from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.errors import warn
from pda.files.netcdf import open_dataset
from pda.members.files import MemberFiles


class GivenStates:
    """The first members, and the initial state. Making one, and all methods but `origin`, is collective.

    The initial state is the last of those in the files, so that a twin's true run can be kept out of the
    ensemble. A lone state is not an ensemble: the members are then taken from a free run that starts there.
    """

    def __init__(self, job: JobContext) -> None:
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
        if len(self.files.paths) == self.files.count:
            return self.files.read_file(self.files.paths[-1])
        return self.files.read()[-1].copy()

    def origin(self, index: int, spare: Path) -> Path:
        """A file that holds just this state: its own, or else one that is cut out into `spare`."""
        dim = self.files.settings.member_dim
        if dim is None:
            return self.files.paths[index]
        for path in self.files.paths:
            with open_dataset(path) as source:
                if index < len(source.dimensions[dim]):
                    _cut_out(source, dim, index, spare)
                    break
                index -= len(source.dimensions[dim])
        return spare

    def write(self, states: Array, forms: Sequence[Path] | None = None) -> None:
        """`analysis/`: copies of `forms`, by default of the given files, with these states in them.

        They take the given files' names if they are as many. Otherwise they are numbered.
        """
        job, folder = self._job, self._job.output / "analysis"
        alike = len(states) == self.count > 1
        one_each = job.ensemble.member_dim is None and len(self.files.paths) == self.files.count
        if alike and not one_each:
            files = self.files if self.count == self.files.count else MemberFiles(job.ensemble, job.comm)
            files.write(states, folder)
        elif alike:
            targets = self.files.targets(folder)[: self.count]
            self.files.write_files(states, targets, forms or self.files.paths[: self.count])
        elif forms or one_each:
            targets = [folder / f"state_{index + 1:03d}.nc" for index in range(len(states))]
            self.files.write_files(states, targets, forms or self.files.paths[:1] * len(states))
        else:
            message = (
                f"{len(states)} states do not fit the form of [ensemble] files, so there is no analysis/"
            )
            warn(f"{message}; the estimate is in mean.nc")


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
