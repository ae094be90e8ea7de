"""Members that are several files each."""

import numpy as np
import pytest
from member_files import EAST, NORTH, team_fixture  # noqa: F401
from numpy.testing import assert_array_equal
from tiled_files import nemo_tiles

from pda.errors import InputError, PdaWarning

GRID = {"x": ("x", [0.0, 1], EAST), "y": ("y", [0.0, 1], NORTH)}
ONES = np.ones((2, 2))


def write(team, name, *variables, value=1):
    team.write(name, "NETCDF3_CLASSIC", **dict.fromkeys(variables, ("y x", value * ONES)), **GRID)


@pytest.mark.parametrize("form", ["ens/m{0}/MOM.res{1}.nc", "ens/m{0}.res{1}.nc"])
def test_a_members_other_files_go_along_and_take_increments(team, form):
    for member in (1, 2):
        for tail, name in (("", "t"), ("_1", "s"), ("_2", "t_before"), ("_3", "ice")):
            write(team, form.format(member, tail), name, value=member)
        (team.folder / form.format(member, "")).with_suffix(".txt").write_text(f"clock {member}")
    files = team.files("ens/**/*", ["t", "s"], also={"t": "t_before"})
    assert (files.count, len(files.paths_of(1))) == (2, 5)
    files.write(3 * files.read(), team.folder / "out")
    assert_array_equal(team.read("out/**/*_2.nc", "t_before"), [3 * ONES, 6 * ONES])
    for path, copy in zip(files.paths, files.targets(team.folder / "out"), strict=True):
        assert (path.read_bytes() == copy.read_bytes()) == path.name.endswith(("_3.nc", ".txt"))


@pytest.mark.parametrize("names", ["ts", "ttss", "tsts", "tts"])
def test_a_member_that_lacks_the_state_is_not_taken_for_such_a_file(team, names):
    for member, name in enumerate(names):
        write(team, f"ens/m{member}.nc", name)
    with pytest.raises(InputError, match=rf"m{names.index('s')}\.nc has no variable t"):
        team.files()


def test_files_of_two_folders_in_one_member_draw_a_warning(team):
    for name in ("1/t", "2/t", "1/s", "3/s"):
        write(team, f"ens/{name}.nc", name[-1])
    with pytest.warns(PdaWarning, match=r"2/t\.nc is taken as of one member with .*3/s\.nc"):
        team.files("ens/*/*.nc", ["t", "s"])


def test_a_member_both_whole_and_in_tiles_is_refused(team):
    write(team, "ens/restart.nc", "t")
    nemo_tiles(team.folder / "ens/restart.nc", team.folder / "ens")
    with pytest.raises(InputError, match=r"both .*restart\.nc and its tiles"):
        team.files()
