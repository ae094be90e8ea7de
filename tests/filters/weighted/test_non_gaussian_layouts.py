"""The non-Gaussian filters give the answer of one rank on several."""

import numpy as np
import pytest
from support import assert_same_results, twin

import pda

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::pda.PdaWarning")]

LORENZ63, RING = {"name": "lorenz63"}, {"name": "lorenz96", "size": 12}


def laplace(predicted, values, errors):
    return -np.abs(predicted - values) / errors


def slow(model, members, **keys):
    return pytest.param(model, members, keys, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "members", "keys"),
    [
        (RING, 8, {"method": "second-order", "rank": 4, "model_error": [0.1] * 11 + [0.3]}),
        slow(LORENZ63, 20, method="particle", threshold=0),
        slow(RING, 10, method="particle", threshold=0, likelihood=laplace),
        slow(LORENZ63, 7, method="second-order", model_error=0.2),
        slow({"name": "double-well"}, 20, method="enkf-sis", resampling="bootstrap", kernel="naive"),
        slow(RING, 10, method="nudging-sis", radius=3.0, norm=lambda states, indices: states * indices),
    ],
)
def test_a_run(comm, shared_path, model, members, keys):
    """Lorenz-63 and the double well leave some ranks without a value, and more without an observation."""
    sections = {"members": members, "count": 5, "twin": {"stride": 3, "error": 3.0, "snapshot_steps": 10}}
    changes = {"model": model, "filter": keys}
    pda.run(twin(shared_path / "together", **sections) | changes, comm=comm)
    if comm.rank == 0:
        pda.run(twin(shared_path / "alone", **sections) | changes)
        assert_same_results(shared_path / "alone", shared_path / "together", 1e-9)


@pytest.mark.parametrize("size", [5, 60], ids=["fewer values than members", "more"])
def test_the_particle_filter_gives_the_same_bits(comm, size):
    """Anything less would grow, in a chaotic model, into another answer."""
    rng = np.random.default_rng(0)
    x, values = rng.normal(size=(20, size)), rng.normal(size=size)
    mine, method = np.array_split(np.arange(size), comm.size)[comm.rank], pda.Particle(threshold=0)
    alone = pda.analyze(x, pda.Observations(values, 3.0, np.arange(size)), method)
    together = pda.analyze(
        x[:, mine], pda.Observations(values[mine], 3.0, np.arange(mine.size)), method, comm=comm
    )
    np.testing.assert_array_equal(together, alone[:, mine])


@pytest.mark.parametrize(
    "method", [pda.EnKFSIS(), pda.NudgingSIS(), pda.SecondOrder()], ids=lambda m: m.method
)
def test_a_grid_that_lies_on_one_rank(comm, method):
    x, grid = np.random.default_rng(0).normal(size=(9, 4)), pda.RectilinearGrid(np.arange(4))
    mine = slice(None if comm.rank == 1 else 0)
    alone = pda.analyze(x, pda.Observations([1.0], 1.0, [2]), method, grid=grid)
    together = pda.analyze(
        x[:, mine], pda.Observations([1.0][mine], 1.0, [2][mine]), method, grid=grid, comm=comm
    )
    np.testing.assert_allclose(together, alone[:, mine], atol=1e-12)


def test_a_likelihood_that_fails_on_one_rank_ends_all(comm):
    observations = pda.Observations(*([[1.0], 1.0, [0]] if comm.rank == 1 else [[], 1.0, []]))
    with pytest.raises(pda.InputError, match="NaN"):
        pda.analyze(np.eye(3), observations, pda.Particle(likelihood=lambda hx, *_: hx * np.nan), comm=comm)
