"""The compiled passes against plain numpy."""

import numpy as np
import pytest

from pda.bases import passes


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
@pytest.mark.parametrize(("count", "fixed", "size", "run"), [(1, 3, 1100, 1), (7, 0, 1500, 45), (4, 2, 0, 1)])
def test_passes(dtype, tolerance, count, fixed, size, run):
    generator = np.random.default_rng(0)
    states, fixed, values = (
        generator.standard_normal((rows, size)).astype(dtype) for rows in (count, fixed, 6)
    )
    index = np.repeat(generator.integers(5, size=size), run)[:size].astype(np.int32)
    rows = np.concatenate([states - states[0].astype(float), fixed, values])
    matrices = generator.standard_normal((5, len(rows), len(rows)))
    products = np.einsum("iab,bi->ai", matrices[index], rows)
    forms = passes.quadratic_forms(states, fixed, values, index, matrices)
    np.testing.assert_allclose(forms, (rows * products).sum(axis=0), atol=1e-11)
    expected = states[0] + products[:count]
    passes.mix(states, fixed, values, index, matrices[:, :count])
    np.testing.assert_allclose(states, expected, rtol=0, atol=tolerance)
