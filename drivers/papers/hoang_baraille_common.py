"""What the small experiments of Hoang and Baraille (2017) share: runs, and the variational method."""

import tempfile
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from scipy.optimize import least_squares

import pda
from pda.arrays import Array
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws


def read_history(folder: Path) -> dict[str, Array]:
    with netCDF4.Dataset(folder / "history.nc") as dataset:
        names = [name for name, variable in dataset.variables.items() if variable.dtype == np.float64]
        return {name: np.ma.filled(dataset[name][:], np.nan) for name in names}


def history(configuration: dict[str, Any], seed: int) -> dict[str, Array]:
    """That of a quiet run."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore", pda.PdaWarning)
        pda.run(configuration | {"seed": seed, "output": {"dir": folder}})
        return read_history(Path(folder))


def spread_of(scores: Sequence[float], digits: int) -> str:
    """The median, and the 10% and 90% points."""
    return "{1:.{d}f} [{0:.{d}f}, {2:.{d}f}]".format(*np.quantile(scores, [0.1, 0.5, 0.9]), d=digits)


@dataclass(frozen=True)
class Window:
    """`count` intervals of a small model, at the end of which all of its state is observed."""

    model: pda.Model
    steps: int
    count: int

    def trajectory(self, start: Array, noise: Array | None = None) -> Array:
        """(count, n), with a row of `noise` added after each interval."""
        grid, state = self.model.variables[0].grid, np.array(start, float).reshape(1, 1, -1)
        part, states = pda.Subdomain(Comm(), grid.shape, grid.periodic, 0), np.empty((self.count, grid.size))
        for index in range(self.count):
            self.model.advance(state, part, pda.Span(index * self.steps, self.steps, np.zeros(1), Draws(0)))
            state += 0 if noise is None else noise[index]
            states[index] = state
        return states

    def distance(self, start: Array, truth: Array) -> float:
        """The mean square, over time and components, of a free run's error: figures 1 and 4."""
        return float(np.square(self.trajectory(start) - truth).mean())

    def variational(self, guess: Array, spread: float, observations: Array, error: float) -> Array:
        """The initial state that minimizes the strong-constraint cost (2.8), searched for from the guess.

        The method is Gauss-Newton with finite differences, so it needs the model alone, and no adjoint.
        """

        def residuals(start: Array) -> Array:
            return np.append((start - guess) / spread, (observations - self.trajectory(start)) / error)

        return least_squares(residuals, guess, max_nfev=200).x
