"""The global analysis and its kernels, against numpy."""

from dataclasses import replace

import numpy as np
import pytest
from analysis.plain import KINDS, Problem, lattice, scattered

from pda.analysis.localization import Localization
from pda.errors import PdaWarning
from pda.kernels.finite import first_misplaced, first_non_finite
from pda.kernels.transform import transform


def averaging(count):
    weights = np.random.default_rng(count).normal(size=(count, count))
    return weights + (1 - weights.sum(axis=1, keepdims=True)) / count


@pytest.mark.parametrize("members", [1, 2, 3, 4, 5, 31, 50])
@pytest.mark.parametrize("size", [0, 1, 64, 5001])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_transform(members, size, dtype, tolerance):
    states = np.random.default_rng(0).normal(280, 1, (members, size)).astype(dtype)
    states[:, ::7] = 0.1
    expected = 280 + averaging(members) @ (states.astype(float) - 280)
    transform(averaging(members), states)
    np.testing.assert_allclose(states, expected, rtol=0, atol=10 * tolerance)
    assert (states[:, ::7] == dtype(0.1)).all()


@pytest.mark.parametrize("part", [np.s_[:, 3:-5], np.s_[::2], np.s_[:, ::2], np.s_[::-1, ::-1]])
def test_transform_of_a_view_touches_nothing_else(part):
    states = np.random.default_rng(0).normal(size=(10, 300))
    expected, weights = states.copy(), averaging(len(states[part]))
    expected[part] = weights @ states[part]
    transform(weights, states[part])
    np.testing.assert_allclose(states, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error", [0.5, 0.01])
def test_global_plan(kind, error):
    problem = Problem.make(lattice(9, 7), scattered(2500, (0, 0), (9, 7)), kind, error=error)
    expected = np.tensordot(problem.weights(1.0), problem.states, 1)
    np.testing.assert_allclose(problem.analyzed(Localization()), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("radius", [None, 5])
def test_errors_beyond_round_off_are_raised_with_a_warning(kind, radius):
    problem = Problem.make(lattice(3, 3), scattered(3, (0, 0), (2, 2)), kind, error=1e-12)
    with pytest.warns(PdaWarning, match="3 observations have an error under a millionth"):
        found = problem.analyzed(Localization(radius=radius))
    nearly = replace(problem, update=replace(problem.update, precision=np.full(3, 1e8)))
    np.testing.assert_allclose(found, nearly.analyzed(Localization(radius=radius)), atol=5e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [50, 140_001])
def test_first_non_finite(dtype, size):
    states = np.full((3, size), np.finfo(dtype).max, dtype)
    assert first_non_finite(states) is None
    for index, value in zip(
        np.linspace(size - 1, 0, 12, dtype=int), [np.nan, np.inf, -np.inf] * 4, strict=True
    ):
        spoilt = states.copy()
        spoilt[1, index] = spoilt[2, 0] = value
        assert first_non_finite(spoilt) == (1, index)


@pytest.mark.parametrize(("index", "value"), [(0, 1.0), (99, np.inf), (1, np.nan), (100, -np.inf)])
def test_first_misplaced(index, value):
    wet = np.arange(101) % 3 > 0
    states = np.where(wet, np.ones((3, 1)), np.nan)
    assert first_misplaced(states, wet) is None
    states[1:, index] = value
    assert first_misplaced(states, wet) == (1, index)
