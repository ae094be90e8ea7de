"""Weights interpolated from a lattice."""

import numpy as np
import pytest
from analysis.plain import KINDS, Problem, lattice, scattered

from pda.analysis.local.lattice import stencils
from pda.analysis.local.reach import SearchGeometry
from pda.analysis.localization import Localization
from pda.errors import InputError
from pda.grids.metric import Metric


@pytest.mark.parametrize("kind", KINDS)
def test_weights_are_bilinear_between_exact_ones(kind):
    problem = Problem.make(
        scattered(60, (-4, 0), (12, 4)), scattered(30, (0, 0), (4, 4), 1), kind, error=0.01
    )
    exact, expected = Localization(radius=4), problem.states.copy()
    for column, position in enumerate(problem.positions):
        if problem.reaches(exact, position):
            nodes = 1.5 * (np.floor(position / 1.5) + lattice(2, 2))
            shares = (1 - abs(nodes - position) / 1.5).prod(axis=1)
            weights = np.tensordot(
                shares, [problem.weights(problem.tapers(exact, node)) for node in nodes], 1
            )
            expected[:, :, column] = weights @ expected[:, :, column]
    found, unreached = (
        problem.analyzed(Localization(radius=4, weight_spacing=1.5)),
        expected == problem.states,
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert unreached.any() and np.array_equal(found[unreached], expected[unreached])


@pytest.mark.parametrize(
    ("metric", "low", "high", "radius"),
    [
        (Metric(periods=(10.1,)), (0,), (10.1,), 3),
        (Metric(), (0, 0, 0), (4, 4, 4), 3),
        (Metric(spherical=True), (0, 80), (360, 90), 900),
        (Metric(spherical=True), (170, -10), (190, 10), 900),
    ],
)
def test_the_error_falls_with_the_square_of_the_spacing(metric, low, high, radius):
    problem = Problem.make(scattered(150, low, high), scattered(40, low, high, 1), metric=metric)
    exact = problem.analyzed(Localization(radius=radius))
    coarse, fine = (
        np.std(problem.analyzed(Localization(radius=radius, weight_spacing=radius / parts)) - exact)
        for parts in (10, 100)
    )
    assert 50 < coarse / fine < 200


@pytest.mark.parametrize("rows", [1, 32])
def test_many_patches_give_what_single_slabs_do(rows):
    problem = Problem.make(lattice(40, 50), scattered(200, (0, 0), (40, 50)), members=4, rows=rows)
    localization = Localization(radius=5, weight_spacing=1.7)
    slabs = [problem.analyzed(localization, columns=each) for each in np.arange(2000).reshape(20, -1)]
    np.testing.assert_allclose(problem.analyzed(localization), np.concatenate(slabs, axis=2), atol=1e-11)


def test_nodes_on_the_sphere_are_within_the_margin():
    positions = np.concatenate(
        [scattered(500, (0, 85), (360, 90)), [[0, 90], [180, -90], [180, 0], [-180, 0]]]
    )
    geometry = SearchGeometry(Metric(spherical=True), Localization(radius=900, weight_spacing=130), 3)
    points = geometry.points(positions)
    nodes, corners, shares = stencils(points, geometry)
    assert np.linalg.norm(nodes[corners] - points[:, None], axis=-1).max() <= geometry.margin
    assert shares.min() >= 0 and np.allclose(shares.sum(axis=1), 1)


def test_columns_on_the_nodes_are_exact_level_by_level():
    depths, seen = np.array([[0.0], [60.0], [500.0]]), np.linspace(0, 90, 20)
    problem = Problem.make(
        2 * lattice(4, 5), scattered(20, (0, 0), (6, 8)), depths=depths, observation_depths=seen
    )
    problem.check(radius=4, vertical_radius=80, weight_spacing=2)
    problem.depths = depths * np.ones(20)
    with pytest.raises(InputError, match="depths vary by column"):
        problem.check(radius=4, vertical_radius=80, weight_spacing=2)
