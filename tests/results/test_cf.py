"""What the IOOS compliance checker asks of `mean.nc` and the series under CF-1.10."""

import cf_units
import netCDF4
import numpy as np
import pytest
import xarray

import pda
from pda.grids.grid import Grid
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.grids.vertical import Layered
from pda.observations.clock import Clock
from pda.parallel.comm import Comm
from pda.results import cf
from pda.results.series import Series


def stored(folder, *variables, clock=Clock(2, 0.05)):  # noqa: B008
    columns = np.arange(variables[0].grid.size)
    space = Space(Comm(), [Block(variables, columns, None, None)])
    series = Series(folder, space, clock, 1)
    for cycle in (1, 2):
        series.write(
            cycle, dict.fromkeys(("analysis", "spread", "increment"), np.full(space.size, 2.0 * cycle))
        )
    return netCDF4.Dataset(folder / "series/cycle-000002.nc")


def test_names_units_and_coordinates(tmp_path):
    grid = RectilinearGrid(np.arange(3.0), np.arange(2.0))
    grid.units = "km"
    name = "sea_water_potential_temperature"
    variable = Variable(
        "t", grid, 3, "deg C", depths=np.array([5.0, 1, 9]), level_dim="z", standard_name=name
    )
    with stored(tmp_path, variable) as dataset:
        assert {"Conventions", "title", "history"} <= set(dataset.ncattrs())
        assert (dataset["t"].standard_name, dataset["t"].ancillary_variables) == (name, "t_spread")
        assert dataset["t_spread"].standard_name == f"{name} standard_error"
        assert "standard_name" not in dataset["t_increment"].ncattrs()
        assert dataset["x"].standard_name == "projection_x_coordinate"
        assert dataset["t"].coordinates == "z_depth"  # a coordinate variable would have to be in order
        assert (dataset["time"].standard_name, dataset["time"][0]) == ("time", 0.1)
        for each in dataset.variables.values():
            assert each.long_name
            assert not cf_units.Unit(each.units).is_unknown()
            assert all(str(each.getncattr(key)) for key in each.ncattrs())
            assert each.name not in dataset.dimensions or "_FillValue" not in each.ncattrs()


def test_depths_follow_each_cycles_thicknesses(tmp_path):
    grid, keys = RectilinearGrid(np.arange(3.0)), {"level_dim": "layer", "vertical": Layered("h")}
    stored(tmp_path, Variable("h", grid, 2, **keys), Variable("t", grid, 2, **keys)).close()
    with xarray.open_mfdataset(str(tmp_path / "series/*.nc")) as series:
        np.testing.assert_array_equal(series.t.h_depth[:, :, 0], [[1, 3], [2, 6]])
        assert "t_depth" not in series.coords


def test_a_model_may_use_pdas_own_names(tmp_path):
    grid = Grid((2,), ("cycle",))
    with stored(tmp_path, *(Variable(name, grid) for name in ("time", "time_spread", "cycle"))) as dataset:
        assert dataset["time"].dimensions == ("analysis_time", "cycle")
        assert dataset[dataset["time"].ancillary_variables].long_name == "spread of time"
        assert dataset["cycle"][:].tolist() == [[4, 4]]
        assert dataset["time_spread"].long_name == "time_spread"


@pytest.mark.parametrize(
    ("units", "name", "right_units", "right_name"),
    [
        ("C", "Temperature", "degC", ""),
        ("degree_C", "sea_water_temperature", "degree_C", "sea_water_temperature"),
        ("PSU", "sea_water_practical_salinity", "1", "sea_water_practical_salinity"),
        ("psu", "sea_water_salinity", "1e-3", "sea_water_salinity"),
        ("m/s", "sea_water_x_velocity_at_u_location", "m/s", "sea_water_x_velocity"),
        ("none", "", "", ""),
    ],
)
def test_models_spellings(units, name, right_units, right_name):
    variable = Variable("v", Grid((), ()), units=units, standard_name=name)
    assert (cf.described(variable)["units"], cf.standard_name(variable)) == (right_units, right_name)


def test_settings_label_a_restart_that_has_no_units(tmp_path):
    for value in (9, 11):
        xarray.Dataset({"tn": ("x", [value, value * 1.0])}, {"x": [0.0, 1.0]}).to_netcdf(
            tmp_path / f"m{value}.nc"
        )
    (tmp_path / "y.csv").write_text("x,value\n0,285.15\n")
    labels = {"units": {"tn": "degC"}, "standard_names": {"tn": "sea_water_temperature"}}
    keys = {
        "ensemble": {"files": str(tmp_path / "m*.nc"), "variables": ["tn"]} | labels,
        "observations": [{"file": str(tmp_path / "y.csv"), "variable": "tn", "error": 2**0.5, "units": "K"}],
    }
    pda.analyze_files(keys | {"filter": {"method": "etkf"}, "output": {"dir": str(tmp_path / "out")}})
    mean = xarray.load_dataset(tmp_path / "out/mean.nc").tn
    assert (mean.units, mean.standard_name) == ("degC", "sea_water_temperature")
    np.testing.assert_allclose(mean, 11)
