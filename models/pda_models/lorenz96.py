"""The model of Lorenz (1996): a ring of values, chaotic at the default forcing."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pda import Model, RectilinearGrid, Span, Subdomain, Variable
from pda.arrays import Array
from pda.limits import require_model_size
from pda.settings import Number, Positive, Settings, Whole


class Lorenz96Settings(Settings):
    """`[model] name = "lorenz96"`."""

    size: Annotated[Whole, Field(ge=4)] = 40
    """The number of values on the ring, which lie at 0, 1, ..."""
    forcing: Number = 8.0
    """F."""
    time_step: Positive = 0.05
    """The step of the Runge-Kutta scheme."""


class Lorenz96(Model):
    """dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F, stepped by fourth-order Runge-Kutta."""

    settings: Lorenz96Settings
    halo = 2
    vectorized = True

    def __init__(self, **keys: Any) -> None:
        self.settings = Lorenz96Settings(**keys)
        self.time_step = self.settings.time_step
        self.spin_up = round(50 / self.time_step)
        self.snapshot_steps = max(1, round(1 / self.time_step))
        size = self.settings.size
        require_model_size(size, 40 * size, "size")
        self.variables = [Variable("x", RectilinearGrid(np.arange(size), periods=(size,), dims=("i",)))]

    def initial(self, part: Subdomain) -> Array:
        """The steady state, disturbed everywhere so that even a long ring is soon chaotic."""
        return self.settings.forcing + 0.01 * np.sin(np.square(part.columns() + 1.0))[None]

    def advance(self, states: Array, part: Subdomain, span: Span) -> None:
        padded = np.empty((*states.shape[:-1], states.shape[-1] + 4))

        def tendency(x: Array) -> Array:
            padded[..., 2:-2] = x
            part.exchange(padded, 2)
            return (padded[..., 3:-1] - padded[..., :-4]) * padded[..., 1:-3] - x + self.settings.forcing

        dt = self.time_step
        with np.errstate(over="ignore", invalid="ignore"):  # the loop reports a blow-up, with its place
            for _ in range(span.steps):
                k1 = tendency(states)
                k2 = tendency(states + dt / 2 * k1)
                k3 = tendency(states + dt / 2 * k2)
                k4 = tendency(states + dt * k3)
                states += dt / 6 * (k1 + 2 * (k2 + k3) + k4)
