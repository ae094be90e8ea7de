"""Members that are a file for each rank of the model."""

import netCDF4
import numpy as np
import pytest
from member_files import EAST, NORTH, also_parallel, slow_in_parallel, stored, team_fixture, write_file  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from tiled_files import nemo_tiles

from pda.errors import InputError
from pda.jobs.analyze import analyze
from pda.jobs.eof import eof

NY, NX = 8, 12
WATER = np.ones((2, NY, NX), "i1")
WATER[:, :4, :4], WATER[1, :, 7] = 0, 0
KEYS = {"files": "ens/m*/restart_*.nc", "grid": "mesh_*.nc", "mask": "tmask", "also": {"t": "tb"}}


def ocean(team, folded=False, members=3, **tiling):
    """Whole members in whole/, and their 3 by 2 tiles in ens/, of which the first is all land."""
    lon, lat = np.meshgrid(np.arange(NX) * 30.0, 40 + np.arange(NY) * 5.0)
    states = WATER * (10 + np.random.default_rng(1).normal(size=(members, 1, 2, NY, NX)))
    if folded:  # the last row repeats the one before, from the other end
        lat[-2] = 80 + 9 * np.sin(np.linspace(0, np.pi, NX))
        lon[-1], lat[-1], states[..., -1, :] = lon[-2, ::-1], lat[-2, ::-1], states[..., -2, ::-1]
    water = (states[0, 0] != 0).astype("i1")
    grid = {"nav_lon": ("y x", lon, EAST), "nav_lat": ("y x", lat, NORTH), "depth": ("depth", [5.0, 50])}

    def write():
        write_file(team.folder / "whole/mesh.nc", "NETCDF3_CLASSIC", tmask=("depth y x", water), **grid)
        nemo_tiles(team.folder / "whole/mesh.nc", team.folder, 2, 1)
        for number, state in enumerate(states):
            path, fields = team.folder / f"whole/m{number}/restart.nc", {"t": state, "tb": 0.9 * state}
            fields = {name: ("time depth y x", values) for name, values in fields.items()}
            write_file(path, "NETCDF3_64BIT_OFFSET", **fields, **grid)
            nemo_tiles(path, team.folder / f"ens/m{number}", 3, 2, **tiling)

    team.once(write)
    team.observe("lon,lat,t", (125, 57, 11), (241, 62, 9), (160, 68, 11), (95, 61, 11))


