"""Datasets, DataArrays and tables as a notebook has them."""

import subprocess
import sys

import cftime
import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from member_files import EAST, NORTH, also_parallel, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from support import kalman

import pda
from pda.jobs.analyze import analyze

METRES = {"units": "m", "positive": "down"}
TABLE = pd.DataFrame({"lon": [11.0, 13], "lat": [41.0, 42], "depth": [5.0, 50], "temp": [11.0, 9.5]})
PLACES = np.ravel_multi_index(([0, 1], [1, 2], [1, 3]), (2, 4, 5))
"""Of the table's rows in a member."""
SEEN = pda.Observations(TABLE, 0.5, variable="temp")


def ocean(count=6, seed=0):
    """With a column of land, a scalar date, and a variable that the members share."""
    random = np.random.default_rng(seed)
    temp, ssh = 10 + random.normal(size=(count, 2, 4, 5)), random.normal(size=(count, 4, 5))
    temp[..., 3, 0] = ssh[..., 3, 0] = np.nan
    return xr.Dataset(
        {
            "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC", "note": "kept"}),
            "ssh": (("member", "lat", "lon"), ssh, {"units": "m"}),
            "area": (("lat", "lon"), np.ones((4, 5))),
        },
        {
            "member": [f"run {k}" for k in range(count)],
            "depth": ("depth", [5.0, 50], METRES),
            "lat": ("lat", 40.0 + np.arange(4), NORTH),
            "lon": ("lon", 10.0 + np.arange(5), EAST),
            "time": np.datetime64("2020-03-01"),
        },
        {"title": "an ocean"},
    )


def flat(x, dim="member"):
    parts = [x[name].transpose(dim, ...).values.reshape(x.sizes[dim], -1) for name in ("temp", "ssh")]
    return np.nan_to_num(np.hstack(parts))


def exact_mean(mean, covariance):
    return kalman(mean, covariance, np.eye(60)[PLACES], TABLE.temp.values, 0.5)[0]


def analysis(x, seen=SEEN, **keys):
    return pda.analyze(x, seen, pda.ETKF(radius=400.0), **keys)


@also_parallel
def test_the_analysis_is_kalmans_and_keeps_its_labels(team):
    x = ocean()
    x.temp.values.flags.writeable = False
    result = pda.analyze(x, SEEN, pda.ETKF(), comm=team.comm.mpi)
    mean, covariance = kalman(flat(x).mean(0), np.cov(flat(x).T), np.eye(60)[PLACES], TABLE.temp.values, 0.5)
    assert_allclose(flat(result).mean(0), mean, atol=1e-12)
    assert_allclose(np.cov(flat(result).T), covariance, atol=1e-12)
    xr.testing.assert_identical(result * 0, x * 0)
    result.attrs["title"] = result.temp.attrs["note"] = result.lon.attrs["note"] = "changed"
    xr.testing.assert_identical(x, ocean())


