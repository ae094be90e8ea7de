"""What ten times the state costs, with the same observations or with ten times as many."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import pda
from drivers.benchmarks import seplk
from drivers.benchmarks.timing import Line, alternate, in_seconds, peak_bytes
from drivers.benchmarks.workloads import RADIUS, W1, W3, Workload, reset
from pda.arrays import Array
from pda.filters.base import Filter
from pda.parallel.comm import Comm

_GROWN = ("state", "state and observations")


def _lines(name: str, seconds: Array, memory: list[int]) -> Iterator[Line]:
    for index, grown in enumerate(_GROWN, 1):
        what, detail = f"{name}, 10 times the {grown}", in_seconds(seconds[index], seconds[0])
        yield Line(what, seconds[index] / seconds[0], "times the time", most=12, detail=detail)
        detail = f"{memory[index] / 1e6:.0f} / {memory[0] / 1e6:.0f} MB"
        yield Line(what, np.array(memory[index] / memory[0]), "times the memory", most=12, detail=detail)


def _ensemble(name: str, workload: Workload, method: Filter, rounds: int) -> Iterator[Line]:
    """The domain gets ten times as long. For the same number of observations, every tenth is kept."""
    small, large = workload.build(), replace(workload, ny=10 * workload.ny).build()
    seen = large.observations
    assert seen.indices is not None
    chosen = np.sort(np.random.default_rng(0).permutation(seen.values.size)[: small.observations.values.size])
    sparse = replace(large, observations=pda.Observations(seen.values[chosen], 0.5, seen.indices[chosen]))
    cases = small, sparse, large
    calls = [case.analysis(method) for case in cases]
    seconds = alternate(calls, rounds, partial(reset, small, large))
    memory = [case.states.nbytes + peak_bytes(call) for case, call in zip(cases, calls, strict=True)]
    return _lines(name, seconds, memory)


def _seplk(rounds: int) -> Iterator[Line]:
    """10 global and 1,000 local modes throughout, on 300,000 values and then on 3,000,000."""
    sizes = ([1, 500, 600], 10_000), ([1, 1500, 2000], 10_000), ([1, 1500, 2000], 100_000)
    problems = [seplk.problem(shape, observations, Comm()) for shape, observations in sizes]
    fresh = [seplk.copy_of(ensemble) for ensemble, _ in problems]

    def restore() -> None:
        for copy, (ensemble, _) in zip(fresh, problems, strict=True):
            copy.states[...], copy.memory = ensemble.states, dict(ensemble.memory)

    calls = [
        partial(seplk.METHOD.analyze, copy, step) for copy, (_, step) in zip(fresh, problems, strict=True)
    ]
    seconds = alternate(calls, rounds, restore)
    return _lines("SEPLK", seconds, [seplk.footprint(*problem) for problem in problems])


def scaling(rounds: int) -> Iterator[Line]:
    yield from _ensemble("W1", W1, pda.SEIK(), rounds)
    yield from _ensemble("W3", W3, pda.ETKF(radius=RADIUS), rounds)
    yield from _seplk(rounds)
