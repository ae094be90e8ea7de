"""A failure on one rank ends the job, with one message."""

import sys

from support import launch, pda_command

MODEL = """
from pda_models.lorenz96 import Lorenz96
from mpi4py import MPI

class Frail(Lorenz96):
    vectorized = False

    def advance(self, states, part, span):
        self.calls = getattr(self, "calls", 0) + (span.members[0] == 3)
        if MPI.COMM_WORLD.rank == 1 and self.calls == 2:
            raise ZeroDivisionError("no water")
        super().advance(states, part, span)
"""
RUN = """
model = { name = "frail:Frail" }
ensemble = { members = 4 }
cycle = { count = 3 }
twin = { error = 1.0, spin_up = 5 }
filter = { method = "etkf" }
"""


def test_a_model_that_raises_on_one_rank_ends_all_with_member_and_cycle(tmp_path):
    (tmp_path / "frail.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text(RUN)
    result = pda_command("run", tmp_path / "run.toml", ranks=2, status=1, timeout=60)
    assert result.stderr.count("the model failed on member 4 in cycle 2: ZeroDivisionError: no water") == 1


def test_an_error_in_a_users_script_ends_all_ranks():
    script = "import pda\nfrom mpi4py.MPI import COMM_WORLD as w\nassert w.rank == 0, 'oops'\nw.Barrier()"
    result = launch([sys.executable, "-c", script], ranks=2, timeout=60)
    assert result.returncode == 1
    assert "oops" in result.stderr


def test_bad_input_is_told_once_by_three_ranks(tmp_path):
    (tmp_path / "run.toml").write_text(RUN)
    result = pda_command("run", "run.toml", "--set", "filter.forgeting=1", ranks=3, status=2, cwd=tmp_path)
    assert result.stderr == "pda: run.toml: [filter] forgeting is not a setting; did you mean forgetting?\n"
    assert not (tmp_path / "out").exists()


def test_the_wrong_launcher_is_noticed(tmp_path):
    stranger = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    assert "wrong launcher" in pda_command("run", tmp_path / "run.toml", status=2, env=stranger).stderr
