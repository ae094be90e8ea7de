"""`pda eof`, and the jobs that use what it builds."""

import json
import shutil

import netCDF4
import numpy as np
import pytest
from basis_support import ranks_fixture  # noqa: F401
from support import assert_same_results, twin

import pda
from drivers import basis_scores, real_sst

NAME = "surface_temperature"
MIXED = {"global": 5, "local": 5, "tiles": [12, 1]}


@pytest.fixture
def sst(data):
    return data / "series" / "ostia_monthly.nc"


def sst_job(path, folder, basis, **ensemble):
    members = {"files": str(path), "member_dim": "time", "variables": NAME, **ensemble}
    return {"ensemble": members, "basis": basis, "output": {"dir": str(folder)}}


def test_the_variance_of_real_sst(ranks, tmp_path, sst):
    folder = ranks.broadcast(tmp_path)
    pda.eof_files(sst_job(sst, folder, {"global": 10}), comm=ranks)
    shares = 100 * np.array(json.loads((folder / "summary.json").read_text())["explained"])
    assert [*shares[:3].round(2), shares.sum().round(2)] == [58.07, 21.76, 6.95, 96.19]
    with netCDF4.Dataset(folder / "basis.nc") as file:
        modes = file[f"{NAME}_eof"]
        assert modes.dimensions == ("mode", "latitude", "longitude") and modes.units == "K"
        assert modes[0].count() == 5721


def test_fixed_bases_on_real_sst(sst):
    scores = basis_scores.sst_scores(sst)
    np.testing.assert_allclose(list(scores.values()), [0.4297, 0.4041, 0.3694, 0.304], atol=5e-4)


def test_sfek_analyzes_about_the_mean_or_a_background(tmp_path, sst):
    truth = real_sst.set_up(sst, tmp_path, 44)
    job = sst_job(sst, tmp_path / "out", MIXED, members=36)
    job |= {"observations": {"file": str(tmp_path / "observations.csv"), "variable": NAME, "error": 0.2}}
    job |= {"filter": {"method": "sfek"}}

    def error(*changes):
        pda.analyze_files(job, changes)
        with netCDF4.Dataset(tmp_path / "out" / "mean.nc") as file:
            found = np.sqrt(np.nanmean((file[NAME][:].filled(np.nan) - truth) ** 2))
        assert real_sst.score(tmp_path / "out" / "analysis" / sst.name, truth) == pytest.approx(
            found, abs=1e-4
        )
        return found

    built = error()
    assert built < 0.3536, "the error with all global EOFs"
    pda.eof_files(job)
    assert json.loads((tmp_path / "out" / "summary.json").read_text()).keys() >= {"observations", "explained"}
    stored = f"basis.file='{tmp_path}/out/basis.nc'"
    assert error(stored) == pytest.approx(built, rel=1e-6)
    shutil.copyfile(tmp_path / "out" / "mean.nc", tmp_path / "truth.nc")
    with netCDF4.Dataset(tmp_path / "truth.nc", "a") as file:
        file[NAME][:] = np.ma.masked_invalid(truth)
    assert error(stored, f"ensemble.background='{tmp_path}/truth.nc'") < 1e-4


def test_a_run_from_a_stored_basis_resumes_on_one_rank(ranks, tmp_path):
    folder, basis = ranks.broadcast(tmp_path), {"global": 3, "local": 2, "tiles": 3}
    keys = {"basis": basis, "count": 3, "twin": {"snapshots": 20}, "filter": {"forgetting": 0.8}}
    assert pda.eof_files(twin(folder / "basis", "seplk", **keys), comm=ranks)["rank"] == 9
    stored = [f"basis.file='{folder}/basis/basis.nc'"]
    pda.run(twin(folder / "stored", "seplk", **keys), [*stored, "cycle.count=2"], comm=ranks)
    if ranks.rank == 0:
        pda.run(twin(folder / "stored", "seplk", **keys), stored, resume=True)
        pda.run(twin(folder / "built", "seplk", **keys))
        assert_same_results(folder / "stored", folder / "built", 1e-9)


def test_bad_input_writes_nothing(tmp_path, sst):
    with pytest.raises(pda.InputError, match="need snapshots"):
        pda.eof_files({"output": {"dir": str(tmp_path / "out")}})
    with pytest.raises(pda.InputError, match="more modes than 4 snapshots"):
        pda.eof_files(sst_job(sst, tmp_path / "out", {"global": 4}, members=4))
    assert not list(tmp_path.iterdir())
    with pytest.raises(pda.InputError, match="would be overwritten"):
        pda.eof_files(sst_job(shutil.copy(sst, tmp_path / "basis.nc"), tmp_path, {}))


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in basis_scores.LORENZ96 if case[4][0]], ids=lambda c: c[0])
def test_lorenz96_scores(case):
    _, basis, method, (rho, _), (reference, _) = case
    score = basis_scores.lorenz96_score(basis, method, [f"filter.forgetting={rho}", "seed=1"])
    assert score == pytest.approx(reference, rel=0.1)
