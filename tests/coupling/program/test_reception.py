"""Forecasts are read several at a time, and each once."""

import sys
from collections import Counter

import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, Team, stored

import pda
from pda.jobs.run import run
from pda.members.formats import sets
from pda.members.transfer.slots import Slot
from pda.parallel.comm import Comm

SPOIL = """
import os, shutil, sys
shutil.copyfile(*sys.argv[1:3])
if sys.argv[3] == "2" and not os.path.exists("spoilt"):
    open("spoilt", "w").close()
    with open(sys.argv[2], "r+b") as file:
        file.seek(-8, 2)
        file.write(b"\\xff" * 8)
"""


def channel(team, command, memory="1 GB", folder="out", **model):
    """So long that all ranks share one strip. The last bytes of a file are a wet value."""
    axes = {"lon": ("lon", np.arange(60.0), EAST), "lat": ("lat", np.arange(4.0), NORTH)}
    for member, values in enumerate(np.random.default_rng(0).normal(size=(5, 4, 60))):
        values[:, 7] = -999
        team.write(f"ens/m{member}.nc", "NETCDF3_CLASSIC", **axes, t=("lat lon", values, FILL))
    team.observe("cycle,lon,lat,t", (1, 20.5, 1.5, 0.3), (2, 40.5, 0.5, -0.2))
    sections = {"model": {"command": command, **model}, "cycle": {"count": 2}, "output": {"dir": folder}}
    return team.config({"memory": memory}, filter={"radius": 900.0}, **sections)


@pytest.mark.mpi
def test_only_the_faulty_one_of_those_read_together_runs_again(comm, shared_path):
    team, spoil = (
        Team(comm, shared_path),
        [sys.executable, "-IS", "-c", SPOIL, "{input}", "{output}", "{member}"],
    )
    with pytest.warns(pda.PdaWarning, match=r"member 2 failed.*t\[3, 59\] is NaN") as told:
        run(channel(team, spoil, retries=1), comm)
    assert sum("failed" in str(each.message) for each in told) == 1
    tries = [
        path.read_text().count("== cycle") for path in sorted(shared_path.glob("out/forecasts/*/model.log"))
    ]
    assert tries == [2, 3, 2, 2, 2]
    run(channel(team, "cp {input} {output}", folder=f"clean{comm.rank}"), Comm())
    found, clean = (stored(shared_path / name / "mean.nc") for name in ("out", f"clean{comm.rank}"))
    np.testing.assert_allclose(found["t"], clean["t"], atol=1e-12)


@pytest.mark.parametrize("memory, passes", [("1 GB", 1), ("14 kB", 2)])
def test_a_forecast_is_not_read_again_to_be_written(tmp_path, monkeypatch, memory, passes):
    """A streamed one is checked, and then analyzed. The observations see only the slab that comes first."""
    headers, columns, read_header, read = Counter(), Counter(), sets.read_header, Slot.read
    monkeypatch.setattr(sets, "read_header", lambda path: headers.update([path.name]) or read_header(path))
    monkeypatch.setattr(
        Slot,
        "read",
        lambda slot, run, *out: columns.update({slot.path.name: len(run)}) or read(slot, run, *out),
    )
    run(channel(Team(Comm(), tmp_path), "cp {input} {output}", memory), Comm())
    assert headers["forecast-000002.nc"] == 5
    assert columns["forecast-000002.nc"] == passes * 5 * 240
