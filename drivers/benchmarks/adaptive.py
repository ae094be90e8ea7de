"""The adaptive filter's analysis of 25,200 observations against the cycle's three forecasts. It needs PETSc.

    [mpiexec -n 2] python -m drivers.benchmarks.adaptive [--cycles 10] [--set basis.file=out/basis.nc]

It runs the example north-atlantic-adaptive with as many subdomains as ranks, so forecasts and analyses
alternate. A twin also advances the true and the free run, so three fifths of its forecast time count. The
memory is the peak of the whole run, with the sampling.
"""

import argparse
import resource
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import pda
from drivers.papers.hoang_baraille_common import read_history
from pda.config.examples import example
from pda.parallel.launch import world
from pda.parallel.progress import say


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cycles", type=int, default=10)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for pda run")
    options, comm = parser.parse_args(), world()
    with tempfile.TemporaryDirectory() as mine:
        folder = comm.broadcast(mine)
        sections = tomllib.loads(example("north-atlantic-adaptive")) | {"output": {"dir": folder}}
        changes = [f"cycle.count={options.cycles + 1}", f"parallel.subdomains={comm.size}", *options.set]
        pda.run(sections, changes, comm=comm)
        history = comm.broadcast(read_history(Path(folder)) if comm.rank == 0 else {})
    analysis, forecasts = history["seconds_analysis"][1:], 0.6 * history["seconds_forecast"][1:]
    ratios, peak = (
        analysis / forecasts,
        comm.max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024e-9,
    )
    lines = [
        f"\n{history['obs_scored'][-1].sum():,.0f} observations, {comm.size} rank(s)",
        f"three forecasts  {np.median(forecasts):.3f} s",
        f"analysis         {np.median(analysis):.3f} s",
        f"iterations       {history['solver_iterations'].max():.0f}",
        f"the first one    {history['seconds_analysis'][0]:.3f} s, with the start of PETSc",
        f"ratio            {np.median(ratios):.2f} [{ratios.min():.2f}, {ratios.max():.2f}] (target: 1)",
        f"peak of a rank   {peak:.2f} GB (target: under 1)",
    ]
    say(comm, "\n".join(lines))
    return 0 if np.median(ratios) <= 1 and peak < 1 else 1


if __name__ == "__main__":
    raise SystemExit(main())
