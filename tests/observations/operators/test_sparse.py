"""The linear operator of many observations."""

import numpy as np
from scipy import sparse

from pda.observations.operators import base


def test_member_by_member_gives_the_same_bits(monkeypatch):
    rng = np.random.default_rng(0)
    matrix, states = rng.random((30, 50)) * (rng.random((30, 50)) < 0.1), rng.random((6, 50), np.float32)
    operator = base.SparseOperator.from_local(sparse.csr_array(matrix))
    at_once = operator(states)
    monkeypatch.setattr(base, "_AT_ONCE", 0)
    assert np.array_equal(operator(states), at_once)
    np.testing.assert_allclose(at_once, states @ matrix.T, rtol=1e-14)
