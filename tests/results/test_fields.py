"""Files that all ranks fill at once, against the whole arrays that they should hold."""

import itertools

import netCDF4
import numpy as np
import pytest

from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.observations.clock import Clock
from pda.parallel.comm import Comm
from pda.results.fields import field_file
from pda.results.series import Series

SHAPE = (3, 7, 5)
WHOLE = np.arange(105.0).reshape(3, 35)
WET = WHOLE % 4 != 0
HELD = np.arange(35) % 6 != 1
"""No rank has the other columns."""


def scattered(comm, dims=None):
    """A space whose ranks hold columns from all over the grid, and this rank's share of WHOLE."""
    grid = RectilinearGrid(np.arange(5.0), np.arange(7.0))
    columns = np.flatnonzero(HELD & (np.arange(35) // 2 % comm.size == comm.rank))
    variable = Variable("t", grid, 3, level_dim="z", dims=dims)
    block = Block((variable,), columns, None, None, WET[:, columns], 10 + WHOLE[:, columns])
    return Space(comm, [block], np.float32), WHOLE[:, columns].ravel()


def assert_holds(values, whole):
    np.testing.assert_array_equal(values.filled(np.nan), np.where(WET & HELD, whole, np.nan).reshape(SHAPE))


def every_order(comm, folder, monkeypatch):
    monkeypatch.setattr("pda.results.bands._FEWEST_VALUES", 1)
    for number, dims in enumerate(itertools.permutations("zyx")):
        monkeypatch.setattr("pda.results.bands._MOST_VALUES", (20, 1000)[number % 2])
        space, values = scattered(comm, dims)
        with field_file(folder / f"{number}.nc", space, "", "") as writer:
            writer.write("{}", np.stack([values, -values]), leading=("sign",))
        with netCDF4.Dataset(folder / f"{number}.nc") as dataset:
            assert dataset["t"].dimensions == ("sign", *dims)
            for stored, whole in zip(dataset["t"][:], (WHOLE, -WHOLE), strict=True):
                assert_holds(stored.transpose([dims.index(dim) for dim in "zyx"]), whole)


def smoothing(comm, folder):
    space, values = scattered(comm)
    series = Series(folder, space, Clock(4, 1.0), 2, smoothed=True)
    series.write(2, {"analysis": values, "spread": 2 * values, "increment": 3 * values})
    with netCDF4.Dataset(folder / "series/cycle-000002.nc") as early:
        series.smooth(2, 4 * values, 4)
        series.smooth(3, 5 * values, 4)
        assert_holds(early["t_smoothed"][0], WHOLE)  # a reader keeps the file that it opened
        assert early["smoothed_through"][0] == 2
    assert [path.name for path in (folder / "series").iterdir()] == ["cycle-000002.nc"]
    with netCDF4.Dataset(folder / "series/cycle-000002.nc") as dataset:
        for factor, name in enumerate(("t", "t_spread", "t_increment", "t_smoothed"), 1):
            assert_holds(dataset[name][0], factor * WHOLE)
        assert_holds(dataset[dataset["t"].coordinates][0], 10 + WHOLE)
        assert dataset["smoothed_through"][0] == 4


def test_dimensions_in_any_order(tmp_path, monkeypatch):
    every_order(Comm(), tmp_path, monkeypatch)


def test_a_smoothed_field_joins_its_file_later(tmp_path):
    smoothing(Comm(), tmp_path)


@pytest.mark.mpi
def test_both_on_several_ranks(comm, shared_path, monkeypatch):
    every_order(comm, shared_path, monkeypatch)
    smoothing(comm, shared_path)
