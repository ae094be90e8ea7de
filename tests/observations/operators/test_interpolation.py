"""Interpolation in three dimensions, with land, across rank borders."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from member_files import EAST, FILL, NORTH, also_parallel, sample, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from pda.errors import InputError, PdaWarning
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.observations.operators import interpolation
from pda.observations.operators.interpolation import interpolate, nearest_owner
from pda.observations.table import Fate
from pda.parallel.comm import Comm

SQUARE = {"x": ("x", [0.0, 1]), "y": ("y", [0.0, 1])}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("sign, labels", [(1, {"units": "m"}), (-100, {"units": "cm", "positive": "up"})])
def test_levels_in_either_order(team, order, sign, labels):
    field = np.array([1.0, 2, 3])[::order, None, None] * np.ones((2, 2))
    team.members([field], "z y x", z=("z", sign * np.array([5.0, 20, 45])[::order], labels), **SQUARE)
    values, fates = sample(team.files(), [[0.5, 0.5, depth] for depth in (12.5, 2, 100, 45, np.nan)])
    assert_allclose(values, [1.5, 1, np.nan, 3, 1])
    assert fates[2] == Fate.TOO_DEEP


@also_parallel
@pytest.mark.parametrize("land", [0, 1e20])
def test_a_linear_field_on_a_sheared_grid_is_exact_whatever_land_holds(team, land, monkeypatch):
    monkeypatch.setattr(interpolation, "_CHUNK", 150)
    i, j = np.meshgrid(np.arange(7.0), np.arange(6.0))
    x, y, wet = i + 0.6 * j, j + 0.1 * i, ~((i == 3) & (j >= 4))
    grid = {"lon": ("j i", x, EAST), "lat": ("j i", y, NORTH), "mask": ("j i", wet.astype("i1"))}
    team.members([np.where(wet, 2 * x + 3 * y, land)], "j i", **grid)
    i, j = np.random.default_rng(team.comm.rank).uniform(0, [6, 5], (200 * (team.comm.rank != 1), 2)).T
    files, points = team.files(mask="mask"), np.stack([i + 0.6 * j, j + 0.1 * i], axis=1)
    values, fates = sample(files, points)
    coastal = (abs(i - 3) < 1) & (j > 3)
    assert_array_equal(fates, np.where(coastal, Fate.ON_LAND, Fate.USED))
    assert_allclose(values[~coastal], (points @ [2, 3])[~coastal], atol=1e-10)
    values, _ = sample(files, np.stack([x.ravel(), y.ravel()], axis=1).astype("f4"))
    assert_array_equal(values, np.where(wet, 2 * x + 3 * y, np.nan).ravel())
    mine = files.space.blocks[0].positions
    assert (nearest_owner(files.space, "t", mine + 1e-6) == team.comm.rank).all()


def test_near_land_the_wet_corners_share_the_weight(team):
    team.members([[[1.0, 3], [5, -999]]], "y x", FILL, **SQUARE)
    values, _ = sample(team.files(), [[0.5, 0.5], [0.9, 0.9], [0.5, 0]], near_land=True)
    assert_allclose(values, [3, np.nan, 2])


def plain_column(levels, wet, values, depth):
    """The value in one column, or its fate."""
    order = np.argsort(levels)
    levels, wet, values = levels[order], wet[order], values[order]
    if depth <= levels[-1] and np.interp(depth, levels, ~wet) == 0:
        return np.interp(depth, levels, values)
    return Fate.TOO_DEEP if wet[levels < depth].any() else Fate.ON_LAND


@given(st.integers(0, 2**32).map(np.random.default_rng))
def test_depths_in_any_order_and_by_column_agree_with_numpy(rng):
    levels, wet = rng.uniform(0, 100, (6, 4)), rng.random((6, 4)) < 0.7
    if rng.random() < 0.3:
        levels = np.sort(levels[:, :1], axis=0)
    values, columns, depths = rng.normal(size=(6, 4)), rng.integers(0, 4, 30), rng.uniform(0, 110, 30)
    depths[:5] = levels[rng.integers(0, 6, 5), columns[:5] % levels.shape[1]]
    variable = Variable("t", RectilinearGrid(np.arange(4.0)), 6)
    space = Space(Comm(), [Block((variable,), np.arange(4), np.zeros_like, None, wet, levels)])
    matrix, fates = interpolate(space, "t", np.stack([columns, columns], axis=1), depths)
    for found, fate, column, depth in zip(matrix @ values.ravel(), fates, columns, depths, strict=True):
        expected = plain_column(levels[:, column % levels.shape[1]], wet[:, column], values[:, column], depth)
        assert fate == expected if isinstance(expected, Fate) else found == pytest.approx(expected)


def test_a_surface_field_takes_no_deep_observation(team):
    team.members([np.ones((2, 2))], "y x", **SQUARE)
    assert sample(team.files(), [[0, 0, 1], [0, 0, 500], [2, 0, 0]])[1] == [0, Fate.TOO_DEEP, Fate.OUTSIDE]


def test_what_cannot_be_placed_is_an_error(team):
    team.members([np.ones((3, 2, 2))], "layer y x", **SQUARE)
    assert sample(team.files(), [[0, 0]])[1] == [0]
    with pytest.raises(InputError, match="depths of its 3 levels"):
        sample(team.files(), [[0, 0, 50]])
    team.members([np.ones((2, 2))], "y x", x=SQUARE["x"])
    with (
        pytest.raises(InputError, match="t has no coordinates"),
        pytest.warns(PdaWarning, match="parameters"),
    ):
        sample(team.files(), [[0, 0]])
