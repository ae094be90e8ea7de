"""The ocean as a model: its kernels against plain numpy, restarts, decompositions, and bad input."""

import re

import numpy as np
import pytest
from ocean_support import CHANNEL, SPHERE, advanced, at_rest, fields, piece_of, stirred
from pda_models.ocean import Ocean

import pda
from drivers.benchmarks.ocean import example
from tests.models.plain_ocean import PlainOcean

BASINS = pytest.mark.parametrize("keys", [SPHERE, CHANNEL], ids=["sphere", "channel"])
SMALL = {"nx": 16, "ny": 16, "size": [320, 320]}


@pytest.mark.parametrize(
    "keys", [SPHERE, CHANNEL, SMALL, SMALL | {"thickness": 500, "reduced_gravity": 0.02, "slip": 0}]
)
def test_the_kernels_equal_plain_numpy(keys):
    model = Ocean(**keys)
    state, plain = stirred(model), PlainOcean(model.basin)
    expected = fields(model, state)
    for step in range(2000, 2005):
        expected = plain.step(expected, step)
    result = advanced(model, state, 5, step=2000)
    np.testing.assert_allclose(fields(model, result), expected, rtol=0, atol=1e-10)
    depths = np.cumsum(expected[0] - model.basin.rest[:, None, None], axis=0)
    level = np.tensordot(model.settings.reduced_gravity, depths, 1) / 9.81
    np.testing.assert_allclose(result[-1], level * model.basin.wet, atol=1e-12)


@pytest.mark.slow
@BASINS
def test_single_precision_follows_double(keys):
    single, double = Ocean(**keys, precision="single"), Ocean(**keys)
    result = advanced(single, stirred(single), 5)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, advanced(double, stirred(double), 5), atol=2e-3)


@BASINS
def test_one_long_span_equals_two_short_ones(keys):
    model = Ocean(**keys)
    state = stirred(model)
    halves = advanced(Ocean(**keys), advanced(model, state, 7, step=100), 13, step=107)
    assert halves.tobytes() == advanced(model, state, 20, step=100).tobytes()


@pytest.mark.mpi
@pytest.mark.parametrize(
    "keys",
    [
        SPHERE,
        CHANNEL,
        SPHERE | {"nx": 13, "lon": [200, 205]},
        CHANNEL | {"nx": 15, "ny": 30, "size": [450, 900]},
    ],
    ids=["sphere", "channel", "tall sphere", "tall channel"],
)
def test_any_decomposition_gives_the_same_bits(keys, comm):
    model = Ocean(**keys)
    part, state = piece_of(model, comm), stirred(model)
    mine = np.s_[:, *part.slices]
    assert model.initial(part).tobytes() == at_rest(model)[mine].tobytes()
    assert advanced(model, state[mine], 12, part=part).tobytes() == advanced(model, state, 12)[mine].tobytes()


def test_a_member_that_blew_up_leaves_nothing_to_the_next():
    model = Ocean(**SPHERE)
    part, state = piece_of(model), stirred(model)
    clean, broken = advanced(model, state, 20, part=part), state.copy()
    broken[0, 5, 5] = np.nan
    assert np.isnan(advanced(model, broken, 20, part=part)).any()
    assert advanced(model, state, 20, part=part).tobytes() == clean.tobytes()


def test_land_stays_zero():
    model = Ocean(**SPHERE)
    wet = np.concatenate([np.broadcast_to(v.wet, (v.levels, *v.grid.shape)) for v in model.variables])
    state = advanced(model, stirred(model), 10)
    assert not model.basin.wet.all() and not state[~wet].any() and state[wet].all()


def test_constrain_leaves_a_forecast_alone():
    model = Ocean(**SPHERE)
    state = advanced(model, stirred(model), 10).reshape(1, -1, model.basin.wet.size)
    result = state.copy()
    assert model.constrain(result, np.arange(model.basin.wet.size)) == 0
    assert result.tobytes() == state.tobytes()


