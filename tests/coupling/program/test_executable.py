import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from coupling import fake_program
from coupling.kit import AWKWARD, alive, experiment, first_states, read, save, until, write_members
from support import MPIEXEC, assert_same_results, kalman, pda_command

import pda

FAULTS = {
    "exit": "exited with status 1",
    "signal": "killed by signal 9",
    "hang": "timeout of 1.5 s",
    "idle": "output.nc is missing",
    "old": "output.nc is stale",
    "nan": r"u\[3\] is NaN",
    "inf": r"u\[3\]",
    "cut": "unusable",
}


def calls(home):
    """The members and cycles that were run since the last look."""
    found = sorted(tuple(map(int, line.split())) for line in (home / "calls").read_text().splitlines())
    (home / "calls").unlink()
    return found


def pids(home):
    return (home / "pids").read_text().split() if (home / "pids").exists() else []


def analysis(home, name="u", count=4):
    return np.array([read(home / f"out/analysis/member_{n}.nc", name) for n in range(1, count + 1)])


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    home = tmp_path_factory.mktemp("clean") / AWKWARD
    pda.run(save(home, experiment(home)))
    return home


def test_each_cycle_is_the_kalman_analysis_of_the_programs_forecasts(tmp_path):
    pda.run(save(tmp_path, experiment(tmp_path)), ["cycle.count=1"])
    forecasts = np.array([fake_program.step(fake_program.step(u)) for u in first_states(4)])
    mean, covariance = kalman(forecasts.mean(0), np.cov(forecasts.T), np.eye(8)[[2]], [0.5], 0.3)
    np.testing.assert_allclose(analysis(tmp_path).mean(0), mean, atol=1e-12)
    np.testing.assert_allclose(np.cov(analysis(tmp_path).T), covariance, atol=1e-12)


def test_members_that_the_analysis_would_overwrite_are_refused_before_any_forecast(tmp_path):
    path = save(tmp_path, experiment(tmp_path))
    write_members(tmp_path / "out/analysis")
    with pytest.raises(pda.InputError, match="is an input and would be overwritten"):
        pda.run(path, ["ensemble.files=out/analysis/*.nc"])
    assert not (tmp_path / "calls").exists()


def test_subdomains_of_a_program_get_a_warning(tmp_path):
    with pytest.warns(pda.PdaWarning, match="subdomains has no effect"):
        pda.run(save(tmp_path, experiment(tmp_path, 2)), ["cycle.count=1", "parallel.subdomains=2"])


def test_what_is_not_analyzed_carries_on_and_inputs_stay(clean):
    assert analysis(clean, "age").tolist() == [104, 204, 304, 404]
    np.testing.assert_array_equal(read(clean / "ens/member_2.nc", "u"), first_states(4)[1])


def test_every_fault_is_detected_and_a_retry_equals_the_clean_run(tmp_path, clean):
    places = [(member, cycle) for cycle in (1, 2) for member in (1, 2, 3, 4)]
    configuration = experiment(tmp_path, retries=1, timeout=1.5, output_wait=0)
    for (member, cycle), fault in zip(places, FAULTS, strict=True):
        (tmp_path / f"fault-{member}-{cycle}").write_text(fault)
    with pytest.warns(pda.PdaWarning) as told:
        pda.run(save(tmp_path, configuration))
    log = (tmp_path / "out/forecasts/failures.log").read_text()
    for (member, cycle), words in zip(places, FAULTS.values(), strict=True):
        pattern = f"member {member} failed in cycle {cycle}: .*{words}.*; retry 1 of 1"
        assert any(re.search(pattern, str(each.message)) for each in told), pattern
        assert re.search(pattern, log)
    np.testing.assert_array_equal(analysis(tmp_path), analysis(clean))
    assert read(tmp_path / "out/history.nc", "members_retried").tolist() == [4, 4]
    assert len(pids(tmp_path)) == 2 and not alive(pids(tmp_path))


@pytest.mark.parametrize("cycle", [1, 2])
def test_a_resumed_run_repeats_only_the_member_that_failed(tmp_path, clean, cycle):
    path = save(tmp_path, experiment(tmp_path))
    (tmp_path / f"fault-3-{cycle}").write_text("exit nan")
    with pytest.raises(pda.RunError, match=rf"(?s)member 3 failed in cycle {cycle}.*model.log.*gave up"):
        pda.run(path)
    calls(tmp_path)
    with pytest.raises(pda.RunError, match="NaN"):
        pda.run(path, resume=True)
    assert calls(tmp_path) == [(3, cycle)]
    pda.run(path, ["model.timeout=60"], resume=True)
    assert [call for call in calls(tmp_path) if call[1] <= cycle] == [(3, cycle)]
    assert_same_results(tmp_path / "out", clean / "out")
    np.testing.assert_array_equal(analysis(tmp_path, "age"), analysis(clean, "age"))


