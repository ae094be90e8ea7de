"""Small netCDF files as models write them, and jobs on them."""

import netCDF4
import numpy as np
import pytest

from pda.config.reading import Config
from pda.members.files import MemberFiles, MemberSettings
from pda.observations.operators.base import SparseOperator
from pda.observations.operators.interpolation import interpolate
from pda.parallel.comm import Comm

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
FILL = {"_FillValue": -999.0}


def _alone_and_parallel(*marks):
    cases = ["alone", pytest.param("parallel", marks=[pytest.mark.mpi, *marks])]
    return pytest.mark.parametrize("team", cases, indirect=True)


also_parallel, slow_in_parallel = _alone_and_parallel(), _alone_and_parallel(pytest.mark.slow)


class Team:
    """Some ranks and a folder that they share."""

    def __init__(self, comm, folder):
        self.comm, self.folder = comm, folder

    def once(self, action):
        """Change files on one rank while no other reads them."""
        self.comm.barrier()
        if self.comm.rank == 0:
            action()
        self.comm.barrier()

    def write(self, name, form="NETCDF4", **variables):
        self.once(lambda: write_file(self.folder / name, form, **variables))

    def members(self, states, dims, attributes=None, name="t", **others):
        for number, state in enumerate(states):
            self.write(f"ens/m{number + 1}.nc", **{name: (dims, state, attributes or {})}, **others)

    def observe(self, header, *rows, name="obs.csv"):
        text = "\n".join([header, *(",".join(map(str, row)) for row in rows)])
        self.once(lambda: (self.folder / name).write_text(text + "\n"))

    def files(self, files="ens/*.nc", variables="t", **keys):
        keys |= {"grid": self.folder / keys["grid"]} if "grid" in keys else {}
        files = [self.folder / each for each in np.atleast_1d(files)]
        return MemberFiles(MemberSettings(files=files, variables=variables, **keys), self.comm)

    def config(self, ensemble=None, source=None, filter=None, **sections):
        table = {
            "ensemble": {"files": "ens/*.nc", "variables": ["t"]} | (ensemble or {}),
            "observations": [{"file": "obs.csv", "variable": "t", "error": 1.0} | (source or {})],
            "filter": {"method": "etkf"} | (filter or {}),
        }
        return Config(table | sections, folder=self.folder)

    def read(self, pattern, name="t"):
        """The stored numbers of a variable in all files that match."""
        return np.array([stored(path)[name] for path in sorted(self.folder.glob(pattern))])


@pytest.fixture(name="team")
def team_fixture(request, tmp_path):
    if getattr(request, "param", "alone") == "alone":
        return Team(Comm(), tmp_path)
    return Team(request.getfixturevalue("comm"), request.getfixturevalue("shared_path"))


def write_file(path, form="NETCDF4", **variables):
    """Each variable is (its dimensions in one string, its stored numbers, perhaps its attributes)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        for name, (dims, values, *attributes) in variables.items():
            values, attributes = np.asarray(values), dict(*attributes)
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in dataset.dimensions:
                    dataset.createDimension(dim, None if dim == "time" else size)
            fill = attributes.pop("_FillValue", None)
            variable = dataset.createVariable(name, values.dtype, dims.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[...] = values


def stored(path):
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        return {name: np.asarray(variable[...]) for name, variable in dataset.variables.items()}


def sample(files, points, name="t", **options):
    """The first member at points (x, y) or (x, y, depth), NaN where rejected, and the fates."""
    points = np.array(points, float)
    depths = points[:, 2] if points.shape[1] > 2 else None
    matrix, fates = interpolate(files.space, name, points[:, :2], depths, **options)
    values = SparseOperator.from_global(matrix, files.space)(files.read())[0]
    assert not np.diff(matrix.indptr)[fates != 0].any()
    return np.where(fates == 0, values, np.nan), fates.tolist()
