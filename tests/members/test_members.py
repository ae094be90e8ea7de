"""Finding, reading and writing members."""

from itertools import permutations

import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, also_parallel, sample, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from pda.errors import InputError, PdaWarning, RunError
from pda.members import layout
from pda.members.files import MemberSettings

LON, LAT, DEPTH = np.array([10.0, 11, 12, 13]), np.array([2.0, 1, 0]), np.array([5.0, 25])
GRID = {"lon": ("lon", LON, EAST), "lat": ("lat", LAT, NORTH)}
FIELD = DEPTH[:, None, None] + 100 * LAT[:, None] + 1000 * LON
FLAT = FIELD[0]


@pytest.mark.parametrize("order", list(permutations(range(4)))[::3])
def test_any_order_of_dimensions(team, order, monkeypatch):
    monkeypatch.setattr(layout, "_PIECE", 10)
    states = (FIELD + np.arange(3)[:, None, None, None]).transpose(order)
    dims = " ".join(np.array(["run", "depth", "lat", "lon"])[list(order)])
    team.write("all.nc", t=(dims, states), depth=("depth", DEPTH), **GRID)
    files = team.files("all.nc", member_dim="run", members=2)
    assert_allclose(sample(files, [[11.5, 0.25, 10]])[0], 11535)
    files.write(files.read() * 2, team.folder / "out")
    factors = np.array([2, 2, 1]).reshape(3, 1, 1, 1).transpose(order)
    assert_array_equal(team.read("out/all.nc")[0], states * factors)


@also_parallel
def test_only_wet_values_of_the_chosen_record_change(team, monkeypatch):
    monkeypatch.setattr(layout, "_PIECE", 6)
    wet = FIELD % 7 > 1
    packed = np.where(wet, FIELD - 10000, -5).astype("i2")
    for number in (1, 2, 10):
        packing = {"_FillValue": -5, "scale_factor": 0.5, "add_offset": float(number)}
        variables = {"t": ("time depth lat lon", [packed, packed], packing), "k": ("", 0.5 * number)}
        team.write(f"run{number}/restart.nc", "NETCDF3_CLASSIC", other=("lat lon", FLAT), **variables, **GRID)
    files = team.files("run*/restart.nc", ["t", "k"], select={"time": -1})
    states = files.read()
    assert_array_equal(team.comm.sum(files.space.view(states, "k").sum(axis=(1, 2))), [0.5, 1, 5])
    files.write(states, team.folder / "same")
    files.write(states + 1, team.folder / "out")
    for path in files.paths:
        name = path.relative_to(team.folder)
        assert (team.folder / "same" / name).read_bytes() == path.read_bytes()
        old, new = stored(path), stored(team.folder / "out" / name)
        assert_array_equal(new["t"], [packed, packed + 2 * wet])
        assert (new["k"], new["other"].tolist()) == (old["k"] + 1, FLAT.tolist())


@also_parallel
def test_a_value_that_does_not_fit_leaves_no_file(team):
    team.members(np.ones((3, 3, 4), "i2"), "lat lon", {"scale_factor": 0.001}, **GRID)
    files = team.files()
    states = files.read()
    states[1, files.space.global_indices() == 11] = 33
    with pytest.raises(InputError, match=r"m2\.nc: the new t\[2, 3\] = 33 does not fit its packing"):
        files.write(states, team.folder / "out")
    with pytest.raises(RunError, match="member 1 is not finite"):
        files.write(states * np.nan, team.folder / "out")
    with pytest.raises(InputError, match="is an input"):
        files.write(states, team.folder / "ens")
    team.comm.barrier()
    assert not list(team.folder.glob("out/*"))


