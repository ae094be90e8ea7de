"""Where velocities lie on staggered grids, with and without coordinates of their own."""

import shutil

import netCDF4
import numpy as np
import pytest
from member_files import EAST, NORTH, also_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from pda.errors import PdaWarning
from pda.grids.metric import Metric

ONE_LEVEL = {"two": 0, "three": 0}
DEGREE = {"units": "degree"}


def positions(files, name):
    grid = files.space.variables[name].grid
    return grid.positions(np.arange(grid.size)).T.reshape(2, *grid.shape)


def turned(i, j, east):
    """A grid that is turned by 30 degrees, at any indices: (2, rows, columns)."""
    i, j = np.meshgrid(i, j)
    lon = east + 0.1 * (i * np.cos(0.52) - j * np.sin(0.52))
    return np.array([(lon + 180) % 360 - 180, 20 + 0.1 * (i * np.sin(0.52) + j * np.cos(0.52))])


def assert_near(found, true):
    """To a hundredth of a cell."""
    assert Metric(True).distance(np.moveaxis(found, 0, -1), np.moveaxis(true, 0, -1)).max() < 0.1


@also_parallel
def test_nemo_velocities_are_on_their_own_points(team, data):
    folder = data / "restarts/nemo"
    files = team.files(folder / "restart.nc", ["tn", "un", "vn", "ub"], grid=folder / "mesh_mask.nc", land=0)
    mesh = stored(folder / "mesh_mask.nc")
    for name, point in {"un": "u", "ub": "u", "vn": "v"}.items():
        assert_array_equal(positions(files, name), [mesh[f"glam{point}"][0], mesh[f"gphi{point}"][0]])
    assert_allclose(positions(files, "tn"), [mesh["glamt"][0], mesh["gphit"][0]], atol=1e-5)


@pytest.mark.parametrize("keys", [{}, {"lon": "nav_lon", "lat": "nav_lat"}])
def test_nemo_velocities_are_never_silently_on_tracer_points(team, data, keys):
    with pytest.warns(PdaWarning, match="un is put on nav_lon, the cells' centers"):
        team.files(data / "restarts/nemo/restart.nc", ["un"], land=0, **keys)


def test_tracer_points_may_be_asked_for(team, data, recwarn):
    keys = {"lon": {"un": "nav_lon"}, "lat": {"un": "nav_lat"}}
    team.files(data / "restarts/nemo/restart.nc", ["un"], land=0, **keys)
    assert not recwarn


@also_parallel
@pytest.mark.parametrize("hidden", [(), ("u", "v"), ("u", "v", "psi")])
def test_roms_positions_with_and_without_those_of_the_velocities(team, data, hidden):
    source = data / "restarts/roms/rst_one_record.nc"

    def copy():
        with netCDF4.Dataset(shutil.copyfile(source, team.folder / "rst.nc"), "r+") as dataset:
            for name in (f"{axis}_{point}" for axis in ("lon", "lat") for point in hidden):
                dataset[name].delncattr("standard_name")
                dataset[name].delncattr("units")
                dataset.renameVariable(name, f"gone{name}")

    team.once(copy)
    files, true = team.files("rst.nc", ["zeta", "ubar", "vbar", "u"], select=ONE_LEVEL), stored(source)
    for name, point in {"zeta": "rho", "ubar": "u", "vbar": "v", "u": "u"}.items():
        assert_allclose(positions(files, name), [true[f"lon_{point}"], true[f"lat_{point}"]], atol=1e-9)
    assert files.space.variables["u"].grid is files.space.variables["ubar"].grid


