"""The operator G of nudging."""

import numpy as np
import pytest
from basis_support import NX, NY, WET, basin, ranks_fixture, whole  # noqa: F401
from scipy import sparse

from pda.analysis.step import Step
from pda.filters.weighted.nudging import nudge
from pda.observations.operators.base import SparseOperator
from pda.parallel.draws import Draws


def spread(ranks, rows, residuals, positions=None, radius=None):
    """G residuals, as (levels, y, x). The last rank holds all observations, wherever they lie."""
    space, mine = basin(ranks), slice(None if ranks.rank == ranks.size - 1 else 0)
    matrix = np.zeros((len(rows), 3, NY, NX))
    for row, entries in zip(matrix, rows, strict=True):
        for place, weight in entries.items():
            row[place] = weight
    operator = SparseOperator.from_global(sparse.csr_array(matrix.reshape(len(rows), -1)[mine]), space)
    residuals, states = np.array([residuals], float)[:, mine], np.zeros((1, space.size))
    ones, ids = np.ones(residuals.size), np.arange(residuals.size)
    positions = positions and np.array(positions, float)[mine]
    nudge(
        states,
        residuals,
        Step(space, ones, ones, residuals, operator, ids, len(rows), Draws(0), positions),
        radius,
    )
    return whole(states, space).reshape(3, NY, NX)


def test_it_inverts_lone_observations_and_averages_those_that_overlap(ranks):
    between = {(0, 4, 0): 0.5, (0, 2, 11): 0.5}
    rows = [between, {(2, 0, 0): 1, (2, 4, 5): -1}, {(1, 2, 2): 4}, {(2, 2, 7): 1}, {(2, 2, 7): 1}]
    expected = np.zeros((3, NY, NX))
    expected[0, 4, 0] = expected[0, 2, 11] = 3
    expected[2, 0, 0], expected[2, 4, 5], expected[1, 2, 2], expected[2, 2, 7] = 1, -1, 2, 15
    np.testing.assert_allclose(spread(ranks, rows, [3, 2, 8, 10, 20]), expected, atol=1e-14)


def test_a_radius_spreads_a_residual_over_its_own_level(ranks):
    found = spread(ranks, [{(1, 1, 2): 1}, {(2, 4, 8): 1}], [6, 3], [(2, 1), (8, 16)], radius=4.0)
    assert found[1, 1, [2, 0, 10]] == pytest.approx([6, 6 * 5 / 24, 0], abs=1e-14)
    assert found[2, 4, [8, 10]] == pytest.approx([3, 3 * 5 / 24])
    assert not (found[0].any() or found[2, :4].any() or found.reshape(3, -1)[~WET].any())
