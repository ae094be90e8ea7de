"""The particle filter, and what all weighted filters share."""

import sys
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pda_models.lorenz63 import Lorenz63
from scipy import stats
from support import assert_same_results, kalman, results, twin

import pda
from pda.config.examples import example
from pda.filters.weighted.resampling import select

X = np.array([[1.0, 5], [2, 3], [3, 8], [4, 0]])
NEAR = pda.Observations([2.5], 1.0, [0])
WEIGHTED = [pda.Particle, pda.EnKFSIS, pda.NudgingSIS]


def weighed(method, observations=NEAR, x=X, weights=None, **keys):
    weights = np.ones(len(x)) if weights is None else weights
    return pda.analyze(x, observations, method, weights=weights, **keys), weights


def test_importance_sampling_multiplies_the_weights_by_the_likelihood():
    observations = pda.Observations([2.5, 4], [1, 3], [0, 1])
    members, weights = weighed(pda.Particle(resampling="none"), observations, weights=np.arange(4.0))
    expected = np.arange(4) * stats.norm.pdf(X, [2.5, 4], [1, 3]).prod(axis=1)
    np.testing.assert_allclose(weights, expected / expected.sum(), rtol=1e-13)
    np.testing.assert_array_equal(members, X)


def test_correlated_errors_enter_the_likelihood():
    observations = pda.Observations([2.5, 4], [1, 3], [0, 1], error_matrix=[[1, 0.5], [0.5, 1]])
    expected = stats.multivariate_normal.pdf(X, [2.5, 4], [[1, 1.5], [1.5, 9]])
    np.testing.assert_allclose(
        weighed(pda.Particle(resampling="none"), observations)[1], expected / expected.sum()
    )
    with pytest.raises(pda.InputError, match="correlated"):
        weighed(pda.Particle(likelihood=lambda hx, *_: hx), observations)


@pytest.mark.parametrize("method", [pda.Particle(resampling="bootstrap"), pda.Particle(bandwidth=0.05)])
def test_many_particles_give_the_kalman_analysis(method):
    covariance = np.array([[1, 0.6], [0.6, 2]])
    x = np.random.default_rng(0).multivariate_normal([2, 0], covariance, 30_000)
    members = pda.analyze(x, pda.Observations([3], 1.0, [0]), method)
    mean, spread = kalman(np.array([2, 0]), covariance, np.eye(1, 2), np.array([3]), 1)
    np.testing.assert_allclose(members.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(members.T), spread, atol=0.05)


@given(
    st.lists(st.sampled_from([0, 1e-300, 0.1, 1, 7]), min_size=2, max_size=30).filter(any), st.integers(0, 99)
)
def test_each_member_gets_the_copies_that_its_weight_earns(weights, seed):
    weights = np.array(weights) / sum(weights)
    parents = select(weights, np.random.default_rng(seed))
    copies = np.bincount(parents, minlength=weights.size)
    assert (np.abs(copies - weights.size * weights) < 1).all()
    assert (parents[parents] == parents).all()


@pytest.mark.parametrize("size", [2, 500], ids=["fewer values than members", "more"])
def test_the_kernel_keeps_the_mean_and_adds_h_squared_of_the_covariance(size):
    x = np.zeros((400, size))
    x[:, :2] = np.random.default_rng(0).multivariate_normal([0, 9], [[4, 1], [1, 1]], 400) * [1, 1e-9]
    x[:, 2:] = 0.1
    weights = weighed(pda.Particle(resampling="none"), x=x)[1]
    method = pda.Particle(bandwidth=0.7, ddof=0)
    draws = [pda.analyze(x, NEAR, method, seed=seed) for seed in range(8)]
    np.testing.assert_allclose(draws[0].mean(axis=0), weights @ x, rtol=1e-12)
    found = np.mean([np.cov(each[:, :2].T, ddof=0) for each in draws], axis=0)
    np.testing.assert_allclose(found, 1.49 * np.cov(x[:, :2].T, aweights=weights, ddof=0), rtol=0.1)
    assert (draws[0][:, 2:] == 0.1).all()


def test_the_entropy_threshold_decides():
    gap = np.log(4) - stats.entropy(stats.norm.pdf(X[:, 0], 2.5))
    assert np.ptp(weighed(pda.Particle(threshold=gap + 1e-6))[1]) > 0
    assert np.ptp(weighed(pda.Particle(threshold=gap - 1e-6))[1]) == 0


def test_a_users_likelihood_replaces_the_gaussian():
    method = pda.Particle(
        resampling="none", likelihood=lambda hx, y, errors: stats.cauchy.logpdf(y, hx, errors)
    )
    expected = 1 / (1 + (X[:, 0] - 2.5) ** 2)
    np.testing.assert_allclose(weighed(method)[1], expected / expected.sum())


