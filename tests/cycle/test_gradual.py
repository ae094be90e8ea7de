"""Increments that are added in parts."""

import numpy as np
import pytest
from linear_world import World
from member_files import also_parallel, team_fixture  # noqa: F401
from support import assert_same_results, results

import pda
from pda.config.reading import Config
from pda.jobs.run import run


def roll(t):
    return np.roll(t, 1, axis=0)


@also_parallel
def test_it_is_pdafs_incremental_update(team, data, monkeypatch):
    """PDAF 3.0beta (Nerger and Hiller 2013) gives the forecast at step 18, after an analysis at step 9."""
    monkeypatch.setattr(pda, "_roll", roll, raising=False)
    inputs = data / "pdaf/inputs/online"
    axes = {"x": ("x", np.arange(36.0)), "y": ("y", np.arange(18.0))}
    team.members([np.loadtxt(inputs / f"ens_{k}.txt") for k in (1, 2, 3, 4)], "y x", **axes)
    fields = [np.loadtxt(inputs / f"obs_step{step}.txt") for step in (9, 18)]
    rows = [
        (k + 1, x, y, field[y, x]) for k, field in enumerate(fields) for y, x in np.argwhere(field > -999)
    ]
    team.observe("cycle,x,y,value", *rows)
    table = {
        "model": {"name": "pda:_roll"},
        "ensemble": {"files": "ens/*.nc", "variables": ["t"]},
        "cycle": {"count": 2, "steps": 9, "gradual": 5},
        "filter": {"method": "etkf", "radius": 5.0, "forgetting": 0.8},
        "observations": [{"file": "obs.csv", "variable": "t", "error": 0.5}],
    }
    run(Config(table, folder=team.folder), team.comm)
    team.comm.barrier()
    found = results(team.folder / "out")
    expected = [np.loadtxt(path) for path in (data / "pdaf/online_lestkf_iau").glob("ens_*_for.txt")]
    forecast = (found["mean/t"] - found["mean/t_increment"]).reshape(18, 36)
    np.testing.assert_allclose(forecast, np.mean(expected, axis=0), rtol=0, atol=1e-12)


def test_without_increments_it_changes_no_bit(team):
    world, passive = World(team), {"passive": True}
    team.observe("cycle,x,value", (1, 99, 0), name="a.csv")
    at_once = world.run("at once", b=passive, cycle={"steps": 4})
    assert_same_results(at_once, world.run(b=passive, cycle={"steps": 4, "gradual": 3}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cycle": {"steps": 2, "gradual": 3}}, "gradual = 3 needs as many steps"),
        (
            {"cycle": {"gradual": 1}, "filter": {"method": "seik"}},
            "seik with these settings draws its states",
        ),
    ],
)
def test_what_cannot_be_gradual_says_so(team, keys, message):
    with pytest.raises(pda.InputError, match=message):
        World(team).run(**keys)
    assert not (team.folder / "out/history.nc").exists()
