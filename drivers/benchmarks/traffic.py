"""Counts each rank's messages and bytes on 2 to 16 ranks, with the same share of the problem for each.

    mpiexec -n 16 python -m drivers.benchmarks.traffic

Every rank has 48 x 48 columns of 12 values, 20 members and 576 observations; in `pda run`, 2,304 values of
Lorenz-96, with two groups of members. A collective counts as one message, with the bytes that the rank hands
to MPI and gets back. The counts are exact and do not depend on the machine.
"""

import argparse
import io
import json
import math
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import astuple
from functools import partial

import numpy as np

import pda
from pda.arrays import Array
from pda.filters.base import Filter
from pda.parallel.comm import Comm, traffic
from pda.parallel.launch import world

SIDE, ROWS, MEMBERS, RADIUS = 48, 12, 20, 6.0


def counted(call: Callable[[], object]) -> Array:
    """This rank's messages, bytes sent and bytes received."""
    before = astuple(traffic)
    call()
    return np.subtract(astuple(traffic), before)


def analysis(method: Filter, comm: Comm) -> Array:
    """One `pda.analyze` on squares that lie side by side in a rectangle."""
    across = next(count for count in range(math.isqrt(comm.size), 0, -1) if comm.size % count == 0)
    inside = np.indices((SIDE, SIDE)).reshape(2, -1).T
    coords, seen = (
        inside + SIDE * np.array(divmod(comm.rank, across)),
        np.flatnonzero(~(inside % 2).any(axis=1)),
    )
    rng = np.random.default_rng(comm.rank)
    x = rng.normal(size=(MEMBERS, ROWS, SIDE**2))
    observations = pda.Observations(rng.normal(size=seen.size), 0.5, seen, ids=comm.rank * SIDE**2 + seen)
    return counted(lambda: pda.analyze(x, observations, method, coords=coords, comm=comm, out=x))


def cycle(comm: Comm) -> Array:
    """What one more cycle adds to a twin experiment: transposes, halos, a local analysis and the scores."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        configuration = {
            "model": {"name": "lorenz96", "size": SIDE**2 * comm.size},
            "parallel": {"subdomains": comm.size // 2 if comm.size % 2 == 0 else comm.size},
            "ensemble": {"members": MEMBERS, "start": "truth", "spread": 1.0},
            "twin": {"stride": 4, "error": 1.0, "spin_up": 0, "snapshots": 2, "snapshot_steps": 1},
            "filter": {"method": "etkf", "radius": RADIUS},
        }
        shared = comm.broadcast(folder)
        *_, short, long = (
            counted(
                partial(
                    pda.run,
                    configuration,
                    [f"cycle.count={count}", f"output.dir='{shared}/{turn}'"],
                    comm=comm,
                )
            )
            for turn, count in enumerate((1, 1, 2))  # the first run may fill the cache of first states
        )
        comm.barrier()
    return long - short


JOBS: dict[str, Callable[[Comm], Array]] = {
    "global": partial(analysis, pda.EnKF()),
    "local": partial(analysis, pda.ETKF(radius=RADIUS)),
    "cycle": cycle,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--json", action="store_true", help="print every rank's counts as JSON")
    options, everyone = parser.parse_args(), world()
    counts: dict[str, dict[int, list[list[int]]]] = {name: {} for name in JOBS}
    for size in (2**power for power in range(1, everyone.size.bit_length())):
        comm = everyone.split(everyone.rank < size)
        for name, job in JOBS.items() if everyone.rank < size else ():
            counts[name][size] = comm.stack(job(comm)).tolist()
        everyone.barrier()
        comm.free()
    if everyone.rank == 0 and options.json:
        print(json.dumps(counts))
    elif everyone.rank == 0:
        print(f"{'The most of any rank':<22}{'ranks':>6}{'messages':>10}{'bytes sent':>12}{'received':>12}")
        for name, by_size in counts.items():
            for size, ranks in by_size.items():
                print("{:<22}{:>6}{:>10,}{:>12,}{:>12,}".format(name, size, *np.max(ranks, axis=0)))


if __name__ == "__main__":
    main()
