"""Job scripts, run by bash with a stand-in for srun. tests/cluster runs them under SLURM itself."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from member_files import team_fixture  # noqa: F401

from pda import InputError
from pda.config.examples import example
from pda.config.reading import Config
from pda.jobs.slurm import job_script

AWKWARD = "a b'c\"$(touch hit)`touch hit`;%j\n#SBATCH x"


def script_for(path, *overrides, **options):
    path.write_text(example("lorenz96"))
    return job_script(Config.load(path, overrides), path, overrides, **options)


def run_with_stand_ins(folder, script, status, **variables):
    """The arguments that srun and scontrol were given, and the script's exit status."""
    for name, code in (("srun", status), ("scontrol", 0)):
        body = f"import json, sys\njson.dump(sys.argv[1:], open('{name}.json', 'w'))\nsys.exit({code})"
        (folder / name).write_text(f"#!{sys.executable}\n{body}")
        (folder / name).chmod(0o755)
    env = {
        "PATH": f"{folder}:{os.environ['PATH']}",
        "SLURM_CPUS_PER_TASK": "1",
        "SLURM_JOB_ID": "7",
        **variables,
    }
    done = subprocess.run(["bash", "-c", script], cwd=folder, env=env, capture_output=True, timeout=30)
    return {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}, done.returncode


def test_names_stay_text(tmp_path):
    path = tmp_path / f"{AWKWARD}.toml"
    script = script_for(path, f"output.dir={AWKWARD}", sweep="seed=[4, 5]")
    calls, status = run_with_stand_ins(tmp_path, script, 0, SLURM_ARRAY_TASK_ID="1")
    assert status == 0
    assert str(path) in calls["srun"]
    overrides = [word.removeprefix("--set=") for word in calls["srun"] if word.startswith("--set=")]
    config = Config.load(path, overrides)
    assert (config.seed, config.output.dir) == (5, tmp_path / AWKWARD / "sweep-1")
    assert not (tmp_path / "hit").exists()
    assert "#SBATCH x" not in script[: script.index("export")]


@pytest.mark.parametrize(
    ("status", "restarts", "requeued", "outcome"),
    [(0, 0, False, 0), (1, 0, False, 1), (75, 0, True, 0), (75, 100, False, 75)],
)
def test_only_resume_me_requeues(tmp_path, status, restarts, requeued, outcome):
    script = script_for(tmp_path / "run.toml")
    calls, result = run_with_stand_ins(tmp_path, script, status, SLURM_RESTART_COUNT=str(restarts))
    assert (calls.get("scontrol") == ["requeue", "7"], result) == (requeued, outcome)


def test_resources_follow_the_configuration(tmp_path):
    script = script_for(tmp_path / "run.toml", "parallel.subdomains=3", "slurm.threads=2", "slurm.memory=900")
    assert {"#SBATCH --ntasks=3", "#SBATCH --cpus-per-task=2", "#SBATCH --mem-per-cpu=450M"} <= {
        *script.split("\n")
    }


@pytest.mark.parametrize(
    "override", ['slurm.partition="a\\nb"', "slurm.options=['--x=1 #']", "slurm.warning=50000"]
)
def test_what_cannot_be_a_directive_is_refused(tmp_path, override):
    with pytest.raises(InputError, match=r"\[slurm\]"):
        script_for(tmp_path / "run.toml", override)


def of_files(team, **sections):
    team.members(np.arange(15.0).reshape(5, 3), "x", x=("x", np.arange(3.0)))
    script = job_script(team.config(**sections), team.folder / "job.toml")
    return script, dict(re.findall(r"^#SBATCH --([a-z-]+)=(.*)", script, re.M))


@pytest.mark.parametrize(("launcher", "option"), [("srun", "mincpus"), ("mpiexec", "nodes")])
def test_a_program_gets_its_ranks_and_memory(team, launcher, option):
    team.observe("x,cycle,value", (1, 1, 2.0))
    model = {"command": [launcher, "-n", "6", "./ocean"], "jobs": 3}
    script, asked = of_files(team, model=model, cycle={"count": 2}, slurm={"model_memory": 4000})
    assert (asked["ntasks"], asked["signal"]) == ("18", "B:USR1@600")
    assert option in asked
    assert 4000 < int(asked["mem-per-cpu"].rstrip("M")) < 4200
    assert "launch=()" in script
    with pytest.raises(InputError, match="tasks = 4 is less than the command's 6"):
        of_files(team, model=model, cycle={"count": 2}, slurm={"tasks": 4})


def test_observations_enter_the_memory(team):
    with pytest.warns(UserWarning, match="leaves out the observations"):
        bare = int(of_files(team, slurm={"tasks": 1})[1]["mem-per-cpu"].rstrip("M"))
    team.observe("x,value", *[(k / 50_000, 2) for k in range(100_000)])
    assert int(of_files(team, slurm={"tasks": 1})[1]["mem-per-cpu"].rstrip("M")) > bare + 30
