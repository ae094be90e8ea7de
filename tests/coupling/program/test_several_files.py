"""Programs whose members are several files: lists, tiles and MDS. The stand-ins only copy files."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from member_files import also_parallel, slow_in_parallel, team_fixture  # noqa: F401
from support import assert_same_results

import pda
from pda.coupling.program.files.names import RestartNames
from pda.coupling.settings import CommandSettings
from pda.jobs.run import run

STATES = np.random.default_rng(3).normal(size=(3, 2, 6))
GRID = {"x": ("x", np.arange(6.0)), "y": ("y", np.arange(2.0))}


def cycled(team, script, files, variables="t", out="out", resume=False, count=2, **model):
    model |= {"command": ["sh", "-ec", script], "output_wait": 0}
    cycle = {"count": count, "steps": 5, "start_step": 10}
    config = team.config(
        {"files": files, "variables": variables}, model=model, cycle=cycle, output={"dir": out}
    )
    return run(config, team.comm, resume=resume)


def whole(team):
    """The same run on members of one file, in `whole`."""
    team.members(STATES, "y x", **GRID)
    team.observe("cycle,x,y,value", [1, 2.5, 0, 1], [2, 1, 1, -1])
    cycled(team, "cp input.nc output.nc", "ens/*.nc", out="whole")
    return team.read("whole/analysis/*.nc")


def write_tiles(team, name):
    def write():
        for member, state in enumerate(STATES, 1):
            for tile in (0, 1):
                (path := team.folder / name.format(member, tile)).parent.mkdir(parents=True, exist_ok=True)
                with netCDF4.Dataset(path, "w") as file:
                    for dim, values in {"x": 3 * tile + np.arange(3.0), "y": np.arange(2.0)}.items():
                        file.createDimension(dim, len(values))
                        file.createVariable(dim, "f8", (dim,))[:] = values
                    file.createVariable("t", "f8", ("y", "x"))[:] = state[:, 3 * tile : 3 * tile + 3]
                    place = {"size_global": [6, 2], "size_local": [3, 2], "dimensions_ids": [1, 2]}
                    place |= {"position_first": [3 * tile + 1, 1], "position_last": [3 * tile + 3, 2]}
                    place |= {"number_total": 2, "number": tile}
                    file.setncatts({f"DOMAIN_{key}": np.int32(value) for key, value in place.items()})

    team.once(write)


@also_parallel
def test_tiles_cycle_as_a_whole_member_does_and_resume(team):
    expected = whole(team)
    write_tiles(team, "tiles/m{}/RUN_0010_restart_{:04d}.nc")
    script = "for f in restart_*; do cp $f RUN_{last_step:04d}_$f; done"
    names = {"input": "restart*.nc", "output": "RUN_{last_step:04d}_restart*.nc"}
    cycled(team, script, "tiles/m*/*.nc", count=1, **names)
    cycled(team, script, "tiles/m*/*.nc", resume=True, **names)
    tiles = [team.read(f"out/analysis/m*/RUN_0020_restart_000{tile}.nc") for tile in (0, 1)]
    np.testing.assert_allclose(np.concatenate(tiles, axis=2), expected, atol=1e-12)
    assert len(list(team.folder.glob("out/analysis/*/*"))) == 6
    assert_same_results(team.folder / "out", team.folder / "whole", 1e-12)


@slow_in_parallel
def test_a_program_may_read_a_whole_restart_and_write_tiles(team):
    expected = whole(team)
    write_tiles(team, "tiles/m{}/restart_{:04d}.nc")
    script = "if [ -e restart.nc ]; then set ../../../tiles/m{member}/*; else set restart_*; fi; cp $@ new"
    cycled(team, script, "ens/*.nc", input="restart*.nc", output="new/restart*.nc")
    assert not list(team.folder.glob("out/forecasts/*/restart.nc"))
    tiles = [team.read(f"out/analysis/m?_000{tile}.nc") for tile in (0, 1)]
    np.testing.assert_allclose(np.concatenate(tiles, axis=2), expected, atol=1e-12)


def test_a_missing_tile_fails_the_member(team):
    whole(team)
    write_tiles(team, "tiles/m{}/restart_{:04d}.nc")
    with pytest.raises(pda.RunError, match=r"member 1 failed in cycle 1: its output is unusable.*tile"):
        cycled(
            team, "cp restart_0000.nc out_0000.nc", "tiles/m*/*.nc", input="restart_*.nc", output="out_*.nc"
        )


@also_parallel
def test_each_listed_file_carries_on_whether_it_is_analyzed_or_not(team):
    expected = whole(team)
    for member, state in enumerate(STATES, 1):
        team.write(f"two/m{member}/ocean.nc", t=("y x", state), **GRID)
        team.write(f"two/m{member}/ice.nc", a=("y x", 2 * state), **GRID)
        team.once(lambda n=member: (team.folder / f"two/m{n}/clock.txt").write_text(f"{n}\n"))
    files = ["clock.txt", "ocean.nc", "ice.nc"]
    names = {"input": [f"IN/{name}" for name in files], "output": [f"OUT/{name}" for name in files]}
    patterns = ["two/m*/ocean.nc", "two/m*/ice.nc"]
    cycled(team, "cp IN/* OUT; echo {cycle} >>OUT/clock.txt", patterns, ["t", "a"], **names)
    np.testing.assert_allclose(team.read("out/analysis/m*/ocean.nc"), expected, atol=1e-12)
    np.testing.assert_allclose(team.read("out/analysis/m*/ice.nc", "a"), 2 * expected, atol=1e-12)
    assert (team.folder / "out/analysis/m3/clock.txt").read_text().split() == ["3", "1", "2"]


@slow_in_parallel
def test_mitgcms_pickups_go_on_from_their_own_step(team, data):
    source = data / "restarts/mitgcm"
    values = np.fromfile(source / "pickup.0000000012.data", ">f8").reshape(108, 62, 62)

    def write():
        for member in (1, 2):
            (folder := team.folder / f"ens/m{member}").mkdir(parents=True)
            shutil.copyfile(source / "pickup.0000000012.meta", folder / "pickup.0000000012.meta")
            changed = values.copy()
            changed[30:45] += member * (values[30:45] != 0)
            changed.tofile(folder / "pickup.0000000012.data")

    team.once(write)
    script = (
        "cp pickup.{step:010d}.data pickup.ckptA.data; "
        "sed 's/ {step} ]/ {last_step} ]/' pickup.{step:010d}.meta >pickup.ckptA.meta"
    )
    model = {
        "command": ["sh", "-ec", script],
        "input": "pickup.{step:010d}.data",
        "output": "pickup.ckptA.data",
    }
    ensemble = {"files": "ens/m*/pickup.*.data", "variables": ["Theta"], "lon": "XC", "lat": "YC"}
    ensemble |= {"grid": str(source / "[A-Zh]*.data"), "depth": "RC", "mask": "hFacC"}
    place = [np.fromfile(source / f"{name}.data", ">f4").reshape(62, 62)[30, 30] for name in ("XC", "YC")]
    team.observe("cycle,lon,lat,value", [2, *place, values[30, 30, 30] + 3])
    cycle = {"count": 2, "steps": 3, "start_step": "timeStepNumber"}
    run(team.config(ensemble, {"variable": "Theta"}, model=model, cycle=cycle), team.comm)
    last = [team.folder / f"out/analysis/m{member}/pickup.0000000018" for member in (1, 2)]
    found = np.mean([np.fromfile(f"{each}.data", ">f8").reshape(values.shape) for each in last], axis=0)
    assert found[30, 30, 30] == pytest.approx(values[30, 30, 30] + 1.5 + 1.5 / 3)
    np.testing.assert_array_equal(found[45:], values[45:])
    assert " 18 ]" in Path(f"{last[0]}.meta").read_text() and not list(
        team.folder.glob("out/forecasts/*/pickup*")
    )


def assigned(files, **names):
    found = RestartNames(CommandSettings(command="x", **names), "[model]").first(
        list(map(Path, files)), Path()
    )
    return {file.path.name: (file.entry, file.tile) for file in found}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["restart*.nc", "restart_ice*.nc"], {"restart_01.nc": (0, "_01"), "restart_ice_01.nc": (1, "_01")}),
        (["r_*.nc"], {"m7_0000.nc": (0, "0000"), "m7_0001.nc": (0, "0001")}),
        (["r*.nc"], {"m7_0000.nc": (0, "_0000"), "m7_0001.nc": (0, "_0001")}),
        (["r*.nc"], {"m7.nc": (0, "")}),
        (["MOM.res.nc*"], {"m7.nc.0000": (0, ".0000"), "m7.nc.0001": (0, ".0001")}),
        (["p.{step}.data"], {"m7.001.002.data": (0, "001.002.data"), "m7.001.002.meta": (0, "001.002.meta")}),
        (["a.nc", "b.nc"], {"ocean_7.nc": (0, ""), "ice_7.nc": (1, "")}),
        (["ice.nc", "ocean.nc"], {"m7_ocean.nc": (1, ""), "m7_ice.nc": (0, "")}),
    ],
)
def test_first_files_find_their_inputs(names, expected):
    assert assigned(expected, input=names, output=names) == expected


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ({"input": ["a.nc", "b.nc"]}, "input has 2 names and output has 1"),
        ({"input": "a_*.nc"}, "only one of input a_.*has a wildcard"),
        ({}, "has no place for m_0001.nc"),
        ({"input": ["m_*.nc", "ice.nc"], "output": ["o_*.nc", "p.nc"]}, "input lists ice.nc, but the first"),
    ],
)
def test_names_that_cannot_work_are_refused(names, words):
    with pytest.raises(pda.InputError, match=words):
        assigned(["m_0000.nc", "m_0001.nc"], **names)
