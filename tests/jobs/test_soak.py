"""The short form of the soak."""

import sys
from pathlib import Path

import pytest
from support import launch


@pytest.mark.slow
def test_killed_runs_resume_to_the_straight_answer():
    result = launch([sys.executable, "-m", "drivers.soak", "--kills", "5"], cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.splitlines()[-1].startswith("5 kills")