FORMS = {
    "transposed": lambda x: x.transpose("lon", "member", "lat", "depth"),
    "one variable transposed": lambda x: x.assign(ssh=x.ssh.T),
    "reversed": lambda x: x.isel(lat=slice(None, None, -1), depth=[1, 0]),
    "rolled": lambda x: x.roll(lon=2, roll_coords=True),
    "a record": lambda x: x.expand_dims("time", axis=1),
    "a model's calendar": lambda x: x.assign_coords(time=cftime.Datetime360Day(2020, 2, 30)),
    "a forecast's lead": lambda x: x.assign_coords(lead=np.timedelta64(3, "D")),
    "dask": lambda x: x.chunk(member=1, lat=2),
    "big-endian": lambda x: x.assign(temp=x.temp.astype(">f8")),
    "wet points in a row": lambda x: x.stack(cell=["lat", "lon"]).dropna("cell"),
    "concatenated": lambda x: xr.concat([x.isel(member=k) for k in range(6)], "member", data_vars="all"),
    "stacked": lambda x: (
        x.drop_vars("member").coarsen(member=2).construct(member=("a", "b")).stack(member=["a", "b"])
    ),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_form_of_a_dataset_does_not_matter(form):
    given, expected = form(ocean()), form(analysis(ocean()))
    result = analysis(given)
    xr.testing.assert_allclose(result, expected, atol=1e-12)
    xr.testing.assert_identical(given, form(ocean()))


def test_bare_and_curvilinear_coordinates_are_found():
    x = ocean().drop_attrs().rename(lon="i", lat="j")
    lat, lon = xr.broadcast(x.j, x.i)
    x = x.assign_coords(nav_lon=lon.variable, nav_lat=lat.variable).drop_vars(["i", "j"])
    assert_allclose(flat(analysis(x)), flat(analysis(ocean())), atol=1e-12)


@also_parallel
def test_a_dataarray_comes_back_as_one(team):
    x, expected = ocean().temp, analysis(ocean()).temp
    by_coords = pda.Observations(TABLE.temp, 0.5, coords=TABLE[["lon", "lat"]], depths=TABLE.depth)
    for seen in (by_coords, pda.Observations(TABLE.temp, 0.5, PLACES), SEEN):
        result = analysis(x.rename(None), seen, comm=team.comm.mpi)
        xr.testing.assert_allclose(result, expected, atol=1e-12)
        assert result.name is None and result.attrs == x.attrs


def test_indices_count_in_the_order_that_a_variable_has():
    x = ocean().transpose("lon", "depth", "member", "lat")
    seen = pda.Observations(TABLE.temp, 0.5, np.ravel_multi_index(([1, 3], [0, 1], [1, 2]), (5, 2, 4)))
    xr.testing.assert_allclose(analysis(x.temp, seen), analysis(x).temp)


def test_a_dataarray_still_serves_as_a_plain_array():
    x = xr.DataArray(np.random.default_rng(0).normal(size=(5, 3, 8)), dims=("run", "time", "cell"), name="a")
    seen = pda.Observations([1.0], 0.5, [9])
    for method, keys in ((pda.EnKF(), {}), (pda.ETKF(radius=3.0), {"coords": np.arange(8)})):
        expected = x.copy(data=pda.analyze(x.values, seen, method, **keys))
        xr.testing.assert_identical(pda.analyze(x, seen, method, **keys), expected)


def test_a_slice_is_analyzed_at_its_own_depth():
    x, table = ocean(), TABLE[1:]
    seen = pda.Observations(table, 0.5, variable="temp")
    xr.testing.assert_allclose(analysis(x.sel(depth=50), seen), analysis(x, seen).sel(depth=50))


def test_files_that_are_opened_lazily_stay_so(tmp_path):
    for k in range(6):
        ocean().isel(member=k, drop=True).to_netcdf(tmp_path / f"m{k}.nc")
    paths, expected = sorted(tmp_path.iterdir()), flat(analysis(ocean()))
    with xr.open_mfdataset(paths, combine="nested", concat_dim="member", data_vars="all") as x:
        result = analysis(x)
        assert_array_equal(flat(result), expected)
        assert x.temp.chunks and result.area.chunks and not result.temp.chunks
    ocean().to_netcdf(tmp_path / "all.nc")
    with xr.open_dataset(tmp_path / "all.nc") as x:
        assert_array_equal(flat(analysis(x)), expected)
        assert_array_equal(flat(x), flat(ocean()))


@pytest.mark.filterwarnings("ignore:.*(Zarr|[cC]onsolidated)")
def test_zarr(tmp_path):
    pytest.importorskip("zarr")
    ocean().chunk(member=2).to_zarr(tmp_path / "in.zarr")
    analysis(xr.open_zarr(tmp_path / "in.zarr")).to_zarr(tmp_path / "out.zarr")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "out.zarr").load(), analysis(ocean()))


