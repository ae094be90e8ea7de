"""Inflation that stays within bounds, and weights that are carried to earlier members."""

import numpy as np
import pytest

import pda
from pda.api.from_arrays import array_space, array_step
from pda.filters.base import Ensemble
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

RANDOM = np.random.default_rng(4)
MEMBERS, PLACES = RANDOM.normal(size=(8, 12)), np.arange(12.0)
FIRST = pda.Observations([0.4], 0.5, [0])


def spread(members):
    return members.std(axis=0, ddof=1)


def step_of(members, observations, method, cycle=0, **geometry):
    space = array_space(members, Comm(), **geometry)
    flat = members.reshape(len(members), -1)
    return array_step(observations, space, flat, members.shape[1:], Draws(0, cycle), method)


def test_relaxation_is_toward_the_inflated_prior():
    members, observations = [[1.0, 1.0], [2.0, 2.0], [3.0, 3.0]], pda.Observations([4.0], 5.0, [0])
    method = pda.ETKF(forgetting=0.8, relaxation=0.8, radius=1.0)
    found = spread(pda.analyze(members, observations, method, coords=[0.0, 9.0]))
    analysis = (0.8 + 1 / 25) ** -0.5
    np.testing.assert_allclose(found, [analysis + 0.8 * (0.8**-0.5 - analysis), 1], rtol=1e-12)
    assert round(found[0], 3) == 1.113


@pytest.mark.parametrize("kind", [pda.ETKF, pda.SEIK, pda.EnKF, pda.DEnKF])
@pytest.mark.parametrize("more", [{}, {"radius": 6.0}, {"radius": 6.0, "relaxation": 0.5}])
def test_the_cap_takes_only_what_exceeds_the_forecasts_spread(kind, more):
    free, capped = (
        pda.analyze(MEMBERS, FIRST, kind(forgetting=0.7, capped=each, **more), coords=PLACES)
        for each in (False, True)
    )
    assert (spread(free) > 1.1 * spread(MEMBERS)).any()
    np.testing.assert_allclose(spread(capped), np.minimum(spread(free), spread(MEMBERS)), rtol=1e-12)
    np.testing.assert_allclose(capped.mean(axis=0), free.mean(axis=0), rtol=0, atol=1e-13)


@pytest.mark.parametrize("capped", [False, True])
def test_adaptive_forgetting_leaves_depths_out_of_reach_alone(capped):
    members = RANDOM.normal(size=(8, 3, 2))
    method = pda.ETKF(radius=5.0, vertical_radius=100.0, adaptive_forgetting=True, capped=capped)
    ensemble = Ensemble(members.reshape(8, -1).copy())
    for cycle in range(30):
        observations = pda.Observations([3.0 * (-1) ** cycle], 0.5, [0])
        shaped = ensemble.states.reshape(members.shape)
        step = step_of(shaped, observations, method, cycle, coords=[0.0, 1.0], depths=[5.0, 90.0, 1000.0])
        method.analyze(ensemble, step)
    assert step.record["forgetting"] < 0.9
    assert np.array_equal(shaped[:, 2], members[:, 2])
    assert (spread(shaped[:, 1]) <= spread(members[:, 1]) + 1e-12).all() == capped


@pytest.mark.parametrize(
    "method",
    [
        pda.ETKF(forgetting=0.7, capped=True, rotation=True),
        pda.DEnKF(forgetting=0.7, relaxation=0.5),
        pda.SEIK(forgetting=0.7, radius=6.0, taper="uniform"),
        pda.ETKF(forgetting=0.7, radius=1e7, weight_spacing=1.0),
        pda.DEnKF(forgetting=0.7, radius=1e7, localization="covariance"),
    ],
)
def test_earlier_members_get_the_gain_of_their_own_uninflated_covariance(method):
    earlier = RANDOM.normal(size=MEMBERS.shape)
    step, found = step_of(MEMBERS, FIRST, method, coords=PLACES), earlier.copy()
    correction = method.plan(Ensemble(MEMBERS), step)
    correction.carry(found, step.space)
    across = np.cov(earlier.T, MEMBERS[:, 0])[-1]
    change = across[:-1] / (across[-1] / 0.7 + 0.25) * (0.4 - MEMBERS[:, 0].mean())
    reached = (method.radius or np.inf) >= PLACES
    np.testing.assert_allclose((found - earlier).mean(axis=0), change * reached, rtol=0, atol=1e-9)
    assert np.array_equal(found[:, ~reached], earlier[:, ~reached])
    later = MEMBERS.copy()
    correction.apply(later, step.space)
    np.testing.assert_allclose(later, pda.analyze(MEMBERS, FIRST, method, coords=PLACES), rtol=0, atol=1e-12)
