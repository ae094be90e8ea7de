import netCDF4
import numpy as np
import pytest

from pda.files.netcdf import open_dataset
from pda.files.small_netcdf import SmallDataset


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(("records", "types"), [(2, ["i2"]), (2, ["S1", "i1", "i2", "f8"]), (0, ["f4"])])
def test_it_gives_what_the_library_gives(tmp_path, form, records, types):
    with netCDF4.Dataset(tmp_path / "a", "w", format=form) as dataset:
        dataset.createDimension("t", None)
        dataset.createDimension("n", 3)
        dataset.createVariable("one", "f4")[...] = 7
        dataset.createVariable("fixed", "i4", ("n",))[:] = [1, 2, 3]
        for code in types:
            variable = dataset.createVariable(code, code, ("t", "n"))
            variable[:records] = np.arange(3 * records).reshape(-1, 3).astype(code)
            variable.setncatts({"units": "°C", "valid_range": [0.5, 9], "count": np.int16(2)})
    small = SmallDataset(tmp_path / "a")
    with open_dataset(tmp_path / "a") as dataset:
        for name, theirs in dataset.variables.items():
            ours = small.variables[name]
            for key in ("dimensions", "shape", "size", "dtype", *theirs.ncattrs()):
                assert np.array_equal(getattr(ours, key), getattr(theirs, key)), key
            for index in (..., (slice(1, 3),) * ours.ndim):
                assert np.array_equal(ours[index], theirs[index or ...])
