"""Restart files as NEMO, ROMS, MOM6 and MITgcm wrote them."""

import shutil

import netCDF4
import numpy as np
import pytest
from member_files import slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from tiled_files import fms_tiles, mds_tiles, roms_tiles

from pda.errors import InputError

ROMS = {
    "variables": ["temp", "zeta", "u"],
    "time_levels": ["two", "three"],
    "select": {"ocean_time": "latest"},
}
PICKUP = "pickup.0000000012"


@pytest.fixture(name="restarts")
def restarts_fixture(data):
    return data / "restarts"


def place(team, sources):
    def copy():
        for name, source in sources.items():
            (team.folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, team.folder / name)

    team.once(copy)


def raised(files, folder, amount=0.25):
    """Write the members with something added at their wet points."""
    files.write(files.read() + amount * files.space.wet, folder)


def changes(old, new):
    old, new = stored(old), stored(new)
    return {name: new[name] - old[name] for name in old if not np.array_equal(new[name], old[name])}


@slow_in_parallel
@pytest.mark.parametrize("rule", [-1, "latest"])
def test_roms_record_is_found_in_each_file_and_all_time_levels_follow(team, restarts, rule):
    names = {"m1.nc": "one_record", "m2.nc": "two_records", "m3.nc": "two_records"}
    place(team, {f"ens/{name}": restarts / f"roms/rst_{form}.nc" for name, form in names.items()})

    def reuse_first_record():
        with netCDF4.Dataset(team.folder / "ens/m3.nc", "r+") as dataset:
            dataset["ocean_time"][0] = 189000

    team.once(reuse_first_record)
    files = team.files(**ROMS | {"select": {"ocean_time": rule}})
    raised(files, team.folder / "out")
    for member, (name, record) in enumerate(zip(names, [0, 1, 0 if rule == "latest" else 1], strict=True)):
        old, found = (
            stored(team.folder / "ens" / name),
            changes(*(team.folder / f / name for f in ("ens", "out"))),
        )
        assert set(found) == {"temp", "zeta", "u"}
        assert files.catalog(member).number("ocean_time") == old["ocean_time"][record]
        for key, change in found.items():
            expected = np.zeros_like(change)
            expected[record] = 0.25 * old["mask_u" if key == "u" else "mask_rho"]
            assert_allclose(change, expected, atol=1e-14)


def test_a_variable_may_tell_which_time_level_is_the_state(team, restarts):
    path = restarts / "roms/rst_two_records.nc"
    files, old = team.files(path, **ROMS | {"select": {"ocean_time": 0, "three": "kstp"}}), stored(path)
    expected = np.where(old["mask_rho"], old["zeta"][0, old["kstp"][0] - 1], 0)
    assert_array_equal(files.space.view(files.read(), "zeta").ravel(), expected.ravel())
    with pytest.raises(InputError, match=r'three = "lastest" is neither.*did you mean latest'):
        team.files(path, **ROMS | {"select": {"ocean_time": 0, "three": "lastest"}})


@slow_in_parallel
def test_nemo_before_fields_get_the_increment(team, restarts):
    path, mesh = restarts / "nemo/restart.nc", restarts / "nemo/mesh_mask.nc"
    keys = {"grid": mesh, "mask": {"u*": "umask", "*": "tmask"}, "also": {"tn": ["tb"], "un": "ub"}}
    files = team.files(path, ["tn", "un", "sshn"], **keys)
    files.write(files.read(), team.folder / "same")
    assert (team.folder / "same/restart.nc").read_bytes() == path.read_bytes()
    raised(files, team.folder / "out")
    found, masks = changes(path, team.folder / "out/restart.nc"), stored(mesh)
    assert set(found) == {"tn", "tb", "un", "ub", "sshn"}
    assert_allclose([found["tb"], found["ub"]], [0.25 * masks["tmask"], 0.25 * masks["umask"]], atol=1e-14)
    assert files.catalog(0).number("kt") == 48


@pytest.mark.parametrize(
    "also, message",
    [
        ({"tn": "tbb"}, "there is no tbb .* did you mean tb"),
        ({"tn": "sshb"}, r"sshb\(.* cannot take the increment of tn\("),
        ({"tn": "sn"}, "also names sn, which is in variables"),
        ({"*": "tb"}, "gives tb more than one increment"),
    ],
)
def test_a_bad_also(team, restarts, also, message):
    with pytest.raises(InputError, match=message):
        team.files(restarts / "nemo/restart.nc", ["tn", "sn"], land=0, also=also)


def test_a_mesh_as_four_ranks_of_nemo_wrote_it(team, restarts):
    files = team.files(restarts / "nemo_tiles/*.nc", "e3t_0", mask="tmask", lon="glamt", lat="gphit")
    assert (files.count, files.space.variables["e3t_0"].grid.shape) == (1, (22, 32))
    assert files.space.wet.sum() == 4 * 450
    files.write(files.read(), team.folder / "out")
    assert all((team.folder / "out" / path.name).read_bytes() == path.read_bytes() for path in files.paths)


