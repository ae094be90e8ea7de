"""A rank pays for its own share: of the bytes, of the files, and of the positions."""

import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, write_file
from support import launch
from tiled_files import nemo_tiles

MEMBERS, LEVELS, SIDE = 12, 24, 128


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's count of a process's bytes")
def test_what_a_rank_moves_falls_with_its_share(tmp_path):
    values = np.ones((1, LEVELS, SIDE, SIDE), "f4")
    values[..., ::4, ::4] = -999
    axes = {"x": ("x", np.arange(SIDE) / 4, EAST), "y": ("y", np.arange(SIDE) / 4, NORTH)}
    for member in range(MEMBERS):
        path = tmp_path / f"whole/{member}/restart.nc"
        write_file(path, "NETCDF4", t=("time k y x", values, FILL), **axes)
        write_file(tmp_path / "restart.nc", "NETCDF3_64BIT_OFFSET", t=("time k y x", values, FILL), **axes)
        nemo_tiles(tmp_path / "restart.nc", tmp_path / f"tiles/{member}", 2, 8)
    script = Path(__file__).with_name("count_traffic.py")
    job = launch([sys.executable, "-m", "mpi4py", script, tmp_path], ranks=16, timeout=280)
    assert job.returncode == 0, job.stderr
    counts, ensemble = json.loads(job.stdout), MEMBERS * values.nbytes
    for layout in ("whole", "tiles"):
        found = {size: counts[f"{layout} {size}"] for size in (2, 4, 8, 16)}
        for size, each in found.items():
            headers = 16_000 * each["files"]  # and the survey reads the first member's strip besides
            assert each["read"] < 1.4 * ensemble / size + headers, (layout, size)
            assert each["written"] < 1.2 * ensemble / size, (layout, size)
            assert each["positions"] < 1.15 * 2 * SIDE**2 / size, (layout, size)
    for size in (2, 4, 8, 16):
        assert counts[f"tiles {size}"]["files"] <= 4 * 16 * MEMBERS / size
    assert counts["whole 16"]["files"] <= MEMBERS / 2 + 1 < counts["whole 2"]["files"]


@pytest.mark.slow
def test_the_coordinates_that_a_rank_holds_fall_with_its_share(tmp_path):
    """A curved C grid in whole files and in NEMO's tiles, and a mesh with values on nodes and triangles."""
    side = 400
    i, j = np.meshgrid(np.arange(side) / 10, np.arange(side) / 10)
    lon, lat, ones = i + j / 5, j - i / 9, np.ones((side, side), "f4")
    curved = {
        "t": ("y x", ones, {"coordinates": "lon lat"}),
        "u": ("y x", ones, {"coordinates": "lonu latu"}),
    }
    curved |= {"lon": ("y x", lon, EAST), "lat": ("y x", lat, NORTH)}
    curved |= {"lonu": ("y x", lon + 0.05, EAST), "latu": ("y x", lat - 0.005, NORTH)}
    first = np.arange(side**2).reshape(side, side)[:-1, :-1].ravel()
    corners = (first[:, None, None] + [[0, 1, side + 1], [0, side + 1, side]]).reshape(-1, 3)
    mesh = {
        "t": ("node", ones.ravel()),
        "u": ("cell", np.ones(len(corners), "f4")),
        "nv": ("cell n", corners),
    }
    mesh |= {"lon": ("node", lon.ravel(), EAST), "lat": ("node", lat.ravel(), NORTH)}
    for member in range(2):
        write_file(whole := tmp_path / f"whole/{member}/restart.nc", **curved)
        nemo_tiles(whole, tmp_path / f"tiles/{member}", 2, 8)
        write_file(tmp_path / f"mesh/{member}/restart.nc", **mesh)
    script = Path(__file__).with_name("count_coordinates.py")
    job = launch([sys.executable, "-m", "mpi4py", script, tmp_path], ranks=16, timeout=170)
    assert job.returncode == 0, job.stderr
    counts = json.loads(job.stdout)
    for layout, size in product(("whole", "tiles", "mesh"), (2, 4, 8, 16)):
        alone, each = counts[f"{layout} 1"], counts[f"{layout} {size}"]
        assert each["positions"] < 1.02 * alone["positions"] / size, (layout, size)
        assert each["searched"] < 1.1 * alone["searched"] / size, (layout, size)
        assert each["held"] < 2 * counts[f"{layout} 2"]["held"] / size + 1e6, (layout, size)
        assert each["peak"] < 1.1 * counts[f"{layout} 2"]["peak"] * (2 / size) ** 0.5, (
            layout,
            size,
        )  # as strips
