"""The bias of a source, against the Kalman filter of the augmented state."""

import numpy as np
import pytest
from linear_world import SIZE, World
from member_files import also_parallel, team_fixture  # noqa: F401
from scipy.linalg import block_diag
from support import assert_same_results, kalman, results, twin

import pda
from pda.jobs.analyze import analyze

BIASED = {"estimate_bias": 2.0}


@also_parallel
@pytest.mark.parametrize(
    "method",
    [{}, {"method": "seik", "forgetting": 0.8}, {"radius": 99.0, "taper": "uniform"}],
    ids=["etkf", "seik", "local"],
)
def test_it_is_the_augmented_kalman_filter_with_fewer_members_than_values(team, method):
    world = World(team)
    found = results(world.run(b=BIASED, filter=method))
    exact = world.exact(2.0, method.get("forgetting", 1.0), inflate_bias=True)
    np.testing.assert_allclose(found["history/obs_bias"][:, 1], [mean[0] for mean, _ in exact], atol=1e-10)
    spread = [np.sqrt(covariance[0, 0]) for _, covariance in exact]
    np.testing.assert_allclose(found["history/obs_bias_spread"][:, 1], spread, atol=1e-10)
    np.testing.assert_allclose(found["mean/t"].ravel(), exact[-1][0][-SIZE:], atol=1e-10)
    assert np.isnan(found["history/obs_bias"][:, 0]).all()


@pytest.mark.parametrize("memory", ["1 GB", "1 kB"], ids=["whole", "slabs"])
def test_one_analysis_estimates_it_too(team, memory):
    members = np.random.default_rng(2).normal(size=(6, 40))
    team.members(members, "x", x=("x", np.arange(40.0)))
    team.observe("x,value", (3, 4.0), (20, 5.0), (38, 3.0))
    analyze(team.config({"memory": memory}, BIASED), team.comm)
    operator = np.c_[np.eye(40)[[3, 20, 38]], np.ones(3)]
    prior = np.r_[members.mean(axis=0), 0], block_diag(np.cov(members.T), 4)
    mean, _ = kalman(*prior, operator, np.array([4, 5, 3]), 1.0)
    found = results(team.folder / "out")
    np.testing.assert_allclose([*found["mean/t"].ravel(), *found["history/obs_bias"][0]], mean, atol=1e-10)


def biased_twin(folder, method, **keys):
    fair = {"kind": "grid", "variable": "x"}
    sections = {"twin": {"networks": [fair, fair | {"stride": 2, "bias": 1.5} | keys]}, "model": {"size": 40}}
    start = {"start": "truth", "spread": 1.0}
    return pda.run(twin(folder, members=24, count=100, filter=method, ensemble=start, **sections))


@pytest.mark.parametrize("method", [{"forgetting": 0.8}, {"forgetting": 0.8, "radius": 12.0}])
def test_a_twin_finds_it_and_without_it_the_source_does_harm(tmp_path, method):
    aware, blind = biased_twin(tmp_path / "aware", method, **BIASED), biased_twin(tmp_path / "blind", method)
    assert results(tmp_path / "aware")["history/obs_bias"][50:, 1].mean() == pytest.approx(1.5, rel=0.1)
    assert aware["rmse"]["x"]["analysis"] < 0.75 * blind["rmse"]["x"]["analysis"]
    assert aware["sources"][1]["impact_on_others"] < 0 < blind["sources"][1]["impact_on_others"]
    for name, signs in (("aware", [-1, -1]), ("blind", [-1, 1])):
        assert (
            np.sign(results(tmp_path / name)["history/obs_impact_truth"][50:].mean(axis=0)).tolist() == signs
        )


@also_parallel
def test_all_that_rides_along_an_analysis_resumes_bit_for_bit(team):
    world = World(team)
    keys = {"b": BIASED, "filter": {"radius": 4.0, "forgetting": 0.9, "lag": 2}}
    whole = world.run("whole", cycle={"steps": 3, "gradual": 2}, **keys)
    world.run(cycle={"steps": 3, "gradual": 2, "count": 2}, **keys)
    assert_same_results(whole, world.run(resume=True, cycle={"steps": 3, "gradual": 2}, **keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"filter": {"method": "sfek"}}, "estimate_bias needs an analysis that combines the members"),
        ({"ensemble": {"logarithm": "t"}}, r"cannot go with \[ensemble\] logarithm"),
    ],
)
def test_what_cannot_estimate_it_says_so(team, keys, message):
    with pytest.raises(pda.InputError, match=message):
        World(team).run(b=BIASED, **keys)
