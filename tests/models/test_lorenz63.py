"""Lorenz-63 against scipy's integrator."""

import numpy as np
import pytest
from pda_models.lorenz63 import Lorenz63
from scipy.integrate import solve_ivp

from pda import InputError, Span
from pda.parallel.draws import Draws

STARTS = np.array([[1.0, 2.0, 20.0], [-5.0, -7.0, 25.0], [0.1, 0.0, 3.0]])


def tendency(_, point, sigma=10, rho=28, beta=8 / 3):
    x, y, z = point
    return np.array([sigma * (y - x), (rho - z) * x - y, x * y - beta * z])


def advanced(steps, **keys):
    states = STARTS[:, None].copy()
    Lorenz63(**keys).advance(states, None, Span(0, steps, np.arange(3), Draws(0)))
    return states[:, 0]


def test_runge_kutta_converges_at_fourth_order():
    exact = [
        solve_ivp(tendency, (0, 0.2), start, "DOP853", args=(9, 30, 2), rtol=1e-13, atol=1e-13).y[:, -1]
        for start in STARTS
    ]
    coarse, fine = (
        np.abs(advanced(steps, time_step=0.2 / steps, sigma=9, rho=30, beta=2) - exact).max()
        for steps in (100, 200)
    )
    assert fine < 1e-7
    assert coarse / fine == pytest.approx(16, rel=0.1)


def test_euler_takes_one_tendency_a_step():
    expected = STARTS + 0.01 * tendency(0, STARTS.T).T
    np.testing.assert_allclose(advanced(1, time_step=0.01, scheme="euler"), expected, rtol=1e-15)


def test_the_initial_state_has_three_values():
    assert Lorenz63(initial=[1, 2, 3]).initial(None).tolist() == [[1, 2, 3]]
    with pytest.raises(InputError, match="initial"):
        Lorenz63(initial=[1, 2])
