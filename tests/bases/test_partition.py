"""Tiles and users' functions."""

import netCDF4
import numpy as np
import pytest
from basis_support import NX, NY, WET, basin, hats, ranks_fixture, whole  # noqa: F401

from pda import InputError
from pda.api.from_arrays import array_space
from pda.bases.functions import read_functions
from pda.bases.partition import tiled
from pda.parallel.comm import Comm


def functions_of(partition, space):
    functions = np.zeros((partition.count + 1, space.size))
    for tiles, weights in zip(partition.cells.tiles[partition.cells.index].T, partition.weights, strict=True):
        functions[tiles, np.arange(space.size)] += weights
    return whole(functions[:-1], space)


def scattered(coords, comm, **keys):
    mine = np.array_split(coords, comm.size)[comm.rank]
    return array_space(np.zeros((2, len(mine))), comm, mine, **keys)


@pytest.mark.parametrize("counts", [(2, 1), (3, 2), (4, 3)])
def test_hats_are_periodic_where_the_grid_is(counts):
    space = basin(Comm())
    expected = np.tile(hats(*counts), 3)
    np.testing.assert_allclose(functions_of(tiled(space, counts), space), expected, atol=1e-14)


def test_cosines_have_no_kink():
    space = scattered(np.linspace(0, 3, 301), Comm())
    functions = functions_of(tiled(space, [4], "cosine"), space)
    np.testing.assert_allclose(functions.sum(axis=0), 1)
    assert (
        np.abs(np.diff(functions, 2)).max() < 5e-4 and functions[[0, 1, 2, 3], [0, 100, 200, 300]].min() == 1
    )


@pytest.mark.parametrize(
    ("lon", "centers"),
    [
        (np.arange(-180, 180, 10), [0, 120, -120]),
        (np.r_[140:181:10, -170:-99:10], [140, -160, -100]),
        (np.r_[330:360:10, 0:11:10], [330, 350, 10]),
    ],
    ids=["globe", "across the date line", "across Greenwich"],
)
def test_longitudes(ranks, lon, centers):
    space = scattered(np.stack([lon, np.cos(lon)], axis=1), ranks, spherical=True)
    functions = functions_of(tiled(space, [3, 1]), space)
    assert lon[functions.argmax(axis=1)].tolist() == centers
    np.testing.assert_allclose(functions.sum(axis=0), 1)
    assert (functions[0] * functions[2]).any() == (len(lon) == 36)


def test_tiles_need_coordinates_that_vary():
    with pytest.raises(InputError, match="needs coordinates"):
        tiled(array_space(np.zeros((2, 5)), Comm()), [2])
    with pytest.raises(InputError, match="has one point"):
        tiled(scattered(np.stack([np.arange(5), np.ones(5)], axis=1), Comm()), [2, 2])


def save(path, functions, comm, dims=("tile", "y", "x")):
    if comm.rank == 0:
        with netCDF4.Dataset(path, "w") as dataset:
            for dim, size in zip(dims, functions.shape, strict=True):
                dataset.createDimension(dim, size)
            dataset.createVariable("pi", "f4", dims, fill_value=1e20)[:] = np.ma.masked_invalid(functions)
    comm.barrier()
    return path


@pytest.mark.parametrize("dims", [("tile", "y", "x"), ("x", "y", "tile"), ("a", "b", "c")])
def test_functions_from_a_file_with_fill_on_land(tmp_path, dims):
    space, functions = basin(Comm()), np.where(WET[0], hats(3, 2), np.nan)
    stored = functions.reshape(6, NY, NX)
    path = save(tmp_path / "pi.nc", stored.T if dims[0] == "x" else stored, Comm(), dims)
    partition = read_functions(path, space)
    assert len(partition.weights) == 4
    np.testing.assert_allclose(
        functions_of(partition, space), np.tile(np.nan_to_num(functions), 3), atol=1e-7
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [((0.25, 0), r"sum to one.* 1.25 at \[4, 0\]"), ((0.5, -0.5), "none may be negative")],
)
def test_functions_that_are_no_partition(ranks, tmp_path, change, words):
    functions = hats(2, 1).reshape(2, NY, NX)
    functions[:, 4, 0] += change
    with pytest.raises(InputError, match=words):
        read_functions(save(ranks.broadcast(tmp_path) / "pi.nc", functions, ranks), basin(ranks))


def test_functions_on_another_grid(tmp_path):
    with pytest.raises(InputError, match=r"pi.nc must have one variable of shape \(functions, 5, 12\)"):
        read_functions(save(tmp_path / "pi.nc", np.ones((1, 4, 12)), Comm()), basin(Comm()))
