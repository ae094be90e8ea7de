"""Mending thicknesses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pda.grids.thickness import mend


@pytest.mark.parametrize(
    ("column", "bounds", "mended"),
    [
        ([10, -4, 3, 20], (0, np.inf), [10, 0, 0, 19]),
        ([10, 5, 3, -4], (0, np.inf), [10, 4, 0, 0]),
        ([-2, 30, 5, 5], (1, 12), [2, 12, 12, 12]),
        ([1, 1, 1, 30], (0, 20), [1, 1, 11, 20]),
        ([-5, 1, 1, 1], (0, np.inf), [0, 0, 0, 0]),
    ],
)
def test_the_nearest_layers_settle_the_difference(column, bounds, mended):
    layers = np.array(column, float)[:, None]
    assert mend(layers, np.ones(1, bool), *bounds) == np.count_nonzero(np.array(column) != mended)
    assert_array_equal(layers[:, 0], mended)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_keep_their_sums_and_land_and_sound_ones_every_bit(dtype):
    random = np.random.default_rng(0)
    wet = np.arange(8)[:, None] < random.integers(0, 9, 500)
    before = (random.normal(40, 30, wet.shape) * wet).astype(dtype)
    after = before.copy()
    mend(after, wet, 1.0, 90.0)
    assert after[wet].min() == 1 and after.max() == 90 and not after[~wet].any()
    possible = before.sum(axis=0).clip(wet.sum(axis=0), 90 * wet.sum(axis=0))
    assert_allclose(after.sum(axis=0), possible, rtol=8 * np.finfo(dtype).eps)
    sound = (((before >= 1) & (before <= 90)) | ~wet).all(axis=0)
    assert sound.any() and after[:, sound].tobytes() == before[:, sound].tobytes()
