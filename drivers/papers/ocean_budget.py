"""The error that each filter reaches on the `ocean` example with a given number of forecasts a cycle.

    python -m drivers.papers.ocean_budget [--out ocean-budget] [--only NAME ...] [--truths A B C]
    python -m drivers.papers.ocean_budget --tune | --north-atlantic

It prints the errors on three true runs, and draws their mean against the forecasts. `--tune` repeats the
search for each filter's settings on a fourth. Finished runs are kept in the folder, so a stopped driver goes
on from there.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.papers.figures import panels, save
from drivers.papers.ocean_comparison import overrides, run
from pda.parallel.progress import table

TRIALS, TUNING = 12, "twin.snapshots=100 cycle.count=42"
TRUTHS = {"A": (150, 2), "B": (180, 3), "C": (210, 4)}
"""Snapshots and seed. A true run starts after the last snapshot, and no two of the four overlap."""
LADDERS: dict[str, list[object]] = {
    "radius": [80, 100, 125, 160, 200, 250, 320, 400, 500, 640, 800, 1000, 1250],
    "forgetting": [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.86, 0.9, 0.94, 0.97, 1],
    "fixed_variance": [0.002, 0.004, 0.008, 0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 1],
    "hybrid": [0.0003, 0.0006, 0.0012, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.08],
    "capped": ["false", "true"],
}
"""The values that the search may take."""


@dataclass(frozen=True)
class Entry:
    """Settings are words for `--set`. The search moves those of `first`, and ends at `best`."""

    forecasts: int
    fixed: str
    others: tuple[str, str, str, str]
    """The last trials. Each is added to the best settings so far."""
    first: str
    best: str


def seik(members: int, first: str, best: str) -> Entry:
    others = (
        "adaptive_forgetting=true",
        "relaxation=0.3",
        "relaxation=0.6 forgetting=0.94",
        "relaxation=0.9 forgetting=1",
    )
    return Entry(members, f"method=seik ensemble.members={members} basis.global=30", others, first, best)


def seplk(members: int, first: str, best: str, form: str = "") -> Entry:
    fixed = f"method=seplk capped=true basis.global={members - 1} basis.local=8 basis.tiles=[6,8] {form}"
    others = (
        "basis.local=24",
        "basis.tiles=[12,16]",
        "fixed_forgetting=0.9",
        "relaxation=0.6 forgetting=0.94",
    )
    return Entry(members, fixed, others, first, best)


def hybrid(members: int, first: str, best: str) -> Entry:
    fixed = f"method=denkf capped=true ensemble.members={members} basis.global=60"
    others = ("basis.global=99", "method=etkf", "relaxation=0.3", "relaxation=0.6 forgetting=1")
    return Entry(members, fixed, others, first, best)


def sfek(first: str, best: str) -> Entry:
    others = ("basis.global=30", "basis.global=99", "adaptive_forgetting=true", "taper=gaspari-cohn-squared")
    return Entry(1, "method=sfek static=true basis.global=60", others, first, best)


FILTERS = {
    "Local SEIK, 4": seik(
        4, "radius=160 forgetting=0.7 capped=true", "radius=160 forgetting=0.4 capped=true"
    ),
    "Local SEIK, 10": seik(
        10, "radius=320 forgetting=0.8 capped=true", "radius=320 forgetting=0.8 capped=true"
    ),
    "Local SEIK, 31": seik(
        31,
        "radius=640 forgetting=0.94 capped=true",
        "radius=640 forgetting=0.86 capped=true adaptive_forgetting=true",
    ),
    "Localized SEPLK, 4": seplk(
        4,
        "fixed_variance=0.06 radius=320 forgetting=0.8",
        "fixed_variance=0.12 radius=250 forgetting=0.7 basis.local=24",
    ),
    "Localized SEPLK, 10": seplk(
        10,
        "fixed_variance=0.015 radius=400 forgetting=0.8",
        "fixed_variance=0.03 radius=320 forgetting=0.8 fixed_forgetting=0.9",
    ),
    "SEPLK by tiles, 10": seplk(
        10, "fixed_variance=0.03 forgetting=0.8", "fixed_variance=0.004 forgetting=0.8", "localization=tiles"
    ),
    "Hybrid, 10": hybrid(
        10,
        "hybrid=0.0025 radius=500 forgetting=0.9",
        "hybrid=0.005 radius=320 forgetting=0.86 basis.global=99",
    ),
    "Local SFEK, 1": sfek(
        "fixed_variance=0.03 radius=400",
        "fixed_variance=0.12 radius=250 basis.global=99 adaptive_forgetting=true",
    ),
}
NORTH_ATLANTIC = {"Local SEIK, 10": "radius=160", "Localized SEPLK, 10": "radius=160 basis.tiles=[18,24]"}
"""Changes to the best settings on `ocean`: distances are halved, as that between observations is."""


def errors(words: str, out: Path, example: str = "ocean") -> tuple[float, float]:
    """Of the forecast of sea level in cm, and of the analysis of h in m."""
    result = run(overrides(f"ensemble.start=basis {words}"), out, example)
    if "failure" in result:
        return np.inf, np.inf
    return 100 * result["rmse"]["ssh"]["forecast"], result["rmse"]["h"]["analysis"]


def search(first: str, error: Callable[[str], float]) -> dict[str, float]:
    """The errors of `TRIALS` settings. Each is the untried one nearest on the ladders to the best so far.

    A step that has paid is repeated.
    """
    start = dict(word.split("=") for word in first.split())
    ladders = [[f"{key}={value}" for value in LADDERS[key]] for key in start]
    best = ahead = tuple(ladder.index(word) for ladder, word in zip(ladders, first.split(), strict=True))
    untried, found = list(np.ndindex(*map(len, ladders))), dict[str, float]()
    for _ in range(TRIALS):
        rungs = ahead if ahead in untried else min(untried, key=lambda each: math.dist(each, best))
        untried.remove(rungs)
        words = " ".join(ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True))
        found[words] = error(words)
        if found[words] == min(found.values()):
            best, ahead = rungs, tuple(2 * new - old for new, old in zip(rungs, best, strict=True))
    return found


def tune(name: str, out: Path) -> None:
    entry = FILTERS[name]

    def error(words: str) -> float:
        return errors(f"{TUNING} {entry.fixed} {words}", out)[0]

    found = search(entry.first, error)
    for other in entry.others:
        words = " ".join(overrides(f"{min(found, key=found.__getitem__)} {other}")).replace("filter.", "")
        found[words] = error(words)
    rows = [[words, f"{found[words]:.3f}"] for words in sorted(found, key=found.__getitem__)]
    print(table([[name, "ssh (cm)"], *rows]), end="\n\n", flush=True)


def compare(names: list[str], truths: list[str], out: Path) -> dict[str, np.ndarray]:
    """Each filter's errors (truths, 2)."""
    found, rows = {}, []
    chosen = ["twin.snapshots={} seed={}".format(*TRUTHS[truth]) for truth in truths]
    for name in names:
        entry = FILTERS[name]
        scores = found[name] = np.array(
            [errors(f"{each} {entry.fixed} {entry.best}", out) for each in chosen]
        )
        rows.append([name, *(f"{each:.3f}" for each in (*scores[:, 0], *scores.mean(axis=0))), entry.best])
    print(table([["Forecast error of ssh (cm)", *truths, "mean", "h (m)", "settings"], *rows]))
    return found


