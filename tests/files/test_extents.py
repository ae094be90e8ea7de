"""Boxes at byte offsets, against numpy's indexing and the netCDF library."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pda.files import extents
from pda.files.classic import ClassicHeader
from pda.files.extents import Chunks, Excerpt, Extent, blocks_of, copy_except, whole_box

SHAPE = (3, 5, 40, 6)
WHOLE = whole_box(SHAPE)


@pytest.mark.parametrize(
    "storage",
    [
        Extent(7, np.dtype(">f4"), SHAPE),
        Extent(0, np.dtype("<i2"), SHAPE, stride=3000),
        Chunks(np.arange(24)[::-1].reshape(2, 2, 3, 2) * 4000, np.dtype(">f8"), (2, 3, 16, 4)),
        Excerpt(16, np.dtype("f4"), WHOLE, (3, 0, 2, 1)),
    ],
)
def test_random_boxes(tmp_path, storage):
    generator, twin = np.random.default_rng(0), np.zeros(SHAPE)

    def box():
        ends = (sorted(generator.choice(size + 1, 2, replace=False).tolist()) for size in SHAPE)
        return tuple(
            slice(*each) if generator.random() < 0.6 else whole
            for each, whole in zip(ends, WHOLE, strict=True)
        )

    with open(tmp_path / "file", "w+b", buffering=0) as file:
        file.truncate(100_000)
        for _ in range(40):
            written, read = box(), box()
            twin[written] = generator.integers(1000, size=twin[written].shape)
            storage.write(file.fileno(), written, twin[written])
            assert_array_equal(storage.read(file.fileno(), read), twin[read])


def test_blocks_cover_a_box_once_and_share_no_chunk(monkeypatch):
    monkeypatch.setattr(extents, "_BLOCK_BYTES", 1600)
    box, chunk, counts = np.s_[1:3, 0:5, 3:37, 0:6], (1, 2, 8, 6), np.zeros(SHAPE, int)
    numbers, seen = np.arange(45).reshape(3, 3, 5, 1).repeat(2, 1).repeat(8, 2), []
    for block in blocks_of(box, chunk, 8):
        counts[block] += 1
        seen += np.unique(numbers[block]).tolist()
        assert counts[block].size <= 200
    assert (counts[box] == 1).all()
    assert (counts.sum(), len(seen)) == (counts[box].size, len(set(seen)))


def test_a_copy_leaves_holes(tmp_path):
    (tmp_path / "a").write_bytes(b"abcdefgh")
    with open(tmp_path / "a", "rb") as source, open(tmp_path / "b", "wb") as target:
        copy_except(source.fileno(), target.fileno(), [(6, 2), (1, 2)])
    assert (tmp_path / "b").read_bytes() == b"a\0\0def\0\0"


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("types", [["i2"], ["i1", "f8", "i2"]])
def test_a_classic_header_tells_what_the_library_does(tmp_path, form, types):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.createDimension("time", None), dataset.createDimension("x", 3)
        dataset.setncatts({"title": "é", "pair": np.int16([1, 2])})
        dataset.createVariable("fixed", "f4", ())[...] = 5
        for number, kind in enumerate(types):
            variable = dataset.createVariable(kind, kind, ("time", "x"))
            variable.weight, variable[:] = 0.5, np.arange(12).reshape(4, 3) + number
    with open(path, "rb") as file, netCDF4.Dataset(path) as dataset:
        header = ClassicHeader(file, path)
        assert (header.dimensions, str(dict(header.attributes))) == (
            {"time": 4, "x": 3},
            str(dataset.__dict__),
        )
        for name, (dims, attributes, extent) in header.variables.items():
            assert (dims, dict(attributes)) == (dataset[name].dimensions, dataset[name].__dict__)
            assert_array_equal(extent.read(file.fileno(), whole_box(extent.shape)), dataset[name][...])
