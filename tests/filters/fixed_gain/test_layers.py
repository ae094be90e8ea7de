"""Geostrophy and Cooper-Haines, against closed forms and the ocean's own physics."""

from functools import partial

import netCDF4
import numpy as np
import pytest
from pda_models.ocean import Ocean
from plain_covariances import ANY_RANKS, correlation, distances, share
from support import assert_same_results, results

import pda
from pda.filters.fixed_gain.layers import Layers
from pda.grids.space import Block, Space
from pda.parallel.comm import Comm
from pda.parallel.routing import share_of, shares

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")

BASIN = {"nx": 16, "ny": 14, "size": [320, 280], "spin_up_years": 0.1}
ISLAND = {"land": [[[100, 100], [180, 100], [180, 160], [100, 160]]]}


def space_of(variables, comm):
    grid = variables[0].grid
    columns = np.arange(grid.size)[share(comm, grid.size)]
    masks = [np.broadcast_to(True if v.wet is None else v.wet, (v.levels, *grid.shape)) for v in variables]
    wet, owner = np.concatenate(masks).reshape(-1, grid.size), partial(share_of, shares(grid.size, comm.size))
    return Space(comm, [Block(tuple(variables), columns, owner, grid.positions(columns), wet[:, columns])])


def balanced(layers, space, thickness):
    """All ranks' variables for a change of thickness that is a function of x and y."""
    changes = np.zeros((1, space.size))
    space.view(changes, "h")[0] = thickness(*space.blocks[0].positions.T)
    changes *= space.wet
    layers.check(space, True)
    layers.fill_columns(changes, space)
    layers.fill_velocities(changes, space)
    return {name: np.hstack(space.comm.allgather(space.view(changes, name)[0])) for name in space.variables}


@ANY_RANKS
def test_a_slope_gives_the_models_geostrophic_flow_up_to_the_coasts(comm, ranks):
    model, shape = Ocean(**BASIN, **ISLAND), np.array([[1.0], [-0.4]])
    basin = model.basin
    found = balanced(
        Layers(**model.layers), space_of(model.variables, comm), lambda x, y: shape * (2 * x + 3 * y)
    )
    potential = (basin.montgomery() @ shape / 1000)[:, :, None]
    u = -3 * potential / basin.coriolis[:, None] * basin.wet_u
    v = 2 * potential / basin.coriolis_v[:, None] * basin.wet_v
    np.testing.assert_allclose(found["u"], u.reshape(2, -1), atol=1e-12)
    np.testing.assert_allclose(found["v"], v.reshape(2, -1), atol=1e-12)
    np.testing.assert_allclose(found["ssh"][0], basin.ssh_weights @ found["h"])


@ANY_RANKS
@pytest.mark.parametrize("southward", [False, True])
def test_on_a_globe_with_a_sea_floor_geostrophy_fades_at_the_equator(comm, ranks, southward):
    latitudes = np.arange(-30.0, 31)[:: -1 if southward else 1]
    grid = pda.RectilinearGrid(np.arange(0.0, 360, 6), latitudes, spherical=True)
    space = space_of([*(pda.Variable(name, grid, 2) for name in "huv"), pda.Variable("ssh", grid)], comm)
    found = balanced(Layers(reduced_gravity=0.02), space, lambda lon, lat: lat + 50 * np.sin(np.radians(lon)))
    lon, lat = np.radians(grid.positions(np.arange(grid.size)).T)
    f = 2 * 7.292e-5 * np.sin(lat)
    fade = 1 - np.exp(-((np.sin(lat) / np.sin(np.radians(3))) ** 2))
    factor = 0.02 * fade / np.where(f == 0, 1, f) / 6.371e6
    np.testing.assert_allclose(found["u"][0], -factor * np.degrees(1), atol=1e-12)
    np.testing.assert_allclose(found["v"][0], factor * 50 * np.cos(lon) / np.cos(lat), rtol=2e-3, atol=1e-12)
    assert not found["u"][:, lat == 0].any() and not found["u"][1].any()
    np.testing.assert_allclose(found["h"].sum(axis=0), found["ssh"][0], atol=1e-12)


def ocean(folder, method, count=1, **keys):
    return {
        "model": {"name": "ocean", **BASIN, **ISLAND},
        "cycle": {"count": count, "steps": 24},
        "twin": {"error": 0.001, "stride": 2, "snapshots": 4, "snapshot_steps": 100},
        "filter": {"method": method, **keys},
        "output": {"dir": str(folder)},
    }


