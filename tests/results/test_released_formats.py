"""What earlier releases stored still opens, whole."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from support import assert_same_results, results

import pda


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_the_checkpoint_gives_back_its_results_and_goes_on(stored):
    before = results(stored / "results")
    for name in ("summary.json", "mean.nc", "history.nc", "observations.nc"):
        (stored / "results" / name).unlink()
    pda.run(stored / "run.toml", resume=True)
    after = results(stored / "results")
    for key, values in before.items():
        np.testing.assert_allclose(after[key], values, rtol=1e-10, err_msg=key)
    assert pda.run(stored / "run.toml", ["cycle.count=5"], resume=True)["observations"]["used"] == 5 * 8


def test_the_basis_starts_the_run_that_it_came_from(stored):
    pda.run(stored / "run.toml", ["basis={file='results/basis.nc'}", "output.dir=again"])
    with netCDF4.Dataset(stored / "results/mean.nc") as old, netCDF4.Dataset(stored / "again/mean.nc") as new:
        np.testing.assert_allclose(new["x_spread"][:], old["x_spread"][:], rtol=1e-5)


@pytest.mark.slow
def test_the_results_make_a_report(stored):
    page = pda.report(stored / "results").read_text("utf-8")
    summary = json.loads((stored / "results/summary.json").read_text())
    assert f"{summary['rmse']['x']['analysis']:.3g}" in page
    assert "3 global modes" in page


def test_a_stored_series_is_completed_as_a_straight_run_would(tmp_path):
    stored = shutil.copytree(Path(__file__).parent / "format-2", tmp_path / "stored")
    pda.run(stored / "run.toml", ["cycle.count=4"], resume=True)
    pda.run(stored / "run.toml", ["cycle.count=4", "output.dir=again"])
    old, new = (results(stored / name / "series", ["cycle-000003"]) for name in ("results", "again"))
    assert old["cycle-000003/smoothed_through"] == 4
    for key, values in new.items():
        np.testing.assert_allclose(old[key], values, rtol=1e-8, err_msg=key)


def test_a_checkpoint_that_refers_to_a_programs_files_goes_on(tmp_path, capsys):
    stored = shutil.copytree(Path(__file__).parent / "format-2/program", tmp_path / "stored")
    pda.run(stored / "run.toml", ["cycle.count=3", "output.dir=again"])
    pda.run(stored / "run.toml", ["cycle.count=3"], resume=True)
    assert "Resuming after cycle 2" in capsys.readouterr().out
    assert_same_results(stored / "results", stored / "again", 1e-10)
