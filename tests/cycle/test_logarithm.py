"""Analysis in the logarithm, against the plain analysis of logarithms."""

import numpy as np
import pytest
from member_files import FILL, also_parallel, team_fixture  # noqa: F401

import pda
from pda.jobs.analyze import analyze

PLACES, VALUES = np.array([3, 9, 12]), np.array([0.05, 4.0, 1.5])


def write(team, members):
    team.members(np.where(np.arange(40) == 30, -999, members), "x", FILL, x=("x", np.arange(40.0)))
    team.observe("x,value,error", *zip(PLACES, VALUES, 0.3 * VALUES, strict=True), (5, -0.1, 1.0))


@also_parallel
@pytest.mark.parametrize("memory", ["1 GB", "1 kB"], ids=["whole", "slabs"])
def test_it_is_the_exponential_of_the_analysis_of_the_logarithms(team, memory):
    logarithms = np.random.default_rng(4).normal(size=(8, 40))
    write(team, np.exp(logarithms))
    config = team.config({"logarithm": "t", "memory": memory}, filter={"radius": 6.0, "forgetting": 0.9})
    summary = analyze(config, team.comm)
    team.comm.barrier()
    observed = pda.Observations(np.log(VALUES), np.sqrt(np.log(1.09)), PLACES)
    plain = pda.analyze(logarithms, observed, pda.ETKF(radius=6.0, forgetting=0.9), coords=np.arange(40.0))
    found = team.read("out/analysis/*.nc")
    np.testing.assert_allclose(found[:, :30], np.exp(plain)[:, :30], rtol=1e-10)
    np.testing.assert_array_equal(found[:, 20:], team.read("ens/*.nc")[:, 20:])
    assert summary["observations"]["rejected"] == {"not_positive": 1}


def test_a_value_without_a_logarithm_needs_a_floor(team):
    members = np.exp(np.random.default_rng(4).normal(size=(8, 40)))
    members[2, 7] = 0
    write(team, members)
    with pytest.raises(pda.InputError, match=r"t\[7\] at \(7\) is 0 in member 3; give it a floor"):
        analyze(team.config({"logarithm": "t"}), team.comm)
    assert not list(team.folder.glob("out/analysis/*"))
    analyze(team.config({"logarithm": "t", "bounds": {"t": [1e-3, np.inf]}}), team.comm)
    assert team.read("out/analysis/*.nc")[:, :30].min() >= 1e-3
