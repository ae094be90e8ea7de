"""The last guard, and the verdict on a job with a mistake."""

import json

import pytest
from member_files import also_parallel, team_fixture  # noqa: F401
from operator_support import DEEP, configure, scattered, write_members

from pda.errors import InputError, PdaWarning
from pda.jobs.analyze import analyze
from pda.jobs.check import check
from pda.jobs.run import run
from pda.results import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")


def sea(team, mean=35.0, spread=0.3):
    fields = {"s": ("lat lon", scattered(mean, spread, DEEP[1:]), {})}
    write_members(team, fields)
    return fields


def survey(team, values, cycles=None, name="obs.csv"):
    rows = [[-42 + k % 20 / 5, 28 + k % 7 / 2.5, value] for k, value in enumerate(values)]
    rows = [[*row, cycle] for row, cycle in zip(rows, cycles, strict=True)] if cycles else rows
    team.observe("lon,lat,value" + ",cycle" * bool(cycles), *rows, name=name)


def kinds(summary):
    return [each["kind"] for each in summary["verdict"]]


@pytest.mark.parametrize(
    ("mean", "values", "source", "cause"),
    [
        (35, [0.035], {}, "factor of about 1,000"),
        (15, [-258.0], {}, "kelvin against Celsius"),
        (15, [288.0], {"gate": 3}, "kelvin against Celsius"),
        (15, [1500.0] * 12, {"gate": 3}, "factor of about 100"),
        (15, [65535] * 7 + [15] * 5, {}, "set missing = 65535"),
        (15, [59.0] * 3, {}, "Fahrenheit"),
        (15, [-15.0] * 3, {}, "the other sign"),
        (15, [0.01, -0.02, 0.03], {}, "is neither an anomaly"),
        (15, [30.0] * 12, {}, "off alike everywhere"),
        (35, [20.0, 50] * 6, {}, "is its error too small"),
    ],
)
def test_an_analysis_stops_with_the_likely_cause(team, mean, values, source, cause):
    config = configure(team, sea(team, mean), source)
    survey(team, values)
    with pytest.raises(InputError, match=f"obs.csv is mostly about .*{cause}.*guard = false"):
        analyze(config, team.comm)
    assert not (team.folder / "out").exists()


@also_parallel
def test_all_ranks_stop_and_earlier_results_stay(team):
    config = configure(team, sea(team))
    survey(team, [35.0])
    analyze(config, team.comm)
    before = {path: path.read_bytes() for path in (team.folder / "out").rglob("*.*") if path.name != ".lock"}
    survey(team, [0.035])
    for job in (analyze, check):
        with pytest.raises(InputError, match="factor of about 1,000"):
            job(config, team.comm)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("values", "source", "spread", "warned"),
    [
        ([0.035], {"guard": False}, 0.3, True),
        ([0.035], {"passive": True}, 0.3, True),
        ([60.0], {"gate": 3}, 0.3, True),
        ([65535] * 12, {"gate": 3}, 0.3, True),
        ([38.0], {}, 0.0, True),
        ([0.035] * 6 + [35] * 6, {"gate": 3}, 0.3, False),
    ],
)
@pytest.mark.slow
def test_what_does_no_harm_or_is_asked_for_goes_on(team, values, source, spread, warned):
    config = configure(team, sea(team, spread=spread), source)
    survey(team, values)
    first = analyze(config, team.comm)["verdict"][0]
    assert (first["kind"] == "mistake" and "obs.csv is mostly" in first["text"]) == warned


def test_what_check_warns_of_the_job_warns_of_and_names_first(team, capsys):
    fields = sea(team) | {"c": ("lat lon", scattered(0.1, 0, DEEP[1:]), {})}
    write_members(team, fields)
    survey(team, [35.0] * 3)
    config = configure(team, fields, filter={"radius": 5})
    expected = check(config, team.comm)
    with pytest.warns(PdaWarning) as caught:
        summary = analyze(config, team.comm)
    assert len(expected) == 2 and set(expected) <= {str(each.message) for each in caught}
    assert kinds(summary)[:2] == ["mistake"] * 2 and "healthy" not in kinds(summary)
    assert "Likely a mistake: [filter] radius" in capsys.readouterr().out
    assert json.loads((team.folder / "out/summary.json").read_text())["verdict"] == summary["verdict"]


