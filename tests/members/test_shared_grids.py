"""A grid that the ranks share answers as the whole one does, bit for bit."""

import netCDF4
import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, Team, stored
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from support import assert_same_results
from tiled_files import nemo_tiles

from pda.errors import InputError
from pda.filters.weighted.sobolev import sobolev_gram
from pda.grids.directions import axis_directions, is_mirrored, is_turned
from pda.grids.extent import grid_extent, spacings
from pda.grids.points.base import PointGrid
from pda.grids.staggering import carrying
from pda.jobs.analyze import analyze
from pda.jobs.eof import eof
from pda.observations.operators.interpolation import nearest_owner
from pda.parallel.comm import Comm
from pda.results.fields import field_file

pytestmark = pytest.mark.mpi
RANDOM = np.random.default_rng


@pytest.fixture(name="team")
def parallel_team(comm, shared_path):
    return Team(comm, shared_path)


def tilted(rows, columns, dtype="f8"):
    """Round the globe, and over a pole."""
    east, north = np.meshgrid(np.radians(np.arange(columns) * 360 / columns), np.linspace(-1.3, 1.3, rows))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.degrees([np.arctan2(y, 0.8 * x - 0.6 * z), np.arcsin(0.6 * x + 0.8 * z)]).astype(dtype)


def field(dims, *shape, dry=False):
    return dims, np.where(dry, -999.0, RANDOM(1).normal(size=shape)), FILL


def globe(team):
    """With a hole in its coordinates, and a lone point in that."""
    lon, lat = tilted(17, 45, "f4")
    alone = lon[8, 12]
    lon[4:11, 8:17], lon[8, 12] = np.nan, alone
    t = field("y x", 17, 45, dry=np.isnan(lon))
    team.write("ens/m.nc", t=t, lon=("y x", lon, EAST), lat=("x y", lat.T, NORTH))
    return {}


def staggered(team):
    """No file has the positions of u and v, whose depths come from the centers."""
    lon, lat = tilted(11, 60)[:, :, :9]
    depths = np.cumsum(RANDOM(2).uniform(1, 9, (3, 11, 9)), axis=0)
    team.write(
        "ens/m.nc",
        t=field("k eta_rho xi_rho", 3, 11, 9),
        u=field("k eta_rho xi_u", 3, 11, 10),
        v=field("k eta_v xi_rho", 3, 10, 9),
        w=field("k eta_w xi_rho", 3, 12, 9),
        h=("k eta_rho xi_rho", depths),
        lon=("eta_rho xi_rho", lon, EAST),
        lat=("eta_rho xi_rho", lat, NORTH),
    )
    return {"variables": ["t", "u", "v", "w"], "thickness": "h"}


def two_rows(team):
    """Fewer than there are ranks."""
    x, y = np.meshgrid(np.arange(9.0), [0.0, 1.0])
    team.write("ens/m.nc", t=field("j i", 2, 9), x=("j i", x + y / 3), y=("j i", y + x / 5))
    return {}


def rotated(team):
    mapping = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    team.write(
        "ens/m.nc",
        t=("rlat rlon", np.ones((7, 9)), {"grid_mapping": "pole"}),
        rlon=("rlon", np.arange(9.0), {"standard_name": "grid_longitude"}),
        rlat=("rlat", np.arange(7.0), {"standard_name": "grid_latitude"}),
        pole=("", 0, mapping),
    )
    return {}


def tiles(team, shear=0.1):
    """Of which one, being all land, is absent."""
    x, y = np.meshgrid(np.arange(12.0), np.arange(12.0))
    dry = (x >= 4) & (x < 8) & (y >= 4) & (y < 8)
    coordinates = {"nav_lon": ("y x", x + shear * y, EAST), "nav_lat": ("y x", y, NORTH)}
    team.write("whole.nc", t=field("y x", 12, 12, dry=dry), mask=("y x", 1.0 - dry), **coordinates)
    team.once(lambda: nemo_tiles(team.folder / "whole.nc", team.folder / "ens", 3, 3, without=[4], total=8))
    return {"mask": "mask"}


