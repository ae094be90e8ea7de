"""pda as users install it, away from the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import launch

ROOT = Path(__file__).parents[1]
SHIPPED = {
    "pda": "pda",
    "models/pda_models": "pda_models",
    "drivers/examples": "pda_examples",
    "slurm": "pda_slurm",
}


@pytest.mark.slow
def test_the_wheel_is_complete_and_runs_by_itself(tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "demo", "tests", "docs")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    wheel_command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, source]
    subprocess.run(wheel_command, check=True, capture_output=True, timeout=150)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    for folder, package in SHIPPED.items():
        for path in (source / folder).rglob("*.*"):
            assert (tmp_path / "site" / package / path.relative_to(source / folder)).exists(), path
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    assert "site/pda/" in launch([sys.executable, "-c", "import pda; print(pda.__file__)"], **options).stdout
    (tmp_path / "run.toml").write_text(
        launch([sys.executable, "-m", "pda", "init", "lorenz96"], **options).stdout
    )
    result = launch([sys.executable, "-m", "pda", "run", "run.toml", "--set", "cycle.count=401"], **options)
    assert result.returncode == 0, result.stderr
