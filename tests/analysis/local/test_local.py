"""The local analysis against its plain twin."""

from dataclasses import replace

import numpy as np
import pytest
from analysis.plain import KINDS, SERIAL, Problem, lattice, scattered

from pda.analysis.local import strata
from pda.analysis.local.roots import rational_terms
from pda.analysis.localization import Localization
from pda.analysis.plan import local_sums, plan
from pda.errors import InputError
from pda.grids.grid import Grid
from pda.grids.metric import Metric
from pda.grids.space import Block, Space, Variable

COLUMNS, PLACES = lattice(9, 7), scattered(50, (0, 0), (5, 6))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("members", "rows"), [(2, 1), (3, 9), (8, 4), (9, 3), (14, 30), (40, 12)])
@pytest.mark.parametrize("error", [0.5, 0.01])
def test_every_form_of_update(kind, members, rows, error):
    Problem.make(COLUMNS[::3], PLACES, kind, members, rows, error).check(radius=2.5)


def test_more_observations_in_reach_than_are_listed_at_once():
    Problem.make(COLUMNS[:20], scattered(900, (0, 0), (5, 6)), "seik", error=0.01).check(radius=5)


@pytest.mark.parametrize("shuffled", [False, True])
def test_more_tiles_than_one_layer_takes(shuffled):
    columns = np.random.default_rng(0).permutation(lattice(70, 99)) if shuffled else lattice(70, 99)
    Problem.make(columns, scattered(12, (0, 0), (70, 99)), members=3, rows=1).check(radius=7.5)


def test_columns_deeper_than_one_layer():
    Problem.make(COLUMNS[:3], PLACES, rows=2100).check(radius=3)


def test_rational_terms_give_the_inverse_root():
    counts, terms = rational_terms()
    for k, (count, (shifts, weights)) in enumerate(zip(counts, terms, strict=True)):
        x = np.geomspace(1, 4.0 ** (k + 1), 500)
        found = (weights[:count] / (x[:, None] + shifts[:count])).sum(axis=1)
        assert abs(found * np.sqrt(x) - 1).max() < max(3e-13, 1e-18 * x[-1])


@pytest.mark.parametrize("taper", ["gaspari-cohn", "gaspari-cohn-squared", "uniform"])
@pytest.mark.parametrize(
    ("metric", "low", "high", "radius"),
    [
        (Metric(periods=(40.0,)), (-40,), (80,), 1.5),
        (Metric(periods=(0.0, 7.0)), (0, 0), (20, 7), 2.0),
        (Metric(periods=(3.0, 3.0)), (0, 0), (3, 3), 2.5),
        (Metric(), (0, 0, 0), (5, 5, 5), 1.5),
        (Metric(spherical=True), (-180, 60), (360, 90), 500.0),
        (Metric(spherical=True), (0, 0), (30, 30), 1500.0),
        (Metric(spherical=True), (179.9, -0.1), (180.1, 0.1), 3.0),
        (Metric(spherical=True), (0, -90), (360, 90), 15000.0),
        (Metric(spherical=True), (0, -90), (360, 90), 50000.0),
    ],
)
def test_every_geometry(metric, low, high, radius, taper):
    problem = Problem.make(scattered(70, low, high), scattered(30, low, high, 1), metric=metric)
    problem.check(radius=radius, taper=taper)


@pytest.mark.parametrize(
    ("taper", "keep", "changed"), [("uniform", 1, 8), ("gaspari-cohn", 1, 7), ("gaspari-cohn", 1.05, 8)]
)
@pytest.mark.parametrize("spherical", [False, True])
def test_a_column_exactly_at_the_radius(taper, keep, changed, spherical):
    """It is in reach, and inflated; but a zero weight alone does not change a bit of it."""
    for origin in (0.0, 0.3, 100.7, 359.9):
        positions = lattice(12, 1) * 0.1 + (origin, 0)
        problem = Problem.make(positions, positions[:1], "enkf", metric=Metric(spherical))
        problem.update = replace(problem.update, keep=keep)
        radius = np.radians(0.7) * 6371 if spherical else 0.7
        found = problem.analyzed(Localization(radius=radius, taper=taper))
        assert list(np.flatnonzero((found != problem.states).any(axis=(0, 1)))) == list(range(changed))


def test_columns_and_observations_that_coincide():
    Problem.make(np.ones((30, 2)), np.ones((40, 2))).check(radius=1)


def test_observations_without_spread_only_inflate():
    problem = Problem.make(COLUMNS, PLACES)
    replace(problem, update=replace(problem.update, observed=0 * problem.update.observed)).check(radius=2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [3, 20])
def test_land_and_values_without_spread_stay_exactly(kind, rows):
    wet = np.random.default_rng(0).random((rows, len(COLUMNS))) > 0.3
    wet[:, :20] = False
    problem = Problem.make(COLUMNS, PLACES, kind, rows=rows, wet=wet)
    problem.positions[:20] = np.nan
    problem.states[:, 1] = 0.1 * wet[1]
    found = problem.analyzed(Localization(radius=3))
    assert np.array_equal(found[:, 1], problem.states[:, 1])
    assert not found[:, ~wet].any()
    np.testing.assert_allclose(found, problem.expected(Localization(radius=3)), atol=1e-9)


