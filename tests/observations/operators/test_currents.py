"""Currents on turned, staggered, polar and folded grids."""

import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, also_parallel, slow_in_parallel, team_fixture  # noqa: F401
from operator_support import (
    AXES,
    DEEP,
    MEMBERS,
    assert_kalman,
    assimilate,
    interpolated,
    named,
    scattered,
    write_members,
)

from pda.errors import InputError, PdaWarning
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.directions import axis_directions, is_turned

pytestmark = pytest.mark.filterwarnings("error::pda.PdaWarning")

X, Y = "sea_water_x_velocity", "sea_water_y_velocity"
EASTWARD, NORTHWARD = "eastward_sea_water_velocity", "northward_sea_water_velocity"
RADIAL = "radial_sea_water_velocity_away_from_instrument"
COS, SIN = np.cos(np.radians(40)), np.sin(np.radians(40))
U_AXES, V_AXES = (np.arange(5) + 0.5, np.arange(5.0)), (np.arange(6.0), np.arange(4) + 0.5)
INDICES = [(1.2, 1.1), (3.7, 2.6), (2.5, 3.3)]


def turned(i, j):
    """Metres on a plane."""
    return 1e3 * (i * COS - j * SIN), 1e3 * (i * SIN + j * COS)


def c_grid(team, names=(X, Y)):
    fields, axes = {}, {}
    for name, (i, j), standard_name in zip("uv", (U_AXES, V_AXES), names, strict=True):
        dims, attributes = f"j{name} i{name}", {"coordinates": f"x{name} y{name}"}
        members = scattered(0.3, 0.2, (j.size, i.size), seed=i.size)
        fields[name] = (dims, members, attributes | (named(standard_name) if standard_name else {}))
        for axis, values in zip("xy", turned(*np.meshgrid(i, j)), strict=True):
            axes[axis + name] = (dims, values, named(f"projection_{axis}_coordinate", units="m"))
    write_members(team, fields, axes)
    return (
        fields,
        interpolated(fields["u"][1], INDICES, U_AXES),
        interpolated(fields["v"][1], INDICES, V_AXES),
    )


PLACES = [turned(*each) for each in INDICES]


@slow_in_parallel
def test_eastward_on_a_turned_and_staggered_grid(team):
    fields, u, v = c_grid(team)
    assert_kalman(team, fields, "x,y", PLACES, u * COS - v * SIN, {"standard_name": EASTWARD})


@slow_in_parallel
@pytest.mark.slow
def test_northward_with_a_pair_from_the_settings(team):
    fields, u, v = c_grid(team, ("", ""))
    source = {"standard_name": NORTHWARD, "variable": "v"}
    assert_kalman(team, fields, "x,y", PLACES, u * SIN + v * COS, source, {"vectors": [["u", "v"]]})


@also_parallel
def test_radials(team):
    fields, u, v = c_grid(team)
    bearings = np.array([10.0, 181, 300])
    east, north = u * COS - v * SIN, u * SIN + v * COS
    predicted = east * np.sin(np.radians(bearings)) + north * np.cos(np.radians(bearings))
    places = [(*place, bearing) for place, bearing in zip(PLACES, bearings, strict=True)]
    source = {"standard_name": RADIAL, "names": {"bearing": "towards"}}
    assert_kalman(team, fields, "x,y,towards", places, predicted, source)


@pytest.mark.parametrize(
    ("names", "observed", "weights"),
    [((X, Y), X, (1, 0)), ((EASTWARD, NORTHWARD), EASTWARD, (1, 0)), ((EASTWARD, NORTHWARD), X, (COS, SIN))],
)
@pytest.mark.slow
def test_components_that_are_turned_already_or_not_at_all(team, names, observed, weights):
    fields, u, v = c_grid(team, names)
    rows = [[*place, 0.3] for place in PLACES]
    _, table = assimilate(team, fields, "x,y,value", rows, {"standard_name": observed})
    np.testing.assert_allclose(table["forecast"], (weights[0] * u + weights[1] * v).mean(axis=0), atol=1e-12)


@pytest.mark.slow
def test_what_is_not_known_is_said_or_refused(team):
    row = [[*PLACES[0], 0.3]]
    for names, source in ((("", ""), {"standard_name": EASTWARD}), ((X, Y), {})):
        with pytest.warns(
            PdaWarning, match="assumed to be so too, though the grid is turned by up to 40 deg"
        ):
            assimilate(team, c_grid(team, names)[0], "x,y,value", row, source)
    fields = c_grid(team)[0]
    with pytest.raises(InputError, match="u is the x one, which points another way"):
        assimilate(team, {"u": fields["u"]}, "x,y,value", row, {"standard_name": EASTWARD})
    with pytest.raises(InputError, match="bearing"):
        assimilate(team, fields, "x,y,value", row, {"standard_name": RADIAL})


def test_a_grid_that_is_not_turned_needs_only_one_component(team):
    """Its coordinates have two dimensions, and v is land at the observation."""
    lon, lat = np.meshgrid(AXES["lon"][1], AXES["lat"][1] + 50)
    u, v = scattered(0.3, 0.2, DEEP[1:]), scattered(0, 0.2, DEEP[1:], seed=1)
    v[:, 1, 1] = -999
    fields = {"u": ("j i", u, named(X)), "v": ("j i", v, named(Y) | FILL)}
    write_members(team, fields, {"lon": ("j i", lon, EAST), "lat": ("j i", lat, NORTH)})
    _, table = assimilate(team, fields, "lon,lat,value", [[-41.5, 78.5, 0.3]], {"standard_name": EASTWARD})
    assert table["forecast"][0] == pytest.approx(u[:, :2, :2].mean(), abs=1e-14)


