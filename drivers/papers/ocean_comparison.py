"""The filters of Pham and Hoteit's slides, local SEIK and the EnKF, compared on the `ocean` example.

    python -m drivers.papers.ocean_comparison [--out ocean-comparison] [--tune] [--only NAME ...]

It prints a table and draws the slides' two figures. Every filter starts from the EOFs of the same snapshots
and sees the same observations. `--tune` makes each filter's trials, which are equal in number, on another
true run than the one reported. Finished runs are kept in the folder, so a stopped driver goes on from there.
"""

import argparse
import contextlib
import hashlib
import io
import json
import time
import tomllib
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

import pda
from drivers.papers.figures import panels, save
from pda.parallel.progress import table

COMMON = ["model.precision=single", "ensemble.start=basis", "ensemble.members=31", "basis.global=30"]
TUNING = ["twin.snapshots=100", "cycle.count=36"]
"""The true run starts after the last snapshot, so fewer snapshots give another one."""
MIXED = "basis.global=9 basis.local=8 basis.tiles=[6,8]"
SCORES = {
    "ssh forecast": ("rmse", "ssh", "forecast"),
    "ssh analysis": ("rmse", "ssh", "analysis"),
    "h": ("rmse", "h", "analysis"),
    "u": ("rmse", "u", "analysis"),
    "v": ("rmse", "v", "analysis"),
}
Result = dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """Settings are words for `overrides`."""

    forecasts: int
    fixed: str
    trials: list[str]
    """By their forecast error of sea level under `--tune`, the best first."""

    def overrides(self, trial: str) -> list[str]:
        return overrides(f"{self.fixed} {trial}")


def overrides(words: str) -> list[str]:
    """Keys without a section belong to `[filter]`, but for the seed. Of a key's values, the last counts."""
    last = {word.partition("=")[0]: word for word in words.split()}
    return [word if "." in key or key == "seed" else f"filter.{word}" for key, word in last.items()]


def each(template: str, *values: Any) -> list[str]:
    return [template.format(*np.atleast_1d(value)) for value in values]


RHO, RELAXED = "forgetting={}", "forgetting={} fixed_variance={}"
FILTERS = {
    "SFEK": Entry(
        1,
        f"method=sfek {MIXED}",
        each(RELAXED, (0.6, 0.4), (0.3, 0.4), (0.3, 0.1), (0.1, 0.2), (0.6, 0.1), (0.3, 0.02)),
    ),
    "SEEK": Entry(
        31,
        "method=seek",
        each(RHO + " perturbation={}", (0.5, 0.3), (0.5, 0.1), (0.4, 0.1), (0.5, 1), (0.6, 0.1), (0.8, 0.1)),
    ),
    "SSEIK": Entry(10, "method=sseik evolving=9", each(RHO, 0.5, 0.3, 0.4, 0.6, 0.7, 0.9)),
    "SSEIK, adaptive": Entry(
        10,
        "method=sseik evolving=9 adaptive_forgetting=true",
        each(
            RHO + " min_forgetting={}",
            (0.7, 0.2),
            (0.7, 0.35),
            (0.4, 0.3),
            (0.5, 0.2),
            (0.5, 0.4),
            (0.9, 0.5),
        ),
    ),
    "SEPLK": Entry(
        10,
        f"method=seplk {MIXED}",
        each(RELAXED, (0.6, 0.1), (0.6, 0.3), (0.8, 0.3), (0.4, 0.1), (0.6, 0.02), (0.8, 0.02)),
    ),
    "SEIK": Entry(31, "method=seik", each(RHO, 0.5, 0.4, 0.6, 0.3, 0.7, 0.9)),
    "Local SEIK": Entry(
        31,
        "method=seik",
        each(RHO + " radius={}", (0.9, 600), (0.95, 600), (0.9, 300), (0.8, 900), (0.9, 900), (0.8, 450)),
    ),
    "EnKF": Entry(31, "method=enkf", each(RHO, 0.2, 0.5, 0.3, 0.4, 0.7, 0.9)),
}


def run(overrides: list[str], out: Path, example: str = "ocean") -> Result:
    """A run's summary, with its `cpu` seconds and `rrms_by_cycle`; or its `failure`."""
    config = tomllib.loads((files("pda_examples") / f"{example}.toml").read_text())
    config["filter"] = {}
    name = hashlib.sha256(json.dumps([config, overrides]).encode()).hexdigest()[:12]
    kept, folder = out / "runs" / f"{name}.json", out / "runs" / name
    if not kept.exists():
        config["output"], began = {"dir": str(folder)}, time.process_time()
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                result = pda.run(config, overrides, overwrite=True) | {"cpu": time.process_time() - began}
            with netCDF4.Dataset(folder / "history.nc") as history:
                result["rrms_by_cycle"] = {key: history[f"rrms_{key}"][:].tolist() for key in ("ssh", "u")}
        except pda.RunError as error:
            if "blew up" not in str(error):
                raise
            result = {"failure": str(error)}
        kept.with_suffix(".part").write_text(json.dumps(result))
        kept.with_suffix(".part").replace(kept)
    return json.loads(kept.read_text())


def errors(result: Result, phase: str | None = None) -> list[object]:
    if "failure" in result:
        return ["blew up", *["-"] * (len(SCORES) - 1)]
    return [f"{result[kind][name][phase or own]:.3g}" for kind, name, own in SCORES.values()]


def tune(names: list[str], out: Path) -> None:
    for name in names:
        entry = FILTERS[name]
        results = {trial: run([*COMMON, *TUNING, *entry.overrides(trial)], out) for trial in entry.trials}
        print(table([[name, *SCORES], *([trial, *errors(found)] for trial, found in results.items())]))
        print(flush=True)


def compare(names: list[str], out: Path) -> dict[str, Result]:
    run([*COMMON, "cycle.count=13", "cycle.steps=1", "filter.method=seik"], out)  # the spin-up is not timed
    results = {name: run([*COMMON, *FILTERS[name].overrides(FILTERS[name].trials[0])], out) for name in names}
    rows = [
        [name, *errors(result), FILTERS[name].forecasts, f"{result.get('cpu', np.nan):.0f}"]
        for name, result in results.items()
    ]
    free = [["Free run", *errors(result, "free"), 1, "-"] for result in results.values() if "rmse" in result]
    print(table([["RMS error (m, m/s)", *SCORES, "forecasts", "CPU seconds"], *free[:1], *rows]))
    return results


def draw(results: dict[str, Result], names: list[str], path: Path) -> None:
    figure, axes = panels(1, 2, width=3.8, sharey=True)
    for panel, key, title in zip(
        axes[0], ("ssh", "u"), ("Sea level (observed)", "u (not observed)"), strict=True
    ):
        for name in names:
            if series := results.get(name, {}).get("rrms_by_cycle"):
                panel.plot(10 * np.arange(1, len(series[key]) + 1), series[key], label=name)
        panel.set(title=title, xlabel="days", ylim=(0, 1))
    axes[0, 0].set_ylabel("RRMS")
    axes[0, 0].legend()
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("ocean-comparison"))
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--only", nargs="+", choices=list(FILTERS), default=list(FILTERS), metavar="NAME")
    options = parser.parse_args()
    if options.tune:
        tune(options.only, options.out)
        return
    results = compare(options.only, options.out)
    draw(results, ["SSEIK", "SSEIK, adaptive", "SEIK"], options.out / "ocean-sseik.png")
    draw(results, ["SFEK", "SEPLK", "SEEK"], options.out / "ocean-seplk.png")


if __name__ == "__main__":
    main()