@pytest.mark.parametrize("east", [10.0, 179.9])
@pytest.mark.parametrize("corners", [True, False])
@pytest.mark.parametrize("symmetric", [True, False])
def test_nominal_axes_give_way_to_a_curved_grid(team, east, corners, symmetric):
    """As MOM6 writes them: the axes in the restart, and the true positions of centers and corners apart."""
    ih, jh = np.arange(5.0), np.arange(4.0)
    iq, jq = (np.arange(-0.5 if symmetric else 0.5, n) for n in (5, 4))
    axes = {"lonh": (ih, EAST), "lonq": (iq, EAST), "lath": (jh, NORTH), "latq": (jq, NORTH)}
    axes = {name: (name, *rest) for name, rest in axes.items()}
    places = {"t": ("lath lonh", ih, jh), "u": ("lath lonq", iq, jh), "v": ("latq lonh", ih, jq)}
    team.write("ens/m.nc", **{n: (d, np.ones((j.size, i.size))) for n, (d, i, j) in places.items()}, **axes)
    known = {"": places["t"]} | ({"b": ("latq lonq", iq, jq)} if corners else {})
    geometry = {
        name + suffix: (dims, values, DEGREE)
        for suffix, (dims, i, j) in known.items()
        for name, values in zip(("geolon", "geolat"), turned(i, j, east), strict=True)
    }
    team.write("geometry.nc", **geometry, **axes)
    files = team.files(variables=list(places), grid="geometry.nc")
    for name, (_, i, j) in places.items():
        assert_near(positions(files, name), turned(i, j, east))


def test_a_plain_grid_keeps_its_axes(team, data):
    folder = data / "restarts/mom6"
    files = team.files(folder / "MOM.res.1.nc", ["Temp", "u"], grid=folder / "ocean_geometry.nc", land=0)
    assert [label.name for label in files.space.variables["u"].grid.labels] == ["lonq", "lath"]


def test_a_b_grid_has_both_components_on_its_corners(team):
    centers, corners = (
        turned(np.arange(4), np.arange(3), 0),
        turned(np.arange(4) + 0.5, np.arange(3) + 0.5, 0),
    )
    names = dict(zip(("TLONG", "TLAT", "ULONG", "ULAT"), [*centers, *corners], strict=True))
    fields = {name: ("j i", np.ones((3, 4))) for name in ("UVEL", "VVEL")}
    team.write("ens/m.nc", **fields, **{name: ("j i", values) for name, values in names.items()})
    files = team.files(variables=list(fields))
    for name in fields:
        assert_array_equal(positions(files, name), corners)


def test_faces_between_the_first_corners_of_a_curved_grid(team):
    i, j = np.arange(4), np.arange(3)
    grid = zip(("XC", "YC", "XG", "YG"), [*turned(i, j, 5), *turned(i - 0.5, j - 0.5, 5)], strict=True)
    fields = {name: ("j i", np.ones((3, 4))) for name in ("Uvel", "Vvel")}
    team.write("ens/m.nc", **fields, **{name: ("j i", values, DEGREE) for name, values in grid})
    files = team.files(variables=list(fields))
    assert_near(positions(files, "Uvel"), turned(i - 0.5, j, 5))
    assert_near(positions(files, "Vvel"), turned(i, j - 0.5, 5))


def test_parameters_that_happen_to_have_the_grid_s_size_stay_without_a_place(team):
    lon, lat = turned(np.arange(4), np.arange(3), 0)
    team.write("ens/m.nc", t=("row kind", np.ones((2, 5))), lon=("y x", lon, EAST), lat=("y x", lat, NORTH))
    with pytest.warns(PdaWarning, match="found no coordinates"):
        assert not team.files().space.variables["t"].grid.located


@also_parallel
def test_mds_velocities_are_on_the_faces(team, data):
    folder = data / "restarts/mitgcm"
    files = team.files(
        folder / "pickup.*.data", ["Theta", "Uvel", "Vvel"], grid=folder / "[XY]*.data", land=0
    )
    assert files.space.metric.spherical
    for name, corner in {"Theta": (-0.5, 14.5), "Uvel": (-1, 14.5), "Vvel": (-0.5, 14)}.items():
        assert_allclose(positions(files, name)[:, 0, 0], corner)


def test_an_mds_grid_in_metres_is_a_plane(team, data):
    for path in (data / "restarts/mitgcm").glob("[XY]?.data"):
        (np.fromfile(path, ">f4") * 1e4).astype(">f4").tofile(team.folder / path.name)
        shutil.copyfile(path.with_suffix(".meta"), team.folder / f"{path.stem}.meta")
    files = team.files(data / "restarts/mitgcm/pickup.*.data", ["Uvel"], grid="*.data", land=0)
    assert not files.space.metric.spherical
    assert_allclose(positions(files, "Uvel")[:, 0, 0], (-1e4, 14.5e4))