def on_sphere(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def flow(points):
    """The sphere turns about a tilted axis, so the flow crosses the pole."""
    return np.cross([0.6, -0.5, 0.3], points)


def stereographic(z):
    """Longitude and latitude of complex numbers on a plane that touches the north pole."""
    return np.degrees(np.angle(z)), 90 - 2 * np.degrees(np.arctan(np.abs(z)))


def polar_cap(i, j):
    return stereographic(0.004 * (i - 15.3 + 1j * (j - 7.6)))


def folded(i, j):
    """Ellipses round two poles. The last row is half a step from their line, where the grid meets itself."""
    return stereographic(0.1 * np.cosh((15.5 - j) * 0.03 + 2j * np.pi * (i + 0.5) / 120))


@slow_in_parallel
@pytest.mark.parametrize(
    ("mapping", "width", "places"),
    [
        (polar_cap, 30, [(20, 89.95), (-160, 89.7), (179.9, 88), (90, 89)]),
        (folded, 120, [(0, 88), (180, 85), (1, 84), (77, 89.99), (-60, 87)]),
    ],
)
@pytest.mark.slow
def test_a_flow_across_the_pole_and_the_north_fold(team, mapping, width, places):
    i, j = np.meshgrid(np.arange(width), np.arange(16))
    fields, axes = {}, {}
    for name, (di, dj) in {"u": (1, 0), "v": (0, 1)}.items():
        lon, lat = mapping(i, j)
        along = on_sphere(*mapping(i + 1e-5 * di, j + 1e-5 * dj)) - on_sphere(lon, lat)
        speed = (flow(on_sphere(lon, lat)) * along).sum(axis=-1) / np.linalg.norm(along, axis=-1)
        factors = np.linspace(0.5, 1.5, MEMBERS)[:, None, None]
        fields[name] = ("j i", speed * factors, named({"u": X, "v": Y}[name]))
        axes |= {"lon": ("j i", lon, EAST), "lat": ("j i", lat, NORTH)}
    write_members(team, fields, axes)
    lon, lat = np.array(places, float).T
    east = np.stack([-np.sin(np.radians(lon)), np.cos(np.radians(lon)), 0 * lon], axis=-1)
    for observed, direction in ((EASTWARD, east), (NORTHWARD, np.cross(on_sphere(lon, lat), east))):
        values = (flow(on_sphere(lon, lat)) * direction).sum(axis=-1)
        rows = np.column_stack([lon, lat, values])
        _, table = assimilate(team, fields, "lon,lat,value", rows, {"standard_name": observed})
        np.testing.assert_allclose(table["forecast"], values, atol=2e-3)


def test_directions_beside_points_with_arbitrary_coordinates_and_in_transposed_files():
    x, y = turned(*np.meshgrid(np.arange(6.0), np.arange(5.0)))
    x[2, 3], y[0, 1] = 1e6, np.nan
    sound = np.setdiff1d(np.arange(30), [15, 1, 0])
    grid = CurvilinearGrid(x, y)
    assert is_turned(grid)
    np.testing.assert_allclose(axis_directions(grid, sound, 0), [[COS, SIN]] * 27, atol=1e-12)
    transposed = CurvilinearGrid(x.T, y.T, dims=("xi_rho", "eta_rho"))
    np.testing.assert_allclose(axis_directions(transposed, np.array([12]), 1), [[-SIN, COS]], atol=1e-12)


def test_the_radials_of_a_real_radar(team, data):
    """The file also gives each radial as a vector, so the flow's projection on that is known."""
    path = data / "observations/RDLi_SEAB_2019_01_01_0000.ruv"
    table = np.array(
        [line.split() for line in path.read_text("latin-1").splitlines() if line[0] != "%"], float
    )
    east, north, radial = table[:, 2], table[:, 3], table[:, 15]
    i, j = np.meshgrid(np.arange(-30, 31) / 20, np.arange(-30, 31) / 20)
    lat = np.degrees(np.arctan(np.sinh(np.arcsinh(np.tan(np.radians(40.3))) + np.radians(i * SIN + j * COS))))
    axes = {"lon": ("j i", -73.5 + i * COS - j * SIN, EAST), "lat": ("j i", lat, NORTH)}
    factors = np.linspace(0.5, 1.5, MEMBERS)[:, None, None] + 0 * i
    fields = {
        "u": ("j i", (0.2 * COS - 0.1 * SIN) * factors, named(X, units="m/s")),
        "v": ("j i", (-0.2 * SIN - 0.1 * COS) * factors, named(Y, units="m/s")),
    }
    write_members(team, fields, axes)
    _, found = assimilate(team, fields, "x", [], {"file": str(path)})
    fast = (np.abs(radial) > 5) & (found["status"] == 0)
    assert found["value"][0] == pytest.approx(0.03422) and found["value"].size == 745 and fast.sum() > 200
    np.testing.assert_allclose(
        found["forecast"][fast], (0.2 * east - 0.1 * north)[fast] / radial[fast], atol=1e-3
    )


@pytest.mark.slow
def test_a_flipped_grid_and_a_part_of_the_flow_are_mentioned(team):
    lon, lat = np.meshgrid(AXES["lon"][1], AXES["lat"][1][::-1])
    lon, lat = lon - 0.1 * (lat - 30), lat + 0.1 * (lon + 40)
    fields = {name: ("j i", scattered(0, 0.2, DEEP[1:]), named(each)) for name, each in (("u", X), ("v", Y))}
    write_members(team, fields, {"lon": ("j i", lon, EAST), "lat": ("j i", lat, NORTH)})
    with pytest.warns(PdaWarning, match="flipped or transposed"), pytest.warns(PdaWarning, match="same part"):
        assimilate(
            team, fields, "lon,lat,value", [[-40, 30, 0]], {"standard_name": f"geostrophic_{EASTWARD}"}
        )
