"""Timing by ratios, the yardsticks, and the lines of the table."""

import os
import platform
import shutil
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
from threadpoolctl import threadpool_info

from pda.arrays import Array
from pda.kernels.simd import LANES
from pda.version import VERSION

Call = Callable[[], object]
ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Line:
    """A figure, from one value a round, and its target."""

    what: str
    values: Array
    unit: str
    most: float | None = None
    least: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        value = np.median(self.values)
        return bool((self.most is None or value <= self.most) and (self.least is None or value >= self.least))

    def cells(self) -> list[str]:
        low, middle, high = np.percentile(self.values, [25, 50, 75])
        target = f"<= {self.most:.3g}" if self.most else f">= {self.least:.3g}" if self.least else ""
        quartiles = f"{low:.3g} to {high:.3g}" if np.size(self.values) > 1 else ""
        verdict = "" if not target else "met" if self.met else "MISSED"
        return [self.what, f"{middle:.3g} {self.unit}", quartiles, target, verdict, self.detail]


def alternate(
    calls: Sequence[Call],
    rounds: int,
    before: Call | None = None,
    clock: Callable[[], float] = time.process_time,
) -> Array:
    """Seconds (calls, rounds), taken in turn so that a drift of the machine touches all alike.

    A first round, which compiles and touches memory, is not counted. `before` runs untimed before each call.
    """
    seconds = np.empty((len(calls), rounds + 1))
    for turn in range(rounds + 1):
        for index, call in enumerate(calls):
            if before is not None:
                before()
            began = clock()
            call()
            seconds[index, turn] = clock() - began
    return seconds[:, 1:]


def in_seconds(*series: Array) -> str:
    return " / ".join(f"{np.median(each):.3g}" for each in series) + " s"


def peak_bytes(call: Call) -> int:
    """The most that a call holds at once beyond what was there before. The kernels allocate nothing."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def pass_over(states: Array) -> Call:
    """The yardstick Pass: one blocked product with an N x N matrix, in numpy."""
    x = states.reshape(len(states), -1)
    t = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), len(x))))[0].astype(x.dtype)

    def call() -> None:
        for start in range(0, x.shape[1], 2048):
            x[:, start : start + 2048] = t @ x[:, start : start + 2048]

    return call


def eigh_for(columns: int, members: int) -> Call:
    """The yardstick Eigh: `numpy.linalg.eigh` of one N x N matrix for each column, in stacks of 100."""
    seen = np.random.default_rng(0).normal(size=(100, members, 80))
    matrices = (members - 1) * np.eye(members) + seen @ seen.transpose(0, 2, 1)

    def call() -> None:
        for start in range(0, columns, len(matrices)):
            np.linalg.eigh(matrices[: columns - start])

    return call


def on_ranks(ranks: int, *arguments: object, timeout: float = 1800) -> str:
    """The output of Python with these arguments on some ranks, with one BLAS thread each."""
    folders = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    launcher = [shutil.which("mpiexec", path=folders) or "mpiexec", "-n", ranks]
    command = [str(word) for word in (*launcher, sys.executable, "-m", "mpi4py", *arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        command, cwd=ROOT, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as job:
        try:
            output = job.communicate(timeout=timeout)[0]
        except BaseException:
            job.terminate()
            raise
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    return output


def machine() -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    target = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[1]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas"]
    blas: dict[str, Any] = min(libraries, key=lambda each: "numpy" not in each["filepath"], default={})
    return (
        f"{name} ({target}, {64 * LANES}-bit vectors), {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"load {os.getloadavg()[0]:.1f}\n"
        f"pda {VERSION}, Python {platform.python_version()}, numpy {np.__version__}, "
        f"numba {numba.__version__}, "
        + " ".join(str(blas.get(key, "unknown")) for key in ("internal_api", "version", "architecture"))
    )
