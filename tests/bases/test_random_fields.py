"""Smooth random fields against their spectra and correlation functions."""

import numpy as np
import pytest
from basis_support import NX, NY, WET, basin, whole
from scipy import fft, special
from support import results, twin

import pda
from pda.api.from_arrays import array_space
from pda.bases.random_fields import add_smooth_noise
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws


def noise(space, count, length, scale=1.0):
    states = np.zeros((count, space.size))
    add_smooth_noise(states, space.per_value(scale, "spread"), space, Draws(1), length)
    return states


def test_sine_coefficients_have_the_variances_asked_for():
    x = np.linspace(0, np.pi, 18)
    fields = pda.random_fields(x, 4000, lambda n: n**-3.0, (0, np.pi), waves=10, edges="zero")
    coefficients = fft.dst(fields[:, 1:-1], 1) / 17
    np.testing.assert_allclose(coefficients[:, :10].var(axis=0), np.arange(1, 11) ** -3.0, rtol=0.1)
    np.testing.assert_allclose(np.hstack([coefficients[:, 10:], fields[:, [0, -1]]]), 0, atol=1e-13)


def test_periodic_fields_on_a_plane_have_the_spectrum_asked_for():
    y, x = np.mgrid[:8, :10].reshape(2, -1)
    fields = pda.random_fields(np.c_[x, y], 1500, lambda k: np.exp(-k), [(0, 10), (0, 8)], waves=3)
    power = np.mean(np.abs(fft.fft2(fields.reshape(-1, 8, 10)) / 80) ** 2, axis=0)
    sizes = 2 * np.pi * np.hypot(fft.fftfreq(8)[:4, None], fft.fftfreq(10)[:4])
    np.testing.assert_allclose(power[:4, :4], np.exp(-sizes), rtol=0.12)


@pytest.mark.parametrize(
    ("coords", "length", "spherical"),
    [
        ([[0], [2], [5], [10], [40]], 5.0, False),
        ([[0, 0], [2, 0], [3, 4], [0, 10], [24, 32]], 5.0, False),
        ([[0, 60], [4, 60], [0, 55], [0, 65], [-20, 60]], 555.0, True),
    ],
)
def test_first_members_have_the_spread_and_the_matern_correlation(coords, length, spherical):
    space = array_space(np.zeros((1, 5)), Comm(), coords, spherical=spherical)
    states = noise(space, 800, length, 2.0)
    reach = space.metric.distance(np.array(coords[1:]), np.array(coords[0])) / length
    np.testing.assert_allclose(states.std(axis=0), 2, rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(states.T)[0, 1:], reach * special.k1(reach), atol=0.09)


def test_they_join_across_a_periodic_edge_and_spare_land():
    states = noise(basin(Comm()), 100, 3.0, {"ssh": 1.0}).reshape(100, 3, NY, NX)
    assert np.corrcoef(states[:, 2, 0, 0], states[:, 2, 0, -1])[0, 1] > 0.85
    assert not states[:, :2].any()
    assert (states[:, 2].reshape(100, -1) != 0).all(axis=0).tolist() == WET[2].tolist()


@pytest.mark.mpi
def test_they_are_the_same_on_any_layout(comm):
    space = basin(comm)
    np.testing.assert_allclose(whole(noise(space, 3, None), space), noise(basin(Comm()), 3, None), atol=1e-13)


def test_a_run_starts_from_them(tmp_path):
    start = {"start": "smooth", "spread": 0.5, "length": 2.0}
    pda.run(twin(tmp_path, members=60, count=1, ensemble=start, model={"time_step": 1e-6}))
    assert results(tmp_path)["history/spread_forecast_x"][0] == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"box": (1, 0)}, "box"), ({"spectrum": lambda k: -k}, "spectrum"), ({"waves": 0}, "waves")],
)
def test_bad_input(changes, message):
    with pytest.raises(pda.InputError, match=message):
        pda.random_fields(**{"coords": [0.5], "count": 2, "spectrum": np.ones_like, "box": (0, 1)} | changes)


def test_a_length_too_short_to_resolve_is_refused():
    with pytest.raises(pda.InputError, match=r"at least 0\.032"):
        noise(basin(Comm()), 2, 1e-3)
