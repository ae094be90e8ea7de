"""Cycling runs: their results, layouts, and observations from files."""

import json

import numpy as np
import pytest
import xarray
from support import assert_same_results, results, twin

import pda


class Drift(pda.Model):
    """Every value grows by one a step, from a start that differs between the free run's snapshots."""

    def __init__(self, blow_up_at=None):
        grid = pda.RectilinearGrid(np.arange(6.0), np.arange(5.0))
        wet = np.arange(30).reshape(5, 6) != 0
        self.variables = [
            pda.Variable("a", grid, 2, "m", depths=np.array([5.0, 50.0]), wet=wet, level_dim="z")
        ]
        self.halo, self.blow_up_at, self.wet = 1, blow_up_at, wet

    def initial(self, part):
        return np.zeros((2, *part.shape), np.float32)

    def advance(self, states, part, span):
        for step in range(span.step, span.step + span.steps):
            states += self.wet[part.slices] if np.isfinite(states).all() else np.nan
            if step == self.blow_up_at and span.members[0] == 1:
                states[0, 1, 3, 2] = np.inf


@pytest.fixture
def drift(monkeypatch):
    monkeypatch.setattr(pda, "_Drift", Drift, raising=False)

    def configuration(folder, **sections):
        base = {"model": {"name": "pda:_Drift"}, "ensemble": {"members": 3}, "filter": {"method": "etkf"}}
        return base | {"cycle": {"count": 3, "steps": 10}, "output": {"dir": str(folder / "out")}} | sections

    return configuration


def test_a_twin_run_writes_its_results(tmp_path, capsys):
    summary = pda.run(twin(tmp_path, count=30, twin={"burn_in": 10}, filter={"forgetting": 0.9}))
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert summary["observations"] == {"read": 360, "used": 360, "rejected": {}}
    scores = summary["rmse"]["x"]
    assert scores["analysis"] < scores["forecast"] < scores["free"] / 3
    assert {"forecast", "analysis", "total"} <= summary["seconds"].keys()
    mean, history, table = (
        xarray.load_dataset(tmp_path / f"{n}.nc") for n in ("mean", "history", "observations")
    )
    for dataset in (mean, history, table):
        assert (dataset.pda_version, dataset.format_version) == (pda.__version__, 1)
        assert json.loads(dataset.configuration)["filter"]["forgetting"] == 0.9
    assert history.rmse_analysis_x[-1] == pytest.approx(np.sqrt(((mean.x - mean.x_truth) ** 2).mean()))
    assert history.rmse_free_x[10:].mean() == pytest.approx(scores["free"])
    np.testing.assert_allclose(history.rrms_x, history.rmse_analysis_x / history.rmse_free_x)
    np.testing.assert_allclose(table.analysis[table.cycle == 30], mean.x)
    assert "left" in (printed := capsys.readouterr().out)
    assert "free run" in printed


def test_observations_meet_the_forecast_at_their_own_time(tmp_path, drift):
    rows = ["x,y,time,value", "2,2,3,0", "2.5,2,10,0", "2,2,24.8,0", "0,0,5,0", "2,2,31,0"]
    (tmp_path / "obs.csv").write_text("\n".join(rows))
    source = {"file": str(tmp_path / "obs.csv"), "variable": "a", "error": 1e6}
    summary = pda.run(drift(tmp_path, observations=[source]))
    assert summary["observations"] == {"read": 5, "used": 3, "rejected": {"on_land": 1, "outside_window": 1}}
    found = results(tmp_path / "out")
    np.testing.assert_allclose(found["observations/forecast"], [4, 11, 26, np.nan, np.nan], atol=1e-4)
    np.testing.assert_allclose(found["observations/analysis"], [4, 11, 26, np.nan, np.nan], atol=1e-4)
    assert found["history/obs_scored"].ravel().tolist() == [2, 0, 1]
    assert found["history/increment_a"][1] == 0
    assert np.isnan(found["mean/a"][:, 0, 0]).all()
    assert xarray.load_dataset(tmp_path / "out/mean.nc").a.dtype == np.float32


def test_a_gate_rejects_and_bounds_clip(tmp_path, drift):
    (tmp_path / "obs.csv").write_text("x,y,cycle,value\n2,2,1,11\n2,2,1,30\n")
    source = {"file": str(tmp_path / "obs.csv"), "variable": "a", "error": 1.0, "gate": 4}
    ensemble = {"members": 3, "bounds": {"a": [0, 25]}}
    summary = pda.run(drift(tmp_path, observations=[source], ensemble=ensemble))
    assert summary["observations"]["rejected"] == {"far_from_forecast": 1}
    assert summary["clipped"] == 3 * 58
    assert np.nanmax(results(tmp_path / "out")["mean/a"]) == 25


def test_a_blow_up_is_traced_to_where_it_began(tmp_path, drift):
    configuration = drift(tmp_path, twin={"error": 1.0}, model={"name": "pda:_Drift", "blow_up_at": 7 + 13})
    message = r"member 2 blew up in cycle 2: a\[1, 3, 2\] at \(2, 3\) is not finite after step 4 of 10"
    with pytest.raises(pda.RunError, match=message):
        pda.run(configuration)


