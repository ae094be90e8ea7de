"""Lorenz-96 scores of the ensemble filters beside published ones, and adaptive against fixed forgetting.

python -m drivers.lorenz96_scores [filters | inflation] [--seeds 5]
"""

import argparse
import statistics
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

import pda
from pda.parallel.progress import table

NEAR_TRUTH = {"start": "truth", "spread": 0.001**0.5}
FROM_EOFS = {"start": "basis"}


@dataclass(frozen=True)
class Case:
    """40 variables, observed every step with unit error, for 1000 cycles."""

    name: str
    members: int
    filter: Mapping[str, Any]
    reference: float | None = None
    ensemble: Mapping[str, Any] = field(default_factory=dict)
    twin: Mapping[str, Any] = field(default_factory=dict)

    def score(self, seed: int, **changes: Any) -> float:
        """The time mean of the RMS error of the analysis."""
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore", pda.PdaWarning)
            configuration = {
                "seed": seed,
                "model": {"name": "lorenz96"},
                "ensemble": {"members": self.members, **self.ensemble},
                "cycle": {"count": 1000},
                "twin": {"error": 1.0, "burn_in": 400, **self.twin},
                "filter": {**self.filter, **changes},
                "output": {"dir": folder},
            }
            return pda.run(configuration)["rmse"]["x"]["analysis"]

    def median(self, seeds: int, **changes: Any) -> float:
        return statistics.median(self.score(seed, **changes) for seed in range(1, seeds + 1))


def _seik(rho: float, stride: int, reference: float) -> Case:
    twin = {"burn_in": 100, "stride": stride, "snapshots": 200}
    name = f"SEIK, rho {rho}, every {'second ' * (stride - 1)}point"
    return Case(name, 31, {"method": "seik", "forgetting": rho}, reference, FROM_EOFS, twin)


# The first four references are from DAPPER's list, after Sakov and Oke (2008), which inflates the anomalies
# by a factor. The others are from independent numpy trials.
FILTERS = [
    Case(
        "ETKF, rotation", 24, {"method": "etkf", "rotation": True, "forgetting": 1.013**-2}, 0.18, NEAR_TRUTH
    ),
    Case("EnKF", 40, {"method": "enkf", "forgetting": 1.06**-2}, 0.22, NEAR_TRUTH),
    Case("DEnKF", 40, {"method": "denkf", "forgetting": 1.01**-2}, 0.18, NEAR_TRUTH),
    Case(
        "Local ETKF, rotation",
        7,
        {"method": "etkf", "rotation": True, "forgetting": 1.04**-2, "radius": 14.6},
        0.22,
        NEAR_TRUTH,
    ),
    Case("ETKF, rho 0.95", 41, {"method": "etkf", "forgetting": 0.95}, 0.191),
    _seik(0.95, 1, 0.182),
    _seik(0.9, 2, 0.335),
]

_WRONG = {"model": {"forcing": 9.0}}
_LOCAL = {"method": "etkf", "radius": 14.6}
INFLATION = [
    (Case("Global", 41, {"method": "etkf"}), (1.0, 0.99, 0.98, 0.96)),
    (Case("Local", 10, _LOCAL), (0.98, 0.97, 0.96, 0.93)),
    (Case("Global, forcing wrong by 1", 41, {"method": "etkf"}, twin=_WRONG), (0.85, 0.8, 0.75, 0.7)),
    (Case("Local, forcing wrong by 1", 10, _LOCAL, twin=_WRONG), (0.85, 0.8, 0.75, 0.7)),
]


def filters(seeds: int) -> str:
    rows = [[case.name, case.members, round(case.median(seeds), 3), case.reference] for case in FILTERS]
    return table([["Filter", "members", "RMSE", "reference"], *rows])


def inflation(seeds: int) -> str:
    rows = []
    for case, factors in INFLATION:
        fixed = {rho: case.median(seeds, forgetting=rho) for rho in factors}
        best = min(fixed, key=fixed.__getitem__)
        adaptive = case.median(seeds, adaptive_forgetting=True)
        rows.append(
            [case.name, best, round(fixed[best], 3), round(adaptive, 3), round(adaptive / fixed[best], 2)]
        )
    return table([["ETKF", "best fixed rho", "its RMSE", "adaptive", "ratio"], *rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=("filters", "inflation"), default="filters")
    parser.add_argument("--seeds", type=int, default=5, help="scores are medians over seeds 1 to this")
    arguments = parser.parse_args()
    print({"filters": filters, "inflation": inflation}[arguments.table](arguments.seeds))


if __name__ == "__main__":
    main()
