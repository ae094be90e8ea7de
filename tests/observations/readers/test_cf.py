import netCDF4
import numpy as np
import pytest
from pytest import approx

from pda.api.observations import read_observations
from pda.errors import InputError, PdaWarning
from pda.observations.readers import features

pytestmark = pytest.mark.filterwarnings("error::pda.errors.PdaWarning")
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
SECONDS = {"units": "seconds since 1970-01-01"}


def letters(*words):
    return np.array(words, "S").view("S1").reshape(len(words), -1)


def test_packed_integers(write):
    packing = {"scale_factor": 0.1, "missing_value": np.int16(105)}
    path = write(lon=("n", [1, 2]), lat=("n", [3, 4]), value=("n", np.int16([1050, 105]), packing))
    table = read_observations(path)
    assert table.value == approx([105.0, np.nan], nan_ok=True)
    assert table.counts == {"used": 1, "missing": 1}


def test_a_grid_in_any_order_with_heights_and_one_time(write):
    values = np.arange(24.0).reshape(3, 2, 4)
    path = write(
        a=("a", [10.0, 20, 30], EAST),
        b=("b", [-500.0, -100], {"positive": "up", "units": "cm"}),
        c=("c", [4.0, 3, 2, 1], NORTH),
        t=("", 7.0, SECONDS),
        field=("a b c", values),
    )
    table = read_observations(path)
    expected = np.meshgrid([10, 20, 30], [5, 1], [4, 3, 2, 1], indexing="ij")
    assert np.array_equal([table.x, table.depth, table.y], np.reshape(expected, (3, -1)))
    assert np.array_equal(table.value, values.ravel()) and set(table.time) == {7}


def test_profiles_of_stations_in_nested_ragged_arrays(write):
    path = write(
        lon=("station", [10.0, 20]),
        lat=("station", [1.0, 2]),
        kind=("station strlen", letters("buoy", "ship")),
        which=("profile", [1, 0, 0, 1], {"instance_dimension": "station"}),
        size=("profile", [2, 0, 1, 2], {"sample_dimension": "obs"}),
        time=("profile", [100.0, 200, 300, 400], SECONDS),
        z=("obs", [1.0, 2, 3, 4, 5, 6], {"standard_name": "depth"}),
        temp=("obs", [1.0, 2, 3, 4, 5, 6]),
    )
    table = read_observations(path, variable="temp", flags={"kind": "ship"})
    assert table.x == approx([20, 20, 10, 20, 20, np.nan], nan_ok=True)
    assert table.time == approx([100, 100, 300, 400, 400, np.nan], nan_ok=True)
    assert table.status.tolist() == [0, 0, 2, 0, 0, 1]


@pytest.mark.parametrize(
    "link", [("i", [2, 2], {"sample_dimension": "obs"}), ("obs", [0, 1, 2], {"instance_dimension": "i"})]
)
def test_a_ragged_array_that_does_not_add_up(write, link):
    path = write(lon=("i", [1, 2]), lat=("i", [1, 2]), link=link, value=("obs", [1, 2, 3]))
    with pytest.raises(InputError, match=r"a\.nc: .*link"):
        read_observations(path)


def test_each_variable_of_a_cast_has_a_ragged_array_of_its_own(write):
    path = write(
        lon=("casts", [10.0, 20, 30]),
        lat=("casts", [1.0, 2, 3]),
        Salinity=("s_obs", [35.0, 36, 37]),
        s_size=("casts", [1, 0, 2], {"sample_dimension": "s_obs"}),
        z=("z_obs", [1.0, 2, 3, 4, 5]),
        z_size=("casts", [1, 2, 2], {"sample_dimension": "z_obs"}),
    )
    table = read_observations(path, variable="salt")
    assert np.array_equal([table.x, table.depth], [[10, 30, 30], [1, 4, 5]])


def test_a_profile_without_depths_is_not_taken_for_the_surface(write):
    path = write(lon=("n", [1.0]), lat=("n", [1.0]), k=("m", [5.0, 50]), value=("n m", [[1.0, 2]]))
    with pytest.raises(InputError, match="varies along m of value"):
        read_observations(path)
    assert read_observations(path, names={"depth": "k"}).depth.tolist() == [5, 50]


def test_too_many_observations_are_refused_before_they_are_read(write):
    path = write(lon=("x", np.arange(20_000.0)), lat=("y", np.arange(10_000.0)))
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.createVariable("value", "f4", ("y", "x"), chunksizes=(100, 100))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError, match=r"200,000,000 .* limit"):
        patch.setattr(features, "PIECE", 1 << 18)
        read_observations(path)


def test_oceansites_gives_positions_their_own_dimensions(write):
    path = write(
        TIME=("TIME", [1.0, 2], SECONDS),
        LONGITUDE=("LONGITUDE", [10.0, 11], EAST),
        LATITUDE=("LATITUDE", [20.0, 21], NORTH),
        POSITION_QC=("POSITION", np.int8([1, 4])),
        DEPH=("TIME DEPTH", [[1.0, 2], [3, 4]], {"standard_name": "depth"}),
        TEMP=("TIME DEPTH", [[5.0, 6], [7, 8]], {"ancillary_variables": "TEMP_QC e"}),
        TEMP_QC=(
            "TIME DEPTH",
            np.int8([[1, 4], [1, 1]]),
            {"flag_values": [1, 4], "flag_meanings": "good bad"},
        ),
        e=("TIME", [0.1, 0.2], {"standard_name": "sea_water_temperature standard_error"}),
    )
    assert read_observations(path, variable="temp").status.tolist() == [0, 2, 0, 0]
    table = read_observations(path, variable="temp", flags={"TEMP_QC": "good", "POSITION_QC": 1})
    assert np.array_equal(
        [table.x, table.depth, table.status], [[10, 10, 11, 11], [1, 2, 3, 4], [0, 2, 2, 2]]
    )
    assert table.error.tolist() == [0.1, 0.1, 0.2, 0.2]
    with pytest.raises(InputError, match="did you mean good"):
        read_observations(path, variable="temp", flags={"TEMP_QC": "goood"})