def listing(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*"))


def analysis(team, name, **keys):
    analyze(
        team.config(KEYS | keys, filter={"radius": 3000.0}, output={"dir": name, "increments": True}),
        team.comm,
    )
    return team.folder / name


@pytest.mark.parametrize(
    "team, form",
    [
        ("alone", {"without": [0]}),
        ("alone", {"halo": 2, "folded": True}),
        pytest.param("parallel", {"halo": 1, "folded": True, "without": [0]}, marks=pytest.mark.mpi),
    ],
    indirect=["team"],
)
def test_tiles_get_the_analysis_of_the_whole(team, form):
    ocean(team, **form)
    whole = analysis(team, "a", files="whole/m*/restart.nc", grid="whole/mesh.nc")
    tiled = analysis(team, "b", memory="4 kB")
    assert listing(tiled / "analysis") == listing(tiled / "increments") == listing(team.folder / "ens")
    for path in tiled.glob("*/m*/*.nc"):
        with netCDF4.Dataset(path) as tile:
            x, y = map(slice, tile.DOMAIN_position_first - 1, tile.DOMAIN_position_last)
        ours, theirs = stored(path), stored(whole / path.parent.relative_to(tiled) / "restart.nc")
        for name in ours.keys() & {"t", "tb"}:
            assert_allclose(ours[name], theirs[name][..., y, x], atol=1e-12)
    change = stored(whole / "increments/m0/restart.nc")["t"]
    assert np.abs(change[..., -1, :]).max() > 1e-3
    if "folded" in form:
        assert_allclose(change[..., -1, :], change[..., -2, ::-1], atol=1e-12)


def test_eofs_of_tiles(team):
    ocean(team, halo=1, without=[0])
    found = [
        eof(team.config(KEYS | {"files": files}, output={"dir": name}), team.comm)["explained"]
        for name, files in (("a", "whole/m*/restart.nc"), ("b", KEYS["files"]))
    ]
    assert_allclose(*found)


def change(path, name, index, value):
    with netCDF4.Dataset(path, "r+") as dataset:
        dataset[name][index] = value


@slow_in_parallel
@pytest.mark.parametrize(
    "lost, keys, message",
    [
        ("ens/m*/*4.nc", {}, r"m0/restart_0004\.nc is missing, but there is water at t\[0, 0, 4, 4\]"),
        ("ens/m2/*4.nc", {}, r"m2/restart_0004\.nc is missing, but there is water"),
        ("ens/m2/*4.nc", {"mask": ["tmask", "common"]}, r"m2/restart_0004\.nc is missing"),
        ("ens/m*/*4.nc", {"mask": None, "land": 0}, r"m0/restart_0004\.nc is missing, and water reaches"),
        ("mesh_0001.nc", {}, r"mesh_0001\.nc is missing, but .*m0/restart_0000\.nc has t there"),
    ],
)
def test_a_missing_tile_is_named(team, lost, keys, message):
    ocean(team)
    team.once(lambda: [path.unlink() for path in team.folder.glob(lost)])
    with pytest.raises(InputError, match=message):
        analysis(team, "out", **keys)
    team.comm.barrier()
    assert not list(team.folder.glob("out/**/*.nc*"))


def test_a_gap_needs_no_mask_if_all_tiles_that_were_written_are_there(team):
    ocean(team, without=[0], total=5)
    assert_array_equal(team.files(KEYS["files"], land=0).space.wet, WATER.ravel())


@slow_in_parallel
def test_tiles_must_agree_but_for_halos_that_were_never_set(team):
    ocean(team, halo=1)
    files = team.files(KEYS["files"], land=0)
    before, path = files.read(), team.folder / "ens/m1/restart_0004.nc"
    team.once(lambda: change(path, "t", np.s_[..., 0], 0))
    assert_array_equal(files.read(), before)
    team.once(lambda: change(path, "t", (0, 0, 3, 0), 7))
    with pytest.raises(
        InputError, match=r"m1/restart_0004\.nc and .*0003\.nc overlap but disagree: t\[0, 0, 6, 3\]"
    ):
        analysis(team, "out")
    team.comm.barrier()
    assert not list(team.folder.glob("out/**/*.nc*"))


def test_every_tile_gets_a_parameter_and_none_may_be_of_another_time(team):
    axes = {"x": ("x", [0.0, 1], EAST), "y": ("y", [0.0, 1], NORTH), "time": ("time", [48.0])}
    team.write("r.nc", t=("time y x", np.ones((1, 2, 2))), drag=("", 0.5), **axes)
    nemo_tiles(team.folder / "r.nc", team.folder / "ens")
    files = team.files(variables=["t", "drag"])
    files.write(files.read() * 3, team.folder / "out")
    assert team.read("out/*", "drag").tolist() == [1.5] * 4
    change(team.folder / "ens/r_0002.nc", "time", 0, 24)
    with pytest.raises(InputError, match=r"r_0002\.nc is of the time or step \[24"):
        team.files()


def test_the_tiles_of_several_members_in_one_folder(team):
    ocean(team)
    for path in team.folder.glob("ens/m*/*.nc"):
        path.rename(team.folder / "ens" / f"{path.stem}_{path.parent.name}.nc4")
    files = team.files("ens/*.nc4", land=0)
    assert_array_equal(files.read(), team.files("whole/m*/*.nc", land=0).read())


@also_parallel
def test_a_state_may_be_tiled_otherwise_than_the_members(team):
    ocean(team, members=2, halo=1)
    files, work = team.files("whole/m*/*.nc", land=0, also={"t": "tb"}), team.folder / "work"
    team.once(lambda: (team.folder / "ens/m1/clock.txt").write_text("12"))
    tiles = sorted(team.folder.glob("ens/m1/*"))
    states = files.read()
    assert_array_equal(files.read_file(tiles), states[1])
    targets = [work / f"in_{path.name}" for path in tiles]
    files.write_files(states[:1], [targets], [tiles])
    assert_array_equal(files.read_file(targets), states[0])
    assert (work / "in_clock.txt").read_text() == "12"
    with pytest.raises(InputError, match=r"restart_0005\.nc is missing"):
        files.read_file(tiles[:-1])
