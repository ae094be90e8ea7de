import errno
import os

import numpy as np
import pytest
from member_files import EAST, NORTH, Team

from pda.files import write_behind
from pda.jobs.analyze import analyze
from pda.parallel.comm import Comm


@pytest.fixture
def team(tmp_path):
    team = Team(Comm(), tmp_path)
    axes = {"lon": ("lon", np.arange(301) / 9, EAST), "lat": ("lat", np.arange(90) / 9, NORTH)}
    team.members(np.random.default_rng(0).normal(size=(3, 90, 301)), "lat lon", **axes)
    team.observe("lon,lat,t", (10, 5, 0.5))
    return team


def test_slabs_that_have_left_the_cache_make_the_same_files(team):
    for name, memory in (("whole", "1 GB"), ("slabs", "1 MB")):
        analyze(team.config({"memory": memory}, output={"dir": name}), team.comm)
    np.testing.assert_allclose(team.read("slabs/analysis/*"), team.read("whole/analysis/*"), atol=1e-14)


def test_a_write_that_fails_behind_the_work_keeps_the_members_from_appearing(team, monkeypatch):
    """The last fsync would succeed, as it does on Linux once the error has been told."""

    def fail(path, spans):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(write_behind, "_settle", fail)
    with pytest.raises(OSError, match="Input/output error"):
        analyze(team.config({"memory": "1 MB"}), team.comm)
    assert not list(team.folder.glob("out/analysis/*")) and not (team.folder / "out/summary.json").exists()
