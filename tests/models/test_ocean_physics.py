"""The ocean against theory."""

import numpy as np
import pytest
from ocean_support import CHANNEL, INVISCID, SPHERE, advanced, at_rest, fields, stirred
from pda_models.ocean import Ocean

BETA = 2 * 7.292e-5 / 6.371e6


def totals(model, values):
    return (values * (model.basin.dx * model.basin.dy)[:, None]).sum(axis=(-2, -1))


@pytest.mark.parametrize("keys", [SPHERE, CHANNEL], ids=["sphere", "channel"])
@pytest.mark.parametrize("mixing", [0, 1e-3])
def test_mass_and_heat_are_conserved_while_layers_run_dry(keys, mixing):
    model = Ocean(**keys | {"diapycnal_diffusivity": mixing, "restoring_days": 1e30, "wind_stress": 0.3})
    state, wet = stirred(model), model.basin.wet
    (h0, _, _, temp0), (h, _, _, temp) = fields(model, state), fields(model, advanced(model, state, 500))
    kept = np.sum if mixing else np.array
    np.testing.assert_allclose(kept(totals(model, h)), kept(totals(model, h0)), rtol=1e-13)
    np.testing.assert_allclose(kept(totals(model, h * temp)), kept(totals(model, h0 * temp0)), rtol=1e-13)
    assert 1 - 1e-12 <= h[:, wet].min() < (30 if mixing else 1.01)
    assert temp0[:, wet].min() <= temp[:, wet].min() and temp[:, wet].max() <= temp0[:, wet].max()


def test_an_ocean_at_rest_stays_at_rest():
    model = Ocean(**SPHERE | {"wind_stress": 0, "temperature": None})
    assert advanced(model, at_rest(model), 20).tobytes() == at_rest(model).tobytes()


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("latitude", [0, 35])
def test_gravity_waves_of_both_modes_have_their_frequency(mode, latitude):
    """A plane wave along y, short enough that f hardly varies: omega^2 = f^2 + c^2 k^2."""
    keys = {"nx": 8, "ny": 32, "size": [40, 160], "periodic": True, "time_step": 900}
    model = Ocean(**INVISCID, **keys, latitude=latitude)
    squares, shapes = np.linalg.eig(np.diag([500, 1000]) @ [[0.02, 0.01], [0.01, 0.01]])
    wave = np.sin(np.pi * np.arange(1, 33) / 32)[:, None]
    state, series = at_rest(model), []
    fields(model, state)[2] = 1e-5 * (shapes[:, mode] / [500, 1000])[:, None, None] * wave
    for _ in range(60):
        series.append(state[4, 15, 0])
        state = advanced(model, state, 4)
    x = np.array(series)
    frequency = np.arccos((x[2:] + x[:-2]) @ x[1:-1] / (2 * x[1:-1] @ x[1:-1])) / 3600
    coriolis = 2 * 7.292e-5 * np.sin(np.radians(latitude))
    assert frequency == pytest.approx(np.hypot(coriolis, squares[mode] ** 0.5 * np.pi / 160e3), rel=0.003)


def test_an_equatorial_kelvin_wave_keeps_its_speed_and_shape():
    """On the stretched sphere of the tropical Pacific, with its step."""
    keys = {"nx": 171, "ny": 59, "lon": [120, 290], "lat": [-33, 33], "stretch": 4, "time_step": 14_400}
    model = Ocean(**INVISCID, **keys, thickness=200, reduced_gravity=0.04)
    speed, degree, (lon, lat) = 8**0.5, np.radians(6.371e6), model.basin.grid.axes

    def wave(lon, center):
        return np.exp(-BETA * (degree * lat[:, None]) ** 2 / (2 * speed) - ((lon - center) / 12) ** 2)

    state = at_rest(model)
    state[0] += 0.1 * wave(lon, 160)
    state[1] = 0.1 * speed / 200 * wave(lon + 0.5, 160) * model.basin.wet_u
    height = (advanced(model, state, 240)[0] - 200) / 0.1
    center = np.average(lon, weights=height[29] ** 2)
    assert (center - 160) * degree / (240 * 14_400) == pytest.approx(speed, rel=0.005)
    assert np.abs(height - wave(lon, center)).max() < 0.03


def test_a_balanced_jet_stays_steady():
    """0.5 m/s over a layer at rest, in the balance of the continuous equations, for 100 days."""
    model = Ocean(**INVISCID, nx=8, ny=80, size=[80, 800], periodic=True, time_step=1440)
    y = np.linspace(-400e3, 400e3, 1601)
    jet = 0.5 * np.exp(-((y / 80e3) ** 2))
    force = (2 * 7.292e-5 * np.sin(np.radians(35)) + BETA * np.cos(np.radians(35)) * y) * jet
    lift = -(np.cumsum(force) - force / 2) * 500 / 0.01
    lift -= lift.mean()
    state = at_rest(model)
    state[:3] += np.array([lift, -lift, jet])[:, 10::20, None]
    change = np.abs(advanced(model, state, 6000) - state)
    assert change[:2].max() < 0.003 * np.ptp(lift) and change[2:6].max() < 0.003 * 0.5


def test_the_wind_drives_the_sverdrup_transport():
    keys = {"nx": 40, "ny": 24, "size": [2000, 1200], "latitude": 20, "time_step": 10_800}
    model = Ocean(
        **keys, thickness=500, reduced_gravity=0.03, viscosity=3000, wind_stress=1e-3, bottom_drag=0
    )
    h, _, v, _ = advanced(model, at_rest(model), 8000)
    curl = -1e-3 * 2 * np.pi / 1200e3
    assert (h * v)[5, 25:30].mean() == pytest.approx(curl / (1025 * BETA * np.cos(np.radians(20))), rel=0.05)


def test_temperature_is_carried_at_the_speed_of_the_flow():
    keys = {"nx": 64, "ny": 4, "size": [640, 40], "periodic": True, "latitude": 0, "time_step": 2000}
    model = Ocean(**INVISCID, **keys, thickness=500, reduced_gravity=0.02, temperature=0, restoring_days=1e30)
    state = at_rest(model)
    state[1], state[3] = 1, np.sin(2 * np.pi * np.arange(64) / 64)
    assert np.abs(advanced(model, state, 80)[3] - np.roll(state[3], 16, axis=1)).max() < 0.02
