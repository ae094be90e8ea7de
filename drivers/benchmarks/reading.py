"""Time and memory to read observations from CSV and netCDF and to locate them on a grid.

    python drivers/benchmarks/reading.py
    python drivers/benchmarks/reading.py --ranks 2 --counts 10000000

Each observation has a longitude, latitude, depth, date, value and error, and lies at random on a global grid
of 1440 x 640 x 30 points. Each case runs in a process of its own, so that its peak memory can be measured.
Times are seconds of CPU on the busiest rank.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.observations.feed import FileFeed
from pda.observations.sources import SourceSettings
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.parallel.launch import world
from pda.parallel.routing import share_of, shares

RANGES = {"lon": (-180, 180), "lat": (-79, 79), "depth": (0, 2000), "value": (-2, 30), "error": (0.1, 1)}
START = "2024-01-01"


def observations(count: int) -> Iterator[dict[str, Array]]:
    generator = np.random.default_rng(1)
    for size in np.diff(shares(count, -(-count // 500_000))):
        columns = {name: generator.uniform(*ends, size).round(4) for name, ends in RANGES.items()}
        yield columns | {"time": generator.integers(0, 30 * 86400, size)}


def write_csv(path: Path, count: int) -> None:
    with path.open("w") as file:
        file.write(",".join([*RANGES, "time"]) + "\n")
        for columns in observations(count):
            columns["time"] = np.datetime_as_string(np.datetime64(START, "s") + columns["time"])
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            file.writelines(map("%.4f,%.4f,%.4f,%.4f,%.4f,%sZ\n".__mod__, rows))


def write_netcdf(path: Path, count: int) -> None:
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.createDimension("obs", count)
        for name in (*RANGES, "time"):
            dataset.createVariable(name, "f8", ("obs",))
        dataset["time"].units = f"seconds since {START}"
        start = 0
        for columns in observations(count):
            for name, values in columns.items():
                dataset[name][start : start + values.size] = values
            start += values.size


def ocean(comm: Comm) -> Space:
    grid = RectilinearGrid(np.arange(1440) / 4, np.arange(640) / 4 - 80, spherical=True)
    variable = Variable("temp", grid, levels=30, depths=np.linspace(0, 45, 30) ** 2)
    edges = shares(grid.size, comm.size)
    columns = np.arange(edges[comm.rank], edges[comm.rank + 1])
    return Space(comm, [Block((variable,), columns, partial(share_of, edges), grid.positions(columns))])


def measure(path: Path, warm_up: Path, surface: bool) -> None:
    comm = world()
    space = ocean(comm)
    FileFeed([SourceSettings(file=[warm_up], variable="temp")], space).batch(1)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    feed = FileFeed(
        [SourceSettings(file=[path], variable="temp", names={"depth": ""} if surface else {})], space
    )
    read = time.process_time()
    used = comm.sum(np.count_nonzero(feed.batch(1).table["status"] == Fate.USED))
    located = time.process_time()
    growth = comm.max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    seconds = comm.max([read - start, located - read]).tolist()
    unit = 1 if sys.platform == "darwin" else 1024
    if comm.rank == 0:
        print(json.dumps([int(used), *seconds, int(growth) * unit]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--counts", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1])
    parser.add_argument("--formats", nargs="+", choices=["csv", "nc"], default=["csv", "nc"])
    parser.add_argument("--surface", action="store_true", help="ignore the depths")
    parser.add_argument("--measure", type=Path, nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure[0], arguments.measure[1], arguments.surface)
        return
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    print("format  observations  ranks  read (s)  locate (s)  us each  peak of a rank (MB)  bytes each")
    for suffix in arguments.formats:
        write = write_csv if suffix == "csv" else write_netcdf
        for count in arguments.counts:
            with tempfile.TemporaryDirectory() as folder:
                paths = [Path(folder, f"{name}.{suffix}") for name in ("all", "few")]
                write(paths[0], count)
                write(paths[1], 100)
                for ranks in arguments.ranks:
                    command = [mpiexec, "-n", str(ranks)] * (ranks > 1) + [
                        sys.executable,
                        __file__,
                        *["--surface"] * arguments.surface,
                        "--measure",
                    ]
                    printed = subprocess.check_output([*command, *paths])
                    used, read, locate, peak = json.loads(printed.splitlines()[-1])
                    assert used == count, f"only {used} of {count} observations were used"
                    print(
                        f"{suffix:6}  {count:12,}  {ranks:5}  {read:8.2f}  {locate:10.2f}  "
                        f"{(read + locate) / count * 1e6:7.2f}  "
                        f"{peak / 1e6:19.0f}  {peak * ranks / count:10.0f}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
