"""`hybrid` and SFEK with a radius on files: other snapshots, a background, and slabs."""

import numpy as np
import pytest
from member_files import FILL, also_parallel, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose
from support import results, twin

import pda
from pda.errors import InputError
from pda.jobs.analyze import analyze
from pda.jobs.eof import eof

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")

RANDOM, PLACES, SEEN, VALUES = (
    np.random.default_rng(3),
    np.arange(14.0),
    [1, 4, 5, 11],
    [9.0, 11.5, 10.2, 8.7],
)
MEMBERS, SNAPSHOTS, BACKGROUND = (10 + RANDOM.normal(size=(count, 2, 14)) for count in (4, 7, 1))
for each in (MEMBERS, SNAPSHOTS, BACKGROUND):
    each[:, :, 8] = np.nan
OBSERVATIONS, SLABS = pda.Observations(VALUES, 1.0, SEEN), {"memory": "1 kB"}


def put(team, name, state, dims="x", **more):
    """A file for each of the two variables."""
    for variable, values in zip("ts", np.moveaxis(np.nan_to_num(state, nan=-999), -2, 0), strict=True):
        team.write(f"{name}_{variable}.nc", x=("x", PLACES), **{variable: (dims, values, FILL)}, **more)


def got(team, folder):
    states = np.stack([team.read(f"{folder}/*_{name}.nc", name) for name in "ts"], axis=1)
    return np.where(states == -999, np.nan, states)


def prepared(team):
    for number, state in enumerate(MEMBERS):
        put(team, f"ens/m{number}", state)
    put(team, "static/all", SNAPSHOTS, "time x")
    team.observe("x,value", *zip(SEEN, VALUES, strict=True))

    def configure(method, ensemble=None, **sections):
        return team.config({"variables": ["t", "s"]} | (ensemble or {}), filter=method, **sections)

    return configure


STATIC = {"files": "static/*.nc", "member_dim": "time"}


@also_parallel
@pytest.mark.parametrize("keys", [{}, {"global": 3, "scale": "none"}], ids=["all", "leading"])
def test_a_hybrid_by_slabs_takes_its_snapshots_from_other_files(team, keys):
    configure, method = prepared(team), {"method": "denkf", "radius": 5.0, "hybrid": 0.4}
    summary = analyze(configure(method, SLABS, basis=STATIC | keys), team.comm)
    basis = pda.eof(SNAPSHOTS, keys.get("global"))
    expected = pda.analyze(
        MEMBERS, OBSERVATIONS, pda.DEnKF(radius=5.0, hybrid=0.4), coords=PLACES, basis=basis
    )
    assert_allclose(got(team, "out/analysis"), expected, rtol=0, atol=1e-10)
    variance = MEMBERS[:, 0, SEEN].var(axis=0, ddof=1) + 0.4 * np.square(basis.modes[:, 0, SEEN]).sum(axis=0)
    assert_allclose(results(team.folder / "out")["observations/forecast_spread"], np.sqrt(variance))
    assert summary["status"] == "finished"


@slow_in_parallel
@pytest.mark.parametrize("operator", [None, "square:square"])
def test_slabs_and_a_stored_basis_give_the_answer_of_memory(team, operator):
    configure, method = prepared(team), {"method": "sfek", "radius": 5.0, "weight_spacing": 2.0}
    team.once(lambda: (team.folder / "square.py").write_text("def square(t):\n    return t * t / 10\n"))
    basis, source = STATIC | {"global": 3, "area_weights": True}, {"operator": operator} if operator else {}
    eof(configure(method, basis=basis, output={"dir": "eof"}), team.comm)
    cases = {"whole": ({}, basis), "slabs": (SLABS, basis), "stored": (SLABS, {"file": "eof/basis.nc"})}
    for name, (ensemble, keys) in cases.items():
        analyze(configure(method, ensemble, basis=keys, source=source, output={"dir": name}), team.comm)
    whole, *others = (results(team.folder / name) for name in cases)
    for other in others:
        for key, values in whole.items():
            assert_allclose(other[key], values, rtol=0, atol=1e-9, err_msg=key)
    mean, modes = MEMBERS.mean(axis=0)[0, SEEN], stored(team.folder / "eof/basis.nc")["t_eof"][:, SEEN]
    slope = mean / 5 if operator else 1
    assert_allclose(whole["observations/forecast_spread"], slope * np.linalg.norm(modes, axis=0), rtol=1e-9)
    assert 0 < whole["history/obs_dfs"].item() < len(SEEN)