@slow_in_parallel
@pytest.mark.parametrize("member, hole", [(0, np.nan), (2, -999)])
def test_a_hole_in_one_member_is_named_unless_the_mask_is_common(team, member, hole):
    states = np.stack([FLAT] * 3)
    states[member, 2, 1] = hole
    team.members(states, "lat lon", FILL, **GRID)
    with pytest.raises(InputError, match=rf"m{member + 1}\.nc: t\[2, 1\] is NaN, fill"):
        team.files().read()
    files = team.files(mask="common")
    files.write(files.read() + 1, team.folder / "out")
    assert_array_equal(team.read("out/*.nc"), states + (states > 0).all(axis=0))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"lon": ("lon", LON + 0.5, EAST)}, "another grid: its lon"),
        ({"lon": ("lon", LON[:3], EAST), "t": ("lat lon", FLAT[:, :3])}, r"another grid: t\(lat=3, lon=3\)"),
        ({"t": ("lat lon", FLAT, {"units": "K"})}, "has t in 'K'"),
    ],
)
def test_a_member_unlike_the_first_is_named(team, change, message):
    team.members([FLAT] * 2, "lat lon", **GRID)
    team.write("ens/m3.nc", **({"t": ("lat lon", FLAT)} | GRID | change))
    with pytest.raises(InputError, match=rf"m3\.nc.*{message}"):
        team.files()


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"files": "nowhere/*.nc"}, "no file matches"),
        ({"files": ["ens/m1.nc", "ens/*.nc"]}, "twice"),
        ({"variables": "T"}, "no variable T; did you mean t"),
        ({"members": 3}, "hold only 2"),
        ({"select": {}}, r"2 records along time.*select = \{ time = -1 \}"),
        ({"select": {"time": 2}}, "no index 2"),
        ({"member_dim": "tim"}, "did you mean time"),
        ({"mask": "tmask"}, "there is no tmask"),
        ({"mask": "odd"}, r"odd\(n=5\) does not fit t\("),
        ({"land": {"s": 0}}, "land names s"),
        ({"lon": "lon"}, "give both"),
        ({"lon": "t", "lat": "t"}, "no latitude"),
    ],
)
def test_bad_settings(team, keys, message):
    team.members([[FLAT, FLAT]] * 2, "time lat lon", odd=("n", np.ones(5)), **GRID)
    with pytest.raises(InputError, match=message):
        team.files(**({"select": {"time": 0}} | keys))


def test_variables_in_different_files_share_their_grid(team):
    for number in range(2):
        team.write(f"a [1]/t{number}.nc", t=("lat lon", FLAT.astype("f4") + number), **GRID)
        team.write(f"a [1]/s{number}.nc", s=("lon lat", -FLAT.T.astype("f4") - number), **GRID)
    files = team.files(["a [1]/t*.nc", "a [1]/s*.nc"], ["s", "t"])
    states = files.read()
    assert (files.count, len(files.space.blocks), states.dtype) == (2, 1, np.float32)
    assert_array_equal(files.space.view(states, "s"), -files.space.view(states, "t"))
    team.write("a [1]/t2.nc", t=("lat lon", FLAT), **GRID)
    with pytest.raises(InputError, match="2 of s, 3 of t"):
        team.files("a [1]/*.nc", ["s", "t"])


@also_parallel
def test_single_files_for_a_model_that_is_a_program(team):
    team.members([FLAT] * 2, "lat lon", **GRID)
    files, path = team.files(), team.folder / "work" / "input.nc"
    state = files.read()[:1] / 3
    files.write_files(state, [path], files.paths[:1])
    assert_array_equal(files.read_file(path), state[0])


COUNTS = np.array([[2, 2, 1, 0]] * 3, "i4")
WATER = np.arange(2)[:, None, None] < COUNTS


@pytest.mark.parametrize(
    "keys", [{"mask": "tmask"}, {"mask": "not rock"}, {"wet_levels": "interfaces - 1"}, {"land": 0}]
)
@pytest.mark.parametrize("order", [1, -1])
def test_each_rule_for_land(team, keys, order):
    water = WATER[::order]
    variables = {"t": ("deptht y x", FIELD * water), "ssh": ("y x", FLAT * WATER[0])}
    team.write("ens/m1.nc", **variables)
    team.write(
        "mesh.nc",
        glamt=("time j i", [LON + 0 * FLAT]),
        gphit=("time j i", [LAT[:, None] + 0 * FLAT]),
        gdept_1d=("time k", [DEPTH[::order]]),
        tmask=("time k j i", [water.astype("i1")]),
        rock=("k j i", 1.0 - water),
        interfaces=("j i", COUNTS + 1),
    )
    space = team.files(variables=["t", "ssh"], grid="mesh.nc", **keys).space
    assert_array_equal(space.wet, np.append(water, WATER[0]))
    assert_array_equal(space.variables["t"].depths, DEPTH[::order])


def test_zeros_without_a_rule_for_land_draw_a_warning(team):
    team.members([np.tile(FIELD * WATER, (2, 1, 1))], "k lat lon", **GRID)
    with pytest.warns(PdaWarning, match="38% of it is exactly 0"):
        team.files()


def test_a_masked_halo_does_not_cut_the_globe(team):
    x, y = np.meshgrid(np.arange(-30.0, 390, 30), [0.0, 10])
    field = np.where((x >= 0) & (x < 360), x, -999)
    team.members([field], "j i", FILL, nav_lon=("j i", x + y / 10), nav_lat=("j i", y))
    assert_allclose(sample(team.files(), [[345, 0], [0, 0], [330, 0]])[0], [165, 0, 330])


