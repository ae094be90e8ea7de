"""A C model beside pda, on whichever MPI the environment has."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from coupling.kit import AWKWARD, HERE, ROOT, read, save, succeed, until
from support import MPIEXEC, assert_same_results, launch

import pda
from pda.coupling.memory.sources import write_sources

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
slow = pytest.mark.slow

WET = np.ones((5, 6), bool)
WET[2, 4] = False
GEOMETRY = {"lon": "lon", "lat": "lat", "depth": "depth", "mask": "mask"}


def build(folder, change=None, model=HERE / "memory/tiles.c", sources=None):
    shutil.copytree(sources, folder, dirs_exist_ok=True) if sources else write_sources(folder)
    if change:
        (folder / "pda.c").write_text((folder / "pda.c").read_text().replace(*change))
    flags = ["-std=c99", "-D_DEFAULT_SOURCE", "-Wall", "-Wextra", "-Werror", "-I."]
    succeed([Path(MPIEXEC).with_name("mpicc"), *flags, model, "pda.c", "-lm", "-o", "model"], cwd=folder)
    return folder / "model"


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    return build(tmp_path_factory.mktemp("build"))


def own_state(group):
    k, j, i = np.ogrid[:2, :5, :6]
    return np.sin(group * (1 + k + j + 2 * i)) * WET, (j[0] + group) * WET, 0.1 * group


def forecast(t, s, gain, first, steps):
    for step in range(first, first + steps):
        t, s = (0.6 * t + 0.3 * np.roll(t, 1, axis=2) + gain * step) * WET, s + 0.5 * WET
    return t, s, gain


def expected(members, cycles=2):
    """The cycles in numpy: t[0, 1, 2] is observed as 0.5 each time."""
    states = [own_state(group) for group in range(1, members + 1)]
    for cycle in range(cycles):
        flat = np.array(
            [np.concatenate([np.ravel(v) for v in forecast(*each, 2 * cycle, 2)]) for each in states]
        )
        flat = pda.analyze(flat, pda.Observations(values=[0.5], errors=0.3, indices=[8]), pda.ETKF())
        states = [(x[:60].reshape(2, 5, 6), x[60:90].reshape(5, 6), x[90]) for x in flat]
    return states


def configure(home, members=0, subdomains=1, **model):
    """With members in files; or, with none, the model's own."""
    home.mkdir(exist_ok=True)
    (home / "obs.csv").write_text("cycle,lon,lat,depth,value\n1,120,10,5,0.5\n2,120,10,5,0.5\n")
    for group in range(1, members + 1):
        with netCDF4.Dataset(home / f"member_{group}.nc", "w") as file:
            for name, values in {
                "depth": [5, 50],
                "lat": 10 * np.arange(5),
                "lon": 60 * np.arange(6),
            }.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,))[:] = values
            t, s, gain = own_state(group)
            file.createVariable("t", "f8", ("depth", "lat", "lon"))[:] = np.where(WET, t, np.nan)
            file.createVariable("s", "f4", ("lat", "lon"))[:] = np.where(WET, s, np.nan)
            file.createVariable("gain", "f8")[...] = gain
    configuration = {
        "model": {"in_memory": True, **model},
        "parallel": {"subdomains": subdomains},
        "ensemble": {"files": "member_*.nc", "variables": ["t", "s", "gain"]} if members else GEOMETRY,
        "observations": {"file": "obs.csv", "variable": "t", "error": 0.3},
        "cycle": {"count": 2, "steps": 2},
        "filter": {"method": "etkf"},
    }
    save(home, configuration)


def job(model, *words, ranks=(1, 1), quirk="none"):
    ours = ["-n", ranks[0], sys.executable, "-m", "pda", *(words or ["run"]), "run.toml"]
    return [str(word) for word in (MPIEXEC, *ours, ":", "-n", ranks[1], model, quirk)]


def assert_as_expected(home, members):
    states = expected(members)
    for index, (name, tolerance) in enumerate({"t": 1e-12, "s": 1e-5, "gain": 1e-12}.items()):
        mean = np.mean([state[index] for state in states], axis=0)
        found = np.nan_to_num(read(home / "out/mean.nc", name))
        np.testing.assert_allclose(found, mean, atol=tolerance, err_msg=name)
    assert float((home / "final-2").read_text()) == pytest.approx(states[1][0][0, 0, 0], abs=1e-12)


