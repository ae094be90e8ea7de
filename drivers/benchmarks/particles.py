"""The time and memory of one analysis by the weighted filters on W1, on one rank.

OPENBLAS_NUM_THREADS=1 python -m drivers.benchmarks.particles [--rounds 9]

CPU times are in units of Pass: one blocked product of a members x members matrix and the states.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import pda
from drivers.benchmarks.workloads import W1
from pda.arrays import Array
from pda.parallel.progress import table

MOST_PASSES, MOST_MEMORY = 4.0, 1.5


def one_pass(x: Array) -> None:
    t = np.eye(len(x))
    for i in range(0, x.shape[1], 2048):
        x[:, i : i + 2048] = t @ x[:, i : i + 2048]


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def added_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=9)
    rounds, case = parser.parse_args().rounds, W1.build()
    warnings.simplefilter("ignore", pda.PdaWarning)  # 10,089 observations collapse the weights of 31 members
    x, first, grid = case.states, case.states.copy(), pda.RectilinearGrid(np.arange(W1.nx), np.arange(W1.ny))
    methods = {
        "particle, kernel": pda.Particle(),
        "particle, bootstrap": pda.Particle(resampling="bootstrap"),
        "enkf-sis, Sobolev norm": pda.EnKFSIS(),
        "enkf-sis, Sobolev norm, bootstrap": pda.EnKFSIS(resampling="bootstrap"),
        "enkf-sis, Euclidean norm": pda.EnKFSIS(norm="euclidean"),
    }
    rows, met = [["Filter", "seconds", "Pass", "lowest", "highest", "memory"]], True
    for name, method in methods.items():
        work = partial(pda.analyze, x, case.observations, method, grid=grid, out=x)
        times = np.empty((rounds + 1, 2))
        for pair in times:  # the first round compiles, and is left out
            x[...] = first
            pair[:] = seconds(partial(one_pass, x.reshape(len(x), -1))), seconds(work)
        x[...] = first
        memory, passes = (
            1 + added_bytes(work) / x.nbytes,
            np.quantile(times[1:, 1] / times[1:, 0], [0.5, 0, 1]),
        )
        rows.append([name, f"{np.median(times[1:, 1]):.3f}", *(f"{each:.2f}" for each in (*passes, memory))])
        met = met and passes[0] <= MOST_PASSES and memory < MOST_MEMORY
    print(table(rows))
    print(f"Targets: at most {MOST_PASSES:g} Pass, and under {MOST_MEMORY:g} times the ensemble's memory.")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
