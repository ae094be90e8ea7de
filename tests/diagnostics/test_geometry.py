"""The geometry of an analysis against published sizes and against samples."""

import numpy as np
import pytest
from basis_support import ranks_fixture  # noqa: F401
from scipy import linalg

from pda import Geometry, InputError, Observations

SIZE = 150
ROOT = linalg.circulant(np.exp(-((np.minimum(np.arange(SIZE), SIZE - np.arange(SIZE)) / 1.5) ** 2)))
B, H, R = ROOT @ ROOT, np.eye(SIZE)[::3], np.diag(np.linspace(0.5, 2, SIZE // 3))


def test_the_sizes_for_identity_matrices_are_the_papers():
    """The last paragraph of its section 3.6.2."""
    found = Geometry.from_matrices(np.eye(100), np.eye(100), np.eye(100))
    gap = np.sqrt(150) - np.sqrt(50)
    assert found.forecast.dimension == pytest.approx(100)
    assert (found.forecast.radius, found.forecast.thickness) == pytest.approx((10, 0.5**0.5))
    assert found.log10_minimum_size == pytest.approx(gap**2 / (0.5 + (2 / 3) ** 0.5) ** 2 / 2 / np.log(10))
    assert found.log10_covering_size == pytest.approx((gap + 1.5) ** 2 / (2 / 3) / 2 / np.log(10))
    assert found.cosine_deviation == pytest.approx(0.1)
    needed = int(10**found.log10_minimum_size)
    assert found.compatible(needed + 1) and not found.compatible(needed)


def test_samples_lie_where_the_formulas_say():
    rng = np.random.default_rng(0)
    anomalies, innovation = rng.normal(size=(3000, SIZE)) @ ROOT, rng.normal(0, 2, len(H))
    found = Geometry.from_matrices(B, H, R, innovation, anomalies)
    increment = B @ H.T @ np.linalg.solve(H @ B @ H.T + R, innovation)
    distances = np.linalg.norm(anomalies - increment, axis=1)
    np.testing.assert_allclose(found.distances(), distances)
    assert distances.mean() == pytest.approx(found.distance.radius, rel=0.01)
    assert distances.std() == pytest.approx(found.distance.thickness, rel=0.05)
    assert found.sampled.dimension == pytest.approx(np.trace(B) ** 2 / np.trace(B @ B), rel=0.1)
    assert found.cosines().std() == pytest.approx(found.cosine_deviation, rel=0.05)
    analysis = np.linalg.inv(np.linalg.inv(B) + H.T @ np.linalg.inv(R) @ H)
    farthest = np.linalg.norm(rng.normal(size=(3000, SIZE)) @ np.linalg.cholesky(analysis).T, axis=1).max()
    assert found.analysis.reach(3000)[1] == pytest.approx(farthest, rel=0.06)
    assert found.could_be_analysis().tolist() == (distances <= found.analysis.reach(3000)[1]).tolist()


def test_an_ensemble_gives_what_its_matrices_give(ranks):
    rng = np.random.default_rng(0)
    x, values, errors = 7 + rng.normal(size=(9, 24)), rng.normal(7, 2, 24), rng.uniform(1, 2, 24)
    mine = np.array_split(np.arange(24), ranks.size)[ranks.rank]
    seen = np.flatnonzero(mine % 2 == 0)
    found = Geometry.from_ensemble(
        x[:, mine], Observations(values[mine][seen], errors[mine][seen], seen), comm=ranks
    )
    mean = x.mean(axis=0)
    matrices = np.cov(x.T), np.eye(24)[::2], np.diag(errors[::2] ** 2)
    expected = Geometry.from_matrices(*matrices, (values - mean)[::2], x - mean)

    def numbers(each):
        sizes = [each.log10_minimum_size, each.log10_covering_size, each.averaged().log10_minimum_size]
        return [*sizes, each.sampled.dimension, each.variance_scale.value, *each.distances(), *each.cosines()]

    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-11)
    assert found.variance_scale.by_member.mean() == pytest.approx(found.variance_scale.value)


def test_the_variance_scale_is_unbiased_and_knows_its_deviation():
    rng, errors, found = np.random.default_rng(0), np.sqrt(np.diag(R)), []
    for _ in range(150):
        truth, *x = rng.normal(size=(11, SIZE)) @ ROOT @ H.T
        observations = Observations(rng.normal(truth, 3**0.5 * errors), errors, np.arange(len(H)))
        found.append(Geometry.from_ensemble(x - np.mean(x, axis=0), observations).variance_scale)
    values = np.array([each.value for each in found])
    assert values.mean() == pytest.approx(3, abs=0.25)
    assert values.std() == pytest.approx(np.mean([each.deviation for each in found]), rel=0.15)


def test_members_without_spread_give_no_nan():
    found = Geometry.from_ensemble(np.ones((3, 2)), Observations([2], 1.0, [0]))
    assert [found.forecast.dimension, found.log10_minimum_size, *found.cosines()] == [0] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Geometry.from_matrices(B[1:], H, R), "covariance must be"),
        (lambda: Geometry.from_matrices(B, H, 0 * R), "positive definite"),
        (lambda: Geometry.from_matrices(B, H, R).cosines(), "needs members"),
        (lambda: Geometry.from_matrices(B, H, R, anomalies=ROOT).distances(), "needs the innovation"),
        (lambda: Geometry.from_ensemble(B[:1], Observations([2], 1.0, [0])), "2 members"),
        (lambda: Geometry.from_ensemble(B[:3], Observations([], 1.0, [])), "needs an observation"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
