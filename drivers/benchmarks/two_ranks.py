"""What a second rank gains, by the wall clock. One rank alone and both together take turns in one job."""

import json
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import pda
from drivers.benchmarks.timing import Line, alternate, in_seconds, on_ranks
from drivers.benchmarks.workloads import RADIUS, W2, W3
from pda.parallel.launch import world

CASES = {
    "W2, SEIK": (W2, pda.SEIK(), 1.7),
    "W3, ETKF": (W3, pda.ETKF(radius=RADIUS), 1.7),
    "W3 half land, 1/4 observed": (replace(W3, corner=2), pda.ETKF(radius=RADIUS), 1.6),
    "W3 half land, 1/16 observed": (replace(W3, corner=4), pda.ETKF(radius=RADIUS), 1.6),
}


def ranks(rounds: int) -> Iterator[Line]:
    for name, (_, _, least) in CASES.items():
        one, two = np.array(json.loads(on_ranks(2, "-m", __name__, name, rounds)))
        yield Line(f"{name}, 2 ranks", one / two, "times as fast", least=least, detail=in_seconds(two, one))


def main(name: str, rounds: str) -> None:
    comm, (workload, method, _) = world(), CASES[name]
    shared, whole = workload.build(comm.mpi), workload.build() if comm.rank == 0 else None

    def ready() -> None:
        for case in filter(None, (shared, whole)):
            case.reset()
        comm.barrier()

    def together() -> None:
        shared.analysis(method)()
        comm.barrier()

    alone = whole.analysis(method) if whole else lambda: None
    seconds = alternate([alone, together], int(rounds), ready, time.perf_counter)
    if comm.rank == 0:
        print(json.dumps(seconds.tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
