"""The experiments of Pannekoucke and others (2016): its figures 2 to 11, and a table of ensemble sizes.

python -m drivers.papers.pannekoucke [--out pannekoucke]

There are 1000 points on a great circle, and every third is observed with unit error.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import linalg, stats

from drivers.papers.figures import panels, save
from pda.api.geometry import Geometry
from pda.arrays import Array
from pda.diagnostics.geometry import Shell
from pda.observations.given import Observations
from pda.parallel.progress import table

SIZE, MEMBERS = 1000, 6400
PLACES = 2 * np.pi * 6400 / SIZE * np.minimum(np.arange(SIZE), SIZE - np.arange(SIZE))
"""The distance of each point from the first, in km."""
OBSERVED = np.eye(SIZE)[::3]

REFERENCE: dict[int | None, tuple[float, float, float, float]] = {
    10: (1000, 833.00, 2.996, 20.312),
    100: (226.87, 436.96, 10.696, 31.189),
    500: (45.37, 154.14, 7.708, 14.940),
    1000: (22.69, 89.65, 5.408, 9.222),
    None: (1000, 500, 33.571, 104.005),
}
"""By length scale: d_ef(B), tr A, log10 N- and log10 N99, from an independent numpy computation."""
LENGTHS = (10, 100, 500, 1000)


def root(length: float) -> Array:
    """B^1/2 of (4), scaled to unit variance, which the printed factor misses at 10 km."""
    column = np.exp(-((PLACES / length) ** 2))
    return linalg.circulant(column / np.linalg.norm(column))


def figures_of_merit(length: int | None) -> tuple[float, float, float, float]:
    """With no length, for B = H = R = I."""
    b, h = (np.eye(SIZE), np.eye(SIZE)) if length is None else (root(length) @ root(length), OBSERVED)
    found = Geometry.from_matrices(b, h, np.eye(len(h)))
    return (
        found.forecast.dimension,
        found.analysis.radius**2,
        found.log10_minimum_size,
        found.log10_covering_size,
    )


@dataclass(frozen=True)
class Experiment:
    """Anomalies of forecast members, and of the analysis members that the EnKF makes of them by (14)."""

    forecasts: Array
    analyses: Array
    geometry: Geometry

    @classmethod
    def at(cls, length: int, generator: np.random.Generator) -> "Experiment":
        b, h, r = root(length) @ root(length), OBSERVED, np.eye(len(OBSERVED))
        errors = generator.standard_normal((MEMBERS + 1, SIZE)) @ root(length)
        innovations = generator.standard_normal((MEMBERS + 1, len(h))) - errors @ h.T
        analyses = errors + innovations @ np.linalg.solve(h @ b @ h.T + r, h @ b)
        return cls(errors[1:], analyses[1:], Geometry.from_matrices(b, h, r, innovations[0], errors[1:]))


def estimators(generator: np.random.Generator, trials: int = 1000, members: int = 20) -> list[list[object]]:
    """(A.7), and appendix B with error variances twice those stated, at 100 km."""
    half, count = root(100), len(OBSERVED)
    dimensions, scales = [], []
    for _ in range(trials):
        errors = generator.standard_normal((members + 1, SIZE)) @ half
        y = generator.normal(errors[0, ::3], 2**0.5)
        x = errors[1:] - errors[1:].mean(axis=0)
        found = Geometry.from_ensemble(x, Observations(y, 1.0, np.arange(0, SIZE, 3)))
        assert found.variance_scale is not None
        printed = found.variance_scale.value * count / generator.chisquare(count)
        dimensions.append(found.sampled.dimension)
        scales.append((found.variance_scale.value, printed, found.variance_scale.deviation))
    value, printed, predicted = np.transpose(scales)
    return [
        ["Estimator, 20 members", "exact", "mean", "median", "deviation", "predicted"],
        [
            "Effective dimension, (A.7)",
            226.9,
            np.mean(dimensions),
            np.median(dimensions),
            np.std(dimensions),
            "-",
        ],
        ["Variance scale, over tr R", 2.0, value.mean(), np.median(value), value.std(), predicted.mean()],
        ["Variance scale, over a sampled norm", 2.0, printed.mean(), np.median(printed), printed.std(), "-"],
    ]


def _draw_shell(panel: Any, samples: Array, title: str) -> None:
    points = np.linalg.norm(samples, axis=1) * np.exp(1j * np.arctan2(samples[:, 1], samples[:, 0]))
    panel.plot(points.real, points.imag, ",")
    panel.set(title=title, aspect="equal")


def _draw_normal(panel: Any, values: Array, mean: float, deviation: float, title: str) -> None:
    x = np.linspace(-4, 4, 100)
    panel.hist((values - mean) / deviation, 40, range=(-4, 4), density=True)
    panel.plot(x, stats.norm.pdf(x), "k")
    panel.set(title=title)


def _draw_histograms(axes: Any, experiment: Experiment, where: str) -> None:
    geometry = experiment.geometry
    norms = [np.linalg.norm(each, axis=1) for each in (experiment.forecasts, experiment.analyses)]
    norms.append(geometry.distances())
    shells: list[Shell] = [geometry.forecast, geometry.analysis, geometry.distance]
    names = ["5: forecast norms", "6: analysis norms", "7: distances"]
    for panel, values, shell, name in zip(axes[:3], norms, shells, names, strict=True):
        _draw_normal(panel, values, shell.radius, shell.thickness, f"Figure {name}, {where}")
    axes[3].hist(norms[1], 40, label="analysis members")
    axes[3].hist(norms[2], 40, alpha=0.7, label="forecast members")
    axes[3].axvline(geometry.analysis.reach(MEMBERS)[1], color="k")
    axes[3].axvline(geometry.distance.reach(MEMBERS)[0], color="k", linestyle="--")
    axes[3].set(title=f"Figure 8: to the analysis, {where}", ylim=(0, 900))
    axes[3].legend(loc="upper right", frameon=True)
    x = np.linspace(-0.7, 0.7, 281)
    axes[4].hist(geometry.cosines(), 40, density=True)
    axes[4].plot(x, stats.norm.pdf(x, 0, geometry.cosine_deviation), "k")
    axes[4].set(title=f"Figure 11: cosines, {where}")


def _draw_spheres(panel: Any, geometry: Geometry, title: str) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    shift = np.sqrt(geometry.forecast.radius**2 - geometry.analysis.radius**2)
    for center, shell in ((0, geometry.forecast), (shift, geometry.analysis), (shift, geometry.distance)):
        panel.plot(center + shell.radius * circle.real, shell.radius * circle.imag)
    panel.plot(0, 0, "k+", shift, 0, "kx")
    panel.set(title=title, aspect="equal")


def _draw_summary(axes: Any, geometries: list[Geometry]) -> None:
    for length in LENGTHS:
        axes[0].plot(PLACES[:100], (root(length) @ root(length)[0])[:100], label=f"{length} km")
    axes[0].set(title="Figure 3a: correlation", xlabel="km")
    axes[1].loglog(LENGTHS, [each.forecast.dimension for each in geometries], "o-")
    axes[1].set(title="Figure 3b: effective dimension", xlabel="length scale, km")
    axes[2].semilogx(LENGTHS, [each.log10_minimum_size for each in geometries], "D-", label="N-")
    axes[2].semilogx(LENGTHS, [each.log10_covering_size for each in geometries], "^-", label="N99")
    axes[2].axhline(np.log10(MEMBERS), color="k", label=str(MEMBERS))
    axes[2].set(title="Figure 9: log10 of the sizes", xlabel="length scale, km")
    for name in ("forecast members", "analysis members", "forecast members,\nseen from the analysis"):
        axes[3].plot([], [], label=name)
    axes[3].set_axis_off()
    axes[3].legend(title="The spheres of figure 10", loc="center")
    axes[0].legend()
    axes[2].legend()


def figures(generator: np.random.Generator) -> dict[str, Figure]:
    shells, above = panels(4, 4, width=2.6, height=2.2)
    histograms, below = panels(5, 4, width=2.6, height=1.6)
    averaged = []
    for column, (length, size) in enumerate(zip(LENGTHS, (2, 100, 1000, 10_000), strict=True)):
        samples = generator.standard_normal((MEMBERS, min(size, 3)))
        if size > 2:  # the other components enter only through their norm
            samples[:, 2] = np.sqrt(generator.chisquare(size - 2, MEMBERS))
        _draw_shell(above[0, column], samples, f"Figure 2: n = {size}")
        experiment = Experiment.at(length, generator)
        averaged.append(experiment.geometry.averaged())
        _draw_shell(above[1, column], experiment.forecasts, f"Figure 4: {length} km")
        _draw_spheres(above[2, column], averaged[-1], f"Figure 10: {length} km")
        _draw_histograms(below[:, column], experiment, f"{length} km")
    _draw_summary(above[3], averaged)
    return {"pannekoucke-shells": shells, "pannekoucke-histograms": histograms}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("pannekoucke"), help="the folder for the figures")
    folder, generator = parser.parse_args().out, np.random.default_rng(1)
    rows = [["Length scale (reference)", "d_ef(B)", "tr A", "log10 N-", "log10 N99"]]
    for length, reference in REFERENCE.items():
        pairs = zip(figures_of_merit(length), reference, strict=True)
        rows.append([f"{length} km" if length else "B = H = R = I", *(f"{a:.3f} ({b:g})" for a, b in pairs)])
    print(table(rows), table(estimators(generator)), sep="\n\n")
    for name, figure in figures(generator).items():
        save(figure, folder / f"{name}.png")


if __name__ == "__main__":
    main()
