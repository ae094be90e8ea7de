"""The configurations on the manual's pages for NEMO, ROMS, MOM6 and MITgcm, on their real restart files.

The program is `stand_in.py`, not the model. The real models' results are on those pages.
"""

import re
import shlex
import sys
import tomllib
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from member_files import also_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose
from real_restarts import CASES, lay_out

from pda.config.reading import Config
from pda.jobs.run import run
from pda.members.conventions import load_convention
from pda.members.conventions.recognition import describe
from pda.members.files import MemberFiles
from pda.parallel.comm import Comm

TESTS = Path(__file__).parents[1]
FIRST_STEP = {"nemo": 48, "mitgcm": 12}


def page(model):
    return (TESTS.parent / "docs" / f"{model}.md").read_text()


def documented(model):
    return re.search(r"```toml\n(.*?)```", page(model), re.DOTALL)[1]


def install_stand_in(model, folder, keys):
    """The program, its template with the lines that the page gives, and empty files for the links."""
    program = folder / keys["command"]
    program.write_text(f"#!/bin/sh\nexec {shlex.join([sys.executable, str(TESTS / 'stand_in.py'), model])}\n")
    program.chmod(0o755)
    lines = re.findall(r"(?m)^\| `(\w+ ==? [^`]+)`", page(model))
    (folder / (keys.get("templates") or keys["stdin"])).write_text("\n".join(lines) + "\n")
    for name in np.atleast_1d(keys["links"]):
        (folder / name.replace("*", "some")).touch()


@pytest.mark.parametrize("model", CASES)
def test_a_page_has_a_short_configuration_and_the_convention_s_program(model):
    assert len(documented(model).splitlines()) <= 25
    assert tomllib.loads(documented(model))["model"] == tomllib.loads(describe(model).run)["model"]
    ensemble = load_convention(model)["ensemble"]
    assert set(ensemble["standard_names"]) == set(ensemble["variables"])


@also_parallel
@pytest.mark.parametrize("model", CASES)
def test_a_page_s_members_are_understood(team, data, model):
    team.once(lambda: lay_out(model, data, team.folder, [0]))
    config = Config(tomllib.loads(documented(model)), ["ensemble.members=1"], team.folder)
    files = MemberFiles(config.ensemble, team.comm)
    variables = files.space.variables
    assert all(
        each.standard_name and each.units and each.grid.metric.spherical for each in variables.values()
    )
    assert all(0 < field.wet_points < field.variable.size for field in files.fields.values())
    assert all(field.depths for field in files.fields.values() if field.variable.levels > 1)
    tracer = variables[CASES[model].temperatures[0]]
    u, v = (variables[name] for name in config.ensemble.vectors[0])
    assert len({tracer.grid, u.grid, v.grid}) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pda.errors.PdaWarning", "ignore:.* is the same in all members")
@pytest.mark.parametrize("model", CASES)
def test_a_page_s_configuration_cycles_with_a_stand_in(data, tmp_path, model):
    """The stand-in has no dynamics, so a forecast must be the last analysis, unless that got lost."""
    table, name = tomllib.loads(documented(model)), CASES[model].temperatures[0]
    lay_out(model, data, tmp_path, [0, 0.6, 0.1])
    install_stand_in(model, tmp_path, table["model"])
    run(Config(table, ["ensemble.members=2", "cycle.count=2"], tmp_path), Comm())
    history = stored(tmp_path / "out/history.nc")
    forecast, analysis = history[f"rmse_forecast_{name}"], history[f"rmse_analysis_{name}"]
    assert analysis[0] < forecast[0] / 2
    assert_allclose(forecast[1], analysis[0], rtol=1e-9)

    analyzed = {"files": table["ensemble"]["files"].replace("ens/", "out/analysis/"), "members": 2}
    files = MemberFiles(Config({"ensemble": table["ensemble"] | analyzed}, folder=tmp_path).ensemble, Comm())
    if model in FIRST_STEP:
        step = files.catalog(0).number(load_convention(model)["cycle"]["start_step"])
        assert step == FIRST_STEP[model] + 2 * table["cycle"]["steps"]


def test_the_barotropic_steps_of_nemo_s_runge_kutta_scheme_get_the_increment(data, tmp_path):
    """The real restart is of the leapfrog scheme, so it is given the fields that NEMO 5.0 writes besides."""
    masks = {"tmask": "sshn ssha sshb_e sshbb_e", "umask": "uu_n ub_e ubb_e", "vmask": "vv_n vb_e vbb_e"}
    (path,) = lay_out("nemo", data, tmp_path, [0])
    with netCDF4.Dataset(path, "r+") as restart:
        for name in " ".join(masks.values()).split()[1:]:
            restart.createVariable(name, "f8", restart["sshn"].dimensions)[...] = 0
    config = Config(tomllib.loads(documented("nemo")), ["ensemble.members=1"], tmp_path)
    files = MemberFiles(config.ensemble, Comm())
    files.write(files.read() + 0.25 * files.space.wet, tmp_path / "new")
    old, new, mesh = map(stored, (path, next(tmp_path.glob("new/**/*.nc")), tmp_path / "mesh_mask.nc"))
    for mask, names in masks.items():
        for name in names.split():
            assert_allclose(new[name] - old[name], 0.25 * mesh[mask][:, 0], atol=1e-14, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pda.errors.PdaWarning", "ignore:.* is the same in all members")
def test_nemo_s_increments_are_as_its_asminc_reads_them(data, tmp_path):
    table, more = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", page("nemo"), re.DOTALL))
    table |= {section: table[section] | keys for section, keys in more.items()}
    lay_out("nemo", data, tmp_path, [0, 0.6, 0.1])
    install_stand_in("nemo", tmp_path, table["model"])
    run(Config(table, ["ensemble.members=2", "cycle.count=2"], tmp_path), Comm())
    history = stored(tmp_path / "out/history.nc")
    assert history["rmse_analysis_tn"][0] < history["rmse_forecast_tn"][0] / 2
    assert_allclose(history["rmse_forecast_tn"][1], history["rmse_analysis_tn"][0], rtol=1e-9)
