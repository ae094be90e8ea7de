"""Observations at their own time from a program's history, and increments that a program adds itself.

The program warms by 1 a step. It only copies files, which were made beforehand from that rule.
"""

import numpy as np
import pytest
from member_files import also_parallel, slow_in_parallel, stored, team_fixture  # noqa: F401
from support import kalman

import pda
from pda.jobs.check import check
from pda.jobs.run import run
from pda.parallel.draws import Draws

FIRST = 10 + np.random.default_rng(2).normal(size=(4, 40))
X = ("x", np.arange(40.0))
DATED = {"start": "2020-01-02", "length": 4 * 3600}
HOURS = {"units": "hours since 2020-01-01"}


def warming(team, times=([1.0, 2, 3, 4],), steps=(1, 2, 3, 4), name="t", first=FIRST, **sections):
    team.members(first, "x", x=X, s=("x", np.zeros(40)))
    for member, state in enumerate(first, 1):
        team.write(f"made/{member}/output.nc", t=("x", state + 4), s=("x", np.zeros(40)), x=X)
        clock = {"time": ("time", *times)} if times else {}
        team.write(f"made/{member}/his.nc", **{name: ("time i", np.add.outer(steps, state))}, **clock)
    model = {"command": ["sh", "-c", "cp ../../../made/{member}/* ."], "history": "his*.nc", "output_wait": 0}
    model, cycle = model | sections.pop("model", {}), {"count": 1, "steps": 4} | sections.pop("cycle", {})
    return team.config(model=model, cycle=cycle, **sections)


def increment(team):
    return team.read("out/analysis/*.nc").mean(axis=0) - (FIRST.mean(axis=0) + 4)


@also_parallel
@pytest.mark.parametrize("memory", ["1 GB", "1 kB"])
def test_a_perfect_observation_after_step_1_of_4_gives_no_increment(team, memory):
    team.observe("time,x,value", [1, 2, FIRST[:, 2].mean() + 1])
    run(warming(team, ensemble={"memory": memory}), team.comm)
    np.testing.assert_allclose(increment(team), 0, atol=1e-12)


def test_without_a_history_the_log_says_what_is_done(team, capsys):
    team.observe("time,x,value", [1, 2, FIRST[:, 2].mean() + 1])
    run(warming(team, model={"history": []}), team.comm)
    assert "compared with the state at the end of their cycle" in capsys.readouterr().out
    assert increment(team)[2] < -0.1


@pytest.mark.parametrize(
    ("times", "steps", "cycle"),
    [
        (([24.0, 25, 26, 27, 28], HOURS), [0, 1, 2, 3, 4], DATED),
        (([22.0, 26], HOURS), [-100, 2], DATED),
        (([7200.0, 14400], {"units": "s"}), [2, 4], DATED),
        (([51.0, 52],), [3, 4], DATED | {"start_step": 48}),
        (None, [1, 2, 3, 4], DATED),
        (None, [0, 1, 2, 3, 4], DATED),
    ],
    ids=["dates", "appended", "bare seconds", "steps", "no time", "no time but a start"],
)
def test_records_are_placed_by_any_clock_and_interpolated(team, times, steps, cycle):
    rows = [[f"2020-01-02 0{hour}:30", hour, FIRST[:, hour].mean() + hour + 0.5] for hour in (0, 1, 3)]
    team.observe("time,x,value", *rows)
    run(warming(team, times, steps, "theta", model={"history_names": {"t": "theta"}}, cycle=cycle), team.comm)
    np.testing.assert_allclose(increment(team), 0, atol=1e-12)


@slow_in_parallel
def test_an_operator_of_the_users_own_sees_the_records(team):
    team.once(lambda: (team.folder / "squares.py").write_text("def square(t):\n    return t**2\n"))
    team.observe("time,x,value", [1, 2, 125], [3, 4, 170])
    run(warming(team, source={"operator": "squares:square"}), team.comm)
    joint = np.column_stack([FIRST + 4, (FIRST[:, 2] + 1) ** 2, (FIRST[:, 4] + 3) ** 2])
    mean = kalman(joint.mean(axis=0), np.cov(joint.T), np.eye(42)[40:], [125, 170], 1.0)[0]
    np.testing.assert_allclose(team.read("out/analysis/*.nc").mean(axis=0), mean[:40], atol=1e-10)


