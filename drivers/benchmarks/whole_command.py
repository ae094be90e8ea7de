"""`pda analyze` and `pda run` from files to files, each in a process of its own, on W5."""

import compileall
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from drivers.benchmarks.timing import ROOT, Call, Line, alternate, in_seconds, on_ranks
from drivers.benchmarks.w5 import Case

SMALL = (30, 80, 120)
_TINY: dict[str, Any] = {"shape": (3, 16, 24), "members": 8}
_INTERPOLATED = "filter.weight_spacing=83.4"
_VERTICAL = "filter.vertical_radius=500"


def _processor() -> float:
    """Seconds of this process and of the children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _bytes_moved() -> np.ndarray[Any, Any]:
    """Read and written by this process and by the children that have ended."""
    return np.array(Path("/proc/self/io").read_text().split()[1:4:2], float)


@contextmanager
def _case(**options: Any) -> Iterator[Case]:
    compileall.compile_dir(ROOT / "pda", quiet=1)  # as pip does, even where Python itself keeps no bytecode
    with tempfile.TemporaryDirectory() as folder:
        yield Case(Path(folder), **options)


def _command(case: Case, *changes: str, verb: str = "analyze", ranks: int = 1) -> None:
    words = ["-m", "pda", verb, str(case.folder / "w5.toml"), *(f"--set={each}" for each in changes)]
    if ranks > 1:
        on_ranks(ranks, *words)
    else:
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([sys.executable, *words], check=True, capture_output=True, env=environment)


def _timed(case: Case, calls: list[Call], rounds: int, clock: Any = _processor) -> Any:
    """Each call starts with no output of an earlier one."""

    def clear() -> None:
        for name in ("out", "rewritten"):
            shutil.rmtree(case.folder / name, ignore_errors=True)

    return alternate(calls, rounds, clear, clock)


def w5(rounds: int) -> Iterator[Line]:
    with _case() as case:
        case.configuration()
        kinds = [(method, exact) for exact in (False, True) for method in ("etkf", "denkf")]
        calls = [partial(_command, case, f"filter.method={m}", *[_INTERPOLATED] * (not e)) for m, e in kinds]
        rewrite, *times = _timed(case, [case.rewrite, *calls], rounds)
        for (method, exact), seconds in zip(kinds, times, strict=True):
            what = f"W5 pda analyze, {method}, {'exact' if exact else 'interpolated'}"
            yield Line(
                what, seconds / rewrite, "Rewrite", 5.5 if exact else 3.3, detail=in_seconds(seconds, rewrite)
            )
        for how, most, changes in (("by slabs", 2.2, []), ("in memory", 1.2, ["ensemble.memory=2 GB"])):
            shutil.rmtree(case.folder / "out", ignore_errors=True)
            before = _bytes_moved()
            _command(case, _INTERPOLATED, *changes)
            results = sum(path.stat().st_size for path in case.folder.glob("out/*") if path.is_file())
            read, written = (_bytes_moved() - before - [0, results]) / case.bytes
            yield Line(f"W5 bytes read, {how}", read, "ensembles", most)
            yield Line(f"W5 bytes written besides results, {how}", written, "ensembles", 1.1)


def w5_ranks(rounds: int) -> Iterator[Line]:
    """A tiny analysis takes its turns too. Its time is the start, which no second rank can share."""
    with _case() as case, _case(**_TINY) as tiny:
        case.configuration(), tiny.configuration()
        for what, least, changes in (("exact", 1.7, []), ("interpolated", 1.5, [_INTERPOLATED])):
            calls: list[Call] = [
                partial(_command, each, *changes, ranks=ranks) for ranks in (1, 2) for each in (case, tiny)
            ]
            one, start, two, both = _timed(case, calls, rounds, time.perf_counter)
            what = f"W5 on 2 ranks, {what}"
            yield Line(what, one / two, "times as fast", least=least, detail=in_seconds(one, two))
            gain = (one - start) / (two - both)
            yield Line(f"{what}, less the start", gain, "times as fast", detail=in_seconds(start, both))
    with _case(crowded=True) as case:
        case.configuration()
        one, two = np.array([[_analysis(case, ranks=ranks) for ranks in (1, 2)] for _ in range(rounds)]).T
        what = "W5 on 2 ranks, crowded, the analysis alone"
        yield Line(what, one / two, "times as fast", least=1.6, detail=in_seconds(one, two))


def w5_small(rounds: int) -> Iterator[Line]:
    with _case(shape=SMALL) as plain, _case(shape=SMALL, compressed=True) as case:
        plain.configuration(), case.configuration()
        for slabs in (1, 9):
            changes = _INTERPOLATED, f"ensemble.memory={1.42 * case.bytes / slabs:.0f} B"
            calls: list[Call] = [partial(_command, each, *changes) for each in (plain, case)]
            rewrite, without, seconds = _timed(case, [case.rewrite, *calls], rounds)
            what, detail = f"Small W5 compressed, {slabs} slabs, extra", in_seconds(seconds, without, rewrite)
            yield Line(what, (seconds - without) / rewrite, "inflate and deflate", 2, detail=detail)
        sizes = [
            sum(path.stat().st_size for path in case.folder.glob(pattern))
            for pattern in ("out/analysis/*", "ens/*")
        ]
        yield Line("Small W5 compressed, size of the output", np.array(sizes[0] / sizes[1]), "of the input")
        flat, deep = np.array(
            [[_analysis(plain, *each) for each in ([], [_VERTICAL])] for _ in range(rounds)]
        ).T
        what = "Small W5 analysis with vertical_radius"
        yield Line(what, deep / flat, "times that without", 5, detail=in_seconds(deep, flat))
    with _case(**_TINY) as tiny:
        tiny.configuration()
        yield Line("A tiny pda analyze", _timed(tiny, [partial(_command, tiny)], rounds)[0], "s", 1)


def _analysis(case: Case, *changes: str, ranks: int = 1) -> float:
    """The seconds of the analysis itself."""
    _command(case, *changes, ranks=ranks)
    return float(json.loads((case.folder / "out/summary.json").read_text())["seconds"]["analysis"])


def w5_run(rounds: int) -> Iterator[Line]:
    """A cycle's time is that by which a run of three cycles exceeds a run of one, halved."""
    with _case(shape=SMALL, joined=True, cycles=3) as case:
        case.configuration('[model]\ncommand = "cp {input} {output}"\n\n[cycle]\ncount = 1\n')
        calls = [partial(_command, case, _INTERPOLATED, f"cycle.count={n}", verb="run") for n in (1, 3)]
        rewrite, one, three = _timed(case, [case.rewrite, *calls], rounds)
        with netCDF4.Dataset(case.folder / "out/history.nc") as history:
            analysis = history["seconds_analysis"][1:].mean()
        cycle = (three - one) / 2
        what, detail = "Small W5 pda run with cp, besides the analysis", in_seconds(cycle, analysis, rewrite)
        yield Line(what, (cycle - analysis) / rewrite, "Rewrite a cycle", 2, detail=detail)