def packed(x, path, scale=0.001, **options):
    encoding = {"dtype": "int16", "scale_factor": scale, "add_offset": 10.0007, "_FillValue": -32768}
    x.to_netcdf(path, encoding={"temp": encoding})
    return xr.load_dataset(path, **options)


def test_scaled_integers_stay_so_and_decoded_ones_can_be_saved(tmp_path):
    raw, decoded = (packed(ocean(), tmp_path / "x.nc", mask_and_scale=each) for each in (False, True))
    result = analysis(raw)
    assert result.temp.dtype == np.int16 and (result.temp[..., 3, 0] == -32768).all()
    analysis(decoded).to_netcdf(tmp_path / "out.nc")
    assert_array_equal(xr.load_dataset(tmp_path / "out.nc", mask_and_scale=False).temp, result.temp)
    assert_allclose(xr.decode_cf(result).temp, analysis(ocean()).temp, atol=0.003)


def test_an_analysis_beyond_the_packing_is_not_wrapped_round(tmp_path):
    raw, decoded = (packed(ocean(), tmp_path / "x.nc", 1e-4, mask_and_scale=each) for each in (False, True))
    seen = pda.Observations(TABLE.assign(temp=14.5), 0.01, variable="temp")
    with pytest.raises(pda.InputError, match="does not fit its packing"):
        analysis(raw, seen)
    with pytest.warns(pda.PdaWarning, match="does not fit the packing"):
        analysis(decoded, seen).to_netcdf(tmp_path / "out.nc")
    assert_allclose(xr.load_dataset(tmp_path / "out.nc").temp[:, 0, 1, 1], 14.5, atol=0.05)
    assert decoded.temp.encoding["dtype"] == np.int16


def test_land_that_packing_has_rounded_is_still_land(tmp_path):
    x = packed(ocean().fillna(0), tmp_path / "x.nc")
    table = pd.DataFrame({"lon": [11, 10.1], "lat": [41, 42.9], "temp": 10.0})
    assert x.temp[0, 0, 3, 0] != 0
    with pytest.warns(pda.PdaWarning, match="rejected: 1 on_land, of 2"):
        analysis(x, pda.Observations(table, 0.5, variable="temp"), land=0)


def test_the_state_is_what_differs_between_members_but_for_their_clocks():
    x = ocean().assign(drag=("member", np.arange(6.0)), time_counter=("member", np.arange(6.0)))
    result = pda.analyze(x, SEEN, pda.ETKF())
    assert [name for name in x if not result[name].equals(x[name])] == ["temp", "ssh", "drag"]
    result = pda.analyze(x, SEEN, pda.ETKF(), variables="temp")
    assert [name for name in x if not result[name].equals(x[name])] == ["temp"]


def test_a_member_of_another_date_is_named():
    dates = np.array(["2020-03-01"] * 5 + ["2020-02-01"], "datetime64[s]")
    with pytest.warns(pda.PdaWarning, match=r"member 6 \(dataset\[member=5\]\) is at 2020-02-01"):
        analysis(ocean().assign_coords(time=("member", dates)))


@also_parallel
def test_slabs_bounds_and_followers(team):
    x = ocean().assign(before=lambda x: x.temp - 1)
    keys = {"also": {"temp": "before"}, "bounds": {"ssh": (-0.5, 0.5)}}
    with pytest.warns(pda.PdaWarning, match="values were clipped"):
        result, whole = analysis(x, memory="1 kB", comm=team.comm.mpi, **keys), analysis(x, **keys)
    xr.testing.assert_allclose(result, whole, atol=1e-12)
    assert_allclose(result.before, analysis(ocean()).temp - 1)
    assert abs(result.ssh).max() == 0.5


