"""The small experiments of Hoang and Baraille (2017), with few seeds, against independent trials."""

import numpy as np
import pytest

from drivers.papers import hoang_baraille_lorenz as lorenz
from drivers.papers import hoang_baraille_scalar as scalar

SEEDS = (1, 2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", scalar.CASES)
def test_the_scalar_case(name):
    """One run's mean square scatters by about 15%, since its errors last for some ten steps."""
    keys, reference = scalar.CASES[name]
    assert np.mean([scalar.prediction_error(keys, seed) for seed in SEEDS]) == pytest.approx(
        reference, rel=0.25
    )


@pytest.mark.slow
def test_adaptation_beats_the_ekf_which_beats_the_pef():
    """The ranges hold 80% of single seeds in the trials."""
    ekf, pef, adaptive = (
        np.median([lorenz.VARIANT.score(each, seed) for seed in SEEDS]) for each in lorenz.METHODS
    )
    assert 6.14 < ekf < 7.13 and 6.96 < pef < 7.68 and 5.53 < adaptive < 6.30
    assert adaptive < ekf < pef


def test_the_variational_minimum_is_that_of_least_squares():
    window, _, observations = scalar.twin(1, noisy=True)
    drift = np.cumsum(scalar.STEP * np.cos(scalar.STEP * np.arange(scalar.COUNT)))
    expected = (observations[:, 0] - drift).sum() / (scalar.COUNT + scalar.ERROR**2)
    assert window.variational(np.zeros(1), 1.0, observations, scalar.ERROR) == pytest.approx(
        expected, abs=1e-7
    )
