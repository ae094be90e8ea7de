"""Stored numbers, and files that are not whole."""

import numpy as np
import pytest
from member_files import write_file
from numpy.testing import assert_allclose, assert_array_equal

from pda.errors import InputError
from pda.files.netcdf import Encoding, open_dataset, read_values


@pytest.mark.parametrize(
    "numbers, attributes, values",
    [
        (np.int16([1050, 105]), {"scale_factor": 0.1, "missing_value": np.int16(105)}, [105, np.nan]),
        (np.float32([1, 1e20]), {"missing_value": 1e20, "valid_min": 1e20, "valid_max": -1e20}, [1, np.nan]),
        (np.float32([1, -99.9, -9]), {"missing_value": [-99.9, -9]}, [1, np.nan, np.nan]),
        (np.float32([1, -99]), {"missing_value": "-99"}, [1, np.nan]),
        (np.float64([0, 9.969209968386869e36, np.inf]), {}, [0, np.nan, np.nan]),
        (np.int8([-56, -1]), {"_Unsigned": "true", "_FillValue": -1, "add_offset": 1}, [201, np.nan]),
    ],
)
def test_decoding_and_back(tmp_path, numbers, attributes, values):
    write_file(tmp_path / "a.nc", a=("n", numbers, attributes))
    with open_dataset(tmp_path / "a.nc") as dataset:
        assert_allclose(found := read_values(dataset["a"]), values)
        raw, unfit = Encoding.of(dataset["a"]).encode(found[:1])
    assert (raw.tobytes(), unfit.any()) == (numbers[:1].tobytes(), False)


def test_values_beyond_the_packing_or_on_its_fill_do_not_fit():
    encoding = Encoding(np.dtype("i2"), (np.int16(-32767),), 0.001, 20.0)
    assert_array_equal(
        encoding.encode(np.array([52.767, 52.768, -12.767, 1e30]))[1], [False, True, True, True]
    )


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("dims", ["time n", "m n"])
def test_a_truncated_file_is_named(tmp_path, form, dims):
    path = tmp_path / "a.nc"
    write_file(path, form, odd=(dims, np.ones((4, 3), "i2"), {"units": "m"}), a=(dims, np.ones((4, 3))))
    whole = path.read_bytes()
    with open_dataset(path) as dataset:
        assert dataset["a"][...].sum() == 12
    for length in (len(whole) - 1, len(whole) // 2, 30, 0):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"a\.nc"), open_dataset(path):
            pass


def test_every_real_file_is_whole(data):
    paths = list(data.rglob("*.nc"))
    for path in paths:
        with open_dataset(path) as dataset:
            assert dataset.variables
    assert paths
