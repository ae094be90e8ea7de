"""The Lorenz-63 experiments of Pham (1998), section 4: its six figures, and a table of errors.

python -m drivers.papers.pham [--seeds 20] [--out pham]
"""

import argparse
import json
import tempfile
import tomllib
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from matplotlib.figure import Figure

import pda
from drivers.papers.figures import panels, save
from pda.arrays import Array
from pda.config.examples import example
from pda.parallel.progress import table


@dataclass(frozen=True)
class Case:
    """A filter in the set-up of the examples `lorenz63-*`."""

    name: str
    members: int
    filter: dict[str, Any]
    reference: float | None = None
    """The median error in independent numpy trials."""
    band: tuple[float, float] | None = None
    """In those trials, the median of 20 seeds lies in here 99.8% of the time."""

    def errors(self, seed: int) -> tuple[float, Array]:
        """The RMS error of the analysis: its mean after 100 cycles, and its value in each."""
        configuration = tomllib.loads(
            example(f"lorenz63-{'seik' if self.filter['method'] == 'seik' else 'particle'}")
        )
        configuration["ensemble"]["members"] = self.members
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore", pda.PdaWarning)
            changes = {"seed": seed, "filter": {"ddof": 0, **self.filter}, "output": {"dir": folder}}
            summary = pda.run(configuration | changes)
            with netCDF4.Dataset(Path(folder, "history.nc")) as history:
                return summary["rmse"]["x"]["analysis"], np.array(history["rmse_analysis_x"][:])


def _particle(members: int, threshold: float, bandwidth: float, *expected: Any) -> Case:
    keys = {"method": "particle", "threshold": threshold, "bandwidth": bandwidth}
    return Case(f"Particle, {members}", members, keys, *expected)


def _kalman(name: str, members: int, rho: float, *expected: Any, **keys: Any) -> Case:
    keys = {"method": name.lower().removeprefix("singular "), "forgetting": rho, "gain_only": rho < 1} | keys
    return Case(
        f"{name}, {members}, rho {rho}{', gain only' if keys['gain_only'] else ''}", members, keys, *expected
    )


SEIK = [
    _kalman("SEIK", 3, 1, 1.32, (0.74, 4.26)),
    _kalman("SEIK", 3, 0.9, 0.71, (0.68, 0.75), gain_only=False),
    _kalman("SEIK", 3, 0.9, 0.98, (0.73, 3.57)),
]
ENKF = [
    _kalman("EnKF", 5, 1, 6.82, (4.26, 8.50)),
    _kalman("EnKF", 50, 1, 0.62, (0.58, 0.68)),
    _kalman("EnKF", 50, 0.8),
]
SECOND_ORDER = [
    _kalman("Second-order", 5, 1),
    _kalman("Second-order", 5, 0.8, 0.65, (0.58, 0.71)),
    _kalman("Singular second-order", 4, 0.8, 0.66, (0.60, 0.76), rank=2),
    _kalman("Second-order", 10, 0.8),
]
PARTICLE = [
    _particle(10, 0.15, 0.7, 10.3),
    _particle(50, 0.3, 0.5, 0.56, (0.51, 1.34)),
    _particle(200, 0.5, 0.45, 0.48, (0.44, 0.52)),
]
CASES = [*SEIK, *ENKF, *SECOND_ORDER, *PARTICLE]
FIGURES = [PARTICLE, ENKF[1:], ENKF[:2], SECOND_ORDER[:2], SECOND_ORDER[2:], SEIK]


def scores(case: Case, seeds: int, store: Path) -> list[float]:
    """The mean errors for seeds 1, 2, ... Those already in `store` are not computed again."""
    known = json.loads(store.read_text()) if store.exists() else {}
    found = known.setdefault(case.name, [])
    for seed in range(len(found) + 1, seeds + 1):
        found.append(case.errors(seed)[0])
    store.write_text(json.dumps(known))
    return found[:seeds]


def row(case: Case, errors: list[float]) -> list[object]:
    low, median, high = np.quantile(errors, [0.1, 0.5, 0.9])
    cells = [case.name, f"{median:.3f}", f"[{low:.2f}, {high:.2f}]", case.reference or "-"]
    if case.band is None:
        return [*cells, "-", "-"]
    return [
        *cells,
        "{:.2f} to {:.2f}".format(*case.band),
        "yes" if case.band[0] <= median <= case.band[1] else "NO",
    ]


def figure(seed: int = 1) -> Figure:
    """The paper's figures 1 to 6."""
    series = {case.name: case.errors(seed)[1] for case in CASES}
    picture, axes = panels(3, 2, width=5, sharex=True, sharey=True)
    for number, (panel, cases) in enumerate(zip(axes.flat, FIGURES, strict=True), 1):
        for case in cases:
            panel.semilogy(0.05 * np.arange(1, 1001), series[case.name], linewidth=0.6, label=case.name)
        panel.set(title=f"Figure {number}", ylim=(0.03, 300))
        panel.legend(loc="upper left")
    picture.supxlabel("time")
    picture.supylabel(f"RMS error of the analysis, seed {seed}")
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20, help="the table is over seeds 1 to this")
    parser.add_argument("--out", type=Path, default=Path("pham"), help="for the figures and the scores")
    parser.add_argument("--resume", action="store_true", help="keep the scores that are in that folder")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    store = options.out / "scores.json"
    if not options.resume:
        store.unlink(missing_ok=True)
    rows = [row(case, scores(case, options.seeds, store)) for case in CASES]
    print(table([["Filter, members", "median", "[10%, 90%]", "reference", "band", "in it"], *rows]))
    save(figure(), options.out / "pham.png")


if __name__ == "__main__":
    main()
