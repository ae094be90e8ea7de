"""Section 7 of Hoang and Baraille (2017): sea level at every point of a layered ocean."""

import tomllib
from pathlib import Path

import numpy as np

import pda
from drivers.papers.figures import panels, save
from drivers.papers.hoang_baraille_common import read_history
from pda.arrays import Array
from pda.config.examples import example
from pda.filters.fixed_gain.pef import PEF
from pda.filters.fixed_gain.sampling import SAMPLING_KEYS
from pda.parallel.launch import world
from pda.parallel.progress import table

METHODS = ("pef", "cooper-haines", "adaptive")
"""The first makes the samples, which the others read."""
SCORES = {"ssh forecast, cm": "forecast_ssh", "surface u analysis, cm/s": "analysis_surface_u"}


def run(method: str, folder: Path) -> None:
    """A run that is finished is left as it is, and one that was stopped goes on."""
    sections = tomllib.loads(example("north-atlantic-adaptive")) | {"output": {"dir": str(folder / method)}}
    if method != "adaptive":
        keys = {key: value for key, value in sections["filter"].items() if key in PEF.model_fields}
        sections["filter"] = keys | {"method": method}
    if method != METHODS[0]:
        sections["filter"] = {k: value for k, value in sections["filter"].items() if k not in SAMPLING_KEYS}
        sections["basis"] = {"file": str(folder / METHODS[0] / "basis.nc")}
    pda.run(sections, comm=world(), resume=True)


def errors(histories: dict[str, dict[str, Array]], score: str) -> dict[str, Array]:
    """By cycle, in cm or cm/s, in the paper's order."""
    found = {"free run": histories["pef"][f"rmse_free_{score.partition('_')[2]}"]}
    found |= {name: histories[name][f"rmse_{score}"] for name in ("cooper-haines", "pef", "adaptive")}
    return {name: 100 * each for name, each in found.items()}


def report(folder: Path) -> None:
    for method in METHODS:
        run(method, folder)
    if world().rank:
        return
    histories = {method: read_history(folder / method) for method in METHODS}
    series = {label: errors(histories, score) for label, score in SCORES.items()}
    rows: list[list[object]] = [
        ["Section 7", *(f"{label}{part}" for label in SCORES for part in ("", ", year 2"))]
    ]
    for name in next(iter(series.values())):
        parts = (part for each in series.values() for part in (each[name], each[name][36:]))
        rows.append([name, *(f"{part.mean():.2f}" for part in parts)])
    print(table(rows))
    figure, (axes,) = panels(1, 3, width=3.4, height=2.6)
    theta = histories["adaptive"]["theta"]
    days = 10 * np.arange(1, len(theta) + 1)
    for panel, title, (label, each) in zip(
        axes, ("Figures 6 and 7", "Figure 8"), series.items(), strict=False
    ):
        for name, values in each.items():
            panel.semilogy(days, values, label=name)
        panel.set(title=title, xlabel="day", ylabel=f"RMS error of the {label}")
    axes[0].legend()
    axes[2].plot(days, theta, label=[str(number) for number in range(1, theta.shape[1] + 1)])
    axes[2].set(title="The adaptive filter's parameters", xlabel="day", ylim=(0, 2))
    axes[2].legend(ncols=4)
    save(figure, folder / "hoang-baraille-ocean.png")
