"""Horizontal interpolation on every kind of grid."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay

from pda.files.netcdf import open_dataset, read_values
from pda.grids.axis import round_off
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.metric import on_sphere
from pda.grids.points.cells import Cells
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.unstructured import FaceGrid, UnstructuredGrid

generators = st.integers(0, 2**32).map(np.random.default_rng)


def through(grid, field, positions):
    columns, weights = grid.stencil(np.array(positions, float))
    assert (weights >= 0).all()
    return np.where(weights.any(axis=1), (weights * np.ravel(field)[columns]).sum(axis=1), np.nan)


def uneven(rng, count):
    return (np.cumsum(rng.uniform(0.5, 3, count)) - 5)[:: rng.choice([1, -1])]


@given(generators)
def test_rectilinear_agrees_with_scipy_for_any_direction_and_longitude_convention(rng):
    x, y = uneven(rng, 7) + rng.choice([0, 180, 355]), uneven(rng, 5)
    field = rng.normal(size=(5, 7))
    points = rng.uniform([x.min() - 1, y.min() - 1], [x.max() + 1, y.max() + 1], (50, 2))
    expected = RegularGridInterpolator((y, x), field, bounds_error=False)(points[:, ::-1])
    west = rng.choice([0, -180])
    points[:, 0] += 360 * rng.integers(-1, 2, 50)
    grid = RectilinearGrid((x - west) % 360 + west, y, spherical=True)
    assert grid.periodic == (False, False)
    assert_allclose(through(grid, field, points), expected, atol=1e-3)
    assert np.nanmedian(np.abs(through(grid, field, points) - expected)) < 1e-12


@pytest.mark.parametrize(
    "lon", [np.arange(360.0), np.arange(361.0), np.arange(-180.0, 180), np.array([0, 1, 359.0])]
)
def test_the_meridian_is_crossed_in_either_convention(lon):
    field = np.tile(np.select([lon % 360 == 359, lon % 360 == 0], [10, 20], 99), (2, 1))
    grid = RectilinearGrid(lon, np.array([0.0, 1]), spherical=True)
    assert_array_equal(through(grid, field, [[-0.5, 0], [359.5, 0.5]]), [15, 15])


def test_a_region_across_the_meridian_does_not_span_the_rest_of_the_globe():
    grid = RectilinearGrid(np.array([0, 10, 340, 350.0]), np.array([0.0]), spherical=True)
    found = through(grid, [1, 2, 3, 4], [[-5, 0], [180, 0], [5, 0.1], [np.inf, 0], [np.nan, 0]])
    assert_array_equal(found, [2.5, np.nan, np.nan, np.nan, np.nan])


def test_a_periodic_line():
    grid = RectilinearGrid(np.arange(40.0), periods=(40,))
    assert_array_equal(through(grid, np.arange(40), [[39.5, 7], [40, 0], [-1, 0]]), [19.5, 0, 39])


def warped(rng, spherical):
    x, y = np.meshgrid(np.arange(8.0), np.arange(6.0))
    x, y = x + rng.uniform(-0.2, 0.2, x.shape), y + rng.uniform(-0.2, 0.2, x.shape)
    y *= rng.choice([0.02, 1, -1])
    turn = rng.uniform(0, 2 * np.pi)
    return x * np.cos(turn) - y * np.sin(turn) + 178 * spherical, x * np.sin(turn) + y * np.cos(turn)


@given(generators, st.booleans())
def test_curvilinear_recovers_the_bilinear_map_of_each_cell(rng, spherical):
    x, y = warped(rng, spherical)
    field, index = (
        rng.normal(size=x.shape),
        rng.integers(0, [5, 7], (40, 2)) + rng.uniform(0.02, 0.98, (40, 2)),
    )
    at = [RegularGridInterpolator((range(6), range(8)), each)(index) for each in (x, y, field)]
    grid = CurvilinearGrid((x + 180) % 360 - 180 if spherical else x, y, spherical=spherical)
    assert grid.periodic == (False, False)
    assert_allclose(through(grid, field, np.transpose(at[:2])), at[2], atol=1e-9)
    assert np.isnan(through(grid, field, [[x.max() + 0.1, y.mean()], [x.mean(), y.min() - 0.1]])).all()


@given(generators)
def test_triangles_agree_with_scipy(rng):
    nodes, field, points = rng.uniform(0, 10, (30, 2)), rng.normal(size=30), rng.uniform(0, 10, (60, 2))
    mesh = Delaunay(nodes)
    grid = UnstructuredGrid(*nodes.T, mesh.simplices)
    assert_allclose(through(grid, field, points), LinearNDInterpolator(mesh, field)(points), atol=1e-9)
    faces = through(FaceGrid(grid, "cell"), np.arange(len(mesh.simplices)), points)
    assert_array_equal(np.nan_to_num(faces, nan=-1), mesh.find_simplex(points))


@given(generators, st.sampled_from(["rectilinear", "curvilinear", "unstructured"]))
def test_a_grid_point_sees_itself_alone_through_float32_coordinates(rng, kind):
    if kind == "rectilinear":
        axes = uneven(rng, 6) + 340, uneven(rng, 4)
        x, y = np.meshgrid(*axes)
        grid = RectilinearGrid(*(axis.astype("f4") for axis in axes), spherical=True)
    else:
        x, y = warped(rng, True)
        grid = CurvilinearGrid(x.astype("f4"), y.astype("f4"), spherical=True)
        if kind == "unstructured":
            halves = grid.cells.corners[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
            grid = UnstructuredGrid(*grid.nodes.T, halves, spherical=True)
    columns, weights = grid.stencil(np.stack([x.ravel() - 360, y.ravel()], axis=1))
    assert_array_equal(columns[weights != 0], np.arange(x.size))


def anywhere(count, south=-90):
    rng = np.random.default_rng(1)
    lat = np.degrees(np.arcsin(rng.uniform(np.sin(np.radians(south)), 1, count)))
    return np.stack([rng.uniform(-180, 180, count), lat], axis=1)


def misplacement(grid, points):
    """How far, in degrees, the interpolated position is from the true one; NaN outside."""
    nodes = on_sphere(grid.positions(np.arange(grid.size)))
    found = np.stack([through(grid, component, points) for component in nodes.T], axis=1)
    return np.degrees(np.linalg.norm(found - on_sphere(points), axis=1))


def test_scattered_points_cover_the_globe_and_its_poles_but_not_a_wide_gap():
    count = np.arange(3000)
    lon, lat = count * 137.50776 % 360, np.degrees(np.arcsin((2 * count + 1) / 3000 - 1))
    grid = UnstructuredGrid(lon, lat, spherical=True)
    assert (misplacement(grid, np.vstack([anywhere(3000), [[0, 90], [10, -90]]])) < 0.5).all()
    water = np.hypot(lon - 180, lat) > 30
    grid = UnstructuredGrid(lon[water], lat[water], spherical=True)
    assert_array_equal(np.isnan(misplacement(grid, [[180, 0], [0, 0]])), [True, False])


@pytest.mark.parametrize("rows, columns", [(149, slice(None)), (147, slice(1, -1))], ids=["halos", "bare"])
def test_the_tripolar_grid_has_no_gap_at_its_seams(data, rows, columns):
    with open_dataset(data / "states" / "ctorca.nc") as dataset:
        x, y = (read_values(dataset[name])[:rows, columns] for name in ("nav_lon", "nav_lat"))
    grid = CurvilinearGrid(x, y, spherical=True)
    assert grid.periodic == (False, rows == 147)
    seam = np.stack([np.full(140, 79.0), np.arange(-70.0, 70)], axis=1)[:90]
    assert (misplacement(grid, np.vstack([anywhere(3000, 78), seam, [[0, 90]]])) < 0.2).all()


def test_a_point_among_others_without_positions_is_still_seen():
    x, y = np.meshgrid(np.arange(3.0), np.arange(3.0))
    x[::2] = np.nan
    assert_array_equal(through(CurvilinearGrid(x, y), np.arange(9), [[1, 1], [1.5, 1]]), [4, np.nan])


def test_areas_follow_latitude_and_spacing():
    lon, lat = np.arange(0, 20.0, 2), np.arange(0, 70.0, 2)
    inner = np.arange(1, 34) * 10 + 4
    for grid in (
        RectilinearGrid(lon, lat, spherical=True),
        CurvilinearGrid(*np.meshgrid(lon, lat), spherical=True),
    ):
        ratio = grid.areas(inner) / np.cos(np.radians(lat[1:-1]))
        assert_allclose(ratio, ratio[0], rtol=1e-3)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_blocks_of_a_lattice_find_what_its_cells_do_one_by_one(dtype):
    """Round the globe and over a pole, with a hole in the coordinates and a lone point in that."""
    east, north = np.radians(np.meshgrid(np.arange(0, 360, 8.0), np.arange(-70, 71, 7.0)))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    lon, lat = np.degrees([np.arctan2(y, 0.8 * x - 0.6 * z), np.arcsin(0.6 * x + 0.8 * z)]).astype(dtype)
    alone = lon[8, 12]
    lon[4:11, 8:17], lon[8, 12] = np.nan, alone
    grid = CurvilinearGrid(lon, lat, spherical=True)
    assert grid.periodic == (False, True)
    points, listed = anywhere(4000), Cells(grid.nodes, grid.cells.corners, True, round_off(grid.nodes, True))
    found = grid.cells.locate(points)
    assert 0.8 < (found.cells >= 0).mean() < 0.95
    assert_array_equal(found.cells, listed.locate(points).cells)
    assert_array_equal(found.weights, listed.locate(points).weights)
    assert_array_equal(through(grid, np.arange(grid.size), [[alone, lat[8, 12]]]), [8 * 45 + 12])


def test_the_search_of_a_curvilinear_grid_keeps_a_few_bytes_a_column():
    y, x = np.mgrid[:400, :500] / 10
    CurvilinearGrid(x[:9, :9], y[:9, :9], spherical=True).stencil(np.ones((1, 2)))  # loads the kernels
    grid = CurvilinearGrid(x + y / 9, y, spherical=True)
    tracemalloc.start()
    try:
        assert grid.stencil(np.array([[20.0, 20.0]]))[1].any()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 5 * grid.size and peak < 12 * grid.size
