"""The fixed-lag smoother, against Bayes' rule."""

import netCDF4
import numpy as np
import pytest
from linear_world import SIZE, World
from member_files import Team, also_parallel, team_fixture  # noqa: F401
from support import results, twin

import pda
from pda.parallel.comm import Comm


def series(folder, name):
    found = []
    for path in sorted((folder / "series").glob("cycle-*.nc")):
        with netCDF4.Dataset(path) as dataset:
            found.append(np.ravel(dataset[name][:]))
    return np.array(found)


@also_parallel
@pytest.mark.parametrize(
    "method",
    [{}, {"method": "seik", "forgetting": 0.8}, {"radius": 99.0, "taper": "uniform", "forgetting": 0.8}],
    ids=["etkf", "seik", "local"],
)
def test_it_is_bayes_rule_on_the_observations_so_far(team, method):
    world = World(team)
    found = series(world.run(filter=method | {"lag": 2}), "t_smoothed")
    exact = world.exact(rho=method.get("forgetting", 1.0))
    expected = [exact[min(cycle + 2, 3)][0][1:].reshape(-1, SIZE)[cycle + 1] for cycle in range(4)]
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_it_changes_nothing_in_the_filter_and_may_keep_its_members_on_disk(team, monkeypatch):
    world, mapped = World(team, members=12), []

    class Counted(np.memmap):
        def __init__(self, *_, **__):
            mapped.append(1)

    monkeypatch.setattr(np, "memmap", Counted)
    local = {"radius": 3.0, "forgetting": 0.9}
    plain, held = world.run("plain", filter=local), world.run("held", filter=local | {"lag": 2})
    assert not mapped
    short = {"filter": local | {"lag": 2}, "ensemble": {"memory": "1 kB"}}
    world.run(cycle={"count": 3}, **short)
    resumed = world.run(resume=True, **short)
    assert len(mapped) == 4
    np.testing.assert_array_equal(results(plain)["mean/t"], results(held)["mean/t"])
    np.testing.assert_array_equal(series(held, "t_smoothed"), series(resumed, "t_smoothed"))


@pytest.mark.mpi
def test_a_run_goes_on_with_other_ranks(comm, shared_path, tmp_path):
    keys = {"b": {"estimate_bias": 1.0}, "filter": {"radius": 4.0, "forgetting": 0.9, "lag": 2}}
    alone = World(Team(Comm(), tmp_path / "alone"))
    expected, shared = alone.run(**keys), World(Team(comm, shared_path))
    shared.run(cycle={"count": 1}, **keys)
    alone.team.folder = shared_path
    shared.team.once(lambda: alone.run(resume=True, cycle={"count": 2}, **keys))
    found = shared.run(resume=True, **keys)
    np.testing.assert_allclose(series(found, "t_smoothed"), series(expected, "t_smoothed"), atol=1e-10)
    for name in ("history/obs_bias", "history/obs_impact_on"):
        np.testing.assert_allclose(results(found)[name], results(expected)[name], atol=1e-10)


@pytest.mark.parametrize("method", [{"forgetting": 0.92}, {"forgetting": 0.92, "radius": 4.0}])
def test_on_lorenz_96_it_beats_the_filter(tmp_path, method):
    pda.run(twin(tmp_path, count=60, filter=method | {"lag": 5}, twin={"error": 0.5}))
    found = results(tmp_path)
    assert found["history/rmse_smoothed_x"][25:].mean() < 0.9 * found["history/rmse_analysis_x"][20:-5].mean()
