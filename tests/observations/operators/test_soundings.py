"""Each member is sampled at its own depths: against plain numpy, on any layout, and by slabs."""

import numpy as np
import pytest
from layered import PLACES, plainly, random_members, random_points, write_members
from member_files import Team, also_parallel, slow_in_parallel, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from pda.observations.operators.composite import Pointwise
from pda.observations.operators.slabs import SlabOperator
from pda.observations.operators.terms import Terms, sample
from pda.observations.table import Fate
from pda.parallel.comm import Comm

FIELDS = random_members()
POINTS = random_points(deepest=48)


def open_files(team, sigma, analyzed):
    names = ["t", "u", *["eta" if sigma else "h"] * analyzed]
    return team.files(variables=names, **PLACES, **({} if sigma else {"thickness": "h"}))


def observing(team, files):
    """An operator for this rank's turn of the points, first as t and then as u."""
    points = POINTS[team.comm.rank :: team.comm.size]
    parts = [sample(files.space, name, points[:, :2], points[:, 2]) for name in ("t", "u")]
    assert all((fates == Fate.USED).all() for _, fates in parts)
    return Terms.stack([terms for terms, _ in parts]).operator(files.space).given(files.carried), points


def by_slabs(operator, files, count):
    slabs = files.slabs(count)
    sums, total = SlabOperator(operator, files.space, slabs), None
    for number in sums.needed:
        total = sums.add(total, number, files.read(slabs[number]))
    return sums.finish(total)


@also_parallel
@pytest.mark.parametrize("sigma", [False, True])
def test_members_are_sampled_at_their_own_depths_on_both_grids(team, sigma):
    write_members(team, FIELDS, sigma)
    alone = Team(Comm(), team.folder)
    files = open_files(alone, sigma, True)
    on_one_rank = observing(alone, files)[0](files.read()).reshape(3, 2, -1)
    for analyzed in (True, False):
        files = open_files(team, sigma, analyzed)
        operator, points = observing(team, files)
        values, under = operator.observe(files.read())
        expected = [
            np.concatenate(each, -1)
            for each in zip(*(plainly(FIELDS, n, points, sigma) for n in "tu"), strict=True)
        ]
        assert_allclose(values, expected[0], rtol=1e-12)
        assert_array_equal(under, expected[1])
        assert 0 < team.comm.sum(int(under.sum())) < len(POINTS)
        assert_array_equal(values, on_one_rank[..., team.comm.rank :: team.comm.size].reshape(3, -1))
        in_parts = by_slabs(operator, files, 3)
        assert_allclose(in_parts[0], values, rtol=1e-14)
        assert_array_equal(in_parts[1], under)
        rows = np.arange(2 * len(points))[::-3]
        for part in (operator.select(rows), operator.only(rows)):
            assert_array_equal(part(files.read()), values[:, rows])


@slow_in_parallel
@pytest.mark.parametrize("sigma", [False, True])
def test_the_tangent_is_the_derivative_also_through_a_function_of_two_samples(team, sigma):
    write_members(team, FIELDS | {"h": FIELDS["h"] + 1}, sigma)
    files = open_files(team, sigma, True)
    both, points = observing(team, files)
    parts = [both.select(np.arange(len(points)) + start) for start in (0, len(points))]
    operator = Pointwise(parts, lambda samples, scale: scale * samples[0] * samples[1], points[:, 0])
    states, weights = files.read(), np.array([0.5, 0.2, 0.3])
    center, step = weights @ states, 1e-6 * (states[0] - states[1])
    difference = np.diff(operator(np.stack([center - step, center + step])), axis=0) / 2
    assert_allclose(operator.linearized(files.space, states, weights)(step[None]), difference, 1e-5, 1e-12)
    assert_allclose(by_slabs(operator, files, 2)[0], operator(states), rtol=1e-13)


def test_with_depths_that_are_not_analyzed_the_tangent_is_the_members_mean(team):
    write_members(team, FIELDS)
    files = open_files(team, False, False)
    operator, states, weights = observing(team, files)[0], files.read(), np.array([0.5, 0.2, 0.3])
    expected = weights @ (operator(states + states[0]) - operator(states))
    assert_allclose(operator.linearized(files.space, states, weights)(states[:1])[0], expected, atol=1e-12)