def test_three_members_from_files_on_two_groups_of_two_subdomains(tiles, tmp_path):
    configure(home := tmp_path / AWKWARD, members=3, subdomains=2)
    succeed(job(tiles, ranks=(2, 4)), cwd=home)
    assert_as_expected(home, 3)
    assert read(home / "out/analysis/member_3.nc", "gain") == pytest.approx(expected(3)[2][2])


@slow
def test_a_model_built_with_the_released_sources_keeps_working(tmp_path):
    configure(tmp_path, members=3, subdomains=2)
    succeed(job(build(tmp_path, sources=ROOT / "tests/released/7934e60"), ranks=(1, 4)), cwd=tmp_path)
    assert_as_expected(tmp_path, 3)


@slow
def test_the_c_example_tracks_its_twin(tmp_path):
    example = ROOT / "drivers/coupled/c"
    shutil.copy(example / "run.toml", tmp_path)
    succeed(job(build(tmp_path, model=example / "model.c")), cwd=tmp_path)
    assert json.loads((tmp_path / "out/summary.json").read_text())["rrms"]["x"] < 0.1


def build_fortran(folder, model):
    if not shutil.which("gfortran"):
        pytest.skip("needs gfortran")
    write_sources(folder)
    succeed(["gfortran", "-fcheck=all", "-c", "pda.f90", model], cwd=folder)
    objects = ["pda.o", f"{model.stem}.o", "pda.c", "-lgfortran", "-lm"]
    succeed([Path(MPIEXEC).with_name("mpicc"), *objects, "-o", "model"], cwd=folder)
    return folder / "model"


@pytest.mark.parametrize(
    ("source", "ours", "subdomains", "gradual"),
    [("blocks.c", 1, 3, 0), pytest.param("blocks.f90", 3, 1, 2, marks=slow)],
)
def test_a_model_in_pieces_is_told_when_its_fields_have_changed(tmp_path, source, ours, subdomains, gradual):
    """Cycle 1 has no observation, cycle 2 has one after its first step, and cycle 3 follows that analysis."""
    (tmp_path / "obs.csv").write_text("time,x,value\n4,7,20\n")
    configuration = {
        "model": {"in_memory": True},
        "parallel": {"subdomains": subdomains},
        "observations": {"file": "obs.csv", "variable": "x", "error": 2.0},
        "cycle": {"count": 3, "steps": 3, "start_step": 100} | ({"gradual": gradual} if gradual else {}),
        "filter": {"method": "etkf"},
    }
    save(tmp_path, configuration)
    model = (build if source.endswith(".c") else build_fortran)(tmp_path, model=HERE / "memory" / source)
    printed = succeed(job(model, ranks=(ours, 2 * subdomains)), cwd=tmp_path)
    told = sorted(tuple(map(int, each)) for each in re.findall(r"member (\d) rank (\d) step (\d+)", printed))
    steps = [107, 108] if gradual else [106]
    assert told == [(member, rank, step) for member in (1, 2) for rank in range(subdomains) for step in steps]
    first = np.arange(1.0, 13) * [[1], [2]]
    seen = first[:, 7] * 1.1**4
    shift = 0.5 * np.ptp(seen) / (np.var(seen, ddof=1) + 4) * (20 - seen.mean())
    growth = (1.1**2 + 1.1) / 2 if gradual else 1.1**3
    expected = first[0] * 1.1**6 * (1.5 * 1.1**3 + shift * growth)
    np.testing.assert_allclose(read(tmp_path / "out/mean.nc", "x"), expected, rtol=1e-12)


@slow
def test_a_model_with_its_own_loop_members_and_grid_needs_no_files(tiles, tmp_path):
    configure(tmp_path, subdomains=2)
    succeed(job(tiles, ranks=(3, 4), quirk="four-steps"), cwd=tmp_path)
    assert_as_expected(tmp_path, 2)


@slow
def test_a_twin_on_a_curvilinear_grid_of_the_models_own(tiles, tmp_path):
    configuration = {
        "model": {"in_memory": True},
        "parallel": {"subdomains": 2},
        "ensemble": {
            "members": 3,
            "variables": ["t", "s", "gain"],
            "x": "east",
            "y": "north",
            "mask": "mask",
        },
        "cycle": {"count": 2},
        "twin": {"error": 0.01},
        "filter": {"method": "etkf", "radius": 3},
    }
    save(tmp_path, configuration)
    succeed(job(tiles, ranks=(2, 4), quirk="sheared"), cwd=tmp_path)
    steps = 2 + 5 + 2  # to the last snapshot, on to the true run's start, and the cycles
    truth = np.nan_to_num(read(tmp_path / "out/mean.nc", "t_truth"))
    np.testing.assert_allclose(truth, forecast(*own_state(2), 0, steps)[0], atol=1e-12)
    j, i = np.mgrid[:5, :6]
    np.testing.assert_array_equal(read(tmp_path / "out/mean.nc", "east"), i + j / 2)


