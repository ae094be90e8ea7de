"""Checkpoints, signals and the output folder."""

import errno
import json
import os
import signal

import pytest
from support import assert_same_results, twin

import pda
from pda.cycle.loop import Cycle
from pda.filters import METHODS
from pda.parallel.comm import Comm
from pda.parallel.stopping import Stopped
from pda.results import output, shards

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")

SPECIAL = {
    "cooper-haines": {
        "model": {"name": "ocean", "nx": 16, "ny": 24, "size": [320, 480], "spin_up_years": 0.1},
        "twin": {"error": 0.001, "snapshots": 3, "snapshot_steps": 100},
        "filter": {"method": "cooper-haines", "length": 50.0, "spread": 0.003},
    }
}
"""Sections for the filters that do not run on the plain twin. Any other filter is picked up as it is."""


def configured(folder, method, count):
    configuration = twin(folder, method, members=26, count=count, twin={"snapshots": 26})
    return configuration | SPECIAL.get(method, {})


@pytest.mark.parametrize("method", METHODS)
def test_ten_cycles_are_five_and_five(tmp_path, method):
    pda.run(configured(tmp_path / "straight", method, 10))
    pda.run(configured(tmp_path / "resumed", method, 5))
    assert pda.run(configured(tmp_path / "resumed", method, 10), resume=True)["cycles"] == 10
    assert_same_results(tmp_path / "straight", tmp_path / "resumed")


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_a_run_resumes_on_other_layouts(comm, shared_path, method):
    """Four cycles on all ranks, two on one, and two on all in subdomains."""
    folder = shared_path / "resumed"
    pda.run(configured(folder, method, 4), comm=comm)
    if comm.rank == 0:
        pda.run(configured(folder, method, 6), resume=True)
    if comm.rank == 1:
        pda.run(configured(shared_path / "straight", method, 8))
    comm.barrier()
    pda.run(configured(folder, method, 8), [f"parallel.subdomains={comm.size}"], comm=comm, resume=True)
    if comm.rank == 0:
        assert_same_results(shared_path / "straight", folder, 1e-8)


@pytest.fixture
def straight(tmp_path):
    pda.run(twin(tmp_path / "straight"))
    return tmp_path / "straight"


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_resume_starts_a_new_run_and_leaves_a_finished_one(tmp_path, straight):
    summary = pda.run(twin(tmp_path / "out"), resume=True)
    assert_same_results(straight, tmp_path / "out")
    before = stamps(tmp_path / "out")
    assert pda.run(twin(tmp_path / "out"), resume=True) == summary
    assert stamps(tmp_path / "out") == before


def test_results_are_replaced_only_on_request(straight):
    before = stamps(straight)
    with pytest.raises(pda.InputError, match="--resume"):
        pda.run(twin(straight))
    with pytest.raises(pda.InputError, match="members"):
        pda.run(twin(straight, members=1), overwrite=True)
    assert stamps(straight) == before
    assert pda.run(twin(straight, count=2), overwrite=True)["cycles"] == 2
    assert [each.name for each in (straight / "checkpoints").iterdir()] == ["cycle-000002"]


@pytest.mark.parametrize(
    "change",
    [
        "seed=4",
        "filter.forgetting=0.5",
        "filter.method=seik",
        "model.forcing=9",
        "twin.error=2",
        "cycle.count=5",
    ],
)
def test_a_change_of_the_past_is_refused_by_name(straight, change):
    with pytest.raises(pda.InputError, match=change.split("=")[0].split(".")[-1]):
        pda.run(twin(straight, count=9), [change], resume=True)


def test_harmless_changes_and_a_moved_folder_resume(straight):
    moved = straight.rename(straight.with_name("moved"))
    changes = ["checkpoint.every=2", "twin.burn_in=3", "filter.forgetting=1", "model.forcing=8"]
    assert pda.run(twin(moved, count=9), changes, resume=True)["cycles"] == 9


def test_two_runs_cannot_share_a_folder(tmp_path):
    with output.claim(tmp_path, Comm()), pytest.raises(pda.InputError, match="in use"):
        pda.run(twin(tmp_path))


def test_an_unwritable_folder_is_found_before_any_forecast(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(pda.InputError, match="cannot be written"):
        pda.run(twin(tmp_path / "file/out", model={"name": "never:Loaded"}))


@pytest.mark.parametrize("name", ["part-00000.bin", "memory.npz", "manifest.json"])
@pytest.mark.parametrize("damage", ["flip", "cut", "remove"])
def test_a_damaged_checkpoint_is_named_and_the_one_before_used(tmp_path, straight, capsys, name, damage):
    pda.run(twin(tmp_path / "out", count=4, checkpoint={"every": 1}))
    assert sorted(os.listdir(tmp_path / "out/checkpoints")) == ["cycle-000003", "cycle-000004"]
    path = tmp_path / "out/checkpoints/cycle-000004" / name
    data = bytearray(path.read_bytes())
    data[-60] ^= 1
    path.unlink() if damage == "remove" else path.write_bytes(data if damage == "flip" else data[:-61])
    with pytest.warns(pda.PdaWarning, match=f"cycle-000004 is damaged.*{name}.*using cycle-000003"):
        pda.run(twin(tmp_path / "out"), resume=True)
    assert "Resuming after cycle 3" in capsys.readouterr().out
    assert_same_results(straight, tmp_path / "out")


def test_with_no_whole_checkpoint_nothing_is_overwritten(straight):
    (straight / "checkpoints/cycle-000006/memory.npz").unlink()
    with pytest.raises(pda.InputError, match="every checkpoint is damaged"):
        pda.run(twin(straight, count=9), resume=True)


def test_a_newer_format_is_refused(straight):
    path = straight / "checkpoints/cycle-000006/manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(pda.InputError, match="format 99, from a newer pda"):
        pda.run(twin(straight, count=9), resume=True)


def test_a_full_disk_loses_nothing_saved(tmp_path, straight, monkeypatch):
    pda.run(twin(tmp_path / "out", count=3))
    write = shards._write_file

    def filling(path, pieces):
        if path.name == "memory.npz":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, pieces)

    with monkeypatch.context() as patch:
        patch.setattr(shards, "_write_file", filling)
        with pytest.raises(pda.RunError, match="No space left"):
            pda.run(twin(tmp_path / "out"), resume=True)
    assert os.listdir(tmp_path / "out/checkpoints") == ["cycle-000003"]
    pda.run(twin(tmp_path / "out"), resume=True)
    assert_same_results(straight, tmp_path / "out")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_ends_with_a_checkpoint(tmp_path, straight, monkeypatch, number):
    call = Cycle.__call__

    def signalling(self, state):
        if state.cycle == 2:
            os.kill(os.getpid(), number)
        return call(self, state)

    monkeypatch.setattr(Cycle, "__call__", signalling)
    with pytest.raises(Stopped, match=f"{number.name} after cycle 3"):
        pda.run(twin(tmp_path / "out"))
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == "stopped"
    pda.run(twin(tmp_path / "out"), resume=True)
    assert_same_results(straight, tmp_path / "out")


