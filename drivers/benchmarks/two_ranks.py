"""What a second rank gains, by the wall clock. One rank alone and both together take turns in one job.

So does a control: half of the Pass or Eigh yardstick on each rank, which needs no message. Its gain is what
the machine gives for a second core at that time.
"""

import json
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import pda
from drivers.benchmarks.timing import Call, Line, alternate, eigh_for, in_seconds, on_ranks, pass_over
from drivers.benchmarks.workloads import RADIUS, W2, W3, Case, Workload
from pda.filters.ensemble.base import EnsembleFilter
from pda.parallel.launch import world

CASES: dict[str, tuple[Workload, EnsembleFilter, float]] = {
    "W2, SEIK": (W2, pda.SEIK(), 1.7),
    "W3, ETKF": (W3, pda.ETKF(radius=RADIUS), 1.7),
    "W3 half land, 1/4 observed": (replace(W3, corner=2), pda.ETKF(radius=RADIUS), 1.6),
    "W3 half land, 1/16 observed": (replace(W3, corner=4), pda.ETKF(radius=RADIUS), 1.6),
}


def ranks(rounds: int) -> Iterator[Line]:
    for name, (_, _, least) in CASES.items():
        one, two, whole, halves = np.array(json.loads(on_ranks(2, "-m", __name__, name, rounds)))
        detail = f"{in_seconds(two, one)}; control {np.median(whole / halves):.2f}"
        yield Line(f"{name}, 2 ranks", one / two, "times as fast", least=least, detail=detail)


def main(name: str, rounds: str) -> None:
    comm, (workload, method, _) = world(), CASES[name]
    shared, whole = workload.build(comm.mpi), workload.build() if comm.rank == 0 else None

    def ready() -> None:
        for case in filter(None, (shared, whole)):
            case.reset()
        comm.barrier()

    def control(case: Case) -> Call:
        return eigh_for(len(case.coords) // 16, W3.members) if method.radius else pass_over(case.states)

    def together(call: Call) -> Call:
        def both() -> None:
            call()
            comm.barrier()

        return both

    alone, yardstick = (whole.analysis(method), control(whole)) if whole else (lambda: None,) * 2
    calls = [alone, together(shared.analysis(method)), yardstick, together(control(shared))]
    seconds = alternate(calls, int(rounds), ready, time.perf_counter)
    if comm.rank == 0:
        print(json.dumps(seconds.tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
