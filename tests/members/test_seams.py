"""MOM6's tc1 is a channel of 90 degrees, and its restarts hold the face at which it is joined twice."""

import shutil

import netCDF4
import numpy as np
import pytest
from member_files import also_parallel, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from tiled_files import fms_tiles

from pda.jobs.analyze import analyze


def channel(team, data, change=None):
    def lay_out():
        for number, source in enumerate(sorted(data.glob("restarts/mom6/MOM.res.*.nc"))):
            (folder := team.folder / f"ens/m{number}").mkdir(parents=True)
            path = shutil.copyfile(source, folder / "MOM.res.nc")
            if change:
                change(path)

    team.once(lay_out)
    grid = str(data / "restarts/mom6/ocean_geometry.nc")
    return {"convention": "mom6", "files": "ens/*/*", "variables": ["Temp", "h", "u", "v"], "grid": grid}


@also_parallel
@pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")
@pytest.mark.parametrize("keys", [{}, {"vertical_radius": 800.0}])
def test_the_face_that_is_stored_twice_gets_one_increment(team, data, keys):
    ensemble = channel(team, data)
    team.observe("lon,lat,depth,value", [10, -34, 100, 9])
    source = {"variable": "Temp", "guard": False, "error": 0.01}
    analyze(team.config(ensemble, source, {"radius": 8000.0} | keys), team.comm)
    old, new = team.read("ens/*/*", "u"), team.read("out/analysis/*/*", "u")
    assert np.abs(new - old)[..., 0].max() > 1e-6
    assert_allclose(new[..., -1], new[..., 0], rtol=0, atol=1e-15)


def open_ends(path):
    with netCDF4.Dataset(path, "r+") as dataset:
        dataset["u"][..., -1] *= 1.01


def tiles(path):
    fms_tiles(path, path.parent)
    path.unlink()


@pytest.mark.parametrize("change, last", [(None, 0), (tiles, 0), (open_ends, 90)])
def test_only_ends_with_the_same_flow_are_joined(team, data, change, last):
    ensemble = channel(team, data, change)
    space = team.files(**ensemble).space
    u, v = (space.block_of(name).positions for name in "uv")
    assert_allclose(u[:21, 0], [*np.arange(0, 90, 4.5), last], atol=1e-12)
    assert_array_equal(v, space.variables["v"].grid.positions(np.arange(len(v))))
