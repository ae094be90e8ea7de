import mmap
import sys
from pathlib import Path

import numpy as np
import pytest

from pda.files import mapped
from pda.observations.table import RECORD


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's count of resident pages")
@pytest.mark.parametrize("room", [True, False])
def test_what_is_let_go_keeps_its_values(monkeypatch, tmp_path, room):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path if room else tmp_path / "gone"))
    table = mapped.spacious(500_000, RECORD)
    table["id"] = np.arange(table.size)
    before = resident()
    mapped.let_go(table["id"][5:])
    assert (before - resident() > 0.9 * table.nbytes) == room
    assert (table["id"] == np.arange(table.size)).all() and not list(tmp_path.iterdir())
