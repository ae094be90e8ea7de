"""Products with correlations, the assembled matrix and its preconditioner, against dense ones."""

import numpy as np
import pytest
from plain_covariances import ANY_RANKS, correlation, distances, gaspari_cohn, share

from pda.analysis.solvers.correlation import Correlation
from pda.analysis.solvers.kernel_matrix import KernelMatrix
from pda.analysis.solvers.pairs import Pairs
from pda.api.from_arrays import array_space
from pda.grids.metric import EARTH_RADIUS, Metric, on_sphere


def assert_product(comm, metric, function, targets, sources, dense):
    values = np.random.default_rng(1).normal(size=(2, len(sources)))
    here, held = share(comm, len(targets)), share(comm, len(sources))
    found = Pairs(comm, metric, function, targets[here], sources[held]).multiply(values[:, held])
    np.testing.assert_allclose(found, (values @ dense.T)[:, here], rtol=0, atol=1e-10)


@ANY_RANKS
@pytest.mark.parametrize("shape", ["gaspari-cohn", "askey", "exponential"])
@pytest.mark.parametrize(("targets", "sources", "dimensions"), [(150, 211, 2), (1, 40, 1), (70, 1, 3)])
def test_products_on_a_plane(comm, ranks, shape, targets, sources, dimensions):
    random = np.random.default_rng(0)
    targets, sources = (np.sort(random.uniform(0, 9, (n, dimensions)), axis=0) for n in (targets, sources))
    dense = correlation(shape, distances(targets, sources), 0.7)
    assert_product(comm, Metric(), Correlation.of_length(shape, 0.7), targets, sources, dense)


@ANY_RANKS
def test_products_reach_across_the_date_line_and_the_poles(comm, ranks):
    random, metric = np.random.default_rng(0), Metric(spherical=True)
    targets, sources = (random.uniform((west, -90), (west + 360, 90), (200, 2)) for west in (0, -180))
    taper = Correlation.of_radius(3000, metric)
    dense = gaspari_cohn(EARTH_RADIUS * distances(on_sphere(targets), on_sphere(sources)) / taper.support)
    assert np.array_equal(dense != 0, metric.distance(targets[:, None], sources) < 3000)
    assert_product(comm, metric, taper, targets, sources, dense)


@ANY_RANKS
@pytest.mark.parametrize("support", [6.0, 47.0])
def test_a_ring_counts_every_image_and_stays_positive_definite(comm, ranks, support):
    points = np.arange(-7.0, 13)[:, None]
    dense = sum(gaspari_cohn(distances(points, points + 20 * turn) / support) for turn in range(-4, 5))
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert_product(comm, Metric(periods=(20.0,)), Correlation("gaspari-cohn", support), points, points, dense)


@ANY_RANKS
def test_the_matrix_and_its_factor(comm, ranks):
    """The factor is Vecchia's: each row regresses an observation on some others, all of them earlier."""
    random, count = np.random.default_rng(0), 300
    points, features = random.uniform(0, 10, (count, 2)), random.normal(2, 0.3, (count, 2))
    diagonal, vector, mine = random.uniform(0.1, 1, count), random.normal(size=count), share(comm, count)
    dense = correlation("askey", distances(points, points), 2.0) * (features @ features.T) + np.diag(diagonal)
    space = array_space(np.zeros((1, count))[:, mine], comm, points[mine])
    matrix = KernelMatrix(
        space, Correlation.of_length("askey", 2.0), points[mine], features[mine], diagonal[mine]
    )
    numbers = np.arange(count)[mine]
    np.testing.assert_allclose(matrix.rows(numbers, count).toarray(), dense[mine], rtol=0, atol=1e-12)
    np.testing.assert_allclose(matrix.product(vector[mine]), (dense @ vector)[mine])
    np.testing.assert_allclose(matrix.diagonal(), dense.diagonal()[mine])
    factor = np.vstack(comm.allgather(matrix.factor(numbers, numbers, count).toarray()))
    for row in range(0, count, 17):
        others = np.setdiff1d(np.flatnonzero(factor[row]), row)
        group = np.append(others, row)
        expected = np.linalg.inv(np.linalg.cholesky(dense[np.ix_(group, group)]))[-1]
        np.testing.assert_allclose(factor[row, group], expected, atol=1e-10)
    assert np.linalg.cond(factor @ dense @ factor.T) < 2 < 500 < np.linalg.cond(dense)


@ANY_RANKS
def test_pairs_are_kept_until_a_point_moves_on_any_rank(comm, ranks):
    points, function = np.arange(4.0)[:, None] + 4 * comm.rank, Correlation("askey", 3.0)
    space = array_space(np.zeros((1, 4)), comm, points)
    first = Pairs.kept(space, "test", function, points, points)
    assert Pairs.kept(space, "test", function, points.copy(), points) is first
    moved = Pairs.kept(space, "test", function, points, points + (comm.rank == 0))
    assert moved is not first
    assert (
        Pairs.kept(space, "test", Correlation("askey", 2.0), points, points + (comm.rank == 0)) is not moved
    )
