"""The second-order particle filter against the Kalman filter."""

import numpy as np
import pytest
from support import kalman, twin

import pda
from pda.api.from_arrays import array_space
from pda.filters.base import Ensemble
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

RNG = np.random.default_rng(0)
MODEL, OPERATOR, ERRORS = RNG.normal(size=(4, 4)) / 2, RNG.normal(size=(2, 4)), np.array([0.5, 2.0])


def with_model_error(method, x, cycle=1):
    ensemble = Ensemble(x.copy())
    method.forecast(ensemble, array_space(x, Comm()), Draws(0, cycle))
    return ensemble.states


def observed(x, method, values=(1.0, -1.0), operator=OPERATOR, **keys):
    return pda.analyze(x, pda.Observations(values, ERRORS, operator=operator), method, **keys)


@pytest.mark.parametrize(("count", "ddof", "rho"), [(8, 0, 1.0), (8, 1, 0.8), (30, 1, 1.0)])
def test_it_is_the_kalman_filter_of_a_linear_system_with_model_noise(count, ddof, rho):
    rng, noise = np.random.default_rng(1), [0.3, 0.0, 0.1, 0.3]
    x = rng.normal(size=(count, 4))
    mean, covariance = x.mean(axis=0), np.cov(x.T, ddof=ddof)
    for cycle in range(20):
        values = rng.normal(size=2)
        x = with_model_error(pda.SecondOrder(model_error=noise, ddof=ddof), x @ MODEL.T, cycle)
        x = observed(x, pda.SecondOrder(forgetting=rho, ddof=ddof), values, cycle=cycle)
        forecast = (MODEL @ covariance @ MODEL.T + np.diag(noise) ** 2) / rho
        mean, covariance = kalman(MODEL @ mean, forecast, OPERATOR, values, ERRORS)
        np.testing.assert_allclose(x.mean(axis=0), mean, rtol=0, atol=1e-12)
        np.testing.assert_allclose(np.cov(x.T, ddof=ddof), covariance, rtol=0, atol=1e-12)


def test_correlated_errors_give_the_analysis_of_their_whitened_form():
    x, correlation = np.random.default_rng(1).normal(size=(7, 4)), np.array([[1, 0.5], [0.5, 1]])
    observations = pda.Observations([1, -1], 1.0, operator=OPERATOR, error_matrix=correlation)
    members, whiten = (
        pda.analyze(x, observations, pda.SecondOrder()),
        np.linalg.inv(np.linalg.cholesky(correlation)),
    )
    mean, covariance = kalman(x.mean(axis=0), np.cov(x.T), whiten @ OPERATOR, whiten @ [1, -1], 1.0)
    np.testing.assert_allclose(members.mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(members.T), covariance, atol=1e-9)


def gain_of(x, rho=1.0):
    covariance = np.cov(x.T)
    return (
        covariance @ OPERATOR.T @ np.linalg.inv(OPERATOR @ covariance @ OPERATOR.T + rho * np.diag(ERRORS**2))
    )


def test_gain_only_forgetting_gives_the_covariance_of_its_gain():
    x = np.random.default_rng(1).normal(size=(7, 4))
    gain, members = gain_of(x, 0.8), observed(x, pda.SecondOrder(forgetting=0.8, gain_only=True))
    rest = np.eye(4) - gain @ OPERATOR
    np.testing.assert_allclose(members.mean(axis=0), rest @ x.mean(axis=0) + gain @ [1, -1], atol=1e-13)
    np.testing.assert_allclose(
        np.cov(members.T), rest @ np.cov(x.T) @ rest.T + gain * ERRORS**2 @ gain.T, atol=1e-13
    )


def test_members_that_span_little_of_a_large_state_need_be_few():
    rng = np.random.default_rng(1)
    x, operator = 5 + rng.normal(size=(6, 3)) @ rng.normal(size=(3, 50)), np.eye(2, 50)
    members = observed(x, pda.SecondOrder(), operator=operator)
    mean, covariance = kalman(x.mean(axis=0), np.cov(x.T), operator, np.array([1, -1]), ERRORS)
    np.testing.assert_allclose(members.mean(axis=0), mean, atol=1e-12)
    np.testing.assert_allclose(np.cov(members.T), covariance, atol=1e-12)


def leading(matrix, rank):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank] * values[:rank] @ right[:rank]


@pytest.mark.parametrize(("count", "gain_rank", "drawn"), [(4, None, 1), (5, None, 2), (9, 1, 1)])
def test_the_singular_form_draws_the_leading_part_of_the_gains_noise(count, gain_rank, drawn):
    x = np.random.default_rng(1).normal(size=(count, 4))
    gain = gain_of(x)
    noise = (
        observed(x, pda.SecondOrder(rank=2, gain_rank=gain_rank)) - x - ([1, -1] - x @ OPERATOR.T) @ gain.T
    )
    np.testing.assert_allclose(
        noise.T @ noise / (count - 1), leading(gain * ERRORS**2 @ gain.T, drawn), atol=1e-12
    )
    np.testing.assert_allclose(noise.T @ np.c_[np.ones(count), leading(x - x.mean(axis=0), 2)], 0, atol=1e-12)


def test_the_singular_form_draws_the_leading_part_of_the_model_error():
    """The cut falls among three equal variances, which take turns."""
    x, variances = np.random.default_rng(1).normal(size=(6, 5)), []
    method = pda.SecondOrder(rank=2, noise_rank=2, model_error=[1, 3, 1, 0.5, 1])
    for cycle in range(150):
        noise = with_model_error(method, x, cycle) - x
        np.testing.assert_allclose(np.linalg.eigvalsh(np.cov(noise.T)), [0, 0, 0, 1, 9], atol=1e-12)
        np.testing.assert_allclose(noise.T @ leading(x - x.mean(axis=0), 2), 0, atol=1e-12)
        variances.append(noise.var(axis=0, ddof=1))
    np.testing.assert_allclose(np.mean(variances, axis=0), [1 / 3, 9, 1 / 3, 0, 1 / 3], atol=0.08)


@pytest.mark.parametrize(
    ("members", "keys", "needed"),
    [
        (2, {}, 5),
        (4, {}, 5),
        (3, {"model_error": 0.1}, 7),
        (6, {"model_error": 0.1}, 7),
        (3, {"rank": 2}, 4),
        (4, {"rank": 2, "model_error": 0.1, "noise_rank": 3}, 6),
    ],
)
def test_too_few_members_are_told_the_number_needed(tmp_path, members, keys, needed):
    def run(count):
        configuration = twin(
            tmp_path, "second-order", members=count, count=2, filter=keys, twin={"stride": 3}
        )
        return pda.run(configuration | {"model": {"name": "lorenz63"}}, overwrite=True)

    with pytest.raises(pda.InputError, match=f"at least {needed} members"):
        run(members)
    assert run(needed)["cycles"] == 2


def test_a_noise_rank_needs_noise():
    with pytest.raises(pda.InputError, match="noise_rank"):
        pda.SecondOrder(noise_rank=2)