def test_true_positions_count_before_nominal_axes_and_a_tie_is_an_error(team):
    lon, lat = np.meshgrid(LON + 50, LAT)
    team.members([FLAT], "lat lon", **GRID)
    true = {"geolon": ("lat lon", lon, EAST), "geolat": ("lat lon", lat, NORTH)}
    team.write("static.nc", **true)
    assert sample(team.files(grid="static.nc"), [[60, 2]])[0] == FLAT[0, 0]
    team.write("static.nc", ULONG=("lat lon", lon + 0.5, EAST), **true)
    with pytest.raises(InputError, match="ULONG or geolon could be the lon of t"):
        team.files(grid="static.nc")
    assert sample(team.files(grid="static.nc", lon="ULONG", lat="geolat"), [[60.5, 2]])[0] == FLAT[0, 0]


def test_a_rotated_pole(team):
    """The south-west corner of EURO-CORDEX's 0.11 degree grid is at 10.0639 W, 21.9878 N."""
    pole = {"grid_north_pole_longitude": -162.0, "grid_north_pole_latitude": 39.25}
    axes = {
        "rlon": ("rlon", [-28.375, 0], {"standard_name": "grid_longitude", "units": "degrees", "axis": "X"}),
        "rlat": ("rlat", [-23.375, 0], {"standard_name": "grid_latitude", "units": "degrees", "axis": "Y"}),
    }
    team.members([np.ones((2, 2))], "rlat rlon", {"grid_mapping": "pole"}, pole=("", 0, pole), **axes)
    positions = team.files().space.blocks[0].positions
    assert_allclose(positions[[0, 3]], [[-10.0639, 21.9878], [18, 50.75]], atol=1e-4)


@pytest.mark.parametrize("start", [0, 1])
def test_values_on_the_nodes_and_cells_of_a_mesh(team, start):
    mesh = {
        "a": ("node", np.radians([0, 2, 2, 0.0]), {"standard_name": "longitude", "units": "radians"}),
        "b": ("node", np.radians([0, 0, 2, 2.0]), {"standard_name": "latitude", "units": "radians"}),
        "c": ("cell three", np.array([[0, 1, 3], [1, 2, 3]]) + start, {"cf_role": "face_node_connectivity"}),
    }
    team.members([[0, 0, 4.0, 0]], "node", u=("cell", [7.0, 8]), **mesh)
    files, points = team.files(variables=["t", "u"]), [[0.5, 0.5], [1.5, 1.5]]
    assert_allclose([sample(files, points, name)[0] for name in "tu"], [[0, 2], [7, 8]])


FLOOR = 100 + 50 * (LON - 10) + 0 * FLAT
S, C = np.array([-0.75, -0.25]), np.array([-0.5, -0.1])


@pytest.mark.parametrize(
    "labels, extra, upper",
    [
        (
            {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s_rho eta: z depth: h"},
            {},
            31.25,
        ),
        ({}, {}, 20 * 0.25 + 105 * 0.1),
        ({}, {"Vtransform": ("", 2)}, None),
    ],
)
def test_terrain_following_levels_on_staggered_points(team, labels, extra, upper):
    upper = upper or 125 * (20 * 0.25 + 125 * 0.1) / 145
    terms = {"s_rho": ("s_rho", S, labels), "Cs_r": ("s_rho", C), "hc": ("", 20.0), "h": ("lat lon", FLOOR)}
    staggered = {"lon_u": ("lon_u", LON[:-1] + 0.5, EAST)}
    team.members([np.ones((2, 3, 3))], "s_rho lat lon_u", **terms, **extra, **staggered, **GRID)
    assert team.files().space.blocks[0].depths[1, 0] == pytest.approx(upper)


def test_memory_is_given_in_words():
    assert MemberSettings(memory="1.5 GB").memory == 1_500_000_000
    with pytest.raises(InputError, match="memory needs a unit"):
        MemberSettings(memory=2000)


def test_levels_given_as_pressures(team):
    team.members([FIELD], "pres lat lon", pres=("pres", [0.0, 10000], {"units": "decibar"}), **GRID)
    assert_allclose(team.files().space.variables["t"].depths, [0, 9712.653], atol=1e-3)  # UNESCO 44's check


@pytest.mark.parametrize("keys", [{"mask": "tmask"}, {"wet_levels": "mbathy"}])
def test_a_selected_level_has_its_own_land_and_depth(team, keys):
    team.members([FIELD], "deptht lat lon", deptht=("deptht", DEPTH), **GRID)
    team.write("mesh.nc", tmask=("k lat lon", WATER.astype("i1")), mbathy=("lat lon", COUNTS))
    space = team.files(select={"deptht": 1}, grid="mesh.nc", **keys).space
    assert_array_equal(space.wet, WATER[1].ravel())
    assert space.variables["t"].depths == [25]
