"""The experiments of Mandel and Beezley (2006), section 4: its nine figures, and a table of errors.

python -m drivers.papers.mandel_beezley [--seeds 100] [--out mandel-beezley]

Where the paper is silent: the likelihood in 4a is N(0.5, 1); in 4c, kappa = 0.7, x starts from N(1, 0.1) and
the step is 0.01. There are 100 members, and they are never resampled.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pda_models.double_well import DoubleWell, FokkerPlanck
from scipy import fft, stats

import pda
from drivers.papers.figures import panels, save
from pda.analysis.step import Step
from pda.arrays import Array
from pda.filters.base import Ensemble, Filter
from pda.filters.weighted.particle import Particle
from pda.filters.weighted.predictor_corrector import EnKFSIS
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws
from pda.parallel.progress import table

MEMBERS = 100
LINE = np.linspace(-5, 5, 2001)
MESH = np.linspace(0, np.pi, 505)[1:-1]
QUARTER, MIDDLE, THREE_QUARTERS = 125, 251, 377
"""The places of pi / 4, pi / 2 and 3 pi / 4 in the mesh."""
DATA, DATA_ERROR = (1.2, 1.3, -0.1, -0.6, -1.4, -1.2), 0.1**0.5

Weighted = tuple[Array, Array]


class WeightedEnKF(EnKFSIS):
    """Algorithm 1 alone, with no corrector."""

    def update(self, ensemble: Ensemble, step: Step) -> tuple[Array, Array]:
        return self.log_weights(ensemble), self.predictor(ensemble, step)


def spectral_norm(states: Array, indices: Array) -> Array:
    """n c_n, for u = sum c_n sin(n x)."""
    return fft.dst(states, 1) * np.arange(1, indices.size + 1)


def filters(**keys: Any) -> dict[str, Filter]:
    return {
        "EnKF": WeightedEnKF(resampling="none"),
        "SIS": Particle(resampling="none"),
        "EnKF-SIS": EnKFSIS(resampling="none", **keys),
    }


def analysis(method: Filter, prior: Weighted, observations: pda.Observations, **keys: Any) -> Weighted:
    weights = prior[1].copy()
    return pda.analyze(prior[0], observations, method, weights=weights, **keys), weights


def equal(members: Array) -> Weighted:
    return members, np.full(len(members), 1 / len(members))


def two_humps(x: Array) -> Array:
    return np.exp(-5 * (1.5 - x) ** 2) + np.exp(-5 * (1.5 + x) ** 2)


def bimodal_densities() -> dict[str, Array]:
    prior, likelihood = stats.norm.pdf(LINE, 0, 5**0.5) * two_humps(LINE), stats.norm.pdf(LINE, 0.5)
    found = {"prior": prior, "likelihood": likelihood, "posterior": prior * likelihood}
    return {name: density / np.trapezoid(density, LINE) for name, density in found.items()}


def bimodal(method: Filter, seed: int) -> Weighted:
    """Section 4a."""
    x = np.random.default_rng(seed).normal(0, 5**0.5, (MEMBERS, 1))
    return analysis(method, (x, two_humps(x[:, 0])), pda.Observations([0.5], 1.0, [0]), seed=seed)


def bimodal_error(method: Filter, seed: int) -> float:
    members, weights = bimodal(method, seed)
    return stats.wasserstein_distance(members[:, 0], LINE, weights, bimodal_densities()["posterior"])


def functions(count: int, seed: int) -> Array:
    """(18), with 500 coefficients of variance n^-3."""
    return pda.random_fields(MESH, count, lambda n: n**-3.0, (0, np.pi), waves=500, edges="zero", seed=seed)


def in_a_mode(values: Array) -> Array:
    return (np.abs(values) > 1) & (np.abs(values) < 2)


@cache
def two_mode_functions() -> Array:
    """50,000 functions, resampled under the likelihood that allows two modes at pi / 4 and at 3 pi / 4."""
    method = Particle(resampling="bootstrap", likelihood=lambda u, *_: np.where(in_a_mode(u), 0.0, -np.inf))
    x = functions(50_000, 0)
    return pda.analyze(x, pda.Observations([0, 0], 1.0, [QUARTER, THREE_QUARTERS]), method, out=x)


def two_mode_prior(seed: int) -> Weighted:
    return equal(np.random.default_rng(seed).choice(two_mode_functions(), MEMBERS, replace=False))


def observed_in_middle(method: Filter, prior: Weighted, value: float, seed: int) -> Weighted:
    """Section 4b."""
    observations = pda.Observations([value], 1.0, [MIDDLE])
    return analysis(method, prior, observations, seed=seed, grid=pda.RectilinearGrid(MESH))


def far_mean(method: Filter, seed: int) -> float:
    members, weights = observed_in_middle(method, equal(functions(MEMBERS, seed)), 7.0, seed)
    return float(weights @ members[:, MIDDLE])


def share_in_modes(method: Filter, seed: int) -> float:
    members, weights = observed_in_middle(method, two_mode_prior(seed), 0.1, seed)
    return float(weights @ in_a_mode(members[:, QUARTER]))


def advance(states: Array, step: int, steps: int, seed: int) -> None:
    span = pda.Span(step, steps, np.arange(len(states)), Draws(seed))
    DoubleWell().advance(states[:, None], pda.Subdomain(Comm(), (1,), (False,), 0), span)


def well_means(method: Filter, seed: int) -> Array:
    """Section 4c: the mean after each analysis."""
    ensemble, means = equal(np.random.default_rng(seed).normal(1, 0.1**0.5, (MEMBERS, 1))), []
    for cycle, value in enumerate(DATA):
        advance(ensemble[0], 100 * cycle, 100, seed)
        ensemble = analysis(
            method, ensemble, pda.Observations([value], DATA_ERROR, [0]), seed=seed, cycle=cycle
        )
        means.append(ensemble[1] @ ensemble[0][:, 0])
    return np.array(means)


@cache
def exact_means() -> Array:
    exact = FokkerPlanck()
    return exact.mean(exact.filter(exact.normal(1, 0.1**0.5), DATA, DATA_ERROR, 1.0))


def well_error(method: Filter, seed: int) -> float:
    return np.sqrt(np.mean((well_means(method, seed) - exact_means()) ** 2))


Range = tuple[float, float, float]
TESTS: dict[str, tuple[Callable[[Filter, int], float], dict[str, Filter], list[Range]]] = {
    "4a, Wasserstein-1 error": (
        bimodal_error,
        filters(),
        [(0.70, 0.57, 0.84), (0.15, 0.07, 0.31), (0.21, 0.12, 0.34)],
    ),
    "4b, mean at a far observation (exact 3.588)": (
        far_mean,
        filters(norm=spectral_norm) | {"EnKF-SIS, built-in norm": EnKFSIS(resampling="none")},
        [(3.60, 3.24, 3.89), (2.38, 1.88, 2.99), (4.64, 4.30, 4.94)],
    ),
    "4b, weight in the two modes (exact 1)": (share_in_modes, filters(norm=spectral_norm), []),
    "4c, RMS error of the mean": (
        well_error,
        filters() | {"Nudging-SIS": pda.NudgingSIS(resampling="none")},
        [(0.274, 0.194, 0.374), (0.134, 0.075, 0.406), (0.068, 0.030, 0.160)],
    ),
}
"""Each test, its filters, and the median, 10% and 90% points that independent numpy trials gave for them."""


def rows(test: str, seeds: int) -> list[list[object]]:
    score, methods, references = TESTS[test]
    found: list[list[object]] = []
    for number, (name, method) in enumerate(methods.items()):
        ours = np.quantile([score(method, seed) for seed in range(1, seeds + 1)], [0.5, 0.1, 0.9])
        found.append([f"{test}: {name}", "{:.3f} [{:.3f}, {:.3f}]".format(*ours), "-", "-"])
        if number < len(references):
            inside = references[number][1] <= ours[0] <= references[number][2]
            found[-1][2:] = "{:.3f} [{:.3f}, {:.3f}]".format(*references[number]), "yes" if inside else "NO"
    return found


def _draw_bimodal(axes: Any, seed: int) -> None:
    densities = bimodal_densities()
    for name in ("prior", "likelihood"):
        axes[0].plot(LINE, densities[name], label=name)
    axes[0].set(title="Figure 1", xlim=(-4, 4), ylim=(0, 1.3))
    for number, (panel, (name, method)) in enumerate(zip(axes[1:], filters().items(), strict=True), 2):
        members, weights = bimodal(method, seed)
        panel.plot(LINE, weights @ stats.norm.pdf(LINE, members, 0.15), label=name)
        panel.plot(LINE, densities["posterior"], "k:", label="exact")
        panel.set(title=f"Figure {number}", xlim=(-4, 4), ylim=(0, 1.3))
    for panel in axes:
        panel.legend(loc="upper left")


def _draw_functions(axes: Any, number: int, prior: Weighted, value: float, seed: int) -> None:
    found = {
        name: observed_in_middle(each, prior, value, seed)
        for name, each in filters(norm=spectral_norm).items()
    }
    edges = np.linspace(-4, max(4, value + 1), 51)
    for panel, (name, (members, weights)) in zip(axes, ({"prior": prior} | found).items(), strict=True):
        shades = np.array([np.histogram(column, edges, weights=weights)[0] for column in members.T])
        extent = (0, np.pi, edges[0], edges[-1])
        panel.imshow(shades.T, "Greys", vmax=0.15, origin="lower", extent=extent, aspect="auto")
        panel.plot(np.pi / 2, value, "r+")
        panel.set(title=f"Figure {number}: {name}", xlabel="x", ylabel="u")


def _draw_well(axes: Any, seed: int) -> None:
    x = np.linspace(-1.6, 1.6, 200)
    axes[0].plot(x, x**4 - 2 * x**2)
    axes[0].set(title="Figure 7: the potential", xlabel="x")
    states, paths = np.ones((MEMBERS, 1)), []
    for step in range(600):
        advance(states, step, 1, seed)
        paths.append(states[:, 0].copy())
    axes[1].plot(np.arange(1, 601) / 100, np.array(paths)[:, np.argmin(states)], linewidth=0.6)
    axes[1].set(title="Figure 8: a path that switches", xlabel="time")
    times = np.arange(1, 7)
    for name, method in filters().items():
        axes[2].plot(times, well_means(method, seed), label=name)
        errors = [np.abs(well_means(method, each) - exact_means()) for each in range(1, 21)]
        axes[3].plot(times, np.median(errors, axis=0))
    axes[2].plot(times, exact_means(), "k:", label="exact")
    axes[2].plot(times, DATA, "r+", label="data")
    axes[2].set(title="Figure 9: the means", xlabel="time")
    axes[2].legend(loc="lower left")
    axes[3].set(title="Their median error over 20 seeds", xlabel="time")


def figure(seed: int = 1) -> Figure:
    picture, axes = panels(4, 4, width=2.6, height=2.1)
    _draw_bimodal(axes[0], seed)
    _draw_functions(axes[1], 5, two_mode_prior(seed), 0.1, seed)
    _draw_functions(axes[2], 6, equal(functions(MEMBERS, seed)), 7.0, seed)
    _draw_well(axes[3], seed)
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=100, help="the table is over seeds 1 to this")
    parser.add_argument("--out", type=Path, default=Path("mandel-beezley"), help="the folder for the figure")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pda.PdaWarning)  # weights that collapse are part of the experiments
    found = [row for test in TESTS for row in rows(test, options.seeds)]
    print(table([["Test", "median [10%, 90%]", "reference", "in its range"], *found]))
    save(figure(), options.out / "mandel-beezley.png")


if __name__ == "__main__":
    main()
