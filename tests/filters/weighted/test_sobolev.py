"""The Sobolev inner products against sums over lists of neighbors."""

from itertools import combinations

import numpy as np
import pytest
from basis_support import NX, NY, WET, basin, ranks_fixture, share, snapshots  # noqa: F401
from scipy.spatial import Delaunay

from pda.api.from_arrays import array_space
from pda.filters.weighted import sobolev
from pda.grids.unstructured import FaceGrid, UnstructuredGrid


def plain_gram(levels, wet, pairs, length):
    """For one variable, (members, levels, columns)."""
    first, second = np.transpose(pairs)
    anomalies = levels - levels.mean(axis=0)
    steps = (anomalies[..., first] - anomalies[..., second])[:, wet[:, first] & wet[:, second]]
    features = np.hstack([anomalies[:, wet], length * steps])
    return features @ features.T / np.square(features).sum()


@pytest.mark.parametrize(("dtype", "length"), [(np.float64, None), (np.float32, 2.0)])
def test_a_periodic_basin_with_land_and_two_units(ranks, monkeypatch, dtype, length):
    monkeypatch.setattr(sobolev, "_BLOCK", 16)
    states, index = snapshots(5).astype(dtype), np.arange(NX * NY).reshape(NY, NX)
    pairs = [*zip(index.flat, np.roll(index, 1, axis=1).flat, strict=True)]
    pairs += zip(index[1:].flat, index[:-1].flat, strict=True)
    levels = states.reshape(5, 3, -1).astype(float)
    expected = sum(
        plain_gram(levels[:, rows], WET[rows], pairs, length or NX / np.pi)
        for rows in (slice(2), slice(2, 3))
    )
    space = basin(ranks, dtype)
    np.testing.assert_allclose(
        sobolev.sobolev_gram(share(states, space), space, length), expected, atol=1e-13
    )


@pytest.mark.parametrize("on_faces", [False, True])
def test_a_mesh(ranks, on_faces):
    rng = np.random.default_rng(0)
    mesh = Delaunay(rng.uniform(size=(30, 2)))
    grid = UnstructuredGrid(*mesh.points.T, mesh.simplices)
    pairs = {pair for corners in mesh.simplices for pair in combinations(sorted(corners), 2)}
    if on_faces:
        grid = FaceGrid(grid, "face")
        pairs = {(face, other) for face, row in enumerate(mesh.neighbors) for other in row if other > face}
    x = rng.normal(size=(4, 1, grid.size))
    mine = np.array_split(x[:, 0], ranks.size, axis=1)[ranks.rank].copy()
    found = sobolev.sobolev_gram(mine, array_space(mine, ranks, grid=grid), 3.0)
    np.testing.assert_allclose(found, plain_gram(x, np.ones(x.shape[1:], bool), list(pairs), 3), atol=1e-13)
