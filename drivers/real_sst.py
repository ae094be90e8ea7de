"""Analyzes 18 months of real sea surface temperature with `pda analyze`, and scores them against the truth.

    python drivers/real_sst.py ostia_monthly.nc [--ranks 2]

The file is `ostia_monthly.nc` of the Iris sample data (Met Office). The members are its first 36 months. Each
later month is analyzed on its own, from its true values at the 76 wet points of rows 3, 9 and 14 and of every
twelfth column, with a stated error of 0.2 K. The score is the RMS error over wet points.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.parallel.progress import table

NAME, MEMBERS, DECEMBER_2009 = "surface_temperature", 36, 44
ANALYSES = {"Global": [], "Local, 5000 km": ["--set", "filter.radius=5000"]}
CONFIGURATION = f"""
[ensemble]
files = "members.nc"
variables = ["{NAME}"]
member_dim = "time"
members = {MEMBERS}

[[observations]]
file = "observations.csv"
variable = "{NAME}"
error = 0.2

[filter]
method = "seik"
"""


def set_up(path: Path, folder: Path, month: int) -> Array:
    """Write the configuration and the observations of a month. Returns its true field, NaN on land."""
    with netCDF4.Dataset(path) as dataset:
        truth = dataset[NAME][month].astype(np.float64).filled(np.nan)
        lon, lat = np.meshgrid(dataset["longitude"][:], dataset["latitude"][:])
    rows = np.stack([each[[3, 9, 14], ::12].ravel() for each in (lon, lat, truth)], axis=1)
    rows = rows[np.isfinite(rows[:, 2])]
    np.savetxt(folder / "observations.csv", rows, delimiter=",", header="lon,lat,value", comments="")
    (folder / "sst.toml").write_text(CONFIGURATION)
    if not (folder / "members.nc").exists():
        (folder / "members.nc").symlink_to(path.absolute())
    return truth


def score(path: Path, truth: Array) -> float:
    """The error of the mean of a file's members."""
    with netCDF4.Dataset(path) as dataset:
        mean = dataset[NAME][:MEMBERS].astype(np.float64).mean(axis=0).filled(np.nan)
    return float(np.sqrt(np.nanmean((mean - truth) ** 2)))


def month_scores(path: Path, folder: Path, month: int, launcher: list[str]) -> list[float]:
    truth = set_up(path, folder, month)
    scores = [score(path, truth)]
    for options in ANALYSES.values():
        command = [*launcher, sys.executable, "-m", "pda", "analyze", "sst.toml", *options]
        subprocess.run(command, cwd=folder, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        scores.append(score(folder / "out" / "analysis" / "members.nc", truth))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path, help="the path of ostia_monthly.nc")
    parser.add_argument("--ranks", type=int, default=2, help="MPI ranks of each analysis (default 2)")
    arguments = parser.parse_args()
    mpiexec = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )
    if not arguments.file.is_file():
        parser.error(f"there is no file {arguments.file}")
    if arguments.ranks > 1 and mpiexec is None:
        parser.error("mpiexec was not found; use --ranks 1")
    launcher = [str(mpiexec), "-n", str(arguments.ranks)] if arguments.ranks > 1 else []
    months = range(MEMBERS, MEMBERS + 18)
    with tempfile.TemporaryDirectory() as folder:
        scores = np.array([month_scores(arguments.file, Path(folder), month, launcher) for month in months])
    rows = [
        [name, f"{column.mean():.4f}", f"{column[months.index(DECEMBER_2009)]:.4f}"]
        for name, column in zip(["None: the members' mean", *ANALYSES], scores.T, strict=True)
    ]
    print(table([["RMS error in K", "Mean of 18 months", "December 2009"], *rows]))


if __name__ == "__main__":
    main()
