"""Helpers that start pda as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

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
