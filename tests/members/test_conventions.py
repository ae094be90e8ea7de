"""The ways in which models and xarray state positions and depths."""

import netCDF4
import numpy as np
import pytest
from member_files import EAST, NORTH, sample, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose

from pda.errors import InputError
from pda.jobs.analyze import analyze

GRID = {"lon": ("lon", [10.0, 12], EAST), "lat": ("lat", [0.0, 2], NORTH)}
FLOOR = {"h": ("lat lon", np.full((2, 2), 100.0))}
NODE_X, NODE_Y = np.array([10.0, 12, 10, 12]), np.array([0.0, 0, 2, 2])
TRIANGLES = np.array([[1, 2, 3], [2, 4, 3]])
DEPTH = np.array([10.0, 50, 90])


@pytest.mark.parametrize("a, b, curve", [(0.0, 0.4, -0.5), (2.0, 1.0, -0.5), (2.0, 0.0, -0.5 / np.cosh(1))])
def test_the_s_coordinate_of_song_and_haidvogel(team, a, b, curve):
    labels = {"standard_name": "ocean_s_coordinate", "formula_terms": "s: s depth: h a: a b: b depth_c: hc"}
    terms = {"s": ("s", [-1, -0.5], labels), "a": ("", a), "b": ("", b), "hc": ("", 20.0)}
    team.members([np.ones((2, 2, 2))], "s lat lon", **terms, **FLOOR, **GRID)
    assert_allclose(team.files().space.blocks[0].depths[:, 0], [100, 10 - 80 * curve])


@pytest.mark.parametrize(
    "labels, upper", [({}, 13), ({"VertCoordType": "NEW"}, 12.5), ({"Vtransform": 2}, 12.5)]
)
def test_roms_stretching_in_global_attributes(team, labels, upper):
    team.members([np.ones((2, 2, 2))], "s_rho lat lon", **FLOOR, **GRID)
    with netCDF4.Dataset(team.folder / "ens/m1.nc", "r+") as dataset:
        dataset.setncatts({"sc_r": [-0.75, -0.25], "Cs_r": [-0.5, -0.1], "hc": 20.0} | labels)
    assert team.files().space.blocks[0].depths[1, 0] == pytest.approx(upper)


@pytest.mark.parametrize(
    "spherical, keys",
    [
        (True, {}),
        (False, {}),
        (False, {"x": "x", "y": "y"}),
        (False, {"x": {"t": "x", "u": "xc"}, "y": {"t": "y", "u": "yc"}}),
    ],
)
def test_fvcom_sigma_levels_on_nodes_and_cells(team, spherical, keys):
    labels = {"standard_name": "ocean_sigma/general_coordinate", "formula_terms": "sigma: siglay depth: h"}
    team.members(
        [np.tile(DEPTH[:, None], 4)],
        "siglay node",
        u=("siglay nele", np.tile(DEPTH[:, None], 2)),
        siglay=("siglay node", np.tile(-DEPTH[:, None] / 200, 4), labels),
        h=("node", np.full(4, 200.0)),
        nv=("three nele", TRIANGLES.T),
        lon=("node", NODE_X * spherical, EAST),
        lat=("node", NODE_Y * spherical, NORTH),
        x=("node", NODE_X),
        y=("node", NODE_Y),
        xc=("nele", [10.5, 11.5]),
        yc=("nele", [0.5, 1.5]),
    )
    files = team.files(variables=["t", "u"], **keys)
    assert files.space.metric.spherical == spherical
    for name in "tu":
        assert_allclose(sample(files, [[10.5, 0.5, 40], [10.5, 0.5, 95]], name)[0], [40, np.nan])


@pytest.mark.parametrize("place, spherical", [("Cell", True), ("Edge", True), ("Cell", False)])
@pytest.mark.parametrize("levels", ["refZMid", "zMid"])
def test_mpas_names(team, place, spherical, levels):
    dim, field = f"n{place}s", np.tile(DEPTH, (4, 1))
    positions = {"lon": np.radians(NODE_X) * spherical, "lat": np.radians(NODE_Y) * spherical}
    positions |= {"x": NODE_X, "y": NODE_Y}
    team.members(
        [field + NODE_Y[:, None]],
        f"{dim} nVertLevels",
        refBottomDepth=("nVertLevels", DEPTH + 20),
        **{levels: ("nVertLevels", -DEPTH) if levels == "refZMid" else (f"{dim} nVertLevels", -field)},
        **{name + place: (dim, values) for name, values in positions.items()},
        **({"cellsOnVertex": ("nVertices vertexDegree", [*TRIANGLES, [1, 2, 0]])} if place == "Cell" else {}),
    )
    assert_allclose(sample(team.files(), [[11, 0.5, 40]])[0], [40.5], atol=1e-3)


@pytest.mark.parametrize(
    "values, labels, known",
    [
        (DEPTH, {"positive": "down"}, True),
        (DEPTH, {"axis": "Z"}, True),
        (DEPTH, {"units": "meters below sea level"}, True),
        ([1, 2, 3], {"axis": "Z"}, False),
        ([0.1, 0.5, 0.9], {"positive": "down"}, False),
    ],
)
def test_levels_are_depths_unless_they_are_numbers_or_fractions(team, values, labels, known):
    team.members([np.ones((3, 2, 2))], "lev lat lon", lev=("lev", values, labels), **GRID)
    depths = team.files().space.variables["t"].depths
    assert list(depths) == list(DEPTH) if known else depths is None


@slow_in_parallel
@pytest.mark.parametrize("axis", ["lon", "lat", ""])
def test_a_section_or_a_column_with_scalar_coordinates(team, axis):
    coordinates = {"lon": ("", 11.0), "lat": ("", 1.0)} | ({axis: GRID[axis]} if axis else {})
    field = np.tile(DEPTH[:, None], 2) if axis else DEPTH
    members, labels = [field - 1, field, field + 1], {"coordinates": "lon lat"}
    team.members(members, f"depth {axis}", labels, depth=("depth", DEPTH), **coordinates)
    team.observe("lon,lat,depth,value", [11, 1, 40, 42], [15, 5, 40, 42])
    summary = analyze(team.config(filter={"radius": 500.0, "taper": "uniform"}), team.comm)
    assert summary["observations"] == {"read": 2, "used": 1, "rejected": {"outside": 1}}
    mean = stored(team.folder / "out/mean.nc")
    assert_allclose(mean["t"], field + 1)
    assert_allclose(mean["lat"], coordinates["lat"][1])


def test_an_axis_of_space_may_be_unlimited(team):
    (team.folder / "ens").mkdir()
    with netCDF4.Dataset(team.folder / "ens/m1.nc", "w") as dataset:
        dataset.createDimension("x", None)
        for name in "xt":
            dataset.createVariable(name, "f8", "x")[:] = [1, 2]
    assert_allclose(sample(team.files(), [[1.5, 0]])[0], [1.5])


def test_positions_cannot_be_placed_on_a_state_without_coordinates(team):
    team.members(np.eye(3), "n")
    team.observe("x,value", [1, 4])
    with pytest.raises(InputError, match=r"t has no coordinates, so obs\.csv cannot be placed"):
        analyze(team.config(), team.comm)
