"""`pda analyze` on small files."""

import json

import netCDF4
import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, also_parallel, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from drivers import real_sst
from pda.config.reading import Config
from pda.errors import InputError, PdaWarning
from pda.jobs.analyze import analyze

B = np.array([1.0, 2, 3])
B_ANALYZED = 3 + (B - 2) / np.sqrt(2)


def line_of_b(team, points, land=()):
    states = np.tile(B[:, None], points)
    states[:, land] = -999
    team.members(states, "x", FILL, x=("x", np.arange(points * 1.0)))
    team.observe("x,value", [0, 4], [1, "NaN"])


@also_parallel
@pytest.mark.parametrize("points, land", [(8, [4, 5, 6, 7]), (2, [])])
def test_case_b_where_a_rank_has_only_land_or_nothing(team, points, land):
    line_of_b(team, points, land)
    summary = analyze(team.config(), team.comm)
    assert summary["observations"] == {"read": 2, "used": 1, "rejected": {"missing": 1}}
    assert json.loads((team.folder / "out/summary.json").read_text()) == summary
    wet = ~np.isin(np.arange(points), land)
    assert_allclose(team.read("out/analysis/*"), np.where(wet, B_ANALYZED[:, None], -999))
    with netCDF4.Dataset(team.folder / "out/mean.nc") as mean:
        for name, value in {"t": 3, "t_spread": 0.5**0.5, "t_increment": 1}.items():
            assert_allclose(mean[name][:].filled(np.nan), np.where(wet, value, np.nan))
    records = stored(team.folder / "out/observations.nc")
    assert_allclose([records[name][0] for name in ("forecast", "analysis", "status")], [2, 3, 0])
    names = {path.name for path in (team.folder / "out").iterdir()} - {".lock"}
    assert names == {"analysis", "mean.nc", "observations.nc", "history.nc", "summary.json"}


def an_ocean(team, dtype="f8"):
    """Two staggered grids with land and depth, and a parameter."""
    rng = np.random.default_rng(3)
    lon, lat, depth = np.arange(9.0), np.arange(7.0), np.array([5.0, 20, 45])
    wet = np.arange(3)[:, None, None] < rng.choice([0, 2, 3], (7, 9), p=[0.05, 0.1, 0.85])
    for number in range(5):
        team.write(
            f"ens/m{number}.nc",
            t=("depth lat lon", np.where(wet, rng.normal(size=wet.shape), -999).astype(dtype), FILL),
            u=("lon_u lat", rng.normal(size=(8, 7)).astype(dtype)),
            drag=("", rng.normal(size=()).astype(dtype)),
            lon=("lon", lon, EAST),
            lon_u=("lon_u", lon[1:] - 0.5, EAST),
            lat=("lat", lat, NORTH),
            depth=("depth", depth),
        )
    team.observe("lon,lat,depth,value", *rng.uniform([0, 0, 0, -1], [8, 4, 50, 1], (40, 4)))
    return {"variables": ["t", "u", "drag"], "bounds": {"u": [-1, 1]}}


@slow_in_parallel
@pytest.mark.parametrize(
    "method", [{"method": "seik"}, {"method": "enkf", "radius": 300, "vertical_radius": 60}]
)
def test_slabs_on_any_ranks_give_the_answer_of_one_rank_in_memory(team, method):
    ensemble, method = an_ocean(team), method | {"forgetting": 0.9}
    whole = team.config(ensemble, filter=method, output={"dir": "whole"})
    team.once(lambda: analyze(whole, type(team.comm)()))
    cut = team.config(ensemble | {"memory": "8 kB"}, filter=method, output={"increments": True})
    assert analyze(cut, team.comm)["clipped"] > 0
    for name in ("analysis/m0.nc", "analysis/m4.nc", "mean.nc", "observations.nc", "history.nc"):
        expected, found = (stored(team.folder / folder / name) for folder in ("whole", "out"))
        for key, values in expected.items():
            if values.dtype.kind != "O" and not key.startswith("seconds"):
                assert_allclose(found[key], values, rtol=0, atol=1e-11, err_msg=f"{name} {key}")
    for name in ensemble["variables"]:
        change = team.read("out/analysis/*", name) - team.read("ens/*", name)
        assert np.abs(change).max() > 0.01
        assert_array_equal(team.read("out/increments/*", name), change)
    assert np.abs(team.read("out/analysis/*", "u")).max() == 1


def test_a_parameter_gets_the_kalman_increment_in_a_local_analysis(team):
    for number, value in enumerate(B):
        team.write(f"ens/m{number}.nc", t=("x", [value] * 9), x=("x", np.arange(9.0)), drag=("", 10 * value))
    team.observe("x,value", [0, 4])
    analyze(team.config({"variables": ["t", "drag"]}, filter={"radius": 2}), team.comm)
    assert_allclose(team.read("out/analysis/*", "drag"), 10 * B_ANALYZED)
    assert_array_equal(team.read("out/analysis/*")[:, 2:], np.tile(B[:, None], 7))


