"""What keeping every analysis adds to a cycle of `north-atlantic`."""

import io
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from typing import Any
from unittest import mock

import numpy as np

import pda
from drivers.benchmarks.timing import ROOT, Line
from pda.cycle.loop import Cycle
from pda.results.series import Series

_SHORT_START = ["model.spin_up_years=0.05", "model.snapshot_days=1", "twin.snapshots=24"]
"""The cost of a cycle does not depend on how long the ocean was spun up."""


def _timed(function: Callable[..., Any], seconds: list[tuple[float, float]]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        processor, clock = time.process_time(), time.perf_counter()
        result = function(*arguments)
        seconds.append((time.process_time() - processor, time.perf_counter() - clock))
        return result

    return call


def series(rounds: int) -> Iterator[Line]:
    """A round is a cycle. The first, which compiles, is not counted."""
    cycles: list[tuple[float, float]] = []
    files: list[tuple[float, float]] = []
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Cycle, "__call__", _timed(Cycle.__call__, cycles)),
        mock.patch.object(Series, "write", _timed(Series.write, files)),
        redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore", category=pda.PdaWarning),
    ):
        changes = [*_SHORT_START, f"cycle.count={rounds + 1}", "output.every=1", f"output.dir={folder}"]
        pda.run(ROOT / "drivers/examples/north-atlantic.toml", changes)
    for what, cycle, file in zip(
        ("processor time", "by the clock"), np.transpose(cycles[1:]), np.transpose(files[1:]), strict=True
    ):
        detail = f"{np.median(file) * 1e3:.0f} ms of {np.median(cycle):.1f} s"
        yield Line(f"Series in north-atlantic, {what}", 100 * file / cycle, "% of a cycle", 5, detail=detail)
