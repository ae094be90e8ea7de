"""A Dataset gives the analysis that the same members give in files, for each real model."""

import shutil
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from member_files import Team, team_fixture  # noqa: F401
from numpy.testing import assert_allclose
from real_restarts import CASES, lay_out

import pda

pytestmark = pytest.mark.filterwarnings("ignore")


class State(NamedTuple):
    file: str
    keys: dict[str, Any]
    place: tuple[float, float, float]
    """In the water."""
    grid: str | None = None


STATES = {
    "nemo": State(
        "GYRE_1y_00010101_00011230_grid_T.nc",
        {"variables": ["toce", "soce"], "mask": "tmask"},
        (-61.4, 31.7, 12),
        "mesh_mask.nc",
    ),
    "orca": State("ctorca.nc", {"variables": ["sosstsst"], "select": {"time_counter": -1}}, (179.5, 0.2, 0)),
    "hycom": State("archv.0021_016_00_3zu.nc", {"variables": ["u"]}, (-57, 37.1, 40)),
    "croco": State(
        "croco.south-africa.surf.nc",
        {"variables": ["temp", "zeta", "u", "v"], "land": {"u": 0, "v": 0}},
        (16.8, -36.3, 100),
    ),
    "fesom": State(
        "temp.fesom.1948.nc", {"variables": ["temp"], "land": 0}, (-45, 40, 30), "fesom.mesh.diag.nc"
    ),
}


def perturbed(source, folder, names):
    random = np.random.default_rng(0)
    (folder / "ens").mkdir()
    for number in range(4):
        with netCDF4.Dataset(shutil.copyfile(source, folder / f"ens/m{number}.nc"), "r+") as dataset:
            dataset.set_auto_maskandscale(False)
            for variable in map(dataset.variables.get, names):
                old = variable[...]
                noise = random.normal(size=old.shape) * 0.1 + random.normal() * 0.5
                variable[...] = np.where((old != 0) & (np.abs(old) < 1e19), old + noise, old)


def table_near(place, value):
    """Within the water and far outside it, where both routes must reject the same."""
    random = np.random.default_rng(1)
    lon, lat = np.array(place[:2])[:, None] + random.normal(size=(2, 30)) * np.geomspace(0.01, 12, 30)
    return pd.DataFrame({"lon": lon, "lat": lat, "depth": place[2], "value": value + random.normal(size=30)})


def in_files(team, table, ensemble, name, **keys):
    team.once(lambda: table.to_csv(team.folder / "obs.csv", index=False))
    configuration = {
        "ensemble": ensemble,
        "observations": [{"file": str(team.folder / "obs.csv"), "variable": name, "error": 1.0}],
        "filter": keys,
        "output": {"dir": str(team.folder / "out")},
    }
    assert pda.analyze_files(configuration, comm=team.comm.mpi)["observations"]["used"] >= 3


def joined(paths, **options):
    members = [xr.load_dataset(path, decode_timedelta=False, **options) for path in sorted(paths)]
    return xr.concat(members, "member", data_vars="all", coords="minimal", compat="override")


def compare_routes(team, data, model, forms):
    state, folder = STATES[model], team.folder
    names, grid = state.keys["variables"], [data / "states" / state.grid] if state.grid else []
    team.once(lambda: perturbed(data / "states" / state.file, folder, names))
    table = table_near(state.place, 0 if model == "hycom" else 18)
    ensemble = state.keys | {"files": str(folder / "ens/*.nc"), "grid": grid}
    in_files(team, table, ensemble, names[0], method="enkf", radius=1500.0)
    for form in forms:
        options = {"decode_cf": False} if form == "raw" else {}
        members, expected = (
            joined(folder.glob(f"{each}/*.nc"), **options) for each in ("ens", "out/analysis")
        )
        grids = [xr.load_dataset(path, **options) for path in grid]
        if form == "transposed":
            members, expected, *grids = (each.transpose() for each in (members, expected, *grids))
        before, seen = members.copy(deep=True), pda.Observations(table, 1.0, variable=names[0])
        method = pda.EnKF(radius=1500.0)
        result = pda.analyze(members, seen, method, grid=grids, comm=team.comm.mpi, **state.keys)
        xr.testing.assert_identical(result, expected)
        xr.testing.assert_identical(members, before)
        assert all(np.nanmax(np.abs(result[name].values - before[name].values)) > 0.05 for name in names)
        assert all(result[name].dtype == before[name].dtype for name in names)


@pytest.mark.parametrize("model", STATES)
def test_each_real_state(team, data, model):
    compare_routes(team, data, model, ["decoded"])


@pytest.mark.slow
@pytest.mark.parametrize("model", STATES)
def test_each_real_state_undecoded_and_transposed(team, data, model):
    compare_routes(team, data, model, ["raw", "transposed"])


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("model", STATES)
def test_each_real_state_on_several_ranks(comm, shared_path, data, model):
    compare_routes(Team(comm, shared_path), data, model, ["decoded"])


@pytest.mark.slow
@pytest.mark.parametrize("model", ["nemo", "roms", "mom6"])
def test_restarts_with_their_convention(team, data, model):
    case, folder = CASES[model], team.folder
    paths, name = lay_out(model, data, folder, [-1, 0, 1]), case.temperatures[0]
    table, grids = table_near(case.place, 18), [folder / each for each in case.grids]
    in_files(team, table, {"files": paths, "convention": model, "grid": grids}, name, method="etkf")
    members = joined(paths)
    for form in (members, members.transpose()):
        seen = pda.Observations(table, 1.0, variable=name)
        result = pda.analyze(form, seen, pda.ETKF(), convention=model, grid=list(map(xr.load_dataset, grids)))
        expected = joined(folder.glob(f"out/analysis/*/{case.name}"))
        for key in expected.variables:
            xr.testing.assert_identical(
                result[key].variable.transpose(*expected[key].dims), expected[key].variable
            )
        assert all(not result[each].equals(form[each]) for each in case.temperatures)


def test_the_eofs_of_real_sea_surface_temperatures(data):
    with xr.open_dataset(data / "series/ostia_monthly.nc") as dataset:
        field = dataset.surface_temperature
        eofs = pda.eof(field.transpose("longitude", "time", "latitude"), 3)
        assert_allclose(eofs.explained, [0.5807, 0.2176, 0.0695], atol=5e-5)
        assert eofs.modes.dims == ("mode", "longitude", "latitude") and eofs.modes.units == "K"
        assert_allclose(eofs.mean.T, field.mean("time"), rtol=1e-6)
