"""Veros's settings are process-wide, so each test has a process of its own."""

import json
import sys

import pytest
from coupling.kit import ROOT, succeed
from support import pda_command

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(600)]

HOME = ROOT / "drivers/coupled/veros"
AGAINST_VEROS = """
import numpy as np
from veros_model import Veros
from pda import Span
coupled, plain = Veros(), Veros()
state, other = coupled.initial(None)[None], 0.9 * coupled.initial(None)[None]
for step in range(4):
    coupled.advance(state, None, Span(step, 1, [0], None))
    coupled.advance(other, None, Span(step, 1, [1], None))
    plain.ocean.step(plain.ocean.state)
np.testing.assert_array_equal(state[0], plain.initial(None))
"""


def test_the_adapter_gives_what_veros_gives_by_itself():
    succeed([sys.executable, "-B", "-c", AGAINST_VEROS], cwd=HOME)


def test_assimilating_temperature_halves_its_error(tmp_path):
    short = ["ensemble.members=4", "twin.spin_up=10", "twin.snapshot_steps=6", "cycle.count=3"]
    changes = [f"--set={each}" for each in [*short, f"output.dir={tmp_path}"]]
    pda_command("run", HOME / "run.toml", *changes, ranks=2, timeout=500)
    errors = json.loads((tmp_path / "summary.json").read_text())["rmse"]["temp"]
    assert errors["analysis"] < errors["free"] / 2
