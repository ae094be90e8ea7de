"""Section 5 of Hoang and Baraille (2017): a sine that is observed in noise."""

from pathlib import Path
from typing import Any

import numpy as np

import pda
from drivers.papers.figures import panels, save
from drivers.papers.hoang_baraille_common import Window, history, spread_of
from pda.arrays import Array
from pda.parallel.progress import table

COUNT, STEP, START = 1000, 0.01, 0.5
MODEL_ERROR, ERROR = np.sqrt(0.001), np.sqrt(0.1)


class Sine(pda.Model):
    """x <- x + dt cos(k dt), equation 5.1."""

    variables = (pda.Variable("x", pda.Grid((1,), ("point",))),)
    vectorized = True
    snapshot_steps = 0  # so that the true run starts at the initial state

    def initial(self, part: pda.Subdomain) -> Array:
        return np.array([[START]])

    def advance(self, states: Array, part: pda.Subdomain, span: pda.Span) -> None:
        states += STEP * np.cos(STEP * np.arange(span.step, span.step + span.steps)).sum()


def fixed(theta: float) -> dict[str, Any]:
    """A unit sample makes M = 1, and so the gain theta / 1.1."""
    return {"method": "adaptive", "perturbation": 1.0, "theta": theta, "rate": 0.0}


CASES = {
    "Kalman": ({"method": "ekf", "model_error": MODEL_ERROR}, 0.0109),
    "adaptive": (fixed(1.0) | {"normalize": False, "rate": 3 * ERROR**2, "probe": 0.05}, 0.0147),
    "theta = 1.1": (fixed(1.1), 0.101),
}
"""Each filter, and its prediction error in independent numpy trials. Their SPSA had a = 3 on z^2."""


def prediction_error(keys: dict[str, Any], seed: int, noisy: bool = True) -> float:
    """The mean square error of the forecasts."""
    configuration = {
        "model": {"name": f"{__name__}:Sine"},
        "ensemble": {"start": "truth", "spread": START, "members": 100},
        "cycle": {"count": COUNT},
        "twin": {"error": ERROR, "model_error": MODEL_ERROR * noisy},
        "filter": keys,
    }
    return float(np.square(history(configuration, seed)["rmse_forecast_x"]).mean())


def twin(seed: int, noisy: bool) -> tuple[Window, Array, Array]:
    """The window, the truth and its observations, for the variational method."""
    window, noise = Window(Sine(), 1, COUNT), np.random.default_rng(seed).standard_normal((2, COUNT, 1))
    truth = window.trajectory(np.array([START]), MODEL_ERROR * noisy * noise[0])
    return window, truth, truth + ERROR * noise[1]


def variational_error(seed: int, noisy: bool = True) -> float:
    window, truth, observations = twin(seed, noisy)
    return window.distance(window.variational(np.zeros(1), 1.0, observations, ERROR), truth)


def report(seeds: int, folder: Path) -> None:
    rows: list[list[object]] = [["Section 5: mean square error", "median [10%, 90%]", "reference"]]
    for name, (keys, reference) in CASES.items():
        errors = [prediction_error(keys, seed) for seed in range(1, seeds + 1)]
        rows.append([name, spread_of(errors, 4), reference])
    for name, noisy in (("variational", True), ("variational, perfect model", False)):
        rows.append(
            [name, spread_of([variational_error(seed, noisy) for seed in range(1, seeds + 1)], 4), "-"]
        )
    print(table(rows))
    figure, ((left, right),) = panels(1, 2, width=4)
    starts, thetas = np.linspace(-1, 1.5, 26), [0.01, 0.025, 0.05, 0.1046, 0.2, 0.5, 1.1, 1.6, 1.99]
    for label, noisy in (("perfect model", False), ("noisy model", True)):
        window, truth, _ = twin(1, noisy)
        left.plot(starts, [window.distance(np.array([each]), truth) for each in starts], label=label)
        right.loglog(thetas, [prediction_error(fixed(each), 1, noisy) for each in thetas], label=label)
    left.set(title="Figure 1: variational method", xlabel="initial state", ylabel="mean square error")
    right.set(title="Figure 2: filter", xlabel="theta")
    left.legend()
    save(figure, folder / "hoang-baraille-scalar.png")
