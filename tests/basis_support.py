"""A small state with two variables and land, and dense twins of what pda.bases does."""

from functools import partial

import numpy as np
import pytest

from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.parallel.comm import Comm
from pda.parallel.routing import share_of, shares

NX, NY, LEVELS = 12, 5, 2
WET = np.ones((LEVELS + 1, NY, NX), bool)
WET[:, :2, 3:5] = WET[1, 3] = False
WET = WET.reshape(LEVELS + 1, -1)
TEMP = np.arange(WET.size) < LEVELS * NX * NY


@pytest.fixture(name="ranks", params=["alone", pytest.param("together", marks=pytest.mark.mpi)])
def ranks_fixture(request):
    """A test with this fixture runs serially, and again under mpiexec."""
    return Comm() if request.param == "alone" else request.getfixturevalue("comm")


def basin(comm, dtype=np.float64, wet=WET, grid=None):
    """`temp` on two levels and `ssh`, on a grid that is periodic in x."""
    grid = grid or RectilinearGrid(np.arange(NX), np.arange(NY) ** 2, periods=(NX, 0))
    edges = shares(grid.size, comm.size)
    columns = np.arange(*edges[comm.rank : comm.rank + 2])
    variables = (
        Variable("temp", grid, LEVELS, "K", depths=np.array([5.0, 50.0])),
        Variable("ssh", grid, units="m"),
    )
    block = Block(variables, columns, partial(share_of, edges), grid.positions(columns), wet[:, columns])
    return Space(comm, [block], dtype)


def snapshots(count=14, wet=WET):
    """Whole states whose two variables differ a thousandfold in size."""
    noise = np.random.default_rng(0).standard_normal((count, wet.size))
    return np.where(TEMP, 280 + noise, 1e-3 * noise) * wet.reshape(-1)


def share(values, space):
    return np.ascontiguousarray(values[..., space.global_indices()], space.dtype)


def whole(values, space):
    full = np.zeros((*values.shape[:-1], space.global_size))
    full[..., space.global_indices()] = values
    return space.comm.sum(full)


def local_modes(local, space):
    return whole(np.array([local.mode(number) for number in range(local.count)]), space)


def hats(across, along):
    """(tiles, columns) on the basin's grid, along x first."""
    gaps = np.abs(np.arange(NX) - np.arange(across)[:, None] * NX / across)
    in_x = np.maximum(0, 1 - np.minimum(gaps, NX - gaps) * across / NX)
    y = np.arange(NY) ** 2
    in_y = [np.interp(y, np.linspace(0, y[-1], along), row) for row in np.eye(along)]
    return np.array([np.outer(second, first).reshape(-1) for second in in_y for first in in_x])


def svd_modes(anomalies, count, weights=1.0):
    """Modes and variances by a dense SVD, signed so that the first large snapshot has a positive share."""
    left, singular, _ = np.linalg.svd(anomalies * weights, full_matrices=False)
    signs = [np.sign(each[np.abs(each) >= 0.4999 * np.abs(each).max()][0]) for each in left.T[:count]]
    return (left[:, :count] * signs).T @ anomalies, singular**2, left[:, :count] * signs


def anomalies_of(states):
    return (states - states.mean(axis=0)) / np.sqrt(len(states) - 1)


def equal_variances(anomalies):
    return np.where(TEMP, 1 / np.linalg.norm(anomalies[:, TEMP]), 1 / np.linalg.norm(anomalies[:, ~TEMP]))
