"""File systems without locks, and those that cannot sync a folder."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys

import pytest
from support import launch, pda_command, twin

import pda

SHIM = """
#include <errno.h>
int flock(int descriptor, int operation) { errno = 524; return -1; }
"""
ANALYSIS = """
ensemble = { files = "run/series/*.nc", variables = ["x"] }
observations = [{ file = "y.csv", variable = "x", error = 1.0 }]
filter = { method = "etkf" }
"""


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_run_goes_on_and_says_so(tmp_path, monkeypatch, number):
    sync = os.fsync

    def no_lock(*_):
        raise OSError(number, os.strerror(number))

    def files_only(descriptor):
        if os.path.isdir(descriptor):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        sync(descriptor)

    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "FALSE")
    monkeypatch.setattr(fcntl, "flock", no_lock)
    monkeypatch.setattr(os, "fsync", files_only)
    with pytest.warns(pda.PdaWarning, match="has no locks"):
        assert pda.run(twin(tmp_path, count=1, output={"every": 1}))["status"] == "finished"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc") or sys.platform != "linux", reason="needs a C compiler on Linux")
def test_hdf5_meets_such_a_file_system(tmp_path):
    pda.run(twin(tmp_path / "run", count=3, output={"every": 1}))
    (tmp_path / "y.csv").write_text("x,value\n1,3.0\n")
    (tmp_path / "a.toml").write_text(ANALYSIS)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "shim.so"], input=SHIM.encode(), check=True
    )
    without = {"cwd": tmp_path, "env": {"LD_PRELOAD": str(tmp_path / "shim.so")}}
    assert "has no locks" in pda_command("analyze", "a.toml", **without).stderr
    in_python = launch([sys.executable, "-c", "import netCDF4, pda; pda.analyze_files('a.toml')"], **without)
    assert "set HDF5_USE_FILE_LOCKING=FALSE" in in_python.stderr
    with open(tmp_path / "run/series/cycle-000002.nc", "rb") as member:
        fcntl.flock(member, fcntl.LOCK_EX)
        assert "open for writing" in pda_command("analyze", "a.toml", cwd=tmp_path, status=2).stderr