def test_overwriting_trusts_nothing_of_the_earlier_run(tmp_path):
    path = save(tmp_path, experiment(tmp_path, count=2))
    pda.run(path, ["cycle.count=1"])
    calls(tmp_path)
    (litter := tmp_path / "out/forecasts/member-001/litter").touch()
    pda.run(path, ["cycle.count=1"], overwrite=True)
    assert calls(tmp_path) == [(1, 1), (2, 1)] and not litter.exists()


def test_a_folder_of_the_users_own_is_not_emptied(tmp_path):
    (folder := tmp_path / "out/forecasts/member-001").mkdir(parents=True)
    (folder / "thesis").touch()
    with pytest.raises(pda.InputError, match="was not made by pda"):
        pda.run(save(tmp_path, experiment(tmp_path)))
    assert (folder / "thesis").exists()


def test_a_failed_member_is_replaced_by_a_draw_from_the_rest(tmp_path):
    path = save(tmp_path, experiment(tmp_path, on_failure="replace"))
    (tmp_path / "fault-2-1").write_text("exit")
    (tmp_path / "obs.csv").write_text("cycle,x,value\n2,5,-0.5\n")
    with pytest.warns(pda.PdaWarning, match="member 2 failed in cycle 1.*replaced by a draw"):
        pda.run(path)
    forecasts = np.array(
        [read(tmp_path / f"out/forecasts/member-00{n}/analysis-000001.nc", "u") for n in "1234"]
    )
    rest = forecasts[[0, 2, 3]]
    weights = np.linalg.lstsq(rest.T, forecasts[1])[0]
    np.testing.assert_allclose(weights @ rest, forecasts[1], atol=1e-12)
    assert weights.sum() == pytest.approx(1) and np.abs(forecasts[1] - rest).max(axis=1).min() > 1e-3
    assert read(tmp_path / "out/history.nc", "members_replaced").tolist() == [1, 0]
    assert (analysis(tmp_path, "age") % 100 == 4).all()


def test_replacing_needs_a_sample_with_two_members_left(tmp_path):
    path = save(tmp_path, experiment(tmp_path, count=2, on_failure="replace"))
    with pytest.raises(pda.InputError, match="needs an ensemble filter"):
        pda.run(path, ["filter.method=seek", "basis.global=1"])
    (tmp_path / "fault-2-1").write_text("exit")
    with pytest.raises(pda.RunError, match="only while two others are left"):
        pda.run(path)


def test_a_program_may_change_its_input_in_place(tmp_path, clean):
    path = save(
        tmp_path, experiment(tmp_path, input="RESTART/r.nc", output="RESTART/r.nc", retries=1, output_wait=0)
    )
    (tmp_path / "fault-1-2").write_text("idle")
    with pytest.warns(pda.PdaWarning, match="stale"):
        pda.run(path)
    np.testing.assert_array_equal(analysis(tmp_path), analysis(clean))


def test_members_may_share_a_file(tmp_path):
    configuration = experiment(tmp_path, command="cp {input} {output}")
    pda.run(save(tmp_path, configuration))
    write_members(tmp_path / "stack", stacked=True)
    configuration["ensemble"] |= {"files": "stack/all.nc", "member_dim": "member"}
    pda.run(save(tmp_path, configuration), ["output.dir=stacked"])
    np.testing.assert_array_equal(read(tmp_path / "stacked/analysis/all.nc", "u"), analysis(tmp_path))
    assert read(tmp_path / "stacked/forecasts/member-003/input.nc", "age").tolist() == [300]