def test_constrain_fills_thin_layers_from_their_neighbors_caps_speeds_and_counts():
    model = Ocean(**SMALL)
    states = np.zeros((1, 7, 4))
    states[0, :2] = [[-20, 500, 400, -5], [1000, -3, 1100, 2]]
    states[0, 3, 2] = -9
    assert model.constrain(states, np.array([3, 40, 41, 200])) == 2 + 2 + 1 + 2
    np.testing.assert_array_equal(states[0, :2], [[1, 496, 400, 1], [979, 1, 1100, 1]])
    assert states[0, 3, 2] == pytest.approx(-20_000 / 3600)
    assert states[0, -1, 2] == pytest.approx(0.01 * -100 / 9.81)


def test_a_wild_analysis_can_be_stepped_once_constrained():
    model = Ocean(**SPHERE)
    state = stirred(model)
    state[:3] -= np.random.default_rng(1).uniform(0, 80, state[:3].shape) * model.basin.wet
    assert model.constrain(state.reshape(1, len(state), -1), np.arange(state[0].size)) > 500
    result = advanced(model, state, 200)
    assert np.isfinite(result).all() and result[:3, model.basin.wet].min() >= 1 - 1e-12


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "gravity waves of 4.13 m/s"),
        (
            {"reduced_gravity": [1e-4, 1e-4], "biharmonic_viscosity": 0, "biharmonic_diffusivity": 0},
            "Coriolis",
        ),
        ({"viscosity": 1e5}, "the viscosity"),
    ],
)
def test_too_long_a_step_is_refused_with_a_limit_that_is_stable(keys, cause):
    with pytest.raises(pda.InputError, match=f"time_step = 90000 is beyond .* {cause}") as error:
        Ocean(**SMALL, **keys, time_step=90_000)
    limit = float(re.search(r"limit of (\d+) s", str(error.value))[1])
    model = Ocean(**SMALL, **keys, time_step=limit, wind_stress=0)
    state = at_rest(model)
    state[:2] += np.random.default_rng(0).normal(0, 0.01, state[:2].shape)
    assert np.abs(advanced(model, state, 500) - at_rest(model)).max() < 0.1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"thickness": [100, 200, 300]}, "reduced_gravity needs a number for each of the 3 layers"),
        ({"temperature": 20}, "temperature needs a number for each of the 2 layers"),
        ({"thickness": [100, -1]}, "thickness must be greater than 0"),
        ({"min_thickness": 600}, "min_thickness = 600 must be less"),
        ({"lon": [120, 290]}, "lon and lat go together"),
        ({"lon": [120, -70], "lat": [-33, 33]}, "write 70 W as 290"),
        ({"lon": [0, 30], "lat": [0, 30], "size": [10, 10]}, "size is for a beta plane"),
        ({"lon": [0, 30], "lat": [0, 30], "periodic": True}, "around the globe"),
        ({"land": [[[-9, -9], [-5, -9], [-5, -5]]]}, "polygon 1 covers no cell"),
        ({"land": [[[0, 0], [9000, 0], [0, 9000]]]}, "land covers the whole basin"),
        ({"viscocity": 1}, "did you mean viscosity"),
    ],
)
def test_bad_settings_are_named(keys, message):
    with pytest.raises(pda.InputError, match=message):
        Ocean(**keys)


def test_a_member_that_blows_up_is_named_with_its_cycle_and_position(tmp_path):
    run = {
        "model": {"name": "ocean", **SMALL, "spin_up_years": 0, "snapshot_days": 1},
        "ensemble": {"members": 3, "start": "truth", "spread": {"h": 1e4}},
        "cycle": {"count": 2, "steps": 50},
        "twin": {"error": 0.03},
        "filter": {"method": "seik"},
        "output": {"dir": str(tmp_path)},
    }
    with pytest.raises(pda.RunError, match=r"member 1 blew up in cycle 1: \w+\[.*\] at \(\d+, \d+\)"):
        pda.run(run)


@pytest.mark.parametrize(
    ("name", "values", "days"),
    [
        ("ocean", 62 * 80 * 7, 10),
        ("north-atlantic", 140 * 180 * 13, 10),
        ("tropical-pacific", 171 * 59 * 101, 5),
    ],
)
def test_the_examples_have_their_size_and_room_below_the_stability_limit(name, values, days):
    model, steps = example(name)
    assert sum(variable.size for variable in model.variables) == values
    assert steps * model.time_step == days * 86_400
    assert model.time_step <= 0.75 * model.basin.step_limit()[0]
