"""Keyed random numbers."""

import numpy as np
from scipy import stats

from pda.parallel.draws import Draws, scramble


def test_scramble_gives_the_published_splitmix64_sequence():
    counters = np.arange(1, 3, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    assert list(scramble(counters)) == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_the_kernel_is_its_numpy_twin():
    draws, members, indices = Draws(3, 5), np.array([4, 0, 9]), np.arange(-5, 5000) * 2**40
    streams, counters = (
        scramble(each.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key)
        for each, key in zip((members, indices), draws._key("noise"), strict=True)
    )
    expected = ((scramble(streams[:, None] + counters) >> np.uint64(12)) + 0.5) / 2**52
    assert np.array_equal(draws.uniform("noise", members, indices), expected)
    assert np.array_equal(draws.uniform("noise", 9, indices[::-7]), expected[2:, ::-7])


def test_normals_are_normal_and_unrelated():
    keys = [(1, 0, "a"), (2, 0, "a"), (1, 1, "a"), (1, 0, "b")]
    rows = np.vstack([Draws(seed, cycle).normal(name, range(3), range(20_000)) for seed, cycle, name in keys])
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(np.vstack([rows[:, 1:], rows[:, :-1]])) - np.eye(24)).max() < 0.035