def test_links_templates_and_files_beside_the_configuration(tmp_path):
    home = tmp_path / AWKWARD
    configuration = experiment(home, count=2)
    (home / "run me.sh").write_text('#!/bin/sh\ncat "$1" wind grid.txt >seen && cp "$2" "$3"\n')
    (home / "run me.sh").chmod(0o755)
    (home / "in.nml").write_bytes(b"\xef\xbb\xbf{member:03d} {cycle} {start} {end:%Y%m%d} ${HOME} {a}\r\n")
    for name in ("note.txt", "wind_1", "wind_2", "grid.txt"):
        (home / name).write_text(f"{name} ")
    configuration["cycle"] |= {"start": "2000-02-27", "length": 86400, "calendar": "noleap"}
    configuration["model"] = {
        "command": ["./run me.sh", "note.txt", "{input}", "{output}"],
        "links": {"wind": "wind_{member}", "grid.txt": "gr*.txt"},
        "templates": "in.nml",
        "output": "restart_{last_step}.nc",
    }
    pda.run(save(home, configuration))
    folder = home / "out/forecasts/member-002"
    assert (folder / "in.nml").read_text() == "002 2 2000-02-28T00:00:00 20000301 ${HOME} {a}\n"
    assert (folder / "seen").read_text() == "note.txt wind_2 grid.txt "


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"command": ["./absent"]}, "absent does not exist"),
        ({"command": ["./obs.csv"]}, "not executable"),
        ({"command": ["cp {input} {output}"]}, "a word of its own"),
        ({"command": ["cp", "{imput}"]}, r"did you mean \{input\}"),
        ({"command": ["cp", "{start:%Y}"]}, r"dates need \[cycle\] start"),
        ({"links": ["absent*"]}, "there is no"),
        ({"links": {"input.nc": "obs.csv"}}, "clashes"),
        ({"output": "../x.nc"}, "inside the member's folder"),
        ({"retires": 1}, "did you mean retries"),
        ({"name": "lorenz96"}, "has name and command"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, keys, words):
    with pytest.raises(pda.InputError, match=words):
        pda.run(save(tmp_path, experiment(tmp_path, **keys)))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"twin": {"error": 0.2, "spin_up": 3}, "ensemble": {"members": 3}},
        {"twin": {"error": 0.2, "snapshots": 3}, "ensemble": {"members": 3, "files": "ens/member_1.nc"}},
        {"filter": {"method": "seek"}, "basis": {"global": 1}},
        {"filter": {"method": "sfek", "forgetting": 0.8}, "basis": {"global": 2}},
    ],
    ids=["twin", "twin from one file", "seek", "sfek"],
)
def test_twins_and_other_filters_equal_those_of_a_step_function(tmp_path, changes):
    configuration = experiment(tmp_path)
    configuration |= {name: configuration.get(name, {}) | keys for name, keys in changes.items()}
    if "twin" in changes:
        del configuration["observations"]
    pda.run(save(tmp_path, configuration))
    other = {"model": {"name": "coupling.fake_program:step"}, "output": {"dir": "python"}}
    pda.run(save(tmp_path, configuration | other))
    for name in ("u", "u_spread"):
        np.testing.assert_array_equal(*(read(tmp_path / out / "mean.nc", name) for out in ("out", "python")))
    assert list((tmp_path / "out/analysis").iterdir()) and not list(tmp_path.glob("**/trial-*"))


def test_members_run_side_by_side(tmp_path):
    """Each waits until all have begun."""
    script = "touch ../here-{member}; until [ $(ls ../here-* | wc -l) = 4 ]; do sleep 0.02; done; cp $0 $1"
    keys = {"command": ["sh", "-c", script, "{input}", "{output}"], "jobs": 4, "timeout": 20}
    assert pda.run(save(tmp_path, experiment(tmp_path, **keys)), ["cycle.count=1"])["cycles"] == 1


@pytest.mark.slow
def test_a_member_may_be_an_mpi_job_inside_pdas(tmp_path):
    model = (
        "import shutil, sys; from mpi4py.MPI import COMM_WORLD as world; "
        "assert world.allreduce(1) == 3; world.rank or shutil.copy(*sys.argv[1:])"
    )
    command = [MPIEXEC, "-n", "3", sys.executable, "-c", model, "{input}", "{output}"]
    path = save(tmp_path, experiment(tmp_path, count=2, command=command, timeout=100))
    pda_command("run", path, "--set=cycle.count=1", ranks=2)
    assert analysis(tmp_path, "age", 2).tolist() == [100, 200]


@pytest.mark.parametrize("number", [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_no_child_outlives_the_run_and_finished_members_are_kept(tmp_path, clean, number):
    path = save(tmp_path, experiment(tmp_path, jobs=1))
    (tmp_path / "fault-3-2").write_text("hang")
    (tmp_path / "deaf").touch()
    with subprocess.Popen([sys.executable, "-m", "pda", "run", path]) as job:
        try:
            until(lambda: len(pids(tmp_path)) == 2 or job.poll() is not None)
        finally:
            job.send_signal(number)
    assert job.returncode == (75 if number == signal.SIGTERM else -number)
    until(lambda: not alive(pids(tmp_path)), 20)
    calls(tmp_path)
    pda.run(path, resume=True)
    assert calls(tmp_path) == [(3, 2), (4, 2)]
    assert_same_results(tmp_path / "out", clean / "out")


@pytest.mark.mpi
def test_several_ranks_resume_what_one_began(comm, shared_path):
    with comm.together():
        if comm.rank == 0:
            for home in (shared_path / "straight", shared_path):
                save(home, experiment(home))
            pda.run(shared_path / "straight/run.toml", ["cycle.count=1"])
            (shared_path / "fault-2-1").write_text("exit nan")
            with pytest.raises(pda.RunError):
                pda.run(shared_path / "run.toml")
            calls(shared_path)
    with pytest.warns(pda.PdaWarning, match="member 2 failed"):
        pda.run(shared_path / "run.toml", ["model.retries=1", "cycle.count=1"], comm=comm, resume=True)
    np.testing.assert_allclose(analysis(shared_path), analysis(shared_path / "straight"), atol=1e-12)
    assert comm.rank or calls(shared_path) == [(2, 1), (2, 1)]
