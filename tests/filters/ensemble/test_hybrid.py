"""`hybrid` against the Kalman formulas for Pe / rho + hybrid B, globally and column by column."""

import numpy as np
import pytest
from support import kalman

import pda
from pda.analysis.solvers.correlation import Correlation
from pda.grids.metric import Metric

SIZE, RHO, SHARE, RADIUS = 21, 0.8, 0.3, 5.0
RANDOM = np.random.default_rng(2)
MEMBERS, SNAPSHOTS = 10 + RANDOM.normal(size=(6, SIZE)), RANDOM.normal(size=(12, SIZE))
PLACES, SEEN = np.arange(float(SIZE)), np.array([0, 2, 3, 7, 8, 11])
VALUES, ERRORS = 10 + RANDOM.normal(size=6), RANDOM.uniform(0.3, 1.0, 6)
OPERATOR, OBSERVATIONS = np.eye(SIZE)[SEEN], pda.Observations(VALUES, ERRORS, SEEN)
TAPERS = Correlation.of_radius(RADIUS, Metric())(abs(PLACES[:, None] - PLACES))
ANOMALIES = (MEMBERS - MEMBERS.mean(axis=0)) / np.sqrt(RHO)


def covariance(static=None):
    return np.cov(ANOMALIES.T) + SHARE * (np.cov(SNAPSHOTS.T) if static is None else static)


def analyzed(kind, observations=OBSERVATIONS, basis=None, members=MEMBERS, **settings):
    method = kind(forgetting=RHO, hybrid=SHARE, **settings)
    return pda.analyze(members, observations, method, coords=PLACES, basis=basis or pda.eof(SNAPSHOTS))


def gain(matrix, weights=1.0):
    """With R^-1 times `weights`, which may be zero."""
    scaled = OPERATOR.T * weights / ERRORS**2
    return matrix @ scaled @ np.linalg.inv(OPERATOR @ matrix @ scaled + np.eye(SEEN.size))


def local_gain(matrix):
    return np.array([gain(matrix, TAPERS[point, SEEN])[point] for point in range(SIZE)])


@pytest.mark.parametrize("radius", [None, RADIUS])
@pytest.mark.parametrize("kind", [pda.ETKF, pda.SEIK, pda.EnKF, pda.DEnKF])
def test_the_mean_is_the_kalman_filters(kind, radius):
    mean, k = MEMBERS.mean(axis=0), (local_gain if radius else gain)(covariance())
    found = analyzed(kind, radius=radius)
    np.testing.assert_allclose(found.mean(axis=0), mean + k @ (VALUES - mean[SEEN]), rtol=0, atol=1e-10)
    assert np.array_equal(found[:, 17:], MEMBERS[:, 17:]) == bool(radius)


@pytest.mark.parametrize("form", [{}, {"radius": RADIUS}, {"radius": RADIUS, "localization": "covariance"}])
def test_denkf_gives_the_anomalies_half_of_the_hybrid_gain(form):
    k = [gain(covariance()), local_gain(covariance()), gain(TAPERS * covariance())][len(form)]
    mean = MEMBERS.mean(axis=0)
    expected = mean + k @ (VALUES - mean[SEEN]) + ANOMALIES - ANOMALIES[:, SEEN] @ k.T / 2
    np.testing.assert_allclose(analyzed(pda.DEnKF, **form)[:, :16], expected[:, :16], rtol=0, atol=1e-10)


def test_etkf_gives_the_anomalies_the_reduced_gain_of_the_hybrid_covariance():
    seen = OPERATOR / ERRORS[:, None]
    values, vectors = np.linalg.eigh(seen @ covariance() @ seen.T)
    reduced = covariance() @ seen.T @ (vectors / (1 + values + np.sqrt(1 + values))) @ vectors.T
    found = analyzed(pda.ETKF)
    expected = ANOMALIES - ANOMALIES @ (reduced @ seen).T
    np.testing.assert_allclose(found - found.mean(axis=0), expected, rtol=0, atol=1e-10)


def test_weights_on_a_lattice_are_exact_at_its_nodes():
    exact, coarse = (analyzed(pda.ETKF, radius=RADIUS, weight_spacing=each) for each in (None, 2.0))
    np.testing.assert_allclose(coarse[:, ::2], exact[:, ::2], rtol=0, atol=1e-10)
    assert 1e-4 < abs(coarse - exact).max() < 0.5


def test_local_modes_count():
    basis = pda.eof(SNAPSHOTS, 2, local=2, tiles=3, coords=PLACES)
    modes = np.vstack([basis.modes, *map(basis.local_modes, range(3))])
    expected, _ = kalman(MEMBERS.mean(axis=0), covariance(modes.T @ modes), OPERATOR, VALUES, ERRORS)
    np.testing.assert_allclose(analyzed(pda.ETKF, basis=basis).mean(axis=0), expected, rtol=0, atol=1e-10)


def test_a_function_sees_the_static_modes_by_its_derivative():
    observations = pda.Observations(VALUES**2, ERRORS, operator=lambda member: member[SEEN] ** 2)
    mean, predicted = MEMBERS.mean(axis=0), MEMBERS[:, SEEN] ** 2
    static = np.sqrt(SHARE / 11) * (SNAPSHOTS - SNAPSHOTS.mean(axis=0))
    modes = np.vstack([ANOMALIES / np.sqrt(5), static])
    seen = np.vstack([(predicted - predicted.mean(axis=0)) / np.sqrt(5 * RHO), 2 * (mean * static)[:, SEEN]])
    solved = np.linalg.solve(seen.T @ seen + np.diag(ERRORS**2), VALUES**2 - predicted.mean(axis=0))
    found = analyzed(pda.ETKF, observations).mean(axis=0)
    np.testing.assert_allclose(found, mean + modes.T @ seen @ solved, rtol=0, atol=1e-9)


def test_identical_members_are_corrected_by_the_static_modes_alone():
    found = analyzed(pda.ETKF, members=MEMBERS[[0, 0]])
    expected, _ = kalman(MEMBERS[0], SHARE * np.cov(SNAPSHOTS.T), OPERATOR, VALUES, ERRORS)
    np.testing.assert_allclose(found, [expected, expected], rtol=0, atol=1e-10)


def test_no_share_is_the_plain_filter():
    plain = pda.analyze(MEMBERS, OBSERVATIONS, pda.ETKF(radius=RADIUS), coords=PLACES)
    for basis in (None, pda.eof(SNAPSHOTS)):
        found = pda.analyze(
            MEMBERS, OBSERVATIONS, pda.ETKF(radius=RADIUS, hybrid=0), coords=PLACES, basis=basis
        )
        assert np.array_equal(found, plain)


def test_what_cannot_go_with_it_is_refused():
    with pytest.raises(pda.InputError, match=r"give basis=pda\.eof"):
        pda.analyze(MEMBERS, OBSERVATIONS, pda.ETKF(hybrid=0.3))
    with pytest.raises(pda.InputError, match="gain_only cannot be combined with hybrid"):
        pda.SEIK(hybrid=0.3, gain_only=True)
    with pytest.raises(pda.InputError, match="lag cannot be combined with hybrid"):
        pda.ETKF(hybrid=0.3, lag=2)