def plain_tiles(team):
    return tiles(team, 0.0)


def mesh(team, listed=True):
    """Numbered at random, with a node in no triangle."""
    nodes = RANDOM(3).uniform([170, -10], [190, 10], (150, 2))
    corners = Delaunay(nodes[:-1]).simplices
    more = {"nv": ("three cell", corners.T + 1), "u": field("cell", len(corners))} if listed else {}
    lon, lat = ("node", nodes[:, 0], EAST), ("node", nodes[:, 1], NORTH)
    team.write("ens/m.nc", t=field("node", 150), lon=lon, lat=lat, **more)
    return {"variables": ["t", "u"][: 1 + listed]}


def bare_points(team):
    return mesh(team, listed=False)


def around(grid, count):
    """Points of the grid, others between those, and some anywhere or nowhere."""
    random = RANDOM(4)
    own = grid.positions(random.integers(grid.size, size=count))
    columns = random.integers(grid.size - 1, size=count)
    halfway = (grid.positions(columns) + grid.positions(columns + 1)) / 2
    spread = own + random.normal(size=own.shape) * np.ptp(own, axis=0) / 20
    return np.vstack([own, halfway, spread, [[0, 90], [np.nan, 0], [np.inf, 1], [0, 200]]])


def assert_alike(files, whole, folder):
    comm, state = files.comm, whole.read(count=1)
    for name, variable in files.space.variables.items():
        grid, true, columns = (
            variable.grid,
            whole.space.variables[name].grid,
            files.space.block_of(name).columns,
        )
        assert (type(grid), grid.periodic, grid.dims) == (type(true), true.periodic, true.dims)
        if not grid.located or grid.size < 2 or whole.space.dimensions < 2:
            continue
        if isinstance(grid, PointGrid):
            assert len(grid.nodes) == columns.size
        points = around(true, 300)[comm.rank :: comm.size][: None if comm.rank != 1 else 0]
        for found, expected in zip(grid.stencil(points), true.stencil(points), strict=True):
            assert_array_equal(found, expected)
        corners, weights = true.stencil(points)
        owners = files.space.block_of(name).owner(corners[np.arange(len(points)), weights.argmax(axis=1)])
        inside = weights.any(axis=1)
        assert_array_equal(nearest_owner(files.space, name, points)[inside], owners[inside])
        assert_array_equal(grid.stated(columns[::-1]), true.stated(columns[::-1]))
        assert np.isfinite(files.space.block_of(name).positions).all()
        assert_array_equal(grid.areas(columns), true.areas(columns))
        assert_array_equal(axis_directions(grid, columns, 1), axis_directions(true, columns, 1))
        for fact in (spacings, grid_extent, is_turned, is_mirrored):
            assert fact(grid) == fact(true)
        depths = np.broadcast_to(whole.space.depths_of(name), (variable.levels, true.size))[:, columns]
        assert_array_equal(np.broadcast_to(files.space.depths_of(name), depths.shape), depths)
        first, source = (next(iter(each.space.variables.values())).grid for each in (files, whole))
        for found, expected in zip(
            carrying(first, grid, columns), carrying(source, true, columns), strict=True
        ):
            assert_array_equal(found, expected)
    states = RANDOM(5).normal(size=(3, whole.space.size)) * whole.space.wet
    own = np.ascontiguousarray(states[:, files.space.global_indices()])
    assert np.allclose(
        sobolev_gram(own, files.space, 2.0), sobolev_gram(states, whole.space, 2.0), 1e-11, 1e-13
    )
    paths = folder / "shared.nc", folder / f"whole{comm.rank}.nc"
    for path, each, values in zip(paths, (files, whole), (files.read(count=1), state), strict=True):
        with field_file(path, each.space, "title", "") as writer:
            writer.write("{}", values[0])
    found, expected = map(stored, paths)
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert_array_equal(found[name], values, strict=True)


def both(team, *arguments, **keys):
    return team.files(*arguments, **keys), Team(Comm(), team.folder).files(*arguments, **keys), team.folder


