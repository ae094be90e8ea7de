"""Each source's impact, against forecasts with and without the analysis."""

from itertools import pairwise

import numpy as np
import pytest
from linear_world import MODEL, NOISE, OF_B, PICK, SIZE, World
from member_files import also_parallel, team_fixture  # noqa: F401
from support import results

import pda


@also_parallel
@pytest.mark.parametrize("method", [{"forgetting": 0.8}, {"radius": 99.0, "taper": "uniform"}])
def test_the_impacts_add_up_to_the_change_in_the_squared_misfit(team, method):
    world = World(team)
    found = results(world.run(filter=method))
    exact = world.exact(rho=method.get("forgetting", 1.0))
    means = [world.first.mean(axis=0), *(mean[-SIZE:] for mean, _ in exact)]
    assert np.isnan(found["history/obs_impact"][0]).all()
    for cycle, (before, after) in enumerate(pairwise(means[:-1]), 1):
        without, with_ = ((PICK @ MODEL @ x - world.values[cycle]) / NOISE for x in (MODEL @ before, after))
        change = with_**2 - without**2
        on = found["history/obs_impact_on"][cycle].sum(axis=0)
        np.testing.assert_allclose(on, [change @ (1 - OF_B), change @ OF_B], atol=1e-10)
        gain = exact[cycle - 1][1][-SIZE:, -SIZE:] @ PICK.T / NOISE**2
        innovation = world.values[cycle - 1] - PICK @ MODEL @ before
        each = (without + with_) / NOISE @ PICK @ MODEL @ gain * innovation
        expected = [each @ (1 - OF_B), each @ OF_B]
        np.testing.assert_allclose(found["history/obs_impact"][cycle], expected, atol=1e-10)


def test_a_source_has_no_impact_beyond_its_reach(team):
    found = results(World(team).run(filter={"radius": 0.5}, b={"passive": True}))["history/obs_impact_on"]
    assert not found[1:, 1].any()
    assert found[1:, 0].all()


def test_it_can_be_turned_off_and_is_refused_where_it_cannot_be_had(team):
    world = World(team)
    assert "history/obs_impact" not in results(world.run(output={"impact": False}))
    with pytest.raises(pda.InputError, match="impact needs an analysis that combines the members"):
        world.run("other", filter={"method": "sfek"}, output={"impact": True})
