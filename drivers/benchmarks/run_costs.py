"""What `pda run` adds to forecast and analysis: its share of the time, and each rank's peak memory.

    python -m drivers.benchmarks.run_costs [north-atlantic | large] [--set cycle.count=72]

It also runs under mpiexec. `north-atlantic` is 6 cycles of that example, whose spin-up takes some minutes the
first time and is not counted. `large` is an ensemble of 640 MB, for which the limit on memory has teeth.
"""

import argparse
import resource
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import netCDF4

import pda
from pda.parallel.launch import world

_FIXED_BYTES = 300e6
_LARGE = {
    "model": {"name": "lorenz96", "size": 2_000_000},
    "ensemble": {"members": 40, "start": "truth", "spread": 1.0},
    "cycle": {"count": 2},
    "twin": {"stride": 100, "error": 1.0, "spin_up": 2, "snapshots": 2, "snapshot_steps": 1},
    "filter": {"method": "etkf"},
}


def _north_atlantic() -> dict[str, Any]:
    configuration = tomllib.loads(
        (Path(__file__).parents[1] / "examples" / "north-atlantic.toml").read_text()
    )
    configuration["cycle"]["count"], configuration["twin"]["burn_in"] = 6, 0
    return configuration


def _state_bytes(folder: Path, single: bool) -> int:
    with netCDF4.Dataset(folder / "mean.nc") as mean:
        sizes = [each.size for name, each in mean.variables.items() if f"{name}_spread" in mean.variables]
    return sum(sizes) * (4 if single else 8)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", nargs="?", choices=["north-atlantic", "large"], default="north-atlantic")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options, comm = parser.parse_args(), world()
    configuration: dict[str, Any] = _LARGE if options.case == "large" else _north_atlantic()
    with tempfile.TemporaryDirectory() as own:
        folder, began = Path(comm.broadcast(own), "out"), time.perf_counter()
        summary = pda.run(configuration | {"output": {"dir": str(folder)}}, options.set, comm=comm)
        seconds = summary["seconds"]
        cycling = time.perf_counter() - began - seconds["start"]
        peak = comm.max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * (
            1 if sys.platform == "darwin" else 1024
        )
        single = configuration["model"].get("precision") == "single"
        share = configuration["ensemble"]["members"] * _state_bytes(folder, single) / comm.size
        comm.barrier()
    limit, rest = 1.5 * share + _FIXED_BYTES, 1 - (seconds["forecast"] + seconds["analysis"]) / cycling
    if comm.rank == 0:
        print("\nseconds:", ", ".join(f"{name} {value:.2f}" for name, value in seconds.items()))
        print(f"neither forecast nor analysis: {rest:.1%} of {cycling:.1f} s (north-atlantic: under 5%)")
        print(f"peak of a rank: {peak / 1e6:.0f} MB, share {share / 1e6:.0f} MB, limit {limit / 1e6:.0f} MB")
    return 0 if peak <= limit and (rest < 0.05 or options.case == "large") else 1


if __name__ == "__main__":
    raise SystemExit(main())