@pytest.mark.parametrize("method", [pda.SEIK, pda.DEnKF, pda.SEEK, pda.SFEK, pda.SEPLK, pda.Particle])
def test_each_family_of_filters_gives_what_it_does_in_files(team, method):
    ocean().to_netcdf(team.folder / "all.nc")
    TABLE.to_csv(team.folder / "obs.csv", index=False)
    ensemble = {"files": "all.nc", "member_dim": "member", "variables": ["temp", "ssh"]}
    analyze(team.config(ensemble, {"variable": "temp", "error": 0.5}, {"method": method.method}), team.comm)
    expected = xr.load_dataset(team.folder / "out/analysis/all.nc")
    assert_array_equal(flat(pda.analyze(ocean(), SEEN, method())), flat(expected))


def test_the_seed_and_the_cycle_key_the_draws():
    keys = [{}, {}, {"seed": 1}, {"cycle": 1}, {"cycle": 2}]
    results = [flat(pda.analyze(ocean(), SEEN, pda.EnKF(), **each)).tobytes() for each in keys]
    assert results[0] == results[1] and len(set(results)) == 4


DATES = pd.to_datetime(["2020-03-01 06:00", "2020-03-01 07:00"])
TABLES = {
    "an odd index": TABLE.set_axis([7, 7]),
    "positions in the index": TABLE.set_index(["lat", "lon"]),
    "dates": TABLE.assign(time=DATES, ship=["a", None]),
    "a time zone": TABLE.assign(time=DATES.tz_localize("Asia/Tokyo")),
    "dates in the index": TABLE.set_axis(DATES),
    "a model's dates": TABLE.assign(time=cftime.Datetime360Day(2020, 2, 30)),
    "nullable types": TABLE.convert_dtypes(),
    "text": TABLE.astype(str),
    "objects": TABLE.astype(object),
    "kelvin": TABLE.assign(temp=TABLE.temp + 273.15).rename(columns={"temp": "temp (K)"}),
    "from xarray": TABLE.to_xarray().to_dataframe(),
    "errors": TABLE.assign(error=0.5),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_the_form_of_a_table_does_not_matter(table):
    before = table.copy(deep=True)
    result = analysis(ocean(), table if "error" in table else pda.Observations(table, 0.5))
    xr.testing.assert_allclose(result, analysis(ocean()), atol=1e-10)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("name", [None, "time"])
def test_a_window_chooses_by_the_dates_of_the_index(name):
    table = TABLE.set_axis(DATES.tz_localize("Etc/GMT-2").rename(name))
    seen = pda.Observations(table, 0.5, window=["2020-03-01 04:30", "2020-03-02"])
    with pytest.warns(pda.PdaWarning, match="rejected: 1 .*, of 2"):
        result = analysis(ocean(), seen)
    xr.testing.assert_allclose(result, analysis(ocean(), pda.Observations(TABLE[1:], 0.5)))


@also_parallel
def test_sets_of_several_variables_from_tables_arrays_and_files(team):
    level = pd.DataFrame({"lon": [12.5, 12, 50], "lat": 41.5, "value": [0.3, None, 0], "error": 0.1})
    team.once(lambda: level.to_csv(team.folder / "ssh.csv", index=False))
    first = TABLE.rename(columns={"temp": "value"}).assign(variable="temp", error=0.5)
    centimetres = xr.DataArray([30, np.nan, 0], attrs={"units": "cm"})
    sets = [
        pd.concat([first, level.assign(variable="ssh")]),
        [SEEN, {"file": team.folder / "ssh.csv", "variable": "ssh"}],
        [SEEN, pda.Observations(centimetres, 10, coords=level[["lon", "lat"]], variable="ssh")],
    ]
    operator = np.eye(60)[[*PLACES, 0]]
    operator[2] = np.isin(np.arange(60), [47, 48, 52, 53]) / 4
    x = flat(ocean())
    mean, _ = kalman(x.mean(0), np.cov(x.T), operator, [11, 9.5, 0.3], [0.5, 0.5, 0.1])
    for seen in sets:
        with pytest.warns(pda.PdaWarning, match="rejected: 1 .*, 1 .*, of 3"):
            result = pda.analyze(ocean(), seen, pda.ETKF(), comm=team.comm.mpi)
        assert_allclose(flat(result).mean(0), mean, atol=1e-12)


def test_in_situ_temperature_meets_potential_temperature():
    x = ocean().assign_coords(depth=("depth", [5.0, 4000], METRES))
    x["salt"] = (35 + 0.01 * x.temp).drop_attrs().assign_attrs(standard_name="sea_water_practical_salinity")
    x.temp.attrs["standard_name"] = "sea_water_potential_temperature"
    table = TABLE[1:].assign(depth=4000.0)
    result = analysis(x, pda.Observations(table, 1e-3, standard_name="sea_water_temperature"))
    pressure = gsw.p_from_z(-4000, 42)
    potential = gsw.pt0_from_t(gsw.SA_from_SP(35.09, pressure, 13, 42), 9.5, pressure)
    assert potential < 9.1
    assert_allclose(result.temp[:, 1, 2, 3].mean(), potential, atol=0.005)


def test_a_function_of_the_variables_as_an_operator():
    seen = pda.Observations(TABLE.assign(temp=2 * TABLE.temp), 1.0, operator=lambda temp: 2 * temp)
    xr.testing.assert_allclose(analysis(ocean(), seen), analysis(ocean()))


def snapshots():
    dates = pd.date_range("2019-01-01", periods=9)
    return ocean(9, 1).drop_vars(["member", "time"]).rename(member="time").assign_coords(time=dates)


@also_parallel
def test_eofs_have_the_covariance_and_the_labels_of_the_snapshots(team):
    x = snapshots().transpose("lon", "time", "lat", "depth")
    eofs = pda.eof(x, comm=team.comm.mpi)
    xr.testing.assert_allclose(eofs.mean, x[["temp", "ssh"]].mean("time"))
    assert eofs.modes.temp.dims == ("mode", "lon", "lat", "depth") and eofs.modes.temp.units == "degC"
    assert eofs.modes.ssh.sel(lon=10, lat=43).isnull().all()
    modes = flat(eofs.modes, "mode")
    assert_allclose(modes.T @ modes, np.cov(flat(x, "time").T), atol=1e-12)


@also_parallel
def test_local_eofs_and_areas(team):
    x, areas = snapshots().ssh, 1 + snapshots().lat - 40
    grid = pda.RectilinearGrid(x.lon.values, x.lat.values, spherical=True)
    keys = {"local": 2, "tiles": [2, 1]}
    plain = pda.eof(x.values.reshape(9, 20), 1, grid=grid, areas=np.repeat(areas.values, 5), **keys)
    eofs = pda.eof(x, 1, areas=areas, member_dim="time", comm=team.comm.mpi, **keys)
    assert_allclose(eofs.eigenvalues, plain.eigenvalues)
    assert_allclose(abs(eofs.local_modes(1)).values.reshape(2, 20), abs(plain.local_modes(1)), atol=1e-10)


@also_parallel
def test_a_hybrid_takes_a_basis_in_another_order_from_any_ranks_or_a_file(team):
    x, comm = ocean(), team.comm.mpi
    plain = pda.analyze(
        flat(x),
        pda.Observations(TABLE.temp, 0.5, PLACES),
        pda.ETKF(hybrid=0.3),
        basis=pda.eof(flat(snapshots(), "time")),
    )
    shared = pda.eof(snapshots(), comm=comm)
    shared.save(team.folder / "basis.nc")
    for basis in (shared, pda.eof(snapshots()[["ssh", "temp"]].transpose()), team.folder / "basis.nc"):
        result = pda.analyze(x, SEEN, pda.ETKF(hybrid=0.3), basis=basis, comm=comm)
        assert_allclose(flat(result), plain, atol=1e-10)


@also_parallel
def test_a_single_state_is_corrected_by_a_basis(team):
    state, comm = ocean().isel(member=0, drop=True), team.comm.mpi
    eofs = pda.eof(snapshots(), comm=comm)
    eofs.save(team.folder / "basis.nc")
    expected = exact_mean(flat(ocean())[0], np.cov(flat(snapshots(), "time").T))
    for basis in (eofs, team.folder / "basis.nc"):
        result = pda.analyze(state, SEEN, pda.SFEK(), basis=basis, comm=comm)
        assert_allclose(flat(result.expand_dims("member"))[0], expected, atol=1e-10)
    result = pda.analyze(
        snapshots(), SEEN, pda.SFEK(), member_dim="time", background=state.transpose(), comm=comm
    )
    assert_allclose(flat(result, "time").mean(0), expected, atol=1e-10)


def test_the_eofs_of_a_dataarray_serve_plain_arrays():
    x, past = ocean().temp.values, snapshots().temp
    seen, method = pda.Observations(TABLE.temp, 0.5, PLACES), pda.ETKF(hybrid=0.5)
    expected = pda.analyze(x, seen, method, basis=pda.eof(past.values))
    assert_allclose(pda.analyze(x, seen, method, basis=pda.eof(past)), expected)


def test_dataarrays_need_no_names_to_share_a_basis():
    x, past, method = ocean().temp, snapshots().temp, pda.ETKF(hybrid=0.5)
    seen = pda.Observations(TABLE.temp, 0.5, PLACES)
    expected = pda.analyze(x, seen, method, basis=pda.eof(past))
    for members, basis in ((x, past.rename(None)), (x.rename(None), past)):
        assert_array_equal(pda.analyze(members, seen, method, basis=pda.eof(basis)), expected)


def test_the_background_of_a_dataarray_may_be_transposed_or_plain():
    x, seen = ocean().ssh[..., 1:], pda.Observations([1.0], 0.5, [2])
    expected = pda.analyze(x.values, seen, pda.SFEK(), background=x.values[0])
    assert_allclose(pda.analyze(x, seen, pda.SFEK(), background=x[0].T), expected)
    assert_allclose(pda.analyze(x, seen, pda.SFEK(), background=x.values[0], basis=pda.eof(x)), expected)


def test_a_grid_follows_members_that_were_sorted_and_cut(tmp_path):
    water = ocean().ssh[0].notnull().rename("water").reset_coords(drop=True)
    water = water.assign_coords(lat=water.lat.astype(np.float32))
    x = ocean().sortby("lat", ascending=False)
    cut = x.isel(lon=slice(4))
    xr.testing.assert_allclose(analysis(cut.fillna(7), grid=water, mask="water"), analysis(cut).fillna(7))
    water.to_netcdf(tmp_path / "mask.nc")
    with pytest.raises(pda.InputError, match=r"mask\.nc has lat in another order"):
        analysis(x, grid=tmp_path / "mask.nc", mask="water")


def hybrid(past):
    return pda.analyze(ocean(), SEEN, pda.ETKF(hybrid=0.5), basis=pda.eof(past))


def with_a_hole():
    x = ocean()
    x.temp[2, 0, 1, 1] = np.nan
    return x


REFUSALS = {
    "needs member_dim, .* choose from run, depth": lambda: analysis(ocean().rename(member="run")),
    "needs member_dim": lambda: pda.analyze(
        ocean().ssh.rename(member="run").T, pda.Observations([1.0], 1.0, [0]), pda.ETKF()
    ),
    "no dimension membr; did you mean member": lambda: analysis(ocean(), member_dim="membr"),
    "member is empty": lambda: analysis(ocean().isel(member=slice(0))),
    "needs at least 2, not 1": lambda: analysis(ocean(1)),
    "takes no masks .* did you mean mask": lambda: analysis(ocean(), masks="area"),
    "takes no out ": lambda: analysis(ocean(), out=ocean()),
    "takes no coords ": lambda: analysis(ocean(), coords=np.zeros((20, 2))),
    "mask takes the name of a variable": lambda: analysis(ocean(), mask=ocean().area),
    "grid must be Datasets or files": lambda: analysis(ocean(), grid=pda.RectilinearGrid(np.arange(5))),
    "bounds of a Dataset go by variable": lambda: analysis(ocean(), bounds=(0, 1)),
    "area has no dimension member": lambda: analysis(ocean(), variables=["temp", "area"]),
    "no variable tmp; did you mean temp": lambda: analysis(
        ocean(), pda.Observations(TABLE, 1, variable="tmp")
    ),
    r"dataset\[member=2\]: temp\[0, 1, 1\] is NaN": lambda: analysis(with_a_hole()),
    "2 records along time": lambda: analysis(ocean().drop_vars("time").expand_dims(time=2)),
    "do not say which of temp, ssh": lambda: analysis(ocean(), pda.Observations([1], 1, coords=[[11, 41]])),
    "a column for each of lon, lat": lambda: analysis(ocean().temp, pda.Observations([1], 1, coords=[11])),
    "has 40 values": lambda: analysis(ocean().temp, pda.Observations([1], 1, [40])),
    "to_dataframe": lambda: analysis(ocean(), TABLE.to_xarray()),
    "unstack it": lambda: analysis(ocean().temp.stack(cell=["depth", "lat", "lon"])),
    "xarray.concat": lambda: analysis([ocean().isel(member=k) for k in range(6)]),
    "an empty list": lambda: analysis(ocean(), []),
    "no error": lambda: analysis(ocean(), TABLE),
    'row 1: temp "warm"': lambda: analysis(ocean(), pda.Observations(TABLE.assign(temp=[1, "warm"]), 1)),
    "kelvin against Celsius": lambda: analysis(
        ocean(), pda.Observations(pd.concat([TABLE] * 9).assign(temp=np.arange(18) / 9 + 283), 0.5)
    ),
    "member_dim is for an xarray": lambda: pda.analyze(flat(ocean()), SEEN, pda.ETKF(), member_dim="member"),
    "its temp differs in its lat": lambda: hybrid(snapshots().sortby("lat", ascending=False)),
    "its temp differs in its land": lambda: hybrid(snapshots().fillna(1)),
    "no variable ssh": lambda: hybrid(snapshots().temp),
    'its temp is in "K"': lambda: hybrid(snapshots().assign(temp=snapshots().temp.assign_attrs(units="K"))),
    "basis is from plain arrays": lambda: hybrid(flat(ocean())),
    "areas has another lat": lambda: pda.eof(snapshots(), areas=ocean().lat[::-1]),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals(words):
    with pytest.raises(pda.InputError, match=words):
        REFUSALS[words]()


@pytest.mark.mpi
def test_ranks_must_pass_the_same(comm):
    by_index, shifted = pda.Observations([1.0], 1.0, [0]), TABLE.assign(temp=TABLE.temp + comm.rank)
    calls = {
        r"differ in their dataset \(temp\)": lambda: analysis(ocean(seed=comm.rank), comm=comm.mpi),
        r"dataset \(dimensions\)": lambda: analysis(ocean().isel(lat=slice(comm.rank, None)), comm=comm.mpi),
        "differ in their observations": lambda: analysis(
            ocean(), pda.Observations(shifted, 1), comm=comm.mpi
        ),
        "member_dim": lambda: analysis(
            None if comm.rank else ocean(), by_index, member_dim="a", comm=comm.mpi
        ),
        "only some ranks": lambda: analysis(None if comm.rank else ocean(), comm=comm.mpi),
        "same DataArray as its own": lambda: pda.analyze(ocean().temp, by_index, pda.ETKF(), comm=comm.mpi),
        "give member_dim to share": lambda: pda.eof(snapshots().temp, comm=comm.mpi),
    }
    for words, call in calls.items():
        with pytest.raises(pda.InputError, match=words):
            call()


def test_arrays_import_neither_xarray_nor_pandas():
    script = (
        "import sys, numpy as np, pda; x = np.random.rand(4, 9); pda.eof(x);"
        "pda.analyze(x, pda.Observations([1.0], 1.0, [0]), pda.ETKF());"
        "assert not {'xarray', 'pandas', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=100)
