"""The double well, and its Fokker-Planck solution."""

import numpy as np
import pytest
from pda_models.double_well import DoubleWell, FokkerPlanck
from scipy import stats

from pda import Span
from pda.parallel.draws import Draws


def advanced(model, members, *spans):
    states = np.full((len(members), 1, 1), 0.2)
    for step, steps in spans:
        model.advance(states, None, Span(step, steps, np.array(members), Draws(1)))
    return states[:, 0, 0]


def test_a_path_depends_on_its_member_and_not_on_how_it_is_advanced():
    together = advanced(DoubleWell(), [0, 1, -1], (0, 300))
    assert advanced(DoubleWell(), [-1], (0, 7), (7, 293))[0] == together[2] != together[0]


def test_members_follow_the_fokker_planck_density():
    exact = FokkerPlanck(0.9, spacing=0.025)
    density = exact.filter(exact.normal(0.2, 0.001), [0.0], 1e9, 0.6)[0]
    members = advanced(DoubleWell(kappa=0.9, time_step=0.005), range(8000), (0, 120))
    assert stats.wasserstein_distance(members, exact.x, None, density) < 0.02


def test_the_density_settles_to_boltzmanns():
    exact = FokkerPlanck(1.0, spacing=0.05)
    expected = np.exp(-2 * (exact.x**4 - 2 * exact.x**2))
    settled = exact.filter(exact.normal(1, 0.3), [0.0], 1e9, 200.0)[0]
    np.testing.assert_allclose(settled, expected / np.trapezoid(expected, exact.x), atol=1e-9)


def test_the_exact_filter_gives_the_reference_means():
    exact, error = FokkerPlanck(spacing=0.02), 0.1**0.5
    densities = exact.filter(exact.normal(1, error), [1.2, 1.3, -0.1, -0.6, -1.4, -1.2], error, 1.0)
    assert exact.mean(densities) == pytest.approx([1.020, 1.043, 0.374, -0.787, -1.064, -1.021], abs=1e-3)