def test_a_wall_time_budget_stops_and_every_resumption_gains(tmp_path, straight):
    pda.run(twin(tmp_path / "out", count=1))
    brief = twin(tmp_path / "out", checkpoint={"stop_after": 1e-9})
    for cycle in range(2, 6):
        with pytest.raises(Stopped, match=f"budget after cycle {cycle}"):
            pda.run(brief, resume=True)
    pda.run(brief, resume=True)
    assert_same_results(straight, tmp_path / "out")


def test_checkpoints_by_the_clock(tmp_path):
    pda.run(twin(tmp_path, checkpoint={"minutes": 1e-9}))
    assert sorted(os.listdir(tmp_path / "checkpoints")) == ["cycle-000005", "cycle-000006"]


def test_a_run_killed_before_its_first_checkpoint_starts_anew(tmp_path, straight, monkeypatch):
    call = Cycle.__call__
    with monkeypatch.context() as patch:
        patch.setattr("pda.jobs.run._SECONDS_BETWEEN_RESULTS", 0)
        patch.setattr(Cycle, "__call__", lambda self, state: call(self, state) if state.cycle < 2 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            pda.run(twin(tmp_path / "out"))
    assert (tmp_path / "out/mean.nc").exists()
    pda.run(twin(tmp_path / "out"), resume=True)
    assert_same_results(straight, tmp_path / "out")


def test_a_stop_in_the_spin_up_of_a_replacement_resumes_the_replacement(tmp_path, straight):
    pda.run(twin(tmp_path / "out", seed=9))
    brief, steps = twin(tmp_path / "out", checkpoint={"stop_after": 1e-9}), []
    for option in ("overwrite", "resume"):
        with pytest.raises(Stopped, match="in the spin-up") as stop:
            pda.run(brief, **{option: True})
        steps.append(int(str(stop.value).split()[-1]))
    assert steps[0] < steps[1]
    pda.run(twin(tmp_path / "out"), resume=True)
    assert_same_results(straight, tmp_path / "out")
    assert not (tmp_path / "out/spin-up-in-progress").exists()


def test_a_lost_observation_log_does_not_lose_the_run(straight):
    next((straight / "observation-log").iterdir()).unlink()
    with pytest.warns(pda.PdaWarning, match="observations.nc will lack"):
        assert pda.run(twin(straight, count=9), resume=True)["cycles"] == 9


def test_files_that_are_not_pdas_survive(straight):
    (straight / "checkpoints/model.rst").write_text("mine")
    pda.run(twin(straight, count=1), overwrite=True)
    assert (straight / "checkpoints/model.rst").read_text() == "mine"
    (straight / "history.nc").write_text("mine")
    with pytest.raises(pda.InputError, match=r"history\.nc is not pda's"):
        pda.run(twin(straight), overwrite=True)


def test_a_run_is_extended_with_further_files(tmp_path):
    (tmp_path / "first.csv").write_text("x,cycle,value\n1,1,3.0\n")
    (tmp_path / "second.csv").write_text("x,cycle,value\n1,1,3.0\n1,2,3.0\n")

    def configuration(*names):
        source = {"file": [str(tmp_path / name) for name in names], "variable": "x", "error": 1.0}
        keys = twin(tmp_path / "out", count=len(names), observations=[source])
        return {section: value for section, value in keys.items() if section != "twin"}

    pda.run(configuration("first.csv"))
    with pytest.raises(pda.InputError, match="file"):
        pda.run(configuration("second.csv", "first.csv"), resume=True)
    with pytest.warns(pda.PdaWarning, match="1 observations were added for cycles that were already done"):
        assert pda.run(configuration("first.csv", "second.csv"), resume=True)["observations"]["used"] == 2


def test_a_new_burn_in_is_scored_on_a_finished_run(straight):
    assert pda.run(twin(straight), ["twin.burn_in=3"], resume=True)["burn_in"] == 3


def test_many_observations_are_sorted_in_pieces(tmp_path, straight, monkeypatch):
    for module in ("ledger", "observations"):
        monkeypatch.setattr(f"pda.results.{module}.CHUNK", 10)
    pda.run(twin(tmp_path / "out"))
    assert_same_results(straight, tmp_path / "out")
