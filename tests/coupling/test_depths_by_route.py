"""A cycle's observations meet the depths of its forecast, however the model is reached."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from coupling.kit import HERE, save, succeed
from member_files import also_parallel, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose
from support import MPIEXEC

from pda.config.reading import Config
from pda.coupling.memory.sources import write_sources
from pda.errors import InputError
from pda.jobs.run import run
from pda.observations.table import Fate

FLAT = np.zeros((2, 4))
AXES = {"x": ("x", np.arange(4.0)), "y": ("y", np.arange(2.0))}
MODELS = """
import numpy as np
import pda

GRID = pda.RectilinearGrid(np.arange(4.0), np.arange(2.0))
FORECAST = np.array([100.0, 60, 340])[:, None, None]


def deepen(fields):
    fields["h"][...] = FORECAST


def stay(fields):
    pass


class Layers(pda.Model):
    def __init__(self, thickness="h"):
        vertical = pda.Layered(thickness) if thickness else None
        self.variables = [pda.Variable(name, GRID, 3, vertical=vertical) for name in ("t", "h")]

    def initial(self, part):
        return np.ones((6, *part.shape))

    def advance(self, states, part, span):
        states[:, 3:] = FORECAST


class Tide(pda.Model):
    def __init__(self, told=True):
        levels = pda.Stretched(np.array([1.0, 4, 7])[:, None, None] * np.ones(GRID.shape), 8.0, "eta")
        self.variables = [pda.Variable("t", GRID, 3, vertical=levels if told else None)]
        self.variables.append(pda.Variable("eta", GRID))

    def initial(self, part):
        return np.ones((4, *part.shape))

    def advance(self, states, part, span):
        states[:, 3] = 4 if span.step + span.steps == 1 else 0