@pytest.mark.parametrize("case", [globe, staggered, two_rows, rotated, tiles, plain_tiles, mesh, bare_points])
def test_made_grids(team, case):
    assert_alike(*both(team, **case(team)))


@pytest.mark.parametrize(
    "path, variables, keys",
    [
        ("states/ctorca.nc", ["sosstsst"], {"select": {"time_counter": -1}}),
        ("states/temp.fesom.1948.nc", ["temp"], {"grid": "states/fesom.mesh.diag.nc"}),
    ],
    ids=["tripolar", "fesom"],
)
@pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")
def test_real_grids(team, data, path, variables, keys):
    assert_alike(
        *both(
            team, data / path, variables, **keys | ({"grid": data / keys["grid"]} if "grid" in keys else {})
        )
    )


def sheared_members(team, last_shift=0.0):
    x, y = np.meshgrid(np.arange(14.0), np.arange(12.0))
    for member in range(4):
        lon = x + y / 4 + last_shift * (member == 3) * (y == 11)
        t = "y x", RANDOM(member).normal(size=x.shape)
        team.write(f"ens/m{member}.nc", t=t, lon=("y x", lon, EAST), lat=("y x", y - x / 9, NORTH))


def test_a_member_whose_last_row_lies_elsewhere_is_refused(team):
    sheared_members(team, 0.5)
    with pytest.raises(InputError, match=r"m3\.nc is on another grid: its lon"):
        team.files()


@pytest.mark.parametrize("source", [{"thin": True}, {"superob": 250.0}])
@pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")
def test_an_analysis_with_all_observations_in_a_corner(team, source):
    sheared_members(team)
    team.observe("lon,lat,t", *RANDOM(6).uniform([-1, -1, 0], [4, 2, 1], (60, 3)))
    for name, comm in (("shared", team.comm), (f"whole{team.comm.rank}", Comm())):
        analyze(team.config(source=source, filter={"radius": 400.0}, output={"dir": name}), comm)
    assert_same_results(team.folder / "shared", team.folder / f"whole{team.comm.rank}", 1e-12)


@pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")
def test_a_basis_whose_last_row_lies_elsewhere_is_refused(team):
    sheared_members(team)
    team.observe("lon,lat,t", (5, 5, 1))
    eof(team.config(basis={"global": 2}, output={"dir": "eofs"}), team.comm)
    config = team.config(filter={"method": "sfek"}, basis={"file": "eofs/basis.nc"})
    assert analyze(config, team.comm)["observations"]["used"] == 1

    def move():
        with netCDF4.Dataset(team.folder / "eofs/basis.nc", "r+") as basis:
            basis["lat"][-1, -1] += 0.01

    team.once(move)
    with pytest.raises(InputError, match="another grid: its lat differs"):
        analyze(config, team.comm)


@pytest.mark.parametrize("layout", ["curved", "scattered", "axes"])
@pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")
def test_a_mean_surface_is_shared_too(team, layout):
    sheared_members(team)
    x, y = np.meshgrid(np.arange(-2.0, 20), np.arange(-4.0, 14))
    lon, lat = (x + y / 7, y + x / 11) if layout != "axes" else (x, y)
    plane = 2 * lon + 3 * lat
    fields = {
        "curved": {"mdt": ("one j i", plane[None]), "lon": ("j i", lon), "lat": ("j i", lat)},
        "scattered": {"mdt": ("n", plane.ravel()), "lon": ("n", lon.ravel()), "lat": ("n", lat.ravel())},
        "axes": {"mdt": ("lon lat", plane.T), "lon": ("lon", x[0]), "lat": ("lat", y[:, 0])},
    }
    team.write("surface.nc", **fields[layout])
    rows = RANDOM(7).uniform([4, 1, 0], [12, 9, 1], (40, 3))
    team.observe("lon,lat,t", *rows)
    source = {"add": {"file": "surface.nc", "variable": "mdt"}, "guard": False}
    source["error"] = source["add"]
    analyze(team.config(source=source), team.comm)
    found = stored(team.folder / "out/observations.nc")
    assert_allclose([found["value"], found["error"]], [rows @ [2, 3, 1], rows @ [2, 3, 0]], 1e-6)
