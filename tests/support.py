"""Helpers that start pda as a user would, and check what it wrote."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np

BIN = Path(sys.executable).parent
MPIEXEC = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ.get('PATH', '')}")


def launch(command, ranks=1, cwd=None, timeout=150, env=None):
    """Run a command, under mpiexec for several ranks. On a timeout the launcher is asked to end them."""
    command = [str(word) for word in ([MPIEXEC, "-n", ranks] if ranks > 1 else []) + list(command)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=cwd, env={**os.environ, **(env or {})}, text=True, **pipes) as job:
        try:
            out, err = job.communicate(timeout=timeout)
        except BaseException:
            job.terminate()
            raise
    return subprocess.CompletedProcess(command, job.returncode, out, err)


def pda_command(*arguments, status=0, **options):
    """Run `pda ...` and check its exit status."""
    result = launch([sys.executable, "-m", "pda", *arguments], **options)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def twin(folder, method="etkf", *, members=12, count=6, **sections):
    """A small Lorenz-96 twin experiment for `pda.run`. Each of `sections` adds to the one of its name."""
    configuration = {
        "seed": 3,
        "model": {"name": "lorenz96", "size": 12},
        "ensemble": {"members": members},
        "cycle": {"count": count},
        "twin": {"error": 1.0, "spin_up": 100, "snapshot_steps": 4},
        "filter": {"method": method},
        "output": {"dir": str(folder)},
    }
    for name, keys in sections.items():
        configuration[name] = {**configuration.get(name, {}), **keys} if isinstance(keys, dict) else keys
    return configuration


def results(folder, names=("mean", "history", "observations")):
    """Every number in a job's netCDF results, but for the timings."""
    found = {}
    for name in names:
        with netCDF4.Dataset(Path(folder) / f"{name}.nc") as dataset:
            for key, variable in dataset.variables.items():
                if variable.dtype is not str and not key.startswith("seconds_"):
                    found[f"{name}/{key}"] = np.ma.filled(variable[:].astype(float), np.nan)
    return found


def assert_same_results(first, second, tolerance=0.0):
    first, second = results(first), results(second)
    assert first.keys() == second.keys()
    for key in first:
        np.testing.assert_allclose(first[key], second[key], rtol=tolerance, atol=tolerance, err_msg=key)


def kalman(mean, covariance, operator, values, errors):
    """The exact analysis: its mean and covariance."""
    noise = np.diag(np.broadcast_to(np.square(errors), len(values)))
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + noise)
    return mean + gain @ (values - operator @ mean), covariance - gain @ operator @ covariance
