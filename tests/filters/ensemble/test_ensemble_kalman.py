"""SEIK, ETKF, EnKF and DEnKF against the exact Kalman filter and their papers' formulas."""

import numpy as np
import pytest
from support import kalman

import pda
from pda.api.from_arrays import array_space
from pda.filters import algebra
from pda.filters.base import Ensemble
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

EXACT = [pda.SEIK(), pda.SEIK(root="cholesky"), pda.SEIK(rotation=False), pda.ETKF(), pda.ETKF(rotation=True)]


@pytest.fixture
def case():
    random = np.random.default_rng(5)
    members, operator = random.normal(size=(9, 6)) + 3, random.normal(size=(4, 6))
    return members, operator, random.normal(size=4), np.array([0.3, 0.5, 1.0, 2.0])


def analyzed(case, method, **options):
    members, operator, values, errors = case
    return pda.analyze(members, pda.Observations(values, errors, operator=operator), method, **options)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(("rho", "ddof"), [(1.0, 1), (0.8, 1), (0.8, 0)])
def test_cycled_on_a_linear_system_is_the_kalman_filter(case, method, rho, ddof):
    members, operator, _, errors = case
    method = method.model_copy(update={"forgetting": rho, "ddof": ddof})
    random = np.random.default_rng(1)
    model = 1.05 * np.linalg.qr(random.normal(size=(6, 6)))[0]
    mean, covariance = members.mean(axis=0), np.cov(members.T, ddof=ddof)
    for cycle in range(20):
        values = random.normal(size=4)
        mean, covariance = kalman(model @ mean, model @ covariance @ model.T / rho, operator, values, errors)
        members = analyzed((members @ model.T, operator, values, errors), method, cycle=cycle)
    np.testing.assert_allclose(members.mean(axis=0), mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(np.cov(members.T, ddof=ddof), covariance, rtol=0, atol=1e-10)


def gain(case, rho):
    members, operator, _, errors = case
    covariance = np.cov(members.T) / rho
    return covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + np.diag(errors**2))


def test_gain_only_seik_has_the_covariance_of_its_suboptimal_gain(case):
    members, operator, values, errors = case
    k = gain(case, 0.7)
    rest = np.eye(6) - k @ operator
    result = analyzed(case, pda.SEIK(forgetting=0.7, gain_only=True))
    np.testing.assert_allclose(result.mean(axis=0), rest @ members.mean(axis=0) + k @ values)
    np.testing.assert_allclose(np.cov(result.T), rest @ np.cov(members.T) @ rest.T + k * errors**2 @ k.T)


def test_denkf_gives_the_anomalies_half_the_gain(case):
    members, operator, values, _ = case
    k, mean = gain(case, 0.8), members.mean(axis=0)
    anomalies = (members - mean) / np.sqrt(0.8)
    expected = mean + k @ (values - operator @ mean) + anomalies - anomalies @ (k @ operator).T / 2
    np.testing.assert_allclose(analyzed(case, pda.DEnKF(forgetting=0.8)), expected)


@pytest.mark.parametrize("gain_only", [False, True])
def test_enkf_corrects_each_member_toward_its_perturbed_observations(case, gain_only):
    members, operator, values, errors = case
    noise = Draws(4).normal("perturbed observations", np.arange(9), np.arange(4))
    perturbed = values + (noise - noise.mean(axis=0)) * errors
    mean = members.mean(axis=0)
    start = members if gain_only else mean + (members - mean) / np.sqrt(0.8)
    observations = pda.Observations(values, errors, operator=operator, ids=np.arange(4))
    result = pda.analyze(members, observations, pda.EnKF(forgetting=0.8, gain_only=gain_only), seed=4)
    np.testing.assert_allclose(result, start + (perturbed - start @ operator.T) @ gain(case, 0.8).T)


def test_enkf_reaches_the_kalman_variance_with_observations_at_one_point():
    members = np.random.default_rng(2).normal(size=(600, 1))
    result = pda.analyze(members, pda.Observations([1.0] * 4, 1.0, [0] * 4), pda.EnKF())
    assert result.var() == pytest.approx(1 / (1 / members.var() + 4), rel=0.12)


def test_seik_with_a_rank_keeps_the_leading_directions(case):
    members, operator, values, errors = case
    eigenvalues, vectors = np.linalg.eigh(np.cov(members.T))
    reduced = vectors[:, -3:] * eigenvalues[-3:] @ vectors[:, -3:].T
    mean, covariance = kalman(members.mean(axis=0), reduced, operator, values, errors)
    result = analyzed(case, pda.SEIK(rank=3))
    np.testing.assert_allclose(result.mean(axis=0), mean)
    np.testing.assert_allclose(np.cov(result.T), covariance, atol=1e-12)
    with pytest.raises(pda.InputError, match="rank = 9 needs at least 10 members"):
        analyzed(case, pda.SEIK(rank=9))


@pytest.mark.parametrize("count", [4, 9])
def test_seik_projects_the_model_error_on_its_basis(case, count):
    members, noise = case[0][:count], np.linspace(0.1, 0.6, 6)
    anomalies = members - members.mean(axis=0)
    projector = np.linalg.pinv(anomalies, rcond=1e-10) @ anomalies
    ensemble = Ensemble(members.copy())
    pda.SEIK(model_error=list(noise)).forecast(ensemble, array_space(members, Comm()), Draws(0))
    np.testing.assert_allclose(ensemble.states.mean(axis=0), members.mean(axis=0))
    np.testing.assert_allclose(
        np.cov(ensemble.states.T), np.cov(members.T) + projector * noise**2 @ projector
    )


def test_relaxation_gives_back_its_share_of_the_spread(case):
    plain, relaxed = analyzed(case, pda.ETKF()), analyzed(case, pda.ETKF(relaxation=0.6))
    np.testing.assert_allclose(relaxed.mean(axis=0), plain.mean(axis=0))
    np.testing.assert_allclose(relaxed.std(axis=0), 0.6 * case[0].std(axis=0) + 0.4 * plain.std(axis=0))


@pytest.mark.parametrize("kind", [pda.SEIK, pda.ETKF, pda.EnKF, pda.DEnKF])
def test_a_local_filter_that_reaches_everywhere_is_the_global_one(case, kind):
    members, _, values, errors = case
    observations = pda.Observations(values, errors, [0, 2, 3, 5])
    keys = {"forgetting": 0.9} | ({"rotation": True} if kind is pda.SEIK else {})
    local = pda.analyze(members, observations, kind(radius=9, taper="uniform", **keys), coords=np.arange(6))
    whole = pda.analyze(members, observations, kind(**keys), coords=np.arange(6))
    np.testing.assert_allclose(local, whole, rtol=0, atol=1e-10)


def test_the_random_omega_has_no_preferred_direction():
    generator = np.random.default_rng(0)
    draws = np.array([algebra.random_omega(4, 3, generator) for _ in range(1500)])
    assert np.abs(draws.mean(axis=0)).max() < 0.05
    np.testing.assert_allclose(draws[0].T @ draws[0], np.eye(3), atol=1e-14)
    np.testing.assert_allclose(draws.sum(axis=1), 0, atol=1e-14)
