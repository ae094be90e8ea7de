"""The double well of Mandel and Beezley (2006), section 4c, and its exact filter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel

from pda import Grid, Model, Span, Subdomain, Variable
from pda.arrays import Array
from pda.settings import Number, Positive, Settings

_STEPS_DRAWN = 256


class DoubleWellSettings(Settings):
    """`[model] name = "double-well"`."""

    kappa: Positive = 0.7
    """The size of the noise."""
    time_step: Positive = 0.01
    """The step of the Euler scheme."""
    initial: Number = 1.0
    """x at the start of the free run."""


class DoubleWell(Model):
    """dx = (4 x - 4 x^3) dt + kappa dW: wells at -1 and 1, and noise that moves x between them."""

    settings: DoubleWellSettings
    vectorized = True

    def __init__(self, **keys: Any) -> None:
        self.settings = DoubleWellSettings(**keys)
        self.time_step = self.settings.time_step
        self.snapshot_steps = max(1, round(1 / self.time_step))
        self.variables = [Variable("x", Grid((1,), ("component",)))]

    def initial(self, part: Subdomain) -> Array:
        return np.array([[self.settings.initial]])

    def advance(self, states: Array, part: Subdomain, span: Span) -> None:
        x, dt, end = states[:, 0, 0], self.time_step, span.step + span.steps
        with np.errstate(over="ignore", invalid="ignore"):  # the loop reports a blow-up
            for first in range(span.step, end, _STEPS_DRAWN):
                steps = np.arange(first, min(first + _STEPS_DRAWN, end))
                noise = self.settings.kappa * np.sqrt(dt) * span.draws.normal("well", span.members, steps)
                for kick in noise.T:
                    x += 4 * dt * x * (1 - x * x) + kick


class FokkerPlanck:
    """The density of x, which follows dp/dt = d/dx [4 x (x^2 - 1) p] + kappa^2 / 2 d2p/dx2.

    The fluxes between points are those of Scharfetter and Gummel (1969), which keep the density positive and
    its stationary form exact. The equations that result are solved by a matrix exponential.
    """

    def __init__(self, kappa: float = 0.7, spacing: float = 0.01) -> None:
        self.x = np.linspace(-3, 3, round(6 / spacing) + 1)
        diffusion = kappa**2 / 2
        rise = np.diff(self.x**4 - 2 * self.x**2) / diffusion
        rates = np.diag(1 / exprel(rise), -1) + np.diag(1 / exprel(-rise), 1)
        self._generator = diffusion / (self.x[1] - self.x[0]) ** 2 * (rates - np.diag(rates.sum(axis=0)))

    def normal(self, mean: float, deviation: float) -> Array:
        """A normal density on the points `x`."""
        return self._normalized(-(((self.x - mean) / deviation) ** 2) / 2)

    def mean(self, densities: Array) -> Array:
        return np.asarray(np.trapezoid(densities * self.x, self.x))

    def filter(self, density: Array, values: Sequence[float], error: float, interval: float) -> Array:
        """The densities (observations, points) after observing x at the end of each interval."""
        propagator, found = expm(interval * self._generator), []
        for value in values:
            forecast = np.maximum(propagator @ density, np.finfo(float).tiny)
            density = self._normalized(np.log(forecast) - ((self.x - value) / error) ** 2 / 2)
            found.append(density)
        return np.array(found)

    def _normalized(self, logarithm: Array) -> Array:
        density = np.exp(logarithm - logarithm.max())
        return density / np.trapezoid(density, self.x)
