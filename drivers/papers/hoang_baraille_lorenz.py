"""Section 6 of Hoang and Baraille (2017): Lorenz-63 with a noisy model."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pda_models.lorenz63 import Lorenz63

from drivers.papers.figures import panels, save
from drivers.papers.hoang_baraille_common import Window, history, spread_of
from pda.arrays import Array
from pda.config.examples import example
from pda.parallel.progress import table

START, GUESS = np.array([1.508870, -1.531271, 25.46091]), np.array([1.0, -1.0, 24.0])
MODEL_ERROR, ERROR = np.sqrt([2, 12.13, 12.13]), np.sqrt(2)
METHODS = ("ekf", "pef", "adaptive")


@dataclass(frozen=True)
class SetUp:
    name: str
    steps: int
    count: int
    rate: float
    references: tuple[float, float, float]
    """The median errors of the three methods in independent numpy trials."""

    @property
    def model_error(self) -> Array:
        """Its variance goes with the interval."""
        return MODEL_ERROR * np.sqrt(self.steps / 200)

    def configuration(self, method: str) -> dict[str, Any]:
        sections = tomllib.loads(example(f"lorenz63-{'pef' if method == 'ekf' else method}"))
        sections["cycle"] = {"steps": self.steps, "count": self.count}
        sections["twin"]["model_error"] = list(self.model_error)
        if method == "ekf":
            sections["filter"] = {"method": "ekf", "model_error": list(self.model_error)}
        elif method == "adaptive":
            sections["filter"]["rate"] = self.rate
        return sections

    def errors(self, method: str, seed: int) -> Array:
        """The RMS error of each forecast."""
        return history(self.configuration(method), seed)["rmse_forecast_x"]

    def score(self, method: str, seed: int) -> float:
        return float(np.sqrt(np.square(self.errors(method, seed)).mean()))

    def twin(self, seed: int, count: int, noisy: bool = True) -> tuple[Window, Array, Array]:
        """A window, the truth, and observations of all of it, for the variational method."""
        window = Window(Lorenz63(scheme="euler"), self.steps, count)
        noise = np.random.default_rng(seed).standard_normal((2, count, 3))
        truth = window.trajectory(START, noisy * self.model_error * noise[0])
        return window, truth, truth + ERROR * noise[1]

    def climatology(self, seed: int) -> float:
        """The error of always forecasting the mean."""
        return float(np.sqrt(self.twin(seed, self.count)[1].var(axis=0).mean()))


PAPER = SetUp("paper", 200, 100, 4e-4, (10.99, 10.19, 10.19))
VARIANT = SetUp("variant", 50, 1000, 0.012, (6.64, 7.23, 5.89))


def variational_error(seed: int, count: int, noisy: bool) -> float:
    window, truth, observations = PAPER.twin(seed, count, noisy)
    return np.sqrt(window.distance(window.variational(GUESS, ERROR, observations, ERROR), truth))


def innovation_cost(theta: float, noisy: bool) -> float:
    """Equation 4.1 for a fixed third parameter, with all three components observed."""
    sections = PAPER.configuration("adaptive")
    sections["filter"] |= {"theta": [1.0, 1.0, theta], "rate": 0.0}
    sections["twin"] |= {"stride": 1, "model_error": list(noisy * MODEL_ERROR)}
    return float(np.square(history(sections, 1)["obs_forecast_rms"]).mean())


def tables(seeds: range) -> str:
    filters: list[list[object]] = [["Section 6: RMS forecast error", "median [10%, 90%]", "reference"]]
    for set_up in (PAPER, VARIANT):
        for method, reference in zip(METHODS, set_up.references, strict=True):
            scores = [set_up.score(method, seed) for seed in seeds]
            filters.append([f"{set_up.name}, {method}", spread_of(scores, 2), reference])
        filters.append([f"{set_up.name}, climatology", spread_of([*map(set_up.climatology, seeds)], 2), "-"])
    windows: list[list[object]] = [["Variational method: RMS error", "perfect model", "noisy model"]]
    for count in (2, 5, 20, 100):
        errors = ([variational_error(seed, count, noisy) for seed in seeds] for noisy in (False, True))
        windows.append([f"{count} observation times", *(spread_of(each, 2) for each in errors)])
    return f"{table(filters)}\n\n{table(windows)}"


def report(seeds: int, folder: Path) -> None:
    print(tables(range(1, seeds + 1)))
    figure, (filters, (variational, gain)) = panels(2, 2, width=4)
    for panel, set_up in zip(filters, (PAPER, VARIANT), strict=True):
        cycles = np.arange(1, set_up.count + 1)
        for method in METHODS:
            panel.plot(cycles, np.sqrt(np.square(set_up.errors(method, 1)).cumsum() / cycles), label=method)
        panel.set(title=f"Figure 3, {set_up.name}", xlabel="cycle", ylabel="RMS forecast error so far")
    filters[1].legend()
    thirds, thetas = START[2] + np.linspace(-1, 1, 201), np.linspace(0.1, 1.9, 10)
    for label, noisy in (("perfect model", False), ("noisy model", True)):
        window, truth, _ = PAPER.twin(1, PAPER.count, noisy)
        distances = [window.distance(np.append(START[:2], each), truth) for each in thirds]
        variational.plot(thirds, distances, linewidth=0.7, label=label)
        gain.plot(thetas, [innovation_cost(each, noisy) for each in thetas], label=label)
    variational.set(title="Figure 4: variational method", xlabel="initial z", ylabel="mean square error")
    gain.set(title="Figure 5: filter", xlabel="third parameter", ylabel="mean square innovation")
    variational.legend()
    save(figure, folder / "hoang-baraille-lorenz.png")
