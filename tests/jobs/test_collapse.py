"""`pda check` says whether there are enough members, and the filters then bear it out."""

import re

import numpy as np
import pytest
from member_files import also_parallel, team_fixture  # noqa: F401
from support import results, twin

import pda
from pda.jobs import collapse
from pda.jobs.check import check

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")


@pytest.mark.parametrize(
    ("stride", "error", "collapses"), [(1, 1.0, True), (1, 15.0, False), (12, 1.0, False), (12, 0.003, True)]
)
def test_the_forecast_comes_true(tmp_path, stride, error, collapses):
    """The last case is one very accurate observation, which N- alone would pass."""
    configuration = twin(tmp_path, "particle", members=60, count=1, twin={"stride": stride, "error": error})
    assert any("will collapse" in message for message in pda.check(configuration)) == collapses
    pda.run(configuration)
    size = results(tmp_path)["history/effective_size"][0]
    assert size < 2 if collapses else size > 5


@also_parallel
def test_members_in_files_are_told_the_number_needed(team):
    """Eight independent values with three times the variance of their errors: 4^(8/2) members."""
    members = pda.constrained_sample(np.zeros(8), 3 * np.eye(8), 10)
    team.members(members, "x", x=("x", np.arange(8.0)))
    team.observe("x,value", *([x, 0] for x in range(8)))
    configuration = team.config(filter={"method": "particle"})
    (message,) = (each for each in check(configuration, team.comm) if "collapse" in each)
    assert re.search(r"has 10 members and needs about 25[67] members", message)


def test_a_long_spin_up_is_not_waited_for(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(collapse, "_SPIN_UP_SECONDS", 1e-9)
    assert not any("collapse" in message for message in pda.check(twin(tmp_path, "particle")))
    assert "not estimated" in capsys.readouterr().out


def test_the_rank_condition_is_checked(tmp_path):
    assert any("needs 25 members" in each for each in pda.check(twin(tmp_path, "second-order", members=24)))
    assert not any("members" in each for each in pda.check(twin(tmp_path, "second-order", members=25)))
