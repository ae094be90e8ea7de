"""`analysis/` of a model that writes no restarts of its own: the right clock, and nothing stale."""

import netCDF4
import numpy as np
import pytest
from coupling.kit import leapfrog, warnings_given
from member_files import also_parallel, stored, team_fixture  # noqa: F401

from pda.coupling.context import JobContext
from pda.coupling.given import GivenStates
from pda.jobs.run import run
from pda.members.settings import MemberSettings
from pda.observations.clock import Clock


@also_parallel
def test_a_functions_analysis_can_start_the_next_run(team):
    team.once(lambda: (team.folder / "still.py").write_text("def step(x):\n    return x\n"))
    keys = {"model": {"name": "still:step", "command": None, "output_wait": None}}
    run(leapfrog(team, **keys), team.comm)
    last = stored(team.folder / "out/analysis/m2/restart.nc")
    assert (last["time"], last["kt"]) == (72, 96)
    keys |= {"ensemble": {"files": "out/analysis/*/*.nc"}, "output": {"dir": "next"}}
    with warnings_given() as told:
        run(leapfrog(team, cycle={"start": "2020-01-04"}, **keys), team.comm)
    assert not told


def written(team, cycles, files, **keys):
    """As a model in memory leaves it, after two cycles of 12 steps."""
    settings, out = MemberSettings(files=files, **keys), team.folder / "out"
    job = JobContext(team.comm, "[model]", team.folder, out, 0, 1, settings, cycles, 12, start_step="kt")
    given = GivenStates(job)
    given.write(states := np.stack([given.initial()] * given.count), whole=False)
    return sorted(out.glob("analysis/**/*.*")), states


@also_parallel
@pytest.mark.parametrize("start", ["2020-01-02", None])
def test_a_model_in_memory_leaves_only_what_it_registered_and_no_old_clock(team, start):
    leapfrog(team)
    paths, _ = written(team, Clock(2, 3600, start), team.folder / "ens/*/*.nc", variables="tn")
    found = {name: values.tolist() for name, values in stored(paths[0]).items()}
    assert found.keys() == {"x", "tn", "kt", *["time"] * bool(start)}
    assert (found["kt"], found.get("time", 26)) == (72, 26)
    with netCDF4.Dataset(paths[0]) as file:
        assert file.pda_note.startswith("Not a restart") and "tb" in file.pda_note


def test_nemos_copy_is_no_restart_but_is_a_member_again(team, data):
    keys = {"variables": ["tn", "sshn"], "grid": data / "restarts/nemo/mesh_mask.nc", "land": 0}
    clock = {"ndastp": "until %Y%m%d", "adatrj": "days"}
    paths, states = written(team, Clock(2, 86400), data / "restarts/nemo/restart.nc", clock=clock, **keys)
    assert not {"un", "tb", "ndastp", "adatrj"} & stored(paths[0]).keys()
    np.testing.assert_array_equal(team.files(paths[0], **keys).read(), states)
