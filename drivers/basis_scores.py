"""Scores of the filters that work in a basis of EOFs, beside those of independent numpy trials.

    python -m drivers.basis_scores sst ostia_monthly.nc
    python -m drivers.basis_scores lorenz96 [--seeds 5]

`sst` analyzes the months of `drivers.real_sst` with SFEK. `lorenz96` gives medians over seeds.
"""

import argparse
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

import pda
from drivers.real_sst import MEMBERS, NAME
from pda.parallel.progress import table

SST_BASES: dict[str, tuple[dict[str, Any], float]] = {
    "5 global": ({"global_": 5}, 0.4297),
    "10 global": ({"global_": 10}, 0.4041),
    "30 global": ({"global_": 30}, 0.3694),
    "5 global, 5 local on 12 tiles": ({"global_": 5, "local": 5, "tiles": [12, 1]}, 0.304),
}

MIXED = {"global": 10, "local": 4, "tiles": [10]}
LORENZ96: list[tuple[Any, ...]] = [
    # name, basis, filter, rho by stride, reference by stride
    ("SEEK, r = 30", {"global": 30}, {"method": "seek"}, (0.9, 0.85), (None, None)),
    (
        "SSEIK, r = 30, r1 = 20",
        {"global": 30},
        {"method": "sseik", "evolving": 20},
        (0.95, 0.9),
        (0.184, 0.358),
    ),
    ("SSEIK, r = 30, r1 = 5", {"global": 30}, {"method": "sseik", "evolving": 5}, (0.8, 0.8), (0.474, 0.674)),
    ("SEPLK, 10 global, 40 local", MIXED, {"method": "seplk"}, (0.8, 0.8), (0.366, 0.527)),
    ("SFEK, 10 global, 40 local", MIXED, {"method": "sfek"}, (0.8, 0.8), (None, None)),
]


def sst_scores(path: Path) -> dict[str, float]:
    """For each basis, the RMS error in K over wet points, as a mean over the months after the snapshots."""
    with netCDF4.Dataset(path) as dataset:
        fields = dataset[NAME][:].astype(np.float64).filled(np.nan)
        grid = pda.RectilinearGrid(dataset["longitude"][:].data, dataset["latitude"][:].data, spherical=True)
    seen = np.arange(grid.size).reshape(grid.shape)[[3, 9, 14], ::12].ravel()
    snapshots, months = np.split(fields.reshape(len(fields), -1), [MEMBERS])
    seen = seen[np.isfinite(snapshots[0, seen])]
    scores = {}
    for name, (keys, _) in SST_BASES.items():
        basis, errors = pda.eof(snapshots, grid=grid, **keys), []
        for truth in months:
            observations = pda.Observations(truth[seen], 0.2, seen)
            analysis = pda.analyze(basis.mean[None], observations, pda.SFEK(), basis=basis)
            errors.append(np.sqrt(np.nanmean(np.square(analysis - truth))))
        scores[name] = float(np.mean(errors))
    return scores


def lorenz96_score(basis: dict[str, Any], method: dict[str, Any], changes: list[str]) -> float:
    """The time mean of the analysis error over cycles 101 to 1000; infinite if the model blows up."""
    twin = {"error": 1.0, "burn_in": 100, "snapshots": 200}
    sections = {"model": {"name": "lorenz96"}, "cycle": {"count": 1000}, "twin": twin, "basis": basis}
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        try:
            summary = pda.run(sections | {"filter": method, "output": {"dir": folder}}, changes)
        except pda.RunError:
            return np.inf
    return summary["rmse"]["x"]["analysis"]


def lorenz96_rows(seeds: int) -> list[list[Any]]:
    rows: list[list[Any]] = [["Filter", "stride", "rho", "RMSE", "lowest", "highest", "reference"]]
    for name, basis, method, factors, references in LORENZ96:
        for stride, rho, reference in zip((1, 2), factors, references, strict=True):
            changes = [f"twin.stride={stride}", f"filter.forgetting={rho}"]
            scores = [
                lorenz96_score(basis, method, [*changes, f"seed={seed}"]) for seed in range(1, seeds + 1)
            ]
            rows.append(
                [name, stride, rho, *np.round([np.median(scores), min(scores), max(scores)], 3), reference]
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    tables = parser.add_subparsers(dest="table", required=True)
    tables.add_parser("sst").add_argument("file", type=Path, help="the path of ostia_monthly.nc")
    tables.add_parser("lorenz96").add_argument("--seeds", type=int, default=5, help="seeds 1 to this")
    arguments = parser.parse_args()
    if arguments.table == "lorenz96":
        print(table(lorenz96_rows(arguments.seeds)))
        return
    if not arguments.file.is_file():
        parser.error(f"there is no file {arguments.file}")
    rows = [[name, round(score, 4), SST_BASES[name][1]] for name, score in sst_scores(arguments.file).items()]
    print(table([["Basis", "RMS error in K", "reference"], *rows]))


if __name__ == "__main__":
    main()