def cycles(team, count=4, warming=0.0, sources=({},), model=None, **sections):
    """A run whose model adds `warming` in each cycle."""
    code = "def step(state, warming):\n    return state + warming\n"
    team.once(lambda: (team.folder / "drifting.py").write_text(code))
    model = model or {"name": "drifting:step", "warming": warming}
    observations = [{"file": "obs.csv", "variable": "s", "error": 0.1} | each for each in sources]
    return configure(
        team, {"s": 0}, model=model, cycle={"count": count}, observations=observations, **sections
    )


COPY = {"command": ["cp", "in.nc", "out.nc"], "input": "in.nc", "output": "out.nc"}


@pytest.mark.parametrize(("value", "cycle", "model"), [(0.035, 3, COPY), (50.0, 2, None), (50.0, 1, COPY)])
@pytest.mark.slow
def test_a_run_that_is_refused_leaves_nothing_in_the_way(team, value, cycle, model):
    sea(team)
    survey(team, [value], [cycle])
    with pytest.raises(InputError, match="guard = false"):
        run(cycles(team, model=model, checkpoint={"every": 1}), team.comm)
    left = {path.relative_to(team.folder).parts[1] for path in team.folder.glob("out/**/*") if path.is_file()}
    assert left == ({"forecasts"} if model and cycle == 1 else set())


def test_a_source_of_a_later_cycle_is_refused_before_the_first_if_the_cause_is_sure(team):
    sea(team)
    survey(team, [35.0], [1])
    survey(team, [0.035], [4], "late.csv")
    config = cycles(team, sources=[{}, {"file": "late.csv"}])
    for job in (run, check):
        with pytest.raises(InputError, match=r"^late\.csv is mostly"):
            job(config, team.comm)
    assert not (team.folder / "out").exists()


def test_else_it_is_refused_in_its_cycle_and_the_run_can_go_on(team):
    sea(team)
    survey(team, [35.0], [1])
    survey(team, [50.0], [4], "late.csv")
    with pytest.raises(InputError, match=r"cycle 4: late\.csv"):
        run(cycles(team, sources=[{}, {"file": "late.csv"}], checkpoint={"every": 1}), team.comm)
    summary = run(cycles(team, sources=[{}, {"file": "late.csv", "guard": False}]), team.comm, resume=True)
    assert summary["cycles"] == 4 and kinds(summary)[0] == "mistake"


def test_units_that_change_within_a_source_stop_the_run(team):
    sea(team)
    survey(team, [35.0, 0.035], [1, 3])
    with pytest.raises(InputError, match=r"cycle 3: .*1,000"):
        run(cycles(team), team.comm)


def test_a_model_may_drift_to_its_observations_and_a_first_cycle_may_miss_the_grid(team):
    sea(team)
    team.observe("lon,lat,value,cycle", [0, 0, 45, 1], [-40, 30, 75, 4])
    assert kinds(run(cycles(team, warming=10), team.comm)) == ["healthy"]


def test_a_filter_that_loses_track_is_not_stopped_even_after_a_resume(team):
    sea(team)
    survey(team, [35.0, 50.0], [1, 3])
    run(cycles(team, 2), team.comm)
    assert run(cycles(team), team.comm, resume=True)["cycles"] == 4


def test_a_mistake_still_stands_after_a_resume(team):
    sea(team)
    survey(team, [39.0, 35, 35, 35], [1, 2, 3, 4])
    first = run(cycles(team, 2), team.comm)["verdict"][0]
    summary = run(cycles(team), team.comm, resume=True)
    assert summary["verdict"][0] == first and "cycle 1: obs.csv is mostly" in first["text"]
    assert "healthy" not in kinds(summary)


def test_the_next_job_starts_with_no_mistakes(team):
    fields = sea(team)
    survey(team, [35.0])
    assert kinds(analyze(configure(team, fields, filter={"radius": 5}), team.comm))[0] == "mistake"
    assert kinds(analyze(configure(team, fields), team.comm)) == ["healthy"]


@pytest.mark.slow
def test_a_checkpoint_without_mistakes_is_looked_over_again(team, monkeypatch):
    """As those of the first release are."""
    sea(team)
    survey(team, [35.0] * 4, [1, 2, 3, 4])
    team.observe("lon,lat,value,cycle", [0, 0, 35, 1], name="far.csv")
    sections = {"sources": [{}, {"file": "far.csv"}], "filter": {"radius": 5}}
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "noted_mistakes", lambda _: [])
        run(cycles(team, 2, **sections), team.comm)
    radius, unused = run(cycles(team, **sections), team.comm, resume=True)["verdict"][:2]
    assert "below the grid spacing" in radius["text"] and "far.csv: no observation" in unused["text"]