def test_groups_and_dates_in_words(write):
    path = write(**{
        "meta/lon": ("n", [1.0, 2]),
        "meta/lat": ("n", [3.0, 4]),
        "meta/time": ("n letters", letters("1970-01-02T00:00:00Z", "3 Jan 1970")),
        "data/ssha": ("n", [5.0, 6]),
    })  # fmt: skip
    table = read_observations(path, names={"value": "ssha"})
    assert np.array_equal([table.y, table.time, table.value], [[3, 4], [86400, 172800], [5, 6]])


def test_values_outside_the_valid_range_are_flagged_and_reported(write):
    packing = {"scale_factor": 0.5, "valid_range": np.int16([0, 10])}
    path = write(lon=("n", [1.0, 2, 3]), lat=("", 2.0), value=("n", np.int16([10, 0, 11]), packing))
    with pytest.warns(PdaWarning, match="0 to 5, count as flagged, first at n 2"):
        assert read_observations(path).status.tolist() == [0, 0, 2]


def test_doubts_and_damage_are_refused(write):
    place = {"lat": ("n", [1.0, 2]), "a": ("n", [1.0, 2]), "b": ("n", [3.0, 4]), "other": ("m", [1.0, 2, 3])}
    path = write(form="NETCDF3_CLASSIC", east=("n", [1.0, 2], EAST), west=("n", [5.0, 6], EAST), **place)
    for names, message in [
        ({}, "say which variable"),
        ({"value": "aa"}, '"aa" is not in the file'),
        ({"value": "a"}, "east or west may be the lon of a"),
        ({"value": "a", "lon": "other"}, r"other\(m\) has no value for each a\(n\)"),
    ]:
        with pytest.raises(InputError, match=message):
            read_observations(path, names=names)
    assert read_observations(path, names={"value": "a", "lon": "west"}).x.tolist() == [5, 6]
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        read_observations(path, names={"value": "a", "lon": "west"})


@pytest.mark.parametrize("by_parameter", [False, True])
def test_each_argo_profile_follows_its_own_mode(write, by_parameter):
    both, ones = "N_PROF N_LEVELS", letters("11", "11")
    modes = {"DATA_MODE": ("N_PROF", letters("RA")[0])}
    if by_parameter:
        modes = {
            "PARAMETER_DATA_MODE": ("N_PROF N_PARAM", letters("DR", "DR")),
            "STATION_PARAMETERS": (
                "N_PROF N_PARAM STRING",
                letters(*["PRES ", "TEMP ", "TEMP ", "PRES "]).reshape(2, 2, 5),
            ),
        }
    path = write(
        **modes,
        **{name: ("N_PROF", [1.0, 2]) for name in ("LONGITUDE", "LATITUDE")},
        **dict.fromkeys(("POSITION_QC", "JULD_QC"), ("N_PROF", ones[0])),
        JULD=("N_PROF", [1.0, 2], SECONDS),
        PRES=(both, [[1.0, 2], [3, 4]]),
        PRES_QC=(both, ones),
        TEMP=(both, [[10.0, 11], [12, 13]]),
        TEMP_QC=(both, letters("14", "41")),
        TEMP_ADJUSTED=(both, [[20.0, 21], [22, 23]]),
        TEMP_ADJUSTED_QC=(both, letters("41", "13")),
    )
    table = read_observations(path, variable="temp")
    assert (table.value.tolist(), table.status.tolist()) == ([10, 11, 22, 23], [0, 2, 0, 2])


@pytest.mark.parametrize("layout", ["y x", "x y", "sheared"])
def test_a_mean_surface_is_interpolated_on_its_own_grid(write, layout):
    lon, lat = np.meshgrid([350.0, 355, 360, 365], [0.0, 5, 10])
    axes = {"lon": ("x", lon[0]), "lat": ("y", lat[:, 0])}
    if layout == "sheared":
        lon = lon + lat / 10
        axes = {"lon": ("y x", lon), "lat": ("y x", lat)}
    plane = 2 * lon + 3 * lat
    plane[2, 3] = np.nan
    field = ("t x y", plane.T[None]) if layout == "x y" else ("y x", plane)
    surface = {"file": write("mean.nc", mdt=(*field, {"units": "cm"}), **axes), "variable": "mdt"}
    path = write(
        lon=("n", [-4.0, 1, 4, 50]), lat=("n", [7.0, 2, 9, 5]), value=("n", [1.0] * 4, {"units": "m"})
    )
    table = read_observations(path, add=surface)
    assert table.value[:2] == approx(
        [1 + 7.12 + 0.21, 1 + 7.22 + 0.06], abs=1e-3 if layout == "sheared" else 1e-12
    )
    assert table.status.tolist() == [0, 0, 1, 1]
    assert read_observations(path, add=surface, subtract=surface).value[:2] == approx(1)
