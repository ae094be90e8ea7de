"""Job scripts, run by bash with a stand-in for srun. tests/cluster runs them under SLURM itself."""

import json
import os
import subprocess
import sys

import pytest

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