def test_a_configuration_names_a_likelihood_beside_it(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    (tmp_path / "my_errors.py").write_text(
        "def wide(hx, y, errors): return -((hx - y) / errors / 4) ** 2 / 2"
    )
    (tmp_path / "run.toml").write_text(example("lorenz63-particle"))
    short = ["cycle.count=1", "ensemble.members=30", "twin.snapshots=30", "twin.burn_in=0"]
    pda.run(tmp_path / "run.toml", [*short, "filter.likelihood=my_errors:wide"])
    pda.run(tmp_path / "run.toml", [*short, "output.dir=plain"])
    own, plain = (results(tmp_path / name)["history/effective_size"][0] for name in ("out", "plain"))
    assert own > 1.5 * plain


def test_a_run_with_a_python_function_resumes(tmp_path):
    def run(name, count):
        keys = {"likelihood": lambda hx, y, errors: -np.abs(hx - y) / 20}
        pda.run(twin(tmp_path / name, "particle", count=count, filter=keys), resume=True)

    run("straight", 4), run("resumed", 2), run("resumed", 4)
    assert_same_results(tmp_path / "straight", tmp_path / "resumed")


@pytest.mark.parametrize("kind", WEIGHTED)
@pytest.mark.parametrize("error", [0.1, 1e-6])
def test_collapsed_weights_give_a_warning_and_finite_members(kind, error):
    x = np.random.default_rng(0).normal(size=(8, 40)).astype(np.float32)
    with pytest.warns(pda.PdaWarning, match="collapsed"):
        members = pda.analyze(x, pda.Observations(np.full(40, 30.0), error, np.arange(40)), kind())
    assert np.isfinite(members).all()
    assert members.dtype == np.float32


@pytest.mark.parametrize("kind", WEIGHTED)
def test_weights_that_all_vanish_are_left_as_they_were(kind):
    method = kind(resampling="none", likelihood=lambda hx, *_: np.full(hx.shape, -np.inf))
    with pytest.warns(pda.PdaWarning, match="weight of zero"):
        members, weights = weighed(method, weights=np.array([0.1, 0.2, 0.3, 0.4]))
    np.testing.assert_allclose(weights, [0.1, 0.2, 0.3, 0.4])
    assert np.isfinite(members).all()


@pytest.mark.parametrize("kind", [*WEIGHTED, pda.SecondOrder])
def test_no_spread_or_no_observation_changes_nothing(kind):
    same = np.full((5, 2), 0.1)
    with pytest.warns(pda.PdaWarning, match="no spread"):
        np.testing.assert_array_equal(pda.analyze(same, NEAR, kind()), same)
    np.testing.assert_array_equal(pda.analyze(X, pda.Observations([], 1.0, []), kind()), X)


def test_means_spread_and_scores_are_weighted(tmp_path, monkeypatch):
    """Against weights that are accumulated here from the particles that the model advanced."""
    seen, advance = [], Lorenz63.advance

    def watched(self, states, part, span):
        advance(self, states, part, span)
        if (span.members >= 0).any():
            seen.append(states[span.members >= 0, 0].copy())

    monkeypatch.setattr(Lorenz63, "advance", watched)
    changes = {"filter": {"method": "particle", "resampling": "none"}, "output": {"dir": str(tmp_path)}}
    pda.run(tomllib.loads(example("lorenz63-particle")) | changes, ["cycle.count=3", "twin.burn_in=0"])
    assert [len(each) for each in seen] == [200] * 3, "the particles are advanced in one call a cycle"
    found, weights = results(tmp_path), np.ones(200)
    for cycle, (particles, value) in enumerate(zip(seen, found["observations/value"], strict=True)):
        assert found["observations/forecast"][cycle] == pytest.approx(
            np.average(particles[:, 0], weights=weights)
        )
        weights = weights * stats.norm.pdf(value, particles[:, 0], 2**0.5)
        assert found["history/effective_size"][cycle] == pytest.approx(
            weights.sum() ** 2 / (weights @ weights)
        )
    np.testing.assert_allclose(found["mean/x"], np.average(particles, axis=0, weights=weights))
    np.testing.assert_allclose(found["mean/x_spread"] ** 2, np.diag(np.cov(particles.T, aweights=weights)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bandwidth": 0.5, "resampling": "bootstrap"}, "bandwidth needs"),
        ({"threshold": 0.5, "resampling": "none"}, "threshold has no effect"),
        ({"likelihood": "laplace"}, "module:function"),
        ({"likelihood": "numpy:nothing"}, "cannot be loaded"),
        ({"likelihood": lambda hx, *_: hx[0]}, r"shape \(1,\)"),
        ({"likelihood": lambda hx, *_: hx * np.nan}, "NaN"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(pda.InputError, match=message):
        pda.analyze(X, NEAR, pda.Particle(**keys))


def test_bad_calls():
    for weights in (np.zeros(4), np.ones(3), -np.ones(4), [1.0] * 4):
        with pytest.raises(pda.InputError, match="weights must"):
            weighed(pda.Particle(), weights=weights)
    with pytest.raises(pda.InputError, match="etkf takes no weights"):
        weighed(pda.ETKF())
    with pytest.raises(pda.InputError, match="radius"):
        pda.analyze(X, pda.Observations([2], 1.0, [0], radius=3), pda.Particle())
    with pytest.raises(pda.RunError, match="ZeroDivisionError"):
        pda.analyze(X, NEAR, pda.Particle(likelihood=lambda *_: 1 / 0))
