"""A program's run whose ensemble lives in its restart files: slab by slab, on disk, and after damage."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
from coupling.kit import HERE, read
from member_files import also_parallel, slow_in_parallel, team_fixture  # noqa: F401
from support import assert_same_results

import pda
from pda.config.reading import Config
from pda.cycle.loop import Cycle
from pda.errors import InputError, PdaWarning, RunError
from pda.jobs import assembly
from pda.jobs.run import run

pytestmark = pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")

SMALL = {"memory": "under half"}
COPY = "cp input.nc output.nc"


def sea(team, members=4, shape=(2, 6, 7)):
    states = 10 + np.random.default_rng(5).normal(size=(members, *shape))
    states[..., 0] = np.nan
    axes = {
        name: (name, np.arange(float(size))) for name, size in zip(("depth", "y", "x"), shape, strict=True)
    }
    team.members(states, "depth y x", **axes)
    team.observe("cycle,x,y,value", [1, 2.5, 1, 11], [1, 5, 4.5, 9], [2, 1, 3, 10.5], [3, 6, 5, 9.5])


def cycled(team, out, ensemble=None, count=3, resume=False, script=COPY, model=None, **sections):
    model = {"command": ["sh", "-c", script], "output_wait": 0} | (model or {})
    if ensemble and SMALL.items() <= ensemble.items():
        ensemble = ensemble | {"memory": f"{4000 // team.comm.size} B"}
    output = {"dir": out} | sections.pop("output", {})
    table = team.config(ensemble, model=model, cycle={"count": count}, output=output, **sections).table
    table = {key: value for key, value in table.items() if key != "observations" or "twin" not in table}
    return run(Config(table, folder=team.folder), team.comm, resume=resume)


def assert_same(team, first, second, tolerance=1e-11):
    assert_same_results(team.folder / first, team.folder / second, tolerance)
    np.testing.assert_allclose(
        *(team.read(f"{out}/analysis/*.nc") for out in (first, second)), rtol=tolerance
    )


def as_released(monkeypatch):
    """With the states in the checkpoints, and the forecasts beside them."""
    monkeypatch.setattr(assembly, "cycle_kind", lambda *_: Cycle)


@also_parallel
def test_slabs_give_the_run_that_holds_its_ensemble(team, capsys, monkeypatch):
    sea(team)
    keys = {"filter": {"radius": 4.0, "forgetting": 0.9, "model_error": 0.1}, "output": {"every": 1}}
    bounds = {"bounds": {"t": [8.5, 11.5]}}
    cycled(team, "slabs", SMALL | bounds, **keys)
    assert "stays in its files" in team.comm.broadcast(capsys.readouterr().out)
    as_released(monkeypatch)
    cycled(team, "held", bounds, **keys)
    assert_same(team, "slabs", "held")
    for name in ("t", "t_spread", "t_increment"):
        np.testing.assert_allclose(
            *(team.read(f"{o}/series/*.nc", name) for o in ("slabs", "held")), atol=1e-11
        )


@pytest.mark.slow
@slow_in_parallel
@pytest.mark.parametrize(
    "keys",
    [
        {"filter": {"method": "enkf"}},
        {"filter": {"method": "seik", "radius": 4.0, "adaptive_forgetting": True, "capped": True}},
        {"twin": {"error": 0.3, "stride": 3}, "ensemble": {"members": 3}},
        {"source": {"estimate_bias": 0.3}, "output": {"impact": True}},
        {"script": f"[ {{member}}{{cycle}} != 22 ] && {COPY}", "model": {"on_failure": "replace"}},
    ],
    ids=["enkf", "adaptive", "twin", "bias", "replaced"],
)
def test_every_kind_of_run_gives_the_same_by_slabs(team, monkeypatch, keys):
    sea(team)
    cycled(team, "slabs", **keys | {"ensemble": keys.get("ensemble", {}) | SMALL})
    cycled(team, "whole", **keys)
    as_released(monkeypatch)
    cycled(team, "held", **keys)
    assert_same(team, "slabs", "held")
    assert_same(team, "whole", "held", 0)


@pytest.mark.parametrize("ensemble", [None, SMALL], ids=["whole", "slabs"])
def test_a_damaged_member_falls_back_to_the_checkpoint_before(team, ensemble):
    sea(team)
    cycled(team, "straight", ensemble)
    cycled(team, "out", ensemble, count=2)
    with open(team.folder / "out/forecasts/member-003/analysis-000002.nc", "r+b") as file:
        file.seek(-8, 2)
        file.write(b"damaged!")
    with pytest.warns(PdaWarning, match="analysis-000002.nc fails its checksum.*using cycle-000001"):
        cycled(team, "out", ensemble, resume=True)
    assert_same(team, "out", "straight", 0)
    shutil.rmtree(team.folder / "out/forecasts/member-001")
    with pytest.raises(InputError, match=r"every checkpoint is damaged: .* is missing"):
        cycled(team, "out", ensemble, count=4, resume=True)


@pytest.mark.slow
@slow_in_parallel
@pytest.mark.parametrize("ensemble", [None, SMALL], ids=["whole", "slabs"])
def test_a_checkpoint_that_holds_the_states_resumes_in_files(team, monkeypatch, ensemble):
    sea(team)
    with monkeypatch.context() as patch:
        as_released(patch)
        cycled(team, "straight", ensemble)
        with pytest.raises(RunError):
            cycled(team, "out", ensemble, script=f"[ {{member}}{{cycle}} != 32 ] && {COPY}")
    cycled(team, "out", ensemble, resume=True)
    assert_same(team, "out", "straight")


@pytest.mark.slow
def test_the_ensemble_is_never_held_and_the_disk_has_at_most_four(team, monkeypatch):
    sea(team, 40, (2, 200, 200))  # large enough that the files' headers count for little
    size = sum(path.stat().st_size for path in team.folder.glob("ens/*"))
    used, save = [], Cycle.save

    def at_the_peak(*arguments):
        used.append(sum(path.stat().st_size for path in team.folder.glob("out/forecasts/**/*.nc")) / size)
        save(*arguments)

    cycled(team, "compiles", {"memory": "2 MB", "members": 8}, count=1)
    monkeypatch.setattr(Cycle, "save", at_the_peak)
    tracemalloc.start()
    try:
        cycled(team, "out", {"memory": "2 MB"})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert used == [1, 3, 4, 4] and peak < 0.45 * size
    assert sum(path.stat().st_size for path in team.folder.glob("out/**/*.*") if path.is_file()) < 3.2 * size


def test_a_run_that_must_hold_its_ensemble_says_so(team, capsys):
    sea(team)
    cycled(team, "out", SMALL | {"start": "smooth", "spread": 0.5}, count=1)
    assert 'With [ensemble] start = "smooth", the whole ensemble is held' in capsys.readouterr().out


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_run_of_a_program_resumes_with_the_member_that_failed(tmp_path, version):
    """Format 1 is by the first release. Both stopped in cycle 3, which only member 2 had not finished."""
    home = shutil.copytree(HERE / f"program/stopped/format-{version}", tmp_path / "stored")
    command = ["sh", "-c", "cp {input} {output}; echo {member} >>../../../calls"]
    pda.run(home / "run.toml", [f"model.command={json.dumps(command)}"], resume=True)
    assert (home / "calls").read_text().split() == ["2"]
    pda.run(home / "run.toml", ["output.dir=again"])
    for name in ("u", "age"):
        found = (read(home / out / "analysis/member_3.nc", name) for out in ("results", "again"))
        np.testing.assert_allclose(*found, rtol=1e-12)


@pytest.mark.slow
@slow_in_parallel
def test_thicknesses_that_are_not_analyzed_are_read_as_they_are_needed(team):
    rng, axes = np.random.default_rng(6), {"x": ("x", np.arange(7.0)), "y": ("y", np.arange(6.0))}
    for number in range(4):
        t, h = 10 + rng.normal(size=(2, 2, 6, 7))
        team.write(f"ens/m{number}.nc", t=("k y x", t), h=("k y x", h), **axes)
    team.observe("cycle,x,y,depth,value", [1, 2.5, 1, 9, 11], [2, 1, 3, 12, 10.5], [3, 6, 5, 7, 9.5])
    keys = {"filter": {"radius": 4.0, "vertical_radius": 20.0}}
    cycled(team, "slabs", SMALL | {"thickness": "h"}, **keys)
    cycled(team, "whole", {"thickness": "h"}, **keys)
    assert_same(team, "slabs", "whole")
