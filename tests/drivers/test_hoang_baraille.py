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
def test_lorenz_63_gains_by_adaptation():
    """The mean of three seeds scatters by about 3%. The model is chaotic, so round-off acts as a new seed."""
    means = [np.mean([lorenz.VARIANT.score(method, seed) for seed in SEEDS]) for method in lorenz.METHODS]
    assert means == pytest.approx(lorenz.VARIANT.references, rel=0.1)
    assert means[2] < min(means[:2])


def test_the_variational_minimum_is_that_of_least_squares():
    window, _, observations = scalar.twin(1, noisy=True)
    drift = np.cumsum(scalar.STEP * np.cos(scalar.STEP * np.arange(scalar.COUNT)))
    expected = (observations[:, 0] - drift).sum() / (scalar.COUNT + scalar.ERROR**2)
    assert window.variational(np.zeros(1), 1.0, observations, scalar.ERROR) == pytest.approx(
        expected, abs=1e-7
    )
