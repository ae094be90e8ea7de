import netCDF4
import numpy as np
import pytest

from pda.observations.readers import features


@pytest.fixture(params=[2, 1000], ids=["pieces", "whole"])
def write(tmp_path, monkeypatch, request):
    """Writes a netCDF file. Each variable is given as `name=(dimensions, values, attributes)`."""
    monkeypatch.setattr(features, "PIECE", request.param)

    def write(file="a.nc", form="NETCDF4", **variables):
        with netCDF4.Dataset(tmp_path / file, "w", format=form) as dataset:
            for name, (dims, values, *attributes) in variables.items():
                values = np.asarray(values)
                for dim, size in zip(dims.split(), values.shape, strict=True):
                    if dim not in dataset.dimensions:
                        dataset.createDimension(dim, size)
                variable = dataset.createVariable(name, values.dtype, dims.split())
                variable[...] = values
                variable.setncatts(dict(*attributes))
        return tmp_path / file

    return write
