"""The workloads on one core, against the yardsticks, in processor time."""

import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

import pda
from drivers.benchmarks.timing import Line, alternate, eigh_for, in_seconds, pass_over, peak_bytes
from drivers.benchmarks.workloads import RADIUS, W1, W2, W3, W4, Case, Workload, reset
from pda.filters.base import Filter

PDAF_IN_EIGH = 1.6
"""PDAF's time for W3; docs/performance.md has the measurement beside pda."""


def _memory(name: str, case: Case, method: Filter) -> Line:
    case.reset()
    peak = peak_bytes(case.analysis(method))
    share = np.array(peak / case.states.nbytes)
    return Line(
        f"{name}, extra peak memory", share, "of the ensemble", most=0.1, detail=f"{peak / 1e6:.1f} MB"
    )


def _against_pass(name: str, case: Case, methods: list[Filter], most: float, rounds: int) -> Iterator[Line]:
    *times, yardstick = alternate([*map(case.analysis, methods), pass_over(case.states)], rounds, case.reset)
    for method, seconds in zip(methods, times, strict=True):
        what = f"{name}, {type(method).__name__}"
        yield Line(what, seconds / yardstick, "Pass", most=most, detail=in_seconds(seconds, yardstick))
    yield _memory(name, case, methods[0])


def w1(rounds: int) -> Iterator[Line]:
    return _against_pass("W1", W1.build(), [pda.SEIK(), pda.ETKF()], 1.1, 3 * rounds)


def w2(rounds: int) -> Iterator[Line]:
    double, single = W2.build(), replace(W2, dtype="float32").build()
    yield from _against_pass("W2", double, [pda.SEIK(), pda.ETKF()], 1.1, rounds)
    calls = [case.analysis(pda.SEIK()) for case in (double, single)]
    slow, fast = alternate(calls, rounds, partial(reset, double, single))
    yield Line(
        "W2, float32 against float64", slow / fast, "times as fast", least=1.7, detail=in_seconds(fast, slow)
    )
    yield _memory("W2 in float32", single, pda.SEIK())


def w3(rounds: int) -> Iterator[Line]:
    case, coarse = W3.build(), pda.ETKF(radius=RADIUS, weight_spacing=3)
    methods = {
        "W3, ETKF": (pda.ETKF(radius=RADIUS), 0.33),
        "W3, SEIK": (pda.SEIK(radius=RADIUS), 0.33),
        "W3, ETKF, weight_spacing 3": (coarse, PDAF_IN_EIGH / 15),
    }
    calls = [*(case.analysis(method) for method, _ in methods.values()), eigh_for(W3.nx * W3.ny, W3.members)]
    *times, yardstick = alternate(calls, rounds, case.reset)
    for (what, (_, most)), seconds in zip(methods.items(), times, strict=True):
        yield Line(what, seconds / yardstick, "Eigh", most=most, detail=in_seconds(seconds, yardstick))
    yield _memory("W3", case, pda.ETKF(radius=RADIUS))
    yield _memory("W3, weight_spacing 3", case, coarse)


def interpolation(_rounds: int) -> Iterator[Line]:
    """The error of `weight_spacing` on W3's grid, where truth and members are smooth random fields."""
    case, rng = replace(W3, rows=1).build(), np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(W3.members + 1, W3.ny, W3.nx)), (0, 3, 3), mode="wrap")
    truth, members = np.split(fields.reshape(len(fields), -1) / fields.std(), [1])
    seen = case.observations.indices
    assert seen is not None
    observations = pda.Observations(truth[0, seen] + rng.normal(0, 0.5, seen.size), 0.5, seen)
    exact, *others = (
        pda.analyze(
            members, observations, pda.ETKF(radius=RADIUS, weight_spacing=spacing), coords=case.coords
        )
        for spacing in (None, 2, 3, 5)
    )
    for spacing, found in zip((2, 3, 5), others, strict=True):
        share = 100 * np.linalg.norm(found - exact) / np.linalg.norm(exact - members)
        errors = (np.sqrt(np.mean(np.square(each.mean(axis=0) - truth))) for each in (found, exact))
        detail = "error of the mean {:.4f}, exact {:.4f}".format(*errors)
        yield Line(f"weight_spacing {spacing} against exact, RMS", share, "% of the increment", detail=detail)


def w4(rounds: int) -> Iterator[Line]:
    return _against_pass("W4", W4.build(), [pda.EnKF()], 2, 3 * rounds)


def small(rounds: int) -> Iterator[Line]:
    """The costs that do not depend on the size."""
    case = Workload(40, 1, rows=1, members=10, stride=1).build()
    (seconds,) = alternate([case.analysis(pda.ETKF(radius=7))], 100 * rounds, case.reset)
    yield Line("Local ETKF, 40 values, 10 members", 1e3 * seconds, "ms")
    command = [sys.executable, "-m", "pda", "--help"]
    calls = [lambda: subprocess.run(command, check=True, capture_output=True)]
    yield Line("pda --help", alternate(calls, rounds, clock=time.perf_counter)[0], "s")
