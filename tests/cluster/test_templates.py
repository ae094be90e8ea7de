"""Every job template under a real sbatch."""

import json
import shlex
import sys
import time

import netCDF4
import numpy as np
import pytest
from support import assert_same_results, launch, pda_command

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(400)]

SLOW_MODEL = """
import os, time
from pda_models.lorenz96 import Lorenz96

class Slow(Lorenz96):
    def advance(self, states, part, span):
        if os.environ.get("SLURM_JOB_ID") and not os.environ.get("SLURM_RESTART_COUNT") and span.step > 300:
            time.sleep(1)
        super().advance(states, part, span)
"""
RUN = """
model = { name = "lorenz96" }
ensemble = { members = 10 }
cycle = { count = 150 }
twin = { error = 1.0, spin_up = 20 }
filter = { method = "seik", forgetting = 0.9 }
slurm = { tasks = 2 }
"""
FILES = """
ensemble = { files = "member_*.nc", variables = ["temp"] }
observations = [{ file = "obs.csv", variable = "temp", error = 1.0 }]
filter = { method = "etkf" }
basis = { global = 1 }
slurm = { tasks = 2 }
"""


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / 'it\'s a "run" $HOME').mkdir()
    return folder


def submit(slurm, folder, text, *arguments, export="ALL"):
    (folder / "job.toml").write_text(text)
    (folder / "job.sh").write_text(pda_command("slurm", folder / "job.toml", *arguments).stdout)
    return slurm.submit(folder / "job.sh", f"--export={export}")


def logs(folder):
    return "".join(log.read_text() for log in folder.glob("*.log"))


def test_a_run_signalled_before_its_limit_requeues_and_ends_as_the_straight_one(slurm, folder):
    """The first attempt is too slow for its limit, so it is SLURM's own warning that stops it."""
    (folder / "slow.py").write_text(SLOW_MODEL)
    text = RUN.replace('"lorenz96"', '"slow:Slow"')
    job = submit(slurm, folder, text, "--set", "slurm.minutes=2", "--set", "slurm.warning=50")
    while slurm.field(job, "Restarts") == ["0"]:
        assert slurm.field(job, "JobState")[0] in ("PENDING", "RUNNING", "COMPLETING"), logs(folder)
        time.sleep(0.5)
    assert slurm.wait(job) == ["COMPLETED"], logs(folder)
    assert "stopped by SIGUSR1" in logs(folder)
    assert "Resuming after cycle" in logs(folder)
    pda_command("run", folder / "job.toml", "--set", "output.dir=straight", ranks=2)
    assert_same_results(folder / "straight", folder / "out")


def test_a_sweep(slurm, folder):
    job = submit(slurm, folder, RUN, "--set", "cycle.count=3", "--sweep", "ensemble.members=[4, 6]")
    assert slurm.wait(job) == ["COMPLETED"] * 2, logs(folder)
    for number, members in enumerate((4, 6)):
        with netCDF4.Dataset(folder / f"out/sweep-{number}/mean.nc") as mean:
            assert json.loads(mean.configuration)["ensemble"]["members"] == members


def write_members(folder):
    for value in (1, 2, 3):
        with netCDF4.Dataset(folder / f"member_{value}.nc", "w") as member:
            for axis in "yx":
                member.createDimension(axis, 3)
                member.createVariable(axis, "f8", (axis,))[:] = np.arange(3)
            member.createVariable("temp", "f8", ("y", "x"))[:] = value


@pytest.mark.parametrize("kind", ["analyze", "eof"])
def test_a_job_on_files(slurm, folder, kind):
    write_members(folder)
    (folder / "obs.csv").write_text("x,y,value\n1,1,4\n")
    assert slurm.wait(submit(slurm, folder, FILES, "--job", kind)) == ["COMPLETED"], logs(folder)
    if kind == "eof":
        assert json.loads((folder / "out/summary.json").read_text())["explained"] == pytest.approx([1])
    else:
        with netCDF4.Dataset(folder / "out/mean.nc") as mean:
            np.testing.assert_allclose(mean["temp"][:], 3)


PROGRAM = """
import os, shutil
if os.environ["SLURM_PROCID"] == "0" and os.environ["SLURM_STEP_NUM_TASKS"] == "3":
    shutil.copyfile("input.nc", "output.nc")
"""


def test_members_that_start_their_own_ranks_and_no_exported_environment(slurm, folder):
    write_members(folder)
    (folder / "obs.csv").write_text("x,y,cycle,value\n1,1,2,4\n")
    (folder / "model.py").write_text(PROGRAM)
    command = ["srun", "-n", "3", sys.executable, "model.py"]
    text = FILES.replace("slurm = { tasks = 2 }", "cycle = { count = 2 }").replace(
        "basis = { global = 1 }", ""
    )
    text += f"model = {{ command = {json.dumps(command)}, jobs = 2 }}"
    assert slurm.wait(submit(slurm, folder, text, export="NONE")) == ["COMPLETED"], logs(folder)
    with netCDF4.Dataset(folder / "out/mean.nc") as mean:
        np.testing.assert_allclose(mean["temp"][:], 3)


def test_a_check_typed_into_an_interactive_step(slurm, folder):
    (folder / "job.toml").write_text(RUN)
    typed = f"{shlex.quote(sys.executable)} -m pda check job.toml; exit $?"
    step = shlex.join(["srun", "--mpi=pmix", "-n", "2", "--pty", "bash", "-c", typed])
    done = launch(["script", "-qec", step, "/dev/null"], cwd=folder, env=slurm.env, timeout=60)
    assert "is fit for `pda run`" in done.stdout, done.stdout
