"""Second-order exact sampling with linear constraints."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pda import InputError, constrained_sample


@given(
    size=st.integers(1, 12),
    rank=st.integers(0, 12),
    constraints=st.integers(0, 8),
    spare=st.integers(0, 20),
    decades=st.integers(0, 6),
    ddof=st.sampled_from([0, 1]),
    seed=st.integers(0, 2**32),
)
def test_mean_covariance_and_constraints_are_exact(size, rank, constraints, spare, decades, ddof, seed):
    """The values have units up to 12 orders of magnitude apart, and the constraints repeat each other."""
    rng, rank = np.random.default_rng(seed), min(rank, size)
    count = max(2, 1 + rank + constraints + spare)
    units = 10 ** rng.uniform(-decades, decades, size)
    mean, root = rng.normal(size=size), rng.normal(size=(rank, size)) / np.sqrt(max(rank, 1))
    matrix = rng.normal(3, 1, (count, constraints)) @ rng.normal(size=(constraints, constraints + 2))
    covariance = (root * units).T @ (root * units)
    members = constrained_sample(mean * units, covariance, count, matrix * 1e5, ddof=ddof, seed=seed) / units
    np.testing.assert_allclose(members.mean(axis=0), mean, rtol=0, atol=1e-12)
    np.testing.assert_allclose(np.atleast_2d(np.cov(members.T, ddof=ddof)), root.T @ root, rtol=0, atol=1e-12)
    np.testing.assert_allclose(matrix.T @ (members - mean) / count, 0, rtol=0, atol=1e-12)


def test_the_draw_is_uniform():
    """Six members under two constraints leave a sphere in three dimensions, whose projections are uniform."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(6, 2))
    free = np.linalg.svd(np.column_stack([np.ones(6), matrix]))[0][:, 3:]
    draws = np.array(
        [constrained_sample([0, 0], None, 6, matrix, root=np.eye(2), seed=rng) for _ in range(300)]
    )
    for projection in (draws.transpose(0, 2, 1) @ free / np.sqrt(5)).reshape(300, -1).T:
        assert stats.kstest(projection, "uniform", (-1, 2)).pvalue > 1e-3


def test_parts_of_a_root_give_parts_of_one_sample():
    root = np.random.default_rng(0).normal(size=(3, 10))
    parts = [constrained_sample(np.zeros(5), None, 7, np.arange(7), root=part) for part in np.hsplit(root, 2)]
    np.testing.assert_allclose(np.cov(np.hstack(parts).T), root.T @ root, atol=1e-13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": np.eye(5)[:, :3]}, "at least 6 members, not 5"),
        ({"count": 2}, "at least 3 members, not 2"),
        ({"count": 2.5}, "whole number"),
        ({"constraints": np.ones((4, 1))}, "a row for each of 5"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": np.eye(3)}, "the mean has 2"),
        ({"mean": [0, np.nan]}, "mean must be finite"),
        ({"root": np.eye(2)}, "covariance or its root"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        constrained_sample(**{"mean": [0, 0], "covariance": np.eye(2), "count": 5} | changes)