@also_parallel
def test_the_analysis_has_the_form_and_the_date_of_the_background(team):
    configure, method = prepared(team), {"method": "sfek", "radius": 5.0}
    put(team, "bg/today", BACKGROUND, "time x", time=("time", [3.0], {"units": "days since 2020-01-01"}))
    ensemble = SLABS | {"background": ["bg/today_t.nc", "bg/today_s.nc"]}
    analyze(configure(method, ensemble, output={"members": False, "increments": True}), team.comm)
    members = pda.analyze(
        MEMBERS, OBSERVATIONS, pda.SFEK(radius=5.0), coords=PLACES, background=BACKGROUND[0]
    )
    expected = members.mean(axis=0)
    assert_allclose(got(team, "out/estimate")[0, :, 0], expected, rtol=0, atol=1e-10)
    assert_allclose(got(team, "out/increments")[0, :, 0], np.nan_to_num(expected - BACKGROUND[0]), atol=1e-10)
    assert stored(team.folder / "out/estimate/today_t.nc")["time"] == [3.0]
    assert "time" in stored(team.folder / "out/mean.nc")
    assert not (team.folder / "out/analysis").exists()
    analyze(configure(method, {"background": "bg/*.nc"}), team.comm)
    assert_allclose(got(team, "out/analysis"), members, rtol=0, atol=1e-10)
    assert_allclose(got(team, "out/estimate")[0, :, 0], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("variables", [["t"], ["t", "h"]], ids=["carried", "analyzed"])
@pytest.mark.parametrize("radius", [None, 1e9])
def test_modes_are_seen_at_the_mean_depths_of_the_members(team, variables, radius):
    """A thermometer at 40 m, between the middles of two layers."""
    t, tops = 10 + RANDOM.normal(size=(4, 2)) + [3, 0], np.array([30.0, 38, 44, 48])
    for number, top in enumerate(tops):
        fields = {"t": t[number], "h": [top, 100 - top]}
        fields = {name: ("k x", np.tile(values, (14, 1)).T) for name, values in fields.items()}
        team.write(f"ens/m{number}.nc", x=("x", PLACES), **fields)
    team.observe("x,depth,value", [3, 40, 12.0])
    ensemble = {"variables": variables, "thickness": "h"} | (SLABS if radius else {})
    analyze(team.config(ensemble, filter={"method": "sfek", "radius": radius}), team.comm)
    mean, anomalies = t.mean(axis=0), t - t.mean(axis=0)
    seen = anomalies @ [0.6, 0.4] - ("h" in variables) * (mean[1] - mean[0]) / 100 * (tops - 40)
    expected = mean + anomalies.T @ seen / (seen @ seen + 3) * (12 - mean @ [0.6, 0.4])
    assert_allclose(stored(team.folder / "out/mean.nc")["t"][:, 3], expected, rtol=0, atol=1e-9)


def test_a_run_takes_its_basis_from_other_files(team):
    snapshots = RANDOM.normal(size=(5, 12))
    team.write("history.nc", x=("time i", snapshots))
    basis = {"files": str(team.folder / "history.nc"), "member_dim": "time"}
    pda.run(twin(team.folder / "out", members=3, count=1, filter={"hybrid": 0.1}, basis=basis))
    modes = stored(team.folder / "out/basis.nc")["x_eof"]
    assert_allclose(modes.T @ modes, np.cov(snapshots.T), atol=1e-12)


@pytest.mark.parametrize(
    ("method", "ensemble", "sections", "message"),
    [
        ({"hybrid": 0.3}, {}, {}, "hybrid would add the members' own covariance"),
        ({"hybrid": 0.3}, {}, {"basis": {"files": "none*.nc"}}, r"\[basis\] files: no file matches"),
        ({"hybrid": 0.3}, SLABS, {"basis": {"local": 1, "tiles": 2}}, "cannot work slab by slab"),
        ({"method": "sfek"}, {}, {"output": {"members": False}}, "members = false would leave no analysis"),
        ({"method": "sfek"}, {"background": "none.nc"}, {}, "background: no file matches"),
    ],
)
def test_what_is_refused(team, method, ensemble, sections, message):
    with pytest.raises(InputError, match=message):
        analyze(prepared(team)(method, ensemble, **sections), team.comm)
