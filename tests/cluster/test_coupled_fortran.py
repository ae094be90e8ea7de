"""The Fortran model by files and in memory, with 2 groups of 2 subdomains, by mpiexec and by SLURM."""

import json
import shlex
import shutil
import sys

import netCDF4
import numpy as np
import pytest
from coupling.kit import AWKWARD, ROOT, alive, read, succeed, until
from support import MPIEXEC, assert_same_results, launch, pda_command

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(600)]

PDA = [sys.executable, "-m", "pda"]
SHORT = ["--set=cycle.count=2", "--set=ensemble.members=4"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The built model, with the results of a run in memory."""
    folder = tmp_path_factory.mktemp("fortran") / AWKWARD
    shutil.copytree(ROOT / "drivers/coupled/fortran", folder)
    succeed(["make", "FFLAGS=-O2 -g -fcheck=bounds,pointer $(shell nf-config --fflags)"], cwd=folder)
    succeed([MPIEXEC, "-n", 2, *PDA, "run", "memory.toml", *SHORT, ":", "-n", 4, "./coupled"], cwd=folder)
    return folder


def assert_same_as_in_memory(home, name):
    """Salinity is held in single precision, so round-off in the analysis may move its last bit."""
    for member in range(1, 5):
        for variable, tolerance in {"temp": 1e-12, "salt": 8e-6}.items():
            found, expected = (
                read(home / f"out/{each}/analysis/member_{member}.nc", variable) for each in (name, "memory")
            )
            np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
    with netCDF4.Dataset(home / f"out/{name}/history.nc") as history:
        assert history["rmse_analysis_temp"][-1] < history["rmse_free_temp"][-1]


def test_files_and_memory_give_the_same_analyses(home):
    result = launch([*PDA, "run", "files.toml", *SHORT], ranks=2, cwd=home)
    assert result.returncode == 0, result.stderr + members_logs(home, "files")
    assert_same_as_in_memory(home, "files")
    np.testing.assert_array_equal(
        read(home / "final_2.nc", "temp"), read(home / "out/memory/analysis/member_2.nc", "temp")
    )


def test_in_memory_under_slurm(home, slurm):
    script = pda_command("slurm", home / "memory.toml", *SHORT, "--set=output.dir=out/multi-prog").stdout
    (home / "job.sh").write_text(script)
    assert slurm.wait(slurm.submit(home / "job.sh")) == ["COMPLETED"], logs(home)
    assert_same_results(home / "out/multi-prog", home / "out/memory")


@pytest.mark.parametrize("outer", ["", "srun --mpi=pmix -n 2"], ids=["bare", "within a step"])
def test_by_files_with_a_step_of_slurm_for_each_member(home, slurm, outer):
    name = f"steps-{len(outer)}"
    command = '--set=model.command=["srun", "--mpi=pmix", "--exact", "-n", "2", "./model"]'
    words = [*PDA, "run", "files.toml", *SHORT, command, f"--set=output.dir=out/{name}"]
    (home / "job.sh").write_text(f"#!/bin/sh\n{outer} {shlex.join(words)}\n")
    job = slurm.submit(home / "job.sh", "--ntasks=4", "--output=job-%j.log")
    assert slurm.wait(job) == ["COMPLETED"], logs(home) + members_logs(home, name)
    assert_same_as_in_memory(home, name)


def test_the_model_conforms_and_a_wrong_shape_is_told_once(home):
    printed = succeed([MPIEXEC, "-n", 1, *PDA, "check", "memory.toml", ":", "-n", 2, "./coupled"], cwd=home)
    assert printed.count(": ok (") == 5, printed
    with netCDF4.Dataset(home / "small.nc", "w") as file:
        for name, size in {"y": 32, "x": 40}.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = np.arange(size)
        file.createVariable("salt", "f4", ("y", "x"))[:] = 35
    wrong = ["--set=ensemble.files=small.nc", "--set=ensemble.variables=salt", "--set=output.dir=out/no"]
    result = launch(
        [MPIEXEC, "-n", 2, *PDA, "run", "memory.toml", *wrong, ":", "-n", 2, "./coupled"], cwd=home
    )
    assert result.returncode == 2 and result.stderr.count("salt has the shape (32, 48)") == 1, result.stderr


def test_a_member_that_overruns_takes_its_launcher_and_ranks_with_it(home):
    ranks = ["sh", "-c", "echo $$ >>../../pids; exec sleep 100"]
    command = f"--set=model.command={json.dumps(['mpiexec', '-n', '2', *ranks])}"
    limits = [f"--set={each}" for each in ("model.timeout=4", "model.jobs=6", "output.dir=out/late")]
    result = pda_command("run", "files.toml", *SHORT, command, *limits, cwd=home, status=1)
    pids = (home / "out/late/pids").read_text().split()
    assert "timeout of 4 s" in result.stderr and pids and not alive(pids)


def test_a_signal_under_slurm_gives_a_checkpoint_and_status_75(home, slurm):
    endless = ["--set=cycle.count=100000", "--set=slurm.requeues=0", "--set=output.dir=out/endless"]
    (home / "job.sh").write_text(pda_command("slurm", home / "memory.toml", *endless).stdout)
    job = slurm.submit(home / "job.sh", "--output=endless.log")
    until(lambda: "cycle 1/" in logs(home, "endless"), 150)
    slurm("scancel", "--signal=USR1", job)
    slurm.wait(job)
    assert slurm.field(job, "ExitCode") == ["75:0"], logs(home)
    assert list((home / "out/endless/checkpoints").iterdir())


def logs(home, name="*"):
    return "".join(path.read_text() for path in home.glob(f"{name}.log"))


def members_logs(home, name):
    """All that the members printed, since a crash may be rare and the folder does not outlive CI."""
    return "".join(
        f"\n{path}:\n{path.read_text()}" for path in home.glob(f"out/{name}/forecasts/*/model.log")
    )
