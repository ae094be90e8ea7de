"""What `pda check` says of a model that loses a change to its input, or restarts inexactly."""

import re

import pytest
from coupling.kit import leapfrog
from member_files import slow_in_parallel, team_fixture  # noqa: F401

from pda.errors import InputError
from pda.jobs.check import check
from pda.jobs.run import run

pytestmark = pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")


def checked(team, capsys, *quirk, **keys):
    told = check(leapfrog(team, *quirk, **keys), team.comm)
    assert team.comm.rank or not list(team.folder.glob("**/trial-*"))  # the first rank removes them
    return [each for each in told if each.startswith("the model")], team.comm.broadcast(
        capsys.readouterr().out
    )


@slow_in_parallel
def test_the_share_is_reported_for_each_variable(team, capsys):
    told, printed = checked(team, capsys)
    assert not told and "keeps a change to its input: ok (after a cycle: tn 1.00, tb 1.00)" in printed


@slow_in_parallel
def test_one_time_level_of_two_keeps_a_part(team, capsys):
    before, now = 0.0, 1.0
    for _ in range(24):
        before, now = now + 0.1 * (2 * before - 2 * now), before
    told, printed = checked(team, capsys, ensemble={"variables": ["tn"]})
    words = f"tn {now:.2f} [0.00 after one step]"
    assert words in printed and len(told) == 1 and words in told[0] and "also, time_levels" in told[0]


@slow_in_parallel
def test_a_model_that_starts_cold_fails_and_a_run_says_so(team):
    config = leapfrog(team, "cold", cycle={"start_step": None, "count": 1})
    config.model["command"][-2] = "24"
    with pytest.raises(InputError, match=r"change to its input: FAILED .* \[cycle\] start_step"):
        check(config, team.comm)
    assert "does not seem to read its input" in run(config, team.comm)["verdict"][0]["text"]


@slow_in_parallel
def test_an_inexact_restart_is_a_warning_that_can_be_accepted(team, capsys):
    told, printed = checked(team, capsys, "euler", ensemble={"variables": ["tn"]})
    assert "two short ones: in part" in printed
    assert len(told) == 1 and re.search(r"alters tn by 0\.01\d of its change.*exact_restart = false", told[0])
    told, printed = checked(
        team, capsys, "euler", ensemble={"variables": "tn"}, model={"exact_restart": False}
    )
    assert not told and "two short ones: ok (accepted" in printed


def test_a_program_that_ignores_its_length_cannot_be_accepted(team):
    with pytest.raises(InputError, match="goes as far as ever"):
        check(leapfrog(team, "fixed", model={"exact_restart": False}, cycle={"steps": 6}), team.comm)


@pytest.mark.parametrize(
    ("body", "words", "warned"),
    [
        ("np.roll(x, 1)", "in place and 1.00 in size", False),
        ("0.9 * x", "tn 0.08 [0.90 after one step]", False),
        ("x - 0.77 * (x - 10)", "[0.23 after one step]", True),
    ],
)
def test_what_the_dynamics_move_or_damp_is_not_blamed_on_the_coupling(team, capsys, body, words, warned):
    name = f"dynamics_{len(body)}"
    (team.folder / f"{name}.py").write_text(f"import numpy as np\ndef step(x):\n    return {body}\n")
    model = {"name": f"{name}:step", "command": None, "output_wait": None}
    steps = {"steps": 1} if "roll" in body else {"steps": 24}
    told, printed = checked(team, capsys, model=model, ensemble={"variables": ["tn"]}, cycle=steps)
    assert words in printed and bool(told) == warned, printed
