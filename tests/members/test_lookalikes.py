"""A header is taken over from another file only if it is the same."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pda.files.extents import whole_box
from pda.members.formats import read_header


def write(path, values, units="degC", order=("a", "b"), chunks=None):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("y", None if chunks else 4)
        file.createDimension("x", 600)
        made = {name: file.createVariable(name, "f8", ("y", "x"), chunksizes=chunks) for name in "ab"}
        made["a"].units = units
        for name in order:  # which decides where they lie
            made[name][:] = values + (name == "b")
    return path


@pytest.mark.parametrize("chunks", [None, (3, 600)])
def test_files_of_one_size(tmp_path, chunks):
    values = np.random.default_rng(0).normal(size=(4, 4, 600))
    changes = [{}, {}, {"units": "degF"}, {"order": ("b", "a")}]
    paths = [write(tmp_path / f"{k}.nc", values[k], chunks=chunks, **each) for k, each in enumerate(changes)]
    assert len({path.stat().st_size for path in paths}) == 1
    headers = [read_header(path) for path in paths]
    assert [each.pieces is headers[0].pieces for each in headers] == [True, True, False, False]
    assert [each.pieces["a"].attributes["units"] for each in headers] == ["degC", "degC", "degF", "degC"]
    for header, own in zip(headers, values, strict=True):
        assert_array_equal(header.read("a", whole_box(own.shape)), own)
        assert_array_equal(header.read("b", whole_box(own.shape)), own + 1)


def test_a_file_that_is_changed_in_place_is_read_anew(tmp_path):
    path = write(tmp_path / "m.nc", np.zeros((4, 600)))
    read_header(path)
    with netCDF4.Dataset(path, "r+") as file:
        file["a"].units = "degK"
    assert read_header(path).pieces["a"].attributes["units"] == "degK"