def test_members_stay_in_bounds(team):
    team.members([[0.0], [0.01], [0.2]], "x", x=("x", [0.0]))
    team.observe("x,value", [0, 0])
    config = team.config({"bounds": {"t": [0, 1]}}, {"error": 0.01}, {"forgetting": 0.45})
    assert analyze(config, team.comm)["clipped"] == 2
    assert team.read("out/analysis/*").min() == 0


def test_a_fixed_basis_shifts_the_members_and_cannot_stream(team):
    line_of_b(team, 40)
    analyze(team.config(filter={"method": "sfek"}), team.comm)
    assert_allclose(team.read("out/analysis/*")[:, 7], B + 1)
    with pytest.raises(InputError, match=r"sfek .* cannot work slab by slab"):
        analyze(team.config({"memory": "1 kB"}, filter={"method": "sfek"}), team.comm)


@slow_in_parallel
def test_a_bad_member_in_the_last_slab_leaves_nothing(team):
    line_of_b(team, 80)
    team.write("ens/m3.nc", t=("x", [3.0] * 79 + [np.nan]), x=("x", np.arange(80.0)))
    with pytest.raises(InputError, match=r"m3\.nc: t\[79\]"):
        analyze(team.config({"memory": "1 kB"}), team.comm)
    team.comm.barrier()
    assert not [path for path in team.folder.glob("out/**/*") if path.is_file()]


def test_inputs_are_never_overwritten_and_strays_are_pointed_out(team):
    line_of_b(team, 2)
    team.write("observations.nc", x=("n", [0.0]), value=("n", [4.0]))
    with pytest.raises(InputError, match=r"observations\.nc .* would be overwritten"):
        analyze(team.config(source={"file": "observations.nc"}, output={"dir": "."}), team.comm)
    analyze(team.config(), team.comm)
    with pytest.raises(InputError, match="is an input"):
        analyze(team.config({"files": "out/analysis/*.nc"}), team.comm)
    with pytest.warns(PdaWarning, match=r"not from this analysis, such as m3\.nc"):
        analyze(team.config({"members": 2}), team.comm)


def test_one_member_is_too_few(team):
    line_of_b(team, 2)
    with pytest.raises(InputError, match="members: etkf needs at least 2"):
        analyze(team.config({"members": 1}), team.comm)


@pytest.mark.parametrize("overrides, figure", [([], 0.3536), (["filter.radius=5000"], 0.2604)])
def test_real_sea_surface_temperature_in_december_2009(team, data, overrides, figure):
    truth = real_sst.set_up(data / "series/ostia_monthly.nc", team.folder, real_sst.DECEMBER_2009)
    assert analyze(Config.load(team.folder / "sst.toml", overrides), team.comm)["observations"]["used"] == 76
    assert real_sst.score(team.folder / "out/analysis/members.nc", truth) == pytest.approx(figure, abs=5e-5)


def test_files_that_use_the_same_names_for_different_grids(team):
    for number, value in enumerate(B):
        for name, x, z in (("t", [0.0, 1, 2], [5.0, 9]), ("u", [0.5, 1.5], [0.0, 7, 11])):
            field = {name: ("z x", np.full((len(z), len(x)), value))}
            team.write(f"ens/{name}{number}.nc", x=("x", x), z=("z", z), **field)
    team.observe("x,value", [0, 4])
    analyze(team.config({"variables": ["t", "u"]}), team.comm)
    mean = stored(team.folder / "out/mean.nc")
    assert [mean[name].tolist() for name in ("x", "x_u", "z_u")] == [[0, 1, 2], [0.5, 1.5], [0, 7, 11]]
    assert_allclose(team.read("out/analysis/u*", "u")[:, 2, 1], B_ANALYZED)


def test_the_mean_of_one_analysis_is_the_background_of_the_next(team):
    team.write("ens/all.nc", t=("time x", np.tile(B[:, None], 2)), x=("x", [0.0, 1]))
    team.observe("x,value", [0, 4])
    ensemble, method = {"member_dim": "time"}, {"method": "sfek"}
    analyze(team.config(ensemble, filter=method, output={"dir": "old"}), team.comm)
    analyze(team.config(ensemble | {"background": "old/mean.nc"}, filter=method), team.comm)
    assert_allclose(stored(team.folder / "out/mean.nc")["t"], 3.5)
    with pytest.raises(InputError, match="background is of no use to etkf"):
        analyze(team.config(ensemble | {"background": "old/mean.nc"}), team.comm)