@slow_in_parallel
@pytest.mark.parametrize("tiled", [False, True])
def test_mom6_loses_the_checksums_of_what_changed_and_no_others(team, restarts, tiled):
    path = restarts / "mom6/MOM.res.1.nc"
    keys = {
        "variables": ["Temp", "Salt", "u"],
        "grid": restarts / "mom6/ocean_geometry.nc",
        "mask": {"Temp": "wet"},
        "land": {"u": 1e9},
    }
    whole = team.files(path, **keys)
    team.once(lambda: tiled and fms_tiles(path, team.folder / "ens"))
    files = team.files("ens/*", **keys) if tiled else whole
    states = files.read()
    assert_array_equal(states, whole.read())
    states[:, (files.space.global_indices() == 170) & files.space.wet] += 1
    files.space.view(states, "u")[...] += 1
    files.write(states, team.folder / "out")
    assert_array_equal(team.files("out/*", **keys).read(), states)
    for source in files.paths:
        with netCDF4.Dataset(source) as old, netCDF4.Dataset(team.folder / "out" / source.name) as new:
            for name, variable in old.variables.items():
                kept = {
                    k: v for k, v in variable.__dict__.items() if k != "checksum" or name not in ("Temp", "u")
                }
                assert str(new[name].__dict__) == str(kept)
                assert name in ("Temp", "u") or np.array_equal(new[name][:], variable[:])


@pytest.mark.slow
@pytest.mark.parametrize("lattice", [False, True])
def test_roms_partitions(team, restarts, lattice):
    path = restarts / "roms/rst_two_records.nc"
    roms_tiles(path, team.folder / "ens", 2, 3, lattice)
    whole, tiled = team.files(path, **ROMS), team.files(**ROMS)
    assert_array_equal(tiled.read(), whole.read())
    assert_array_equal(tiled.space.blocks[1].positions, whole.space.blocks[1].positions)
    for number in (4, 5):
        (team.folder / f"ens/rst_two_records.{number}.nc").unlink()
    with pytest.raises(InputError, match=r"records\.4\.nc, .*records\.5\.nc are missing"):
        team.files(**ROMS)


def mitgcm(team, files, grid):
    keys = {
        "mask": {"Uvel": "hFacW", "*": "hFacC"},
        "lon": {"Uvel": "XG", "*": "XC"},
        "lat": "YC",
        "depth": {"Theta": "RC"},
    }
    return team.files(files, ["Theta", "EtaN", "Uvel"], grid=grid, also={"EtaN": "EtaH"}, **keys)


@slow_in_parallel
def test_mitgcm_pickups_whole_and_tiled(team, restarts):
    folder = restarts / "mitgcm"

    def cut():
        mds_tiles(folder / f"{PICKUP}.data", team.folder / "ens")
        for name in ("XC", "XG", "YC", "hFacC", "hFacW"):
            mds_tiles(folder / f"{name}.data", team.folder / "grid")

    team.once(cut)
    place(team, {f"grid/RC.{end}": folder / f"RC.{end}" for end in ("data", "meta")})
    whole, tiled = (
        mitgcm(team, folder / PICKUP, folder / "[XYRh]*"),
        mitgcm(team, "ens/*.meta", "grid/*.data"),
    )
    assert whole.catalog(0).number("timeStepNumber") == 12
    assert whole.space.variables["Theta"].depths[:2].tolist() == [25, 80]
    raised(whole, team.folder / "whole")
    raised(tiled, team.folder / "tiled")
    old, new = (
        np.fromfile(each / f"{PICKUP}.data", ">f8").reshape(108, 62, 62)
        for each in (folder, team.folder / "whole")
    )
    water, west = (np.fromfile(folder / f"hFac{each}.data", ">f4").reshape(15, 62, 62) > 0 for each in "CW")
    expected = np.zeros(old.shape)
    expected[:15], expected[30:45], expected[[105, 107]] = west, water, water[0]
    assert_allclose(new - old, 0.25 * expected, atol=1e-14)
    assert (team.folder / f"whole/{PICKUP}.meta").read_bytes() == (folder / f"{PICKUP}.meta").read_bytes()
    team.once(lambda: mds_tiles(team.folder / f"whole/{PICKUP}.data", team.folder / "cut"))
    for path in (team.folder / "cut").iterdir():
        assert (team.folder / "tiled" / path.name).read_bytes() == path.read_bytes()
    team.once(lambda: [path.unlink() for path in team.folder.glob("ens/*.002.001.*")])
    with pytest.raises(InputError, match=r"12\.002\.001\.data is missing, but there is water"):
        mitgcm(team, "ens/*", "grid/*")


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("108", "107", "does not fit .* which has 3,321,216 bytes: 107 records"),
        ("float64", "float32", "does not fit"),
        ("'Salt    ' ", "", "does not fit .* 108 records cannot be 6 fields"),
        ("'Salt    ' ", "'Salt' 'More'", "does not fit .* 108 records cannot be 8 fields"),
        ("dataprec", "precision", "is not a whole description"),
        ("62,    1,   62,", "62,    1,", "is not a whole description"),
    ],
)
def test_a_meta_that_does_not_fit_its_data(team, restarts, old, new, message):
    folder = restarts / "mitgcm"
    place(team, {"p.data": folder / f"{PICKUP}.data"})
    (team.folder / "p.meta").write_text((folder / f"{PICKUP}.meta").read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"p\.meta {message}"):
        mitgcm(team, "p.data", folder / "[XYRh]*")