def test_a_variable_that_the_history_lacks_is_compared_at_the_end(team, capsys):
    team.observe("time,x,value", [1, 2, FIRST[:, 2].mean() + 4])
    config = warming(team, name="s", ensemble={"variables": ["t", "s"]})
    with pytest.warns(pda.PdaWarning, match="s is the same in all members"):
        run(config, team.comm)
    assert "history has no t, so obs.csv is compared with the state at the end" in capsys.readouterr().out
    np.testing.assert_allclose(increment(team), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": {"history": "absent.nc"}}, "its history absent.nc is missing"),
        ({"name": "theta"}, "has none of t; give their names there with history_names"),
        ({"times": ([1.0, 2, 3, 4], HOURS), "cycle": DATED}, "do not end within the forecast"),
        ({"times": None, "steps": [1, 2]}, "has 2 records for 4 steps"),
    ],
)
def test_a_history_that_cannot_serve_fails_the_member(team, keys, words):
    team.observe("cycle,x,value", [1, 2, 14])
    with pytest.raises(pda.RunError, match=words):
        run(warming(team, **keys), team.comm)


def test_a_resumed_run_reads_the_finished_members_histories_and_a_replaced_one_gets_a_blend(team):
    team.observe("time,x,value", [1, 2, 0])
    config = warming(team, source={"guard": False})
    (team.folder / "made/2/his.nc").unlink()
    with pytest.raises(pda.RunError, match="member 2"):
        run(config, team.comm)
    config.model |= {"command": ["false"], "on_failure": "replace"}
    with pytest.warns(pda.PdaWarning):
        run(config, team.comm, resume=True)
    noise = Draws(0, 1).shared("replacement of 1").standard_normal(3)
    rest = FIRST[[0, 2, 3], 2]
    drawn = np.append(rest, rest.mean() + (noise - noise.mean()) @ rest / np.sqrt(2))
    seen = stored(team.folder / "out/observations.nc")["forecast"]
    assert seen == pytest.approx(drawn.mean() + 1)


@also_parallel
def test_a_program_gets_its_increment_in_a_file_and_its_input_unchanged(team):
    team.members(np.where(np.arange(40), FIRST, np.nan), "x", x=X)
    team.observe("cycle,x,value", [1, 2, 11])
    model = {
        "command": ["sh", "-c", "cp input.nc output.nc; cp inc.nc seen-{cycle}-{gradual}.nc"],
        "increments": "inc.nc",
        "increment_names": {"t": "bckint"},
        "increment_scalars": {"time": "{start:%Y%m%d.%H}"},
    }
    run(team.config(model=model, cycle={"count": 2, "steps": 4, "gradual": 3} | DATED), team.comm)
    first, second = (team.read(f"out/forecasts/*/seen-{cycle}-3.nc", "bckint") for cycle in (1, 2))
    wet = FIRST * (np.arange(40) > 0)
    np.testing.assert_allclose(
        second, pda.analyze(wet, pda.Observations([11.0], 1.0, [2]), pda.ETKF()) - wet, atol=1e-12
    )
    assert not first.any() and team.read("out/forecasts/*/seen-2-3.nc", "time")[0] == 20200102.04
    np.testing.assert_array_equal(team.read("out/forecasts/*/input.nc")[:, 1:], FIRST[:, 1:])


@pytest.mark.parametrize(
    ("model", "cycle", "words"),
    [
        ({}, {}, r"increments needs \[cycle\] gradual"),
        ({"increment_names": {"u": "bckinu"}}, {"gradual": 1}, "increment_names lacks t"),
        ({"increment_scalars": {"time": "soon"}}, {"gradual": 1}, "time is soon, not a number"),
        ({}, {"gradual": 1}, "FAILED .* whatever increment it is given"),
    ],
)
def test_increments_that_would_be_lost_are_refused(team, model, cycle, words):
    team.members(FIRST, "x", x=X)
    team.observe("cycle,x,value", [1, 2, 11])
    model = {"command": ["cp", "{input}", "{output}"], "increments": "inc.nc"} | model
    with pytest.raises(pda.InputError, match=words):
        check(team.config(model=model, cycle={"count": 2} | cycle), team.comm)
