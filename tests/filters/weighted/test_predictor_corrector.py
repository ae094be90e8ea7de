"""EnKF-SIS and nudging-SIS against the paper's algorithms, written with whole states."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import pda
from pda.parallel.draws import Draws

RNG = np.random.default_rng(0)
X, PRIOR = 100 + RNG.normal(size=(30, 6)), RNG.dirichlet(np.full(30, 3))
PLACES, VALUES, ERRORS = [1, 4], np.array([101.0, 99.5]), np.array([0.8, 1.5])
NOISE = Draws(0).normal("perturbed observations", np.arange(30), [0, 1])
DATA = VALUES + ERRORS * (NOISE - NOISE.mean(axis=0))
SLOPES = np.vstack([np.eye(6), 2 * np.diff(np.eye(6), axis=0)]).T


def analyzed(kind, operator=None, grid=None, **keys):
    weights = PRIOR.copy()
    operator = np.eye(6)[PLACES] if operator is None else operator
    observations = pda.Observations(VALUES, ERRORS, operator=operator, ids=[0, 1])
    return pda.analyze(X, observations, kind(resampling="none", **keys), weights=weights, grid=grid), weights


def algorithm_1(observe):
    covariance = np.cov(np.c_[X, observe(X)].T, aweights=PRIOR)
    gain = covariance[:6, 6:] @ np.linalg.inv(covariance[6:, 6:] + np.diag(ERRORS**2))
    return X + (DATA - observe(X)) @ gain.T


def algorithm_2(proposals, predicted, features=None, kernel="gaussian", neighbors=6):
    features = np.eye(6) if features is None else features
    to_forecasts, to_proposals = (cdist(proposals @ features, each @ features) for each in (X, proposals))
    h = np.sort(to_proposals)[:, [neighbors]]
    phi = stats.norm.pdf if kernel == "gaussian" else lambda x: x <= 1
    weights = phi(to_forecasts / h) @ PRIOR / phi(to_proposals / h).mean(axis=1)
    weights *= stats.norm.pdf(VALUES, predicted, ERRORS).prod(axis=1)
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("keys", "plain"),
    [
        ({}, {}),
        ({"kernel": "naive", "neighbors": 9}, {"kernel": "naive", "neighbors": 9}),
        ({"norm": lambda states, indices: states @ SLOPES[indices]}, {"features": SLOPES}),
        ({"length": 2, "grid": pda.RectilinearGrid(np.arange(6))}, {"features": SLOPES}),
        ({"norm": "euclidean", "grid": pda.RectilinearGrid(np.arange(6))}, {}),
    ],
)
@pytest.mark.parametrize("kind", [pda.EnKFSIS, pda.NudgingSIS])
def test_members_and_weights_are_those_of_the_paper(kind, keys, plain):
    proposals = X + 0.5 * (DATA - X[:, PLACES]) @ np.eye(6)[PLACES]
    if kind is pda.EnKFSIS:
        proposals = algorithm_1(lambda x: x[:, PLACES])
    members, weights = analyzed(kind, **keys)
    np.testing.assert_allclose(members, proposals, rtol=1e-13)
    np.testing.assert_allclose(weights, algorithm_2(proposals, proposals[:, PLACES], **plain), atol=1e-12)


def test_a_nonlinear_operator_is_applied_to_the_proposals():
    def observe(x):
        return 100 + np.sinh(x[..., PLACES] - 100)

    members, weights = analyzed(pda.EnKFSIS, observe)
    np.testing.assert_allclose(members, algorithm_1(observe), rtol=1e-13)
    np.testing.assert_allclose(weights, algorithm_2(members, observe(members)), atol=1e-12)


@pytest.mark.parametrize("resampling", ["kernel", "bootstrap"])
def test_resampling_draws_from_the_proposals(resampling):
    proposals, weights = analyzed(pda.EnKFSIS)
    observations = pda.Observations(VALUES, ERRORS, PLACES, ids=[0, 1])
    members = pda.analyze(
        X, observations, pda.EnKFSIS(resampling=resampling, threshold=0), weights=PRIOR.copy()
    )
    if resampling == "kernel":
        np.testing.assert_allclose(members.mean(axis=0), weights @ proposals, rtol=1e-13)
    else:
        assert (np.abs((cdist(proposals, members) < 1e-10).sum(axis=1) - 30 * weights) < 1).all()


@pytest.mark.parametrize("kind", [pda.EnKFSIS, pda.NudgingSIS])
def test_the_corrector_finds_a_posterior_with_two_modes(kind):
    """Modes at -1.5 and 1.5, observed at 0.5: the exact posterior has a fifth of its weight in the first."""
    rng = np.random.default_rng(0)
    x, weights = rng.normal(np.resize([-1.5, 1.5], 600), 0.1**0.5)[:, None], np.ones(600)
    members = pda.analyze(x, pda.Observations([0.5], 1.0, [0]), kind(resampling="none"), weights=weights)[
        :, 0
    ]
    assert weights @ (np.abs(members) < 0.5) < 0.05 < 0.25 < np.mean(np.abs(members) < 0.5)
    assert weights @ (members < 0) == pytest.approx(1 / (1 + np.exp(1.5 / 1.1)), abs=0.08)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"norm": "sobolev"}, "needs a state on a grid"),
        ({"norm": "h1"}, '"euclidean" or "module:function"'),
        ({"norm": "euclidean", "length": 2}, "length needs"),
        ({"norm": lambda states, indices: states.sum()}, "a row of finite numbers"),
        ({"neighbors": 30}, "needs more members"),
        ({"radius": 2}, "radius needs coordinates"),
        ({"operator": lambda x: x[:2]}, "indices, coords or a matrix"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(pda.InputError, match=message):
        analyzed(pda.NudgingSIS, **keys)
