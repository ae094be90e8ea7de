"""The command line."""

import json
import os
import signal
import subprocess
import sys

import pytest
from support import MPIEXEC, launch, pda_command

from pda.cli import main
from pda.cli.commands import COMMANDS
from pda.config.examples import example


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    assert main([command, "--help"]) == 0
    assert f"usage: pda {command}" in capsys.readouterr().out


def test_help_loads_nothing_heavy():
    script = "import sys, pda.cli; pda.cli.main(['-h']); print({'numpy', 'mpi4py'} & set(sys.modules))"
    assert launch([sys.executable, "-c", script]).stdout.endswith("set()\n")


def test_init_lists_and_prints_once_under_mpiexec(capsys):
    assert pda_command("init", "lorenz96", ranks=2).stdout == example("lorenz96")
    assert main(["init"]) == 0
    assert "lorenz96 " in capsys.readouterr().out
    assert main(["init", "lorenz69"]) == 2
    assert "did you mean lorenz" in capsys.readouterr().err


def test_a_missing_configuration_is_named(tmp_path):
    result = pda_command("run", tmp_path / "none.toml", status=2)
    assert "none.toml" in result.stderr
    assert len(result.stderr.splitlines()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_to_the_launcher_ends_in_a_checkpoint(tmp_path, number):
    (tmp_path / "run.toml").write_text(example("lorenz96"))
    command = [
        MPIEXEC,
        "-n",
        "2",
        sys.executable,
        "-m",
        "pda",
        "run",
        "run.toml",
        "--set",
        "cycle.count=9999",
    ]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as job:
        next(line for line in job.stdout if line.startswith("cycle"))
        os.kill(job.pid, number)
        _, errors = job.communicate(timeout=100)
    assert job.returncode == 75, errors
    assert errors.count("go on with --resume") == 1
    cycles = json.loads((tmp_path / "out/summary.json").read_text())["cycles"]
    assert (tmp_path / f"out/checkpoints/cycle-{cycles:06d}").is_dir()
