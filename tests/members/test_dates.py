"""Members' clocks, held against each other, against the start, and against a forecast's end."""

import re
import shutil

import netCDF4
import numpy as np
import pytest
from coupling.kit import leapfrog, read, warnings_given
from member_files import also_parallel, slow_in_parallel, team_fixture  # noqa: F401

from pda.errors import InputError
from pda.jobs.analyze import analyze
from pda.jobs.check import check
from pda.jobs.eof import eof
from pda.jobs.run import run
from pda.members.dates import MemberDates
from pda.observations.clock import Clock

JOBS = {
    "analyze": (analyze, {"model": None}),
    "eof": (eof, {"model": None, "basis": {"global": 1}}),
    "check": (check, {"model": None}),
    "run": (run, {"cycle": {"count": 1}}),
}


def of_dates(team, job, **keys):
    with warnings_given() as told:
        result = job(leapfrog(team, **keys), team.comm)
    return [message for message in told if "clock = false" in message], result


@slow_in_parallel
@pytest.mark.parametrize("command", JOBS)
@pytest.mark.parametrize(
    ("hours", "words"),
    [
        ((48, 48, 48), "dated 2020-01-03 00:00:00, but .* start is 2020-01-02 00:00:00"),
        ((24, -216, 24), r"member 2 \(.*m2/restart.nc\) is at 2019-12-23 00:00:00, but .* at 2020-01-02"),
    ],
)
def test_every_command_gives_both_dates(team, command, hours, words):
    job, keys = JOBS[command]
    told, result = of_dates(team, job, hours=hours, **keys)
    assert len(told) == 1 and re.search(words, told[0]), told
    if command in ("analyze", "run"):
        assert told[0] in result["verdict"][0]["text"]


@pytest.mark.parametrize("command", ["analyze", "eof"])
@pytest.mark.parametrize("hours", [(24, 24, 24), (0, 24, 48), (0, 0, 24, 24, 48, 48)])
def test_right_dates_snapshots_and_lagged_ensembles_pass(team, command, hours):
    job, keys = JOBS[command]
    assert not of_dates(team, job, hours=hours, **keys)[0]


def test_lagged_restarts_run_with_a_warning_that_can_be_turned_off(team):
    keys = {"hours": (0, 24, 48), "cycle": {"count": 1}}
    told, summary = of_dates(team, run, **keys)
    assert "the members differ in their time" in told[0] and summary["status"] == "finished"
    assert not of_dates(team, run, ensemble={"clock": False}, output={"dir": "again"}, **keys)[0]


@slow_in_parallel
@pytest.mark.parametrize("job", [run, check])
def test_a_program_that_covers_3_hours_of_24(team, job):
    told = of_dates(team, job, quirk="short", cycle={"count": 1})[0]
    words = "ends at 2020-01-02 03:00:00, but 2020-01-03 00:00:00 was due: it covered 3 h of 24 h"
    assert len(told) == 1 and words in told[0], told


@also_parallel
@pytest.mark.parametrize("start_step", ["kt", 48])
def test_steps_go_on_from_the_first_members(team, start_step):
    assert not of_dates(team, run, cycle={"start_step": start_step})[0]
    assert read(team.folder / "out/analysis/m2/restart.nc", "kt") == 96


def test_a_twins_spin_up_does_not_move_the_steps_of_the_members_files(team):
    twin = {"error": 0.5, "spin_up": 24}
    assert not of_dates(team, run, twin=twin, observations=None, ensemble={"members": 2})[0]


def test_a_python_model_is_told_the_steps_too(team):
    (team.folder / "counter.py").write_text("def step(x, step):\n    return 0 * x + step\n")
    keys = {"model": {"name": "counter:step", "command": None, "output_wait": None}}
    run(leapfrog(team, ensemble={"variables": ["tn"]}, **keys), team.comm)
    np.testing.assert_allclose(read(team.folder / "out/mean.nc", "tn"), 95)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cycle": {"start_step": "nstep"}}, "member 1 .* has no number nstep"),
        ({"ensemble": {"clock": {"age": "days"}}}, "has no number age"),
        ({"ensemble": {"clock": {"kt": "fortnights"}}}, 'kt cannot count "fortnights"'),
    ],
)
def test_a_clock_that_is_not_there_is_refused(team, keys, words):
    with pytest.raises(InputError, match=words):
        run(leapfrog(team, **keys), team.comm)
    assert not (team.folder / "out").exists()


def reviewed(team, start, calendar, **keys):
    with warnings_given() as told:
        files = team.files(**keys)
    with warnings_given() as told:
        dates = MemberDates(files, Clock(1, 86400, start, calendar))
        dates.review("restarts")
    return dates, told


@pytest.mark.parametrize(
    ("start", "right"),
    [("0001-01-05", True), ("0001-01-04 12:00", True), ("0001-01-04", False), ("0001-01-05 01:00", False)],
)
def test_nemos_date_is_the_day_of_its_last_step(team, data, start, right):
    clock = {"ndastp": "until %Y%m%d", "adatrj": "days"}
    keys = {"files": data / "restarts/nemo/restart.nc", "variables": "sshn", "clock": clock}
    dates, told = reviewed(team, start, "360_day", **keys)
    assert dates.readings[0]["adatrj"].value == 4 * 86400
    assert not told if right else "dated 0001-01-04 (ndastp)" in told[0]


@pytest.mark.parametrize(("select", "hour"), [(-1, "03:00"), (0, "01:30")])
def test_roms_is_dated_by_its_selected_record(team, data, select, hour):
    keys = {"files": data / "restarts/roms/rst_two_records.nc", "variables": "zeta"}
    told = reviewed(team, "2020-01-03", "standard", select={"ocean_time": select, "three": 0}, **keys)[1]
    assert f"dated 2020-01-03 {hour}:00" in told[0]


def test_mom6s_bare_days_are_held_against_each_other_and_can_be_given_an_origin(team, data):
    for number in (1, 2, 3):
        shutil.copyfile(data / f"restarts/mom6/MOM.res.{number}.nc", team.folder / f"m{number}.nc")
    keys = {"files": "m*.nc", "variables": "Temp"}
    days = float(read(team.folder / "m1.nc", "Time")[0])
    assert not reviewed(team, "2000-01-01", "noleap", **keys)[1]
    told = reviewed(team, "2000-01-01", "noleap", clock={"Time": "days since 0001-01-01"}, **keys)[1]
    assert "dated 2001-01-01 12:00:00" in told[0]
    with netCDF4.Dataset(team.folder / "m3.nc", "r+") as file:
        file["Time"][0] = days + 10
    assert f"is at Time = {days + 10} days, but" in reviewed(team, None, "noleap", **keys)[1][0]