@slow
def test_check_runs_the_conformance_suite(tiles, tmp_path):
    configure(tmp_path, members=3, subdomains=2)
    printed = succeed(job(tiles, "check", ranks=(1, 2)), cwd=tmp_path)
    assert printed.count(": ok (") == 5 and not list(tmp_path.glob("final-*"))


@slow
def test_a_signal_stops_both_sides_and_the_run_resumes_on_another_layout(tiles, tmp_path):
    configure(tmp_path, members=3)
    longer = ("run", "--set=cycle.count=20")
    with subprocess.Popen(
        job(tiles, *longer, quirk="slow"), cwd=tmp_path, stdin=subprocess.DEVNULL
    ) as running:
        try:
            until((tmp_path / "stepping").exists)
            os.kill(running.pid, signal.SIGUSR1)
            assert running.wait(60) == 75
        finally:
            running.terminate()
    succeed(job(tiles, *longer, "--resume", "--set=parallel.subdomains=2", ranks=(1, 4)), cwd=tmp_path)
    succeed(job(tiles, *longer, "--set=output.dir=straight"), cwd=tmp_path)
    assert_same_results(tmp_path / "out", tmp_path / "straight")


@pytest.mark.parametrize(
    ("quirk", "words", "status", "message"),
    [
        ("shifted", [], 2, "t has the shape (2, 6, 6) without halos"),
        pytest.param("short", [], 2, "no rank of the model holds t[0, 4, 0]", marks=slow),
        pytest.param("none", ["--set=parallel.subdomains=3"], 2, "subdomains = 3 must divide", marks=slow),
        pytest.param("none", ["--set=filter.method=x"], 2, "method x is unknown", marks=slow),
        pytest.param("four-steps", [], 2, "keeps its own clock", marks=slow),
        pytest.param(
            "four-steps", ["--set=ensemble.members=2", "--set=cycle.count=3"], 1, "loop has ended", marks=slow
        ),
        pytest.param("exits", [], 1, "exited before pda had finished", marks=slow),
        pytest.param("finalizes", [], 1, "MPI_Finalize before pda_finish", marks=slow),
        pytest.param("killed", [], None, "signal 9", marks=slow),
        pytest.param(
            "hangs", ["--set=model.timeout=2"], 1, "did not finish its forecast in cycle 1", marks=slow
        ),
        pytest.param("nan", [], 1, "member 1 blew up in cycle 1", marks=slow),
    ],
)
def test_a_fault_on_either_side_ends_the_job_with_a_message(tiles, tmp_path, quirk, words, status, message):
    configure(tmp_path, members=3)
    result = launch(job(tiles, "run", *words, ranks=(1, 2), quirk=quirk), cwd=tmp_path, timeout=60)
    printed = result.stdout + result.stderr
    assert message in printed and "Traceback" not in printed, printed
    assert result.returncode == status if status else result.returncode
    assert not list(tmp_path.glob("final-*"))


@slow
def test_the_model_does_not_outlive_pda(tiles, tmp_path):
    configure(tmp_path, members=3)
    command = job(tiles, "run", "--set=cycle.count=10000", quirk="slow")
    command[3:3] = ["sh", "-c", 'echo $$ >pid; exec "$@"', "sh"]
    with subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.DEVNULL) as running:
        try:
            until((tmp_path / "stepping").exists)
            os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
            assert running.wait(60) != 0
        finally:
            running.terminate()


@slow
def test_another_version_of_the_protocol_is_refused(tmp_path):
    configure(tmp_path)
    result = launch(
        job(build(tmp_path, ("#define PROTOCOL 1", "#define PROTOCOL 99"))), cwd=tmp_path, timeout=60
    )
    assert result.returncode == 2 and "version 99 of the coupling protocol" in result.stderr


def test_a_model_launched_alone_says_how_to_launch_it(tiles):
    result = launch([tiles], timeout=60)
    assert result.returncode == 1 and "no rank of pda is in this job" in result.stderr


def test_sources_never_replace_a_users_file(tmp_path):
    (tmp_path / "pda.f90").write_text("mine")
    with pytest.raises(pda.InputError, match="exists and differs"):
        write_sources(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["pda.f90"]