def north_atlantic(names: list[str], out: Path) -> None:
    rows = []
    for name in (each for each in names if each in NORTH_ATLANTIC):
        words = f"twin.burn_in=12 {FILTERS[name].fixed} {FILTERS[name].best} {NORTH_ATLANTIC[name]}"
        rows.append([name, *(f"{each:.3f}" for each in errors(words, out, "north-atlantic"))])
    print(table([["north-atlantic", "ssh (cm)", "h (m)"], *rows]))


def draw(found: dict[str, np.ndarray], path: Path) -> None:
    figure, axes = panels(1, 2, width=3.8, height=2.9)
    titles = ("Sea level, forecast (cm)", "Layer thickness, never observed (m)")
    for column, (panel, title) in enumerate(zip(axes[0], titles, strict=True)):
        for number, family in enumerate(dict.fromkeys(name.partition(",")[0] for name in found)):
            names = [name for name in found if name.partition(",")[0] == family]
            scores = np.array([found[name][:, column] for name in names])
            mean, places = scores.mean(axis=1), [FILTERS[name].forecasts for name in names]
            ranges = [mean - scores.min(axis=1), scores.max(axis=1) - mean]
            panel.errorbar(
                places, mean, ranges, marker="os^vD"[number % 5], ms=4, lw=1, capsize=2, label=family
            )
        counts = sorted({FILTERS[name].forecasts for name in found})
        panel.set(title=title, xlabel="forecasts a cycle", xscale="log", ylim=(0, None))
        panel.set_xticks(counts, map(str, counts))
        panel.minorticks_off()
    axes[0, 0].set_ylabel("RMS error")
    axes[0, 0].legend(loc="lower left")
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("ocean-budget"))
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--north-atlantic", action="store_true")
    parser.add_argument("--only", nargs="+", choices=list(FILTERS), default=list(FILTERS), metavar="NAME")
    parser.add_argument("--truths", nargs="+", choices=list(TRUTHS), default=list(TRUTHS))
    options = parser.parse_args()
    if options.tune:
        for name in options.only:
            tune(name, options.out)
    elif options.north_atlantic:
        north_atlantic(options.only, options.out)
    else:
        draw(compare(options.only, options.truths, options.out), options.out / "ocean-budget.png")


if __name__ == "__main__":
    main()