NETWORKS = [
    {"kind": "grid", "variable": "a", "stride": 2},
    {"kind": "tracks", "variable": "a", "passes": 2, "points": 5, "repeat": 2},
    {"kind": "moorings", "variable": "a", "x": [1.5, 4], "y": [2], "depths": [5, 20, 900]},
    {"kind": "profiles", "variable": "a", "count": 6, "passive": True, "bias": 100, "true_error": 0},
]


def test_networks_look_where_they_say(tmp_path, drift):
    pda.run(drift(tmp_path, twin={"error": 1.0, "networks": NETWORKS}))
    table = xarray.load_dataset(tmp_path / "out/observations.nc")[["cycle", "source", "value", "status"]]
    table = table.to_dataframe()

    def places(source, cycle):
        return table[(table.source == source) & (table.cycle == cycle)][["x", "y"]].to_numpy()

    assert {tuple(each) for each in places(0, 2)} == {(x, y) for x in (0, 2, 4) for y in (0, 2, 4)} - {(0, 0)}
    assert np.array_equal(places(1, 1), places(1, 3))
    assert not np.array_equal(places(1, 1), places(1, 2))
    assert places(2, 3).tolist() == [[1.5, 2], [1.5, 2], [4, 2], [4, 2]]
    assert 0 < np.abs(places(3, 2) - places(3, 1)).max() < 0.2
    floats = table[table.source == 3]
    np.testing.assert_allclose(floats.value, 107 + 10 * floats.cycle)
    assert (floats.status != 0).all()


@pytest.mark.mpi
def test_networks_and_a_split_plane_on_any_layout(comm, shared_path, tmp_path, drift):
    sections = {"twin": {"error": 1.0, "networks": NETWORKS}, "filter": {"method": "enkf", "radius": 3.0}}
    pda.run(drift(tmp_path / "serial", **sections))
    pda.run(drift(shared_path, parallel={"subdomains": 2 - comm.size % 2}, **sections), comm=comm)
    assert_same_results(tmp_path / "serial/out", shared_path / "out", 1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "method",
    [
        {"method": "seik", "rank": 4, "model_error": 0.1, "error_memory": 0.9},
        {"method": "enkf", "radius": 3.0, "adaptive_forgetting": True, "model_error": 0.1},
    ],
)
def test_a_run_is_the_same_on_any_layout(comm, shared_path, tmp_path, monkeypatch, method):
    monkeypatch.setattr("pda.coupling.python.in_process._ROUND_BYTES", 200)
    pda.run(twin(tmp_path / "serial", members=7, filter=method))
    for subdomains in (each for each in range(1, comm.size + 1) if comm.size % each == 0):
        folder = shared_path / str(subdomains)
        pda.run(twin(folder, members=7, filter=method, parallel={"subdomains": subdomains}), comm=comm)
        assert_same_results(tmp_path / "serial", folder, 1e-10)


def test_first_members_from_a_basis_are_second_order_exact(tmp_path):
    """With a step of next to no time and no useful observation, the spread stays that of the snapshots."""
    sections = {"count": 1, "twin": {"error": 1e9, "snapshots": 20}}
    spreads = []
    for name, members, start in (("all", 20, "snapshots"), ("drawn", 13, "basis")):
        configuration = twin(tmp_path / name, members=members, ensemble={"start": start}, **sections)
        configuration["model"] |= {"time_step": 1e-7}
        configuration["twin"] |= {"spin_up": 0}
        pda.run(configuration)
        spreads.append(results(tmp_path / name)["mean/x_spread"])
    np.testing.assert_allclose(*spreads, rtol=1e-4)


def test_phams_scale_follows_the_true_error(tmp_path):
    networks = [{"variable": "x", "true_error": 2.0}]
    method = {"method": "seik", "forgetting": 0.9, "error_memory": 0.95}
    pda.run(twin(tmp_path, count=150, twin={"networks": networks}, filter=method))
    found = results(tmp_path)
    scale = 1.0
    for misfit in found["history/obs_forecast_rms"].ravel():
        scale += 0.05 * (misfit**2 - scale)
    assert found["history/error_scale"][-1] == pytest.approx(scale)
    assert 3.5 < scale < 6


@pytest.mark.parametrize("radius", [{}, {"radius": 4.0}])
def test_adaptive_forgetting_rescues_a_wrong_model(tmp_path, radius):
    wrong = {"model": {"forcing": 10.0}, "burn_in": 75}
    fixed = pda.run(twin(tmp_path / "fixed", count=200, twin=wrong, filter=radius))
    adaptive = pda.run(twin(tmp_path, count=200, twin=wrong, filter=radius | {"adaptive_forgetting": True}))
    assert adaptive["rmse"]["x"]["analysis"] < 0.5 * fixed["rmse"]["x"]["analysis"]
    assert 0.5 <= results(tmp_path)["history/forgetting"][75:].mean() < 0.95
