"""What coupling in memory adds to a forecast that takes a second for a million values.

    python drivers/benchmarks/coupling.py

A C model holds 100 x 100 x 100 values with halos, and its one step works on them until a second has passed.
All else in pda's forecast phase counts as coupling: packing, messages, waking up, and the scan for NaN.
"""

import argparse
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import netCDF4
import numpy as np

from pda.coupling.memory.sources import write_sources
from pda.parallel.progress import table

MODEL = """
#include <stdlib.h>
#include "pda.h"
enum { N = 100 };
int main(int count, char **words) {
  int rank, ranks, step;
  MPI_Comm comm = pda_start();
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &ranks);
  int first = rank * N / ranks, rows = (rank + 1) * N / ranks - first + 2, size = N * rows * (N + 2);
  double *t = malloc(size * sizeof *t), seconds = atof(words[1]);
  for (int i = 0; i < size; i++) t[i] = i % 7;
  pda_field("t", t, PDA_DOUBLE, 3, (int[]){N, rows, N + 2}, (int[]){0, first, 0}, (int[]){0, 1, 1});
  while (pda_assimilate(&step)) {
    double end = MPI_Wtime() + seconds;
    for (int i = 0; i < size; i++) t[i] += 0.1 * (i % 5);
    for (int level = 0; MPI_Wtime() < end; level = (level + 1) % N)
      for (int i = level * (size / N); i < (level + 1) * (size / N); i++) t[i] = -t[i];
  }
  pda_finish();
}
"""
CONFIGURATION = """
model = { in_memory = true }
ensemble = { members = 2, periods = [100, 0], start = "truth", spread = 1.0 }
twin = { stride = 10, error = 1.0, snapshots = 1 }
filter = { method = "etkf" }
"""
STATES = 4
"""Two members, the true run and the free run."""
LAYOUTS = ((1, 1, 1), (2, 1, 2), (2, 2, 1))
"""pda's ranks, groups, and subdomains."""


def tool(name: str) -> str:
    return shutil.which(name, path=sysconfig.get_path("scripts")) or name


def forecast_seconds(folder: Path, layout: tuple[int, int, int], cycles: int, seconds: float) -> np.ndarray:
    """For each cycle, the time that one group spends on one state."""
    ranks, groups, subdomains = layout
    ours = [sys.executable, "-m", "pda", "run", "run.toml", "--overwrite"]
    ours += [f"--set=cycle.count={cycles}", f"--set=parallel.subdomains={subdomains}"]
    theirs = ["-n", str(groups * subdomains), "./model", str(seconds)]
    command = [tool("mpiexec"), "-n", str(ranks), *ours, ":", *theirs]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    with netCDF4.Dataset(folder / "out" / "history.nc") as history:
        return np.array(history["seconds_forecast"][:]) / (STATES / groups)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cycles", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=1.0, help="the length of one state's forecast")
    options = parser.parse_args()
    rows: list[list[object]] = [["pda ranks", "groups", "subdomains", "least ms", "median ms", "median %"]]
    with tempfile.TemporaryDirectory() as name:
        write_sources(folder := Path(name))
        (folder / "model.c").write_text(MODEL)
        (folder / "run.toml").write_text(CONFIGURATION)
        subprocess.run([tool("mpicc"), "-O2", "model.c", "pda.c", "-o", "model"], cwd=folder, check=True)
        for layout in LAYOUTS:
            whole = forecast_seconds(folder, layout, options.cycles, options.seconds)
            extra = whole - options.seconds
            figures = 1e3 * extra.min(), 1e3 * np.median(extra), 100 * np.median(extra / whole)
            rows.append([*layout, *(f"{figure:.1f}" for figure in figures)])
    print(table(rows))


if __name__ == "__main__":
    main()
