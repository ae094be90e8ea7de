"""Measures the memory of `pda analyze` on an ensemble in files that is larger than it may hold.

    python -m drivers.benchmarks.streaming [--ranks 1 2] [--radius 10] [--rows 1000]

By default: 20 float32 members of 50 x 1000 x 2000 = 100,000,000 values, and a million observations between
grid points. The files take 18 GB in the temporary folder, and are removed. The increment at some columns is
compared with the Kalman filter's, which is computed here from scipy's interpolation.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
from scipy.ndimage import map_coordinates

from pda.arrays import Array
from pda.parallel.progress import table

LEVELS, COLUMNS, MEMBERS, ERROR, LIMIT = 50, 2000, 20, 0.5, 2e9
PROBES = np.s_[:, 3::97, 5::499]
CONFIGURATION = f"""
[ensemble]
files = "member_*.nc"
variables = ["temp"]

[[observations]]
file = "observations.csv"
variable = "temp"
error = {ERROR}

[filter]
method = "seik"
taper = "uniform"
"""


def write_member(path: Path, field: Array) -> None:
    with netCDF4.Dataset(path, "w") as dataset:
        for name, size in zip(("depth", "y", "x"), field.shape, strict=True):
            dataset.createDimension(name, size)
            dataset.createVariable(name, "f8", (name,))[:] = np.arange(size)
        dataset.createVariable("temp", "f4", ("depth", "y", "x"), fill_value=False)[:] = field


def set_up(folder: Path, rows: int, radius: float | None) -> Array:
    """Write the members and the observations. Returns the Kalman increment at the probes."""
    rng, shape = np.random.default_rng(1), (LEVELS, rows, COLUMNS)
    places = rng.uniform(0, np.array(shape) - 1, (1000 * rows, 3)).round(2)
    values = rng.normal(0.5, ERROR, len(places)).round(3)
    header = "depth,y,x,value"
    np.savetxt(folder / "observations.csv", np.c_[places, values], "%.3f", ",", header=header, comments="")
    (folder / "analysis.toml").write_text(CONFIGURATION + (f"radius = {radius}\n" if radius else ""))
    seen, probed = [], []
    for member in range(MEMBERS):
        field = rng.random(shape, np.float32)
        write_member(folder / f"member_{member + 1}.nc", field)
        seen.append(map_coordinates(field, places.T, np.float64, order=1))
        probed.append(field[PROBES].astype(np.float64))
    return kalman_increment(np.array(probed), np.array(seen), places, values, radius)


def kalman_increment(probed: Array, seen: Array, places: Array, values: Array, radius: float | None) -> Array:
    innovation, seen, probed = (
        values - seen.mean(axis=0),
        seen - seen.mean(axis=0),
        probed - probed.mean(axis=0),
    )
    increment = np.empty(probed.shape[1:])
    for row, column in np.ndindex(increment.shape[1:]):
        y, x = (axis.start + axis.step * index for axis, index in zip(PROBES[1:], (row, column), strict=True))
        near = np.hypot(places[:, 1] - y, places[:, 2] - x) <= radius if radius else slice(None)
        matrix = seen[:, near] @ seen[:, near].T + (MEMBERS - 1) * ERROR**2 * np.eye(MEMBERS)
        weights = np.linalg.solve(matrix, seen[:, near] @ innovation[near])
        increment[:, row, column] = weights @ probed[:, :, row, column]
    return increment


def mean_at_probes(folder: Path) -> Array:
    total: Array = np.zeros(())
    for path in folder.glob("member_*.nc"):
        with netCDF4.Dataset(path) as dataset:
            total = total + dataset["temp"][PROBES].astype(np.float64)
    return total / MEMBERS


def work(folder: Path) -> int:
    """Be one rank of `pda analyze`, and leave its peak resident memory in a file."""
    from pda.cli import main as pda

    status = pda(["analyze", str(folder / "analysis.toml")])
    lines = Path("/proc/self/status").read_text() if sys.platform == "linux" else ""
    peak = 1024 * int(lines.split("VmHWM:")[1].split()[0]) if lines else resource.getrusage(0).ru_maxrss
    (folder / f"peak-{os.getpid()}").write_text(str(peak))
    return status


def analyze_and_watch(folder: Path, ranks: int) -> tuple[float, int]:
    """The seconds that a folder's `analysis.toml` takes, and the most resident bytes of any rank."""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    if launcher and not Path(launcher[0]).exists():
        launcher[0] = "mpiexec"
    began = time.perf_counter()
    subprocess.run([*launcher, sys.executable, "-m", __spec__.name, "--work", str(folder)], check=True)
    seconds = time.perf_counter() - began
    peak = max(int(path.read_text()) for path in folder.glob("peak-*"))
    for path in folder.glob("peak-*"):
        path.unlink()
    return seconds, peak


def measure(folder: Path, ranks: int, expected: Array) -> list[object]:
    seconds, peak = analyze_and_watch(folder, ranks)
    used = json.loads((folder / "out" / "summary.json").read_text())["observations"]["used"]
    error = np.abs(mean_at_probes(folder / "out" / "analysis") - mean_at_probes(folder) - expected).max()
    shutil.rmtree(folder / "out")
    verdict = "yes" if peak < LIMIT else "NO"
    return [ranks, used, round(seconds), f"{peak / 1e9:.2f}", verdict, f"{error:.1e}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2], help="the numbers of ranks to try")
    parser.add_argument("--radius", type=float, help="in grid cells, for a local analysis")
    parser.add_argument("--rows", type=int, default=1000, help="of the grid, each with 1000 observations")
    parser.add_argument("--work", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        return work(arguments.work)
    size = LEVELS * arguments.rows * COLUMNS
    if shutil.disk_usage(tempfile.gettempdir()).free < (needed := 4 * size * (2 * MEMBERS + 7)):
        parser.error(
            f"{tempfile.gettempdir()} has less than {needed / 1e9:.0f} GB free; set TMPDIR or --rows"
        )
    with tempfile.TemporaryDirectory() as name:
        expected = set_up(Path(name), arguments.rows, arguments.radius)
        rows = [measure(Path(name), ranks, expected) for ranks in arguments.ranks]
    print(f"\n{MEMBERS} members of {size:,} values; increments up to {np.abs(expected).max():.2g}")
    print(
        table(
            [["Ranks", "observations", "seconds", "peak GB a rank", "under 2 GB", "increment's error"], *rows]
        )
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
