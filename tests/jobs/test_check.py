"""What `pda check` shows, and the mistakes that it warns of."""

import re

import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, also_parallel, slow_in_parallel, team_fixture  # noqa: F401

from pda.config.reading import Config
from pda.errors import InputError, PdaWarning
from pda.jobs.analyze import analyze
from pda.jobs.check import check
from pda.jobs.run import run

pytestmark = pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")

DATE = "2020-06-01"


def a_sea(team, spread=0.5):
    states = 15 + spread * np.random.default_rng(0).normal(size=(4, 1, 2, 6, 11))
    states[..., 0] = -999
    team.members(
        states,
        "time depth lat lon",
        FILL,
        lon=("lon", np.arange(11.0), EAST),
        lat=("lat", 40 + np.arange(6.0), NORTH),
        depth=("depth", [5.0, 50]),
        time=("time", [0.0], {"units": f"days since {DATE}"}),
    )


def a_survey(team, lon=5, lat=42, depth=5, time=DATE, value=15, extra=()):
    rows = [[lon + k / 50, lat, depth, time, value] for k in range(12)]
    team.observe("lon,lat,depth,time,value", *rows, *extra)


@also_parallel
def test_a_sound_analysis_is_described_and_nothing_is_written(team, capsys):
    a_sea(team)
    a_survey(team, extra=[[0, 42, 5, DATE, 15], [5, 42, 900, DATE, 15], [50, 42, 5, DATE, 15]])
    assert check(team.config(filter={"radius": 2000}), team.comm) == []
    assert not (team.folder / "out").exists()
    text = team.comm.broadcast(re.sub(" +", " ", capsys.readouterr().out))
    for words in (
        "4 members in 4 files",
        "Grid of t: rectilinear (lat 6, lon 11), from lon and lat",
        "lon 0 to 10, lat 40 to 45; typical spacing 111.2 by 81.98 km",
        "2 levels at 5 to 50 m, from depth",
        "t - 132 120",
        "read used on land outside too deep\nobs.csv t 15 12 1 1 1",
        "in reach of a column: typically 12,",
        "Memory",
        "fit for `pda analyze`, with 0 warnings",
    ):
        assert words in text


@pytest.mark.parametrize(
    "survey, settings, warning",
    [
        ({"value": 288}, {"source": {"guard": False}}, "kelvin against Celsius"),
        ({"value": 1500}, {"source": {"guard": False}}, "are their units the same"),
        ({"value": 0.15}, {"source": {"error": 5}}, "are their units the same"),
        ({"value": 30}, {}, "about 15.* from the forecast"),
        ({"lon": 42, "lat": 5}, {}, "are they swapped"),
        ({"lon": 100}, {}, "outside the grid .* lon 100 to 100.22.* covers lon 0 to 10"),
        ({"depth": 700}, {}, "too deep for t"),
        ({"time": "2011-01-01"}, {}, "2011-01-01.* the members' time, 2020-06-01"),
        (
            {},
            {"source": {"window": ["2021-01-01", "2021-01-02"]}},
            "outside the window, from about 2020-06-01",
        ),
        ({}, {"filter": {"radius": 5}}, "5 km, is below the grid spacing of 111.2 km"),
    ],
)
def test_each_mistake_draws_its_warning_from_the_check_and_the_job(team, survey, settings, warning):
    a_sea(team)
    a_survey(team, **survey)
    assert re.search(warning, check(team.config(**settings), team.comm)[0])
    with pytest.warns(PdaWarning, match=warning):
        analyze(team.config(**settings), team.comm)


def test_no_spread_is_a_warning_and_a_hole_is_an_error(team):
    a_sea(team, spread=0)
    a_survey(team)
    assert "t is the same in all members" in check(team.config(), team.comm)[0]
    team.write("ens/m4.nc", t=("time depth lat lon", np.full((1, 2, 6, 11), np.nan)))
    with pytest.raises(InputError, match=r"m4\.nc: t\[0, 0, 0, 1\]"):
        check(team.config(), team.comm)


def test_a_basis_needs_no_observations(team, capsys):
    a_sea(team)
    table = {"ensemble": {"files": "ens/*.nc", "variables": "t"}, "basis": {"global": 2}}
    assert check(Config(table, folder=team.folder), team.comm) == []
    assert "fit for `pda eof`" in capsys.readouterr().out


RUN = {
    "model": {"name": "lorenz96"},
    "ensemble": {"members": 10},
    "cycle": {"count": 5},
    "filter": {"method": "etkf", "radius": 4.5},
}


@slow_in_parallel
def test_a_twin_run(team, capsys):
    assert check(Config(RUN | {"twin": {"error": 1.0}}, folder=team.folder), team.comm) == []
    text = team.comm.broadcast(capsys.readouterr().out)
    assert all(words in text for words in ("5 cycles with etkf", "periodic in i", "typically 9,"))


def test_a_run_counts_the_observations_of_all_cycles(team, capsys):
    team.observe("x,cycle,value", [0, 1, 2], [3, 4, 2], [5, 4, 2], [3, 9, 2])
    check(
        Config(RUN | {"observations": {"file": "obs.csv", "variable": "x", "error": 1}}, folder=team.folder),
        team.comm,
    )
    text = re.sub(" +", " ", capsys.readouterr().out)
    assert "obs.csv x 4 3 1\n3 of the 5 cycles have no observation" in text


def test_a_model_with_a_hidden_state_fails(team):
    source = """
from pda_models.lorenz96 import Lorenz96

class Restless(Lorenz96):
    calls = 0

    def advance(self, states, part, span):
        super().advance(states, part, span)
        self.calls += 1
        states += self.calls
"""
    (team.folder / "restless.py").write_text(source)
    config = Config(
        RUN | {"model": {"name": "restless:Restless"}, "twin": {"error": 1.0}}, folder=team.folder
    )
    with pytest.raises(InputError, match=r"\[model\] .* FAILED \(.*differs"):
        check(config, team.comm)


@pytest.mark.parametrize("job", [check, analyze, run])
def test_every_command_says_what_it_assumed(team, capsys, job):
    a_sea(team)
    team.observe("lon,lat,cycle,value", [3, 42, 1, 15.2])
    sections = {"model": {"command": "cp input.nc output.nc"}, "cycle": {"count": 1}} if job is run else {}
    job(team.config(**sections), team.comm)
    assert capsys.readouterr().out.count("it gives no depths, so it is compared with the top level of t") == 1
