"""Kills one rank of a 2-rank run with SIGKILL at random moments, and checks what the resumed runs give.

python -m drivers.soak [--kills 100]

Each run is killed up to five times and then left to finish. It must equal the straight run bit for bit.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np

CYCLES = 40
KILLS_A_RUN = 5
CONFIGURATION = f"""
seed = 1
model = {{ name = "lorenz96", size = 2000 }}
ensemble = {{ members = 12 }}
cycle = {{ count = {CYCLES} }}
twin = {{ error = 1.0, spin_up = 60, snapshot_steps = 5 }}
filter = {{ method = "enkf", radius = 8.0, adaptive_forgetting = true, lag = 2 }}
output = {{ every = 3 }}
checkpoint = {{ every = 2 }}
"""
RANK = """
import os, pathlib, sys
from pda.cli import main
from pda.parallel.environment import launcher_rank
pathlib.Path(f"pid-{launcher_rank()}").write_text(str(os.getpid()))
sys.exit(main())
"""


def start(folder: Path) -> subprocess.Popen[bytes]:
    folder.mkdir(exist_ok=True)
    (folder / "run.toml").write_text(CONFIGURATION)
    for old in folder.glob("pid-*"):
        old.unlink()
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [str(mpiexec), "-n", "2", sys.executable, "-c", RANK, "run", "run.toml", "--resume"]
    with open(folder / "log", "wb") as log:
        return subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def wait_for(job: subprocess.Popen[bytes], condition: Callable[[], object]) -> None:
    """Until the condition holds or the job ends."""
    deadline = time.monotonic() + 120
    while job.poll() is None and not condition():
        if time.monotonic() > deadline:
            job.terminate()
            raise SystemExit("a run hangs")
        time.sleep(0.0003)


def finish(folder: Path) -> None:
    job = start(folder)
    wait_for(job, lambda: time.sleep(0.05))
    if job.returncode:
        raise SystemExit(f"a resumed run failed:\n{(folder / 'log').read_text()}")


def kill_once(folder: Path, chance: random.Random, cycle_seconds: float, last: bool) -> str | None:
    """Start or resume, and kill a rank. Says what the kill cut short; None if the run ended first."""
    out = folder / "out"

    def unfinished() -> set[Path]:
        return {*out.glob("checkpoints/.partial-*"), *out.glob("**/.*.partial")}

    before, job = unfinished(), start(folder)
    aim = chance.choice(["start", "cycle", "cycle", "checkpoint", "checkpoint"] + ["results"] * 3 * last)
    victim = folder / f"pid-{chance.randrange(2)}"
    wait_for(job, lambda: victim.exists() and victim.stat().st_size)
    if aim == "start":
        time.sleep(chance.uniform(0, 1))
    elif aim == "results":
        wait_for(job, lambda: any(out.glob(".*.partial")))
        time.sleep(chance.uniform(0, 0.01))
    else:
        wait_for(job, lambda: " left" in (folder / "log").read_text())
        time.sleep(chance.uniform(0, cycle_seconds * CYCLES / KILLS_A_RUN))
        if aim == "checkpoint":
            wait_for(job, lambda: unfinished() - before)
    if job.poll() is None:
        with suppress(ProcessLookupError):
            os.kill(int(victim.read_text()), signal.SIGKILL)
    wait_for(job, lambda: time.sleep(0.05))
    if job.returncode == 0:
        return None
    if "pda:" in (log := (folder / "log").read_text()) and "MPI" not in log:
        raise SystemExit(f"a resumed run failed by itself:\n{log}")
    return "inside a write" if unfinished() - before else "elsewhere"


def differences(first: Path, second: Path) -> list[str]:
    """The variables that are not identical. The history's cycles are among those compared."""
    found = []
    series = {f"series/{path.name}" for each in (first, second) for path in (each / "series").iterdir()}
    for name in ("mean.nc", "history.nc", "observations.nc", *series):
        with netCDF4.Dataset(first / name) as one, netCDF4.Dataset(second / name) as other:
            for key in {*one.variables, *other.variables}:
                if not key.startswith(("seconds_", "source_")):
                    a, b = (np.ma.filled(each[key][:].astype(float), np.nan) for each in (one, other))
                    found += [f"{name}: {key}"] * (not np.array_equal(a, b, equal_nan=True))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chance, runs = random.Random(arguments.seed), 0
    kills: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        straight, folder = Path(scratch, "straight"), Path(scratch, "killed")
        finish(straight)
        with netCDF4.Dataset(straight / "out/history.nc") as history:
            phases = ("forecast", "analysis", "diagnostics", "output")
            cycle_seconds = sum(float(np.ma.median(history[f"seconds_{each}"][:])) for each in phases)
        while kills.total() < arguments.kills:
            planned = min(KILLS_A_RUN, arguments.kills - kills.total())
            for number in range(planned):
                if (where := kill_once(folder, chance, cycle_seconds, number == planned - 1)) is None:
                    break
                kills[where] += 1
            finish(folder)
            runs += 1
            if found := differences(straight / "out", folder / "out"):
                raise SystemExit(f"run {runs} differs from the straight one in {', '.join(found)}")
            shutil.rmtree(folder)
            print(
                f"{kills.total()} kills, {kills['inside a write']} inside writes; {runs} runs identical",
                flush=True,
            )


if __name__ == "__main__":
    main()
