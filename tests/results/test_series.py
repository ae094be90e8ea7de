"""`series/`: what it holds, and that it is whole however a run was ended."""

import errno
import os
import re
import shutil

import netCDF4
import numpy as np
import pytest
import xarray
from support import results, twin

import pda
from pda.cycle.loop import Cycle
from pda.results import netcdf

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")


def kept(folder, count=4, **sections):
    sections["output"] = {"every": 1} | sections.get("output", {})
    return twin(folder, cycle={"count": count, "start": "2020-02-28", "length": 86400}, **sections)


def contents(folder):
    return {path.name: results(path.parent, [path.stem]) for path in sorted((folder / "series").iterdir())}


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("straight")
    pda.run(kept(folder))
    return folder


def test_the_files_join_into_what_the_history_says(straight):
    history, mean = (xarray.load_dataset(straight / name) for name in ("history.nc", "mean.nc"))
    with xarray.open_mfdataset(str(straight / "series/*.nc")) as series:
        assert list(series.time.dt.strftime("%m-%d")) == ["02-29", "03-01", "03-02", "03-03"]
        assert list(series.cycle.values) == [1, 2, 3, 4]
        np.testing.assert_array_equal(history.time, series.time)
        for name, score in (("x_spread", "spread_analysis_x"), ("x_increment", "increment_x")):
            np.testing.assert_allclose(np.sqrt((series[name] ** 2).mean("i")), history[score], rtol=1e-12)
        for name in ("x", "x_spread", "x_increment"):
            xarray.testing.assert_identical(series[name][-1].load(), mean[name])


def test_a_cycle_without_observations_has_no_increment(tmp_path, capsys):
    (tmp_path / "y.csv").write_text("x,cycle,value\n1,1,3.0\n")
    keys = twin(
        tmp_path, count=2, observations=[{"file": str(tmp_path / "y.csv"), "variable": "x", "error": 1}]
    )
    del keys["twin"]
    pda.run(keys)
    assert "Only the last analysis is kept" in capsys.readouterr().out
    pda.run(keys, ["output.every=1"], overwrite=True)
    assert "Only the last" not in capsys.readouterr().out
    first, second = (each[f"{name[:-3]}/x_increment"] for name, each in contents(tmp_path).items())
    assert np.abs(first).max() > 0.01
    assert np.abs(second).max() < 1e-12


def test_a_choice_of_cycles_and_variables_takes_the_disk_that_check_says(tmp_path, capsys):
    model = {"name": "ocean", "nx": 16, "ny": 24, "size": [320, 480], "spin_up_years": 0.01}
    keys = twin(tmp_path, members=3, count=5, output={"every": 2, "variables": ["h", "ssh"]})
    keys |= {"model": model, "twin": {"error": 0.01, "snapshot_steps": 20}}
    pda.check(keys)
    said = re.search(r"Disk for the series: about ([\d.]+) kB, in 2 files", capsys.readouterr().out)
    pda.run(keys)
    paths = sorted((tmp_path / "series").iterdir())
    assert [path.name for path in paths] == ["cycle-000002.nc", "cycle-000004.nc"]
    assert float(said[1]) * 1000 == pytest.approx(sum(path.stat().st_size for path in paths), rel=0.15)
    with netCDF4.Dataset(paths[0]) as dataset:
        assert {"h_spread", "ssh_increment"} < dataset.variables.keys()
        assert "u" not in dataset.variables
    with pytest.raises(pda.InputError, match=r"variables are ssh, but the files .* hold h, ssh"):
        pda.run(keys, ["output.variables=ssh", "cycle.count=6"], resume=True)
    with pytest.raises(pda.InputError, match=r"\[output\] variables: .* did you mean ssh"):
        pda.run(keys, ["output.variables=sssh"], overwrite=True)
    assert sorted((tmp_path / "series").iterdir()) == paths


@pytest.mark.parametrize("checkpoint", [{}, {"every": 2}])
def test_a_run_that_died_goes_on_without_strays(tmp_path, straight, monkeypatch, checkpoint):
    call = Cycle.__call__
    with monkeypatch.context() as patch:
        patch.setattr(Cycle, "__call__", lambda self, state: call(self, state) if state.cycle < 3 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            pda.run(kept(tmp_path, checkpoint=checkpoint))
    (tmp_path / "series/.cycle-000009.nc.partial").write_text("half")
    with pytest.raises(pda.InputError, match="--overwrite"):
        pda.run(kept(tmp_path))
    pda.run(kept(tmp_path, count=2), resume=True)
    assert sorted(os.listdir(tmp_path / "series")) == ["cycle-000001.nc", "cycle-000002.nc"]
    pda.run(kept(tmp_path), resume=True)
    np.testing.assert_equal(contents(tmp_path), contents(straight))


def test_a_fall_back_and_an_overwrite_leave_no_later_cycle(tmp_path):
    pda.run(kept(tmp_path, checkpoint={"every": 3}))
    (tmp_path / "checkpoints/cycle-000004/memory.npz").unlink()
    (tmp_path / "series/notes.txt").write_text("mine")
    pda.run(kept(tmp_path, count=3), resume=True)
    assert len(os.listdir(tmp_path / "series")) == 3 + 1
    pda.run(twin(tmp_path, count=1), overwrite=True)
    assert os.listdir(tmp_path / "series") == ["notes.txt"]
    (tmp_path / "series/notes.txt").rename(tmp_path / "series/cycle-000007.nc")
    with pytest.raises(pda.InputError, match="is not pda's"):
        pda.run(twin(tmp_path), overwrite=True)


def test_a_series_begun_late_says_what_it_lacks(tmp_path):
    pda.run(twin(tmp_path, count=2))
    with pytest.warns(pda.PdaWarning, match="lacks 2 of the cycles that are done, from 1 to 2"):
        pda.run(twin(tmp_path, count=3), ["output.every=1"], resume=True)
    assert os.listdir(tmp_path / "series") == ["cycle-000003.nc"]


def test_a_full_disk_loses_nothing_saved(tmp_path, straight, monkeypatch):
    pda.run(kept(tmp_path, count=2))
    before = contents(tmp_path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(netcdf.os, "fsync", full)
        with pytest.raises(pda.RunError, match=r"cycle-000003.nc could not be written: No space.*--resume"):
            pda.run(kept(tmp_path), resume=True)
    np.testing.assert_equal(contents(tmp_path), before)
    pda.run(kept(tmp_path), resume=True)
    np.testing.assert_equal(contents(tmp_path), contents(straight))


def test_one_analysis_spares_a_series_without_checkpoints(tmp_path, straight):
    shutil.copytree(straight / "series", tmp_path / "out/series")
    (tmp_path / "y.csv").write_text("x,value\n1,3.0\n")
    keys = {
        "ensemble": {"files": str(straight / "series/*.nc"), "variables": ["x"]},
        "observations": [{"file": str(tmp_path / "y.csv"), "variable": "x", "error": 1.0}],
        "filter": {"method": "etkf"},
        "output": {"dir": str(tmp_path / "out")},
    }
    with pytest.raises(pda.InputError, match="holds a run"):
        pda.analyze_files(keys)