"""
SIGMA = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: k eta: eta depth: floor"}


def write_member(team, name, nudge, h=(40, 60, 400), **others):
    t, h = (np.array(each, float)[:, None, None] + FLAT for each in ([24 + nudge, 16 + nudge, 8 + nudge], h))
    team.write(name, t=("k y x", t), h=("k y x", h), eta=("y x", FLAT), **AXES, **others)


def prepare(team, rows=([1, 1, 0, 50, 24],), header="cycle", **others):
    for number, nudge in enumerate([-0.5, 0.5], 1):
        write_member(team, f"ens/m{number}.nc", nudge, **others)
    team.observe(f"{header},x,y,depth,value", *rows)
    team.once(lambda: (team.folder / "moving_levels.py").write_text(MODELS))


def cycled(team, model, ensemble, cycle=None, **sections):
    run(team.config(ensemble, model=model, cycle={"count": 1} | (cycle or {}), **sections), team.comm)
    return stored(team.folder / "out/observations.nc"), stored(team.folder / "out/mean.nc")


@slow_in_parallel
@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ({"name": "moving_levels:deepen"}, {"thickness": "h"}),
        ({"name": "moving_levels:Layers"}, {}),
        ({"name": "moving_levels:Layers", "thickness": ""}, {"thickness": "h"}),
    ],
)
def test_a_python_model_is_seen_through_the_thicknesses_of_its_forecast(team, model, keys):
    prepare(team)
    records, mean = cycled(team, model, {"variables": ["t", "h"]} | keys)
    assert_allclose(records["forecast"], 24)
    assert_allclose(mean["t_increment"], 0, atol=1e-12)


def test_a_thickness_that_is_no_variable_is_refused(team):
    prepare(team)
    with pytest.raises(InputError, match="the depths of t follow hh, which is no variable; choose from"):
        cycled(team, {"name": "moving_levels:Layers", "thickness": "hh"}, {"variables": ["t", "h"]})


@slow_in_parallel
def test_a_step_function_that_is_not_given_the_thicknesses_keeps_each_members_own(team):
    prepare(team)
    write_member(team, "ens/m2.nc", 0.5, (100, 60, 340))
    records, _ = cycled(team, {"name": "moving_levels:stay"}, {"thickness": "h"})
    assert_allclose(records["forecast"], (19.2 + 24) / 2)


@slow_in_parallel
@pytest.mark.parametrize("told", [True, False])
def test_a_sensor_meets_the_tide_of_its_own_time(team, told):
    terms = {} if told else {"k": ("k", [-1 / 8, -4 / 8, -7 / 8], SIGMA), "floor": ("y x", FLAT + 8)}
    prepare(
        team, [[1, 1, 0, 6, 16], [1, 1, 0, 10.5, 8], [2, 1, 0, 4, 16], [2, 1, 0, 10.5, 8]], "time", **terms
    )
    records, _ = cycled(
        team, {"name": "moving_levels:Tide", "told": told}, {"variables": ["t", "eta"]}, {"steps": 2}
    )
    assert records["status"].tolist() == [Fate.USED] * 3 + [Fate.TOO_DEEP]
    assert_allclose(records["forecast"][:3], [16, 8, 16])


@slow_in_parallel
@pytest.mark.parametrize("variables", [["t"], ["t", "h"]])
def test_a_program_is_seen_through_the_thicknesses_of_its_output(team, variables):
    prepare(team)
    for number, nudge in enumerate([-0.5, 0.5], 1):
        write_member(team, f"forecast{number}.nc", nudge, (100, 60, 340))
    model = {"command": ["cp", f"{team.folder}/forecast{{member}}.nc", "output.nc"]}
    records, mean = cycled(team, model, {"variables": variables, "thickness": "h"})
    assert_allclose(records["forecast"], 24)
    assert_allclose(mean["t_increment"], 0, atol=1e-12)


@slow_in_parallel
@pytest.mark.parametrize("variables", [["t"], ["t", "eta"]])
def test_a_programs_history_brings_the_tide_of_an_observations_own_time(team, variables):
    terms = {"k": ("k", [-1 / 8, -4 / 8, -7 / 8], SIGMA), "floor": ("y x", FLAT + 8)}
    prepare(team, [[1, 1, 0, 6, 16], [1, 1, 0, 10.5, 8], [2, 1, 0, 7, 8]], "time", **terms)
    t = np.array([24.0, 16, 8])[:, None, None] + FLAT
    records = {"t": ("time k y x", [t, t]), "eta": ("time y x", [FLAT + 4, FLAT - 2])}
    team.write("his.nc", time=("time", [1.0, 2.0]), **records)
    command = ["sh", "-c", "cp input.nc output.nc; cp ../../../his.nc ."]
    records, _ = cycled(
        team, {"command": command, "history": "his.nc"}, {"variables": variables}, {"steps": 3}
    )
    assert records["status"].tolist() == [Fate.USED, Fate.USED, Fate.TOO_DEEP]
    assert_allclose(records["forecast"][:2], [16, 8])


@pytest.mark.parametrize("method", ["seek", "sfek", "seik", "enkf", "particle"])
@pytest.mark.parametrize("variables", [["t"], ["t", "h"]])
def test_filters_of_each_family_take_depths_that_move(team, method, variables):
    prepare(team, [[1, 1, 0, 50, 20], [2, 1, 0, 50, 20]])
    keys = {"variables": variables, "thickness": "h"}
    sections = {"basis": {"global": 1}} if method in ("seek", "sfek") else {}
    records, _ = cycled(
        team, {"name": "moving_levels:stay"}, keys, {"count": 2}, filter={"method": method}, **sections
    )
    assert records["forecast"][0] == pytest.approx(19.2)
    if method in ("seek", "sfek"):
        variance = records["forecast_spread"][0] ** 2
        assert variance > 0.2 and records["analysis"][0] == pytest.approx(
            19.2 + 0.8 * variance / (1 + variance)
        )


def twin_of(team, network, ensemble, model="stay"):
    table = {
        "model": {"name": f"moving_levels:{model}"},
        "ensemble": {"files": "ens/*.nc", "variables": ["t"], "members": 2} | ensemble,
        "twin": {"error": 1.0, "networks": [{"variable": "t", "true_error": 0.0} | network]},
        "cycle": {"count": 1},
        "filter": {"method": "etkf"},
    }
    run(Config(table, folder=team.folder), team.comm)
    return stored(team.folder / "out/observations.nc")


@slow_in_parallel
@pytest.mark.parametrize("variables", [["t"], ["t", "h"]])
@pytest.mark.parametrize(
    ("network", "forecast", "true"),
    [({"kind": "grid"}, 24, 16), ({"kind": "moorings", "x": [1.0], "y": [0.0], "depths": [50.0]}, 19.2, 16)],
)
def test_a_twin_measures_the_true_run_at_its_own_depths(team, variables, network, forecast, true):
    prepare(team)
    write_member(team, "ens/m3.nc", 0, (0, 100, 400))
    records = twin_of(team, network, {"variables": variables, "thickness": "h"})
    assert_allclose(records["forecast"], forecast)
    assert_allclose(records["value"], true)


@slow_in_parallel
def test_the_top_of_roms_is_its_last_level_for_a_step_function_and_a_grid_network(team, data):
    path = data / "restarts/roms/rst_one_record.nc"
    team.once(lambda: (team.folder / "moving_levels.py").write_text(MODELS))
    team.once(lambda: (team.folder / "ens").mkdir())
    team.once(lambda: [shutil.copyfile(path, team.folder / f"ens/m{number}.nc") for number in range(3)])
    keys = {"variables": ["temp"], "select": {"two": 0}, "lon": "lon_rho", "lat": "lat_rho"}
    records, first = twin_of(team, {"variable": "temp"}, keys), stored(path)
    assert_allclose(records["value"], first["temp"][0, 0, -1][first["mask_rho"] > 0])
    assert records["depth"].max() < 3


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    write_sources(folder := tmp_path_factory.mktemp("build"))
    succeed([Path(MPIEXEC).with_name("mpicc"), "-I.", HERE / "layers.c", "pda.c", "-o", "layers"], cwd=folder)
    return folder / "layers"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("keys", "ranks", "depth", "value"),
    [
        ({"variables": ["t"], "thickness": "h"}, 3, 50, 24),
        ({"variables": ["t", "h"], "thickness": "h"}, 1, 50, 24),
        ({"variables": ["t"], "thickness": "h", "files": "ens/*.nc"}, 1, 50, 24),
        ({"variables": ["t"], "depth": "depth", "sea_level": "eta", "floor": "floor"}, 1, 10.5, 8),
    ],
)
def test_a_model_in_memory_is_seen_through_its_fields_after_the_forecast(
    team, layers, keys, ranks, depth, value
):
    prepare(team, [[1, 1, 0, depth, value]])
    configuration = {
        "model": {"in_memory": True},
        "ensemble": keys,
        "observations": {"file": "obs.csv", "variable": "t", "error": 1.0},
        "cycle": {"count": 1},
        "filter": {"method": "etkf"},
    }
    save(team.folder, configuration)
    ours = ["-n", ranks, sys.executable, "-m", "pda", "run", "run.toml"]
    succeed([MPIEXEC, *ours, ":", "-n", 1 if "files" in keys else 2, layers], cwd=team.folder)
    assert_allclose(stored(team.folder / "out/observations.nc")["forecast"], value)
