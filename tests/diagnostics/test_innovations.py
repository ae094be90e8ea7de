"""Scores against independent formulas."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats
from support import kalman

import pda
from pda.api.from_arrays import array_space
from pda.cycle.assimilation import Assimilation
from pda.diagnostics import innovations
from pda.filters.base import Ensemble
from pda.observations.operators.base import SparseOperator
from pda.observations.table import Batch, Fate, Source, new_table
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("weights", [np.full(7, 1 / 7), RANDOM.dirichlet(np.ones(7))])
def test_crps_is_the_sum_over_pairs(weights):
    members, values = RANDOM.normal(size=(7, 9)), RANDOM.normal(size=9)
    pairs = np.einsum("i,j,ijp->p", weights, weights, np.abs(members[:, None] - members))
    expected = weights @ np.abs(members - values) - pairs / 2
    np.testing.assert_allclose(innovations.crps(members, weights, values), expected)


def test_the_normal_crps_is_its_integral():
    below = integrate.quad(lambda x: stats.norm.cdf(x, scale=2) ** 2, -30, 1.5)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, scale=2) ** 2, 1.5, 30)[0]
    scores = innovations.normal_crps(np.array([2.0, 0.0]), np.array([1.5, -3.0]))
    np.testing.assert_allclose(scores, [below + above, 3.0])


def test_ranks_count_the_members_below():
    members, values = RANDOM.normal(size=(7, 200)), RANDOM.normal(size=200)
    ranks = innovations.rank_bins(members, np.full(7, 1 / 7), values, RANDOM.uniform(size=200), 8)
    np.testing.assert_array_equal(ranks, stats.rankdata(np.vstack([values, members]), axis=0)[0] - 1)


def assimilate(members, values, error, passive=0):
    """One ETKF analysis with every point observed; the last `passive` form a second source."""
    table = new_table(values.size)
    table["id"], table["value"], table["error"] = np.arange(values.size), values, error
    table["source"][values.size - passive :], table["status"][values.size - passive :] = 1, Fate.PASSIVE
    batch = Batch(table, SparseOperator.from_local(sparse.eye_array(values.size, format="csr")))
    work = Assimilation(pda.ETKF(), array_space(members, Comm()), [Source("a", "x"), Source("b", "x")])
    ensemble = Ensemble(members.copy())
    step = work.compare(ensemble, batch, batch.operator(members), Draws(1))
    work.filter.analyze(ensemble, step)
    return step.record | work.conclude(ensemble, batch, batch.operator(ensemble.states))


def test_dfs_is_the_trace_of_hk_and_passive_sources_are_only_scored():
    members, values = RANDOM.normal(size=(9, 6)), RANDOM.normal(size=6)
    record = assimilate(members, values, 0.7, passive=2)
    covariance = np.cov(members.T)
    mean, _ = kalman(members.mean(axis=0), covariance, np.eye(4, 6), values[:4], 0.7)
    observed = covariance[:4, :4]
    trace = np.trace(observed @ np.linalg.inv(observed + 0.49 * np.eye(4)))
    np.testing.assert_allclose(record["obs_dfs"], [trace, 0])
    assert record["obs_analysis_bias"][1] == pytest.approx((values - mean)[4:].mean())
    assert record["obs_forecast_rms"][1] == pytest.approx(
        np.sqrt(((values - members.mean(0))[4:] ** 2).mean())
    )


@pytest.mark.parametrize("count", [6, 30])
def test_a_reliable_ensemble_has_a_flat_histogram(count):
    members, values = RANDOM.normal(size=(count, 8000)), RANDOM.normal(size=8000) * np.hypot(1, 2)
    assert stats.chisquare(assimilate(members, values, 2.0)["obs_ranks"][0]).pvalue > 0.001
    assert stats.chisquare(assimilate(members, values, 1.5)["obs_ranks"][0]).pvalue < 1e-9
