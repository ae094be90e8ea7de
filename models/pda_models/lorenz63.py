"""The model of Lorenz (1963): three values on a strange attractor."""

from typing import Any, Literal

import numpy as np

from pda import Grid, Model, Span, Subdomain, Variable
from pda.arrays import Array
from pda.kernels.compiled import kernel, subroutine
from pda.settings import Number, Positive, Settings

Triple = tuple[float, float, float]


class Lorenz63Settings(Settings):
    """`[model] name = "lorenz63"`."""

    sigma: Number = 10.0
    """The Prandtl number."""
    rho: Number = 28.0
    """The Rayleigh number, over its critical value."""
    beta: Number = 8 / 3
    """The geometric factor."""
    time_step: Positive = 0.005
    """The step of the scheme."""
    scheme: Literal["rk4", "euler"] = "rk4"
    """Fourth-order Runge-Kutta, or forward Euler."""
    initial: tuple[Number, Number, Number] = (-0.587276, -0.563678, 16.8708)
    """x, y and z at the start of the free run. The default is that of Pham (1998)."""


class Lorenz63(Model):
    """dx/dt = sigma (y - x), dy/dt = (rho - z) x - y, dz/dt = x y - beta z.

    The one variable, `x`, holds x, y and z. A twin's stride of 3 observes x, and one of 2 observes x and z.
    """

    settings: Lorenz63Settings
    vectorized = True

    def __init__(self, **keys: Any) -> None:
        self.settings = Lorenz63Settings(**keys)
        self.time_step = self.settings.time_step
        self.spin_up = round(5 / self.time_step)
        self.snapshot_steps = max(1, round(0.5 / self.time_step))
        self.variables = [Variable("x", Grid((3,), ("component",)), long_name="x, y and z")]

    def initial(self, part: Subdomain) -> Array:
        return np.array([self.settings.initial])

    def advance(self, states: Array, part: Subdomain, span: Span) -> None:
        settings = self.settings
        constants = (settings.sigma, settings.rho, settings.beta)
        _advance(states, constants, self.time_step, span.steps, settings.scheme == "euler")


@subroutine
def _tendency(point: Triple, constants: Triple) -> Triple:
    (x, y, z), (sigma, rho, beta) = point, constants
    return sigma * (y - x), (rho - z) * x - y, x * y - beta * z


@subroutine
def _moved(point: Triple, time: float, rate: Triple) -> Triple:
    return point[0] + time * rate[0], point[1] + time * rate[1], point[2] + time * rate[2]


@kernel
def _advance(states: Array, constants: Triple, dt: float, steps: int, euler: bool) -> None:
    for _ in range(steps):
        for member in range(len(states)):
            point = states[member, 0, 0], states[member, 0, 1], states[member, 0, 2]
            k1 = _tendency(point, constants)
            if euler:
                point = _moved(point, dt, k1)
            else:
                k2 = _tendency(_moved(point, dt / 2, k1), constants)
                k3 = _tendency(_moved(point, dt / 2, k2), constants)
                k4 = _tendency(_moved(point, dt, k3), constants)
                point = _moved(point, dt / 6, _moved(_moved(_moved(k1, 2.0, k2), 2.0, k3), 1.0, k4))
            states[member, 0, 0], states[member, 0, 1], states[member, 0, 2] = point