def test_float32_states_are_rounded_once():
    problem = Problem.make(COLUMNS, PLACES)
    problem.states = problem.states.astype(np.float32)
    assert problem.check(1e-6, radius=3).dtype == np.float32


def test_a_radius_for_each_observation():
    radii = np.random.default_rng(0).choice([np.nan, 0.4, 3.0], len(PLACES))
    problem = Problem.make(COLUMNS, PLACES, radii=radii)
    problem.check(radius=1.2)
    with pytest.raises(InputError, match="the filter has none"):
        problem.analyzed(Localization())


@pytest.mark.parametrize("taper", ["gaspari-cohn", "gaspari-cohn-squared", "uniform"])
@pytest.mark.parametrize("by_column", [False, True])
def test_vertical_localization(taper, by_column):
    rng = np.random.default_rng(0)
    depths = np.array([5, 50, 150, 900, 5, 50, np.nan])[:, None]
    if by_column:
        depths = depths * rng.uniform(0.5, 1.5, len(COLUMNS))
    seen = rng.choice([0, 50, 120], len(PLACES)) + np.where(np.arange(len(PLACES)) < 2, np.nan, 0)
    wet = rng.random((7, len(COLUMNS))) > 0.2
    problem = Problem.make(COLUMNS, PLACES, rows=7, depths=depths, observation_depths=seen, wet=wet)
    problem.check(radius=2, vertical_radius=100, taper=taper)


@pytest.mark.parametrize("kept", [1, 1 << 24])
@pytest.mark.parametrize("kind", ["etkf", "enkf"])
def test_levels_share_the_sums_of_crowded_depths(monkeypatch, kind, kept):
    """Strata at the surface and without a depth, among profiles; also with room for one tile's sums."""
    monkeypatch.setattr(strata, "_KEPT_BYTES", kept)
    rng, depths = np.random.default_rng(0), np.array([5, 50, 102, 150, 900, np.nan])[:, None]
    seen = np.concatenate([np.full(25, 2.0), np.full(10, np.nan), rng.uniform(0, 300, 15)])
    assert [each.sum() for each in strata.crowded_depths(seen)] == [25, 10]
    wet = rng.random((6, len(COLUMNS))) > 0.2
    problem = Problem.make(COLUMNS, PLACES, kind, rows=6, depths=depths, observation_depths=seen, wet=wet)
    problem.check(radius=2, vertical_radius=100)


def test_slabs_give_the_whole():
    problem, localization = Problem.make(COLUMNS, PLACES), Localization(radius=3)
    ready = plan(*problem.share(problem.space()), localization)
    found = problem.states.copy()
    for columns in np.split(np.arange(len(COLUMNS)), [5, 5, 40]):
        space, slab = problem.space(columns=columns), found[:, :, columns].copy()
        ready.apply(slab.reshape(len(slab), space.size), space)
        found[:, :, columns] = slab
    np.testing.assert_allclose(found, problem.analyzed(localization), atol=1e-12)


def test_values_without_a_position_get_the_global_weights():
    problem, localization = Problem.make(COLUMNS, PLACES), Localization(radius=2)
    parameter = Block((Variable("drag", Grid((), ())),), np.arange(1), np.zeros_like, None)
    space = Space(SERIAL, [parameter, *problem.space().blocks])
    drag = np.linspace(0, 1, 9) ** 2
    states = np.column_stack([drag, problem.states.reshape(9, -1)])
    plan(*problem.share(space), localization).apply(states, space)
    np.testing.assert_allclose(states[:, 0], problem.weights(1.0) @ drag, atol=1e-12)
    np.testing.assert_allclose(states[:, 1:], problem.expected(localization).reshape(9, -1), atol=1e-9)


def test_local_sums():
    problem, localization = Problem.make(COLUMNS, scattered(400, (0, 0), (3, 6))), Localization(radius=4)
    values, space = scattered(400, (0, 0, 0), (1, 1, 1)), problem.space()
    step = problem.share(space)[1]
    expected = [problem.tapers(localization, position) @ values for position in COLUMNS]
    np.testing.assert_allclose(local_sums(values, step, localization, space)[0], expected, atol=1e-11)
    np.testing.assert_allclose(local_sums(values, step, Localization(), space)[0][5], values.sum(axis=0))


def test_bad_geometry_is_refused():
    problem = Problem.make(COLUMNS, PLACES)
    with pytest.raises(InputError, match="vertical_radius needs the depths"):
        problem.analyzed(Localization(radius=1, vertical_radius=1))
    with pytest.raises(InputError, match="observations have 1 coordinates each, not 2"):
        replace(problem, places=PLACES[:, :1]).analyzed(Localization(radius=1))
    problem.positions[3] = np.inf
    with pytest.raises(InputError, match="columns have a position that is missing"):
        problem.analyzed(Localization(radius=1))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vertical_radius": 10}, "vertical_radius needs a radius"),
        ({"weight_spacing": 1}, "weight_spacing needs a radius"),
        ({"radius": 4, "weight_spacing": 3}, "at most half the radius"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Localization(**settings)