def test_cooper_haines_moves_all_interfaces_alike_and_keeps_the_bottom_pressure(tmp_path):
    pda.run(ocean(tmp_path, "cooper-haines", length=40.0, spread=0.003))
    found, basin = results(tmp_path), Ocean(**BASIN, **ISLAND).basin
    places = np.stack([found["observations/x"], found["observations/y"]], axis=1)
    points = basin.grid.positions(np.flatnonzero(basin.wet))
    among, toward = (
        9 * correlation("gaspari-cohn", distances(each, places), 40) for each in (places, points)
    )
    innovation = found["observations/value"] - found["observations/forecast"]
    level = toward @ np.linalg.solve(among + np.eye(len(places)), innovation)
    np.testing.assert_allclose(found["mean/ssh_increment"][basin.wet], level, atol=1e-12)
    top, inner = found["mean/h_increment"][:, basin.wet]
    np.testing.assert_allclose(9.81 * level, basin.reduced_gravity.sum() * top, atol=1e-11)
    assert not inner.any() and np.nanmax(np.abs(found["mean/u_increment"])) > 1e-3
    assert not (tmp_path / "basis.nc").exists()


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        ({}, 2),
        ({"geostrophy": False}, 6),
        ({"parameters": "modes"}, 2),
        ({"form": "low-rank", "geostrophy": True, "rank": 9}, 9),
    ],
)
def test_the_adaptive_filter_tunes_the_layers_and_tracks_an_ocean(tmp_path, keys, count):
    summary = pda.run(ocean(tmp_path, "adaptive", 8, perturbation={"ssh": 0.002}, **keys))
    assert results(tmp_path)["history/theta"].shape == (8, count)
    assert summary["rmse"]["ssh"]["forecast"] < 0.7 * summary["rmse"]["ssh"]["free"]


@pytest.mark.mpi
def test_the_whole_road_is_the_same_on_subdomains(comm, shared_path):
    if comm.rank == 0:
        pda.run(ocean(shared_path / "one", "adaptive", 3, iterations=3))
    layout = [f"parallel.subdomains={2 if comm.size == 4 else 1}"]
    pda.run(ocean(shared_path / "all", "adaptive", 3, iterations=3), layout, comm=comm)
    if comm.rank == 0:
        assert_same_results(shared_path / "one", shared_path / "all", 1e-8)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reduced_gravity": [1, 1, 1]}, "3 numbers for the 2 layers"),
        ({"sea_level": "u"}, "must be one level"),
        ({"velocity": ["u", "ssh"]}, "must have the 2 layers"),
        ({"coriolis": None}, "coriolis must be given"),
    ],
)
def test_layers_that_do_not_fit_the_state_are_refused(keys, message):
    model = Ocean(**BASIN)
    with pytest.raises(pda.InputError, match=message):
        Layers(**model.layers | keys).check(space_of(model.variables, Comm()), True)


def test_members_in_files_on_staggered_grids_are_corrected_in_balance(tmp_path):
    """A high of sea level at 45 N gets a clockwise flow in the upper layer, and none on the sea floor."""
    axes = {
        "lon": np.arange(9.0),
        "lat": np.arange(41.0, 50),
        "lon_u": np.arange(0.5, 8),
        "lat_v": np.arange(41.5, 49),
    }
    fields = {
        "h": ("layer", "lat", "lon"),
        "u": ("layer", "lat", "lon_u"),
        "v": ("layer", "lat_v", "lon"),
        "ssh": ("lat", "lon"),
    }
    with netCDF4.Dataset(tmp_path / "state.nc", "w") as dataset:
        dataset.createDimension("layer", 2)
        for name, values in axes.items():
            dataset.createDimension(name, values.size)
            axis = dataset.createVariable(name, "f8", (name,))
            axis[:], axis.units = values, "degrees_east" if "lon" in name else "degrees_north"
        for name, dims in fields.items():
            dataset.createVariable(name, "f8", dims)[:] = 0
    (tmp_path / "ssh.csv").write_text("lon,lat,value\n4,45,0.2\n")
    layers = {"reduced_gravity": 0.02}
    pda.analyze_files(
        {
            "ensemble": {"files": str(tmp_path / "state.nc"), "variables": list(fields)},
            "observations": [{"file": tmp_path / "ssh.csv", "variable": "ssh", "error": 0.1}],
            "filter": {"method": "cooper-haines", "length": 200.0, "spread": 0.1, "layers": layers},
            "output": {"dir": tmp_path / "out"},
        }
    )
    with netCDF4.Dataset(tmp_path / "out/analysis/state.nc") as dataset:
        h, u, v, ssh = (np.array(dataset[name][:]) for name in fields)
    np.testing.assert_allclose([ssh[4, 4], *h[:, 4, 4]], [0.1, 49.05, -48.95])
    slope = (ssh[6, 4:6] - ssh[4, 4:6]).mean() / (2 * np.radians(6.371e6))
    assert u[0, 5, 4] == pytest.approx(-9.81 * slope / (2 * 7.292e-5 * np.sin(np.radians(46))))
    assert u[0, 5, 4] > 0 > v[0, 4, 5] and not u[1].any() and not v[1].any()
