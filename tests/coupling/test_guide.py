"""The pages on coupling, followed as they are written, in empty folders."""

import json
import os
import shutil

import pytest
from coupling.kit import ROOT, follow_guide, read
from support import BIN

slow = pytest.mark.slow
compiled = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.mark.parametrize(
    "heading",
    [
        pytest.param("A first run of a program", marks=slow),
        pytest.param("A first run in memory", marks=[slow, compiled]),
        pytest.param("A step function", marks=slow),
        pytest.param("A class", marks=slow),
    ],
)
def test_the_guide_leads_to_an_analysis(tmp_path, heading):
    printed = follow_guide(heading, tmp_path, {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"})
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    before, after = (
        read(tmp_path / "out/history.nc", f"obs_{each}_rms") for each in ("forecast", "analysis")
    )
    assert summary["observations"]["used"] and after.mean() < before.mean()
    assert all(ratio < 0.5 for ratio in summary.get("rrms", {}).values())
    assert "FAILED" not in printed and "pda: warning" not in printed


def test_the_guide_shows_the_fortran_models_whole_patch_of_at_most_15_lines():
    patch = (ROOT / "drivers/coupled/fortran/coupling.patch").read_text()
    assert patch in (ROOT / "docs/coupling-memory.md").read_text()
    assert 0 < sum(line.startswith("+") for line in patch.splitlines()[2:]) <= 15


def test_the_veros_adapter_is_under_80_lines():
    assert len((ROOT / "drivers/coupled/veros/veros_model.py").read_text().splitlines()) < 80
