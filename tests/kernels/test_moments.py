"""The compiled moments against numpy."""

import numpy as np
import pytest

from pda.kernels.moments import combine, scatter


@pytest.mark.parametrize(("dtype", "order"), [(np.float64, "C"), (np.float64, "F"), (np.float32, "C")])
def test_weighted_moments(dtype, order):
    random = np.random.default_rng(0)
    weights, states = (
        random.dirichlet(np.ones(5)),
        np.array(300 + random.normal(size=(5, 4300)), dtype, order=order),
    )
    states[:, 7] = 0.1
    mean = weights @ states
    np.testing.assert_allclose(combine(weights, states), mean, rtol=1e-14)
    np.testing.assert_allclose(
        scatter(weights, states), weights @ (states - mean) ** 2, rtol=1e-11, atol=1e-30
    )
    assert scatter(weights, states)[7] == 0
