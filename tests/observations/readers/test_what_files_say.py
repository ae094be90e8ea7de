"""Flags, errors, depths, units and bearings as netCDF files state them."""

from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from pda.api.observations import read_observations
from pda.errors import InputError, PdaWarning

pytestmark = pytest.mark.filterwarnings("error::pda.errors.PdaWarning")
PLACE = {"lon": ("", 10.0), "lat": ("", 20.0), "time": ("n", [1.0, 2], {"units": "days since 2020-01-01"})}
TEMP = ("n", [10.0, 11], {"units": "degC"})


def flag(values, listed, meanings, key="flag_values"):
    return "n", np.int8(values), {key: np.int8(listed), "flag_meanings": meanings}


@pytest.mark.parametrize(
    "flags",
    [
        {"TEMP_QC": flag([1, 4], [0, 1, 4], "no_qc_performed good_data bad_data")},
        {"TEMP_QC": flag([0, 3], [0, 1, 3], "no_qc_performed good_data bad_data_potentially_correctable")},
        {"qc_temp": flag([0, 1], [0, 1], "accepted density_inversion")},
        {"TEMP_SEADATANET_QC": flag([49, 52], [49, 50, 52], "good_value probably_good_value bad_value")},
        {"quality_flag": flag([2, 3], [1, 2, 3, 4], "PASS NOT_EVALUATED SUSPECT FAIL")},
        {"TEMP_flags": flag([1, 3], [1, 2], "daytime sensor_failure", "flag_masks")},
        {"TEMP_qartod_spike_test": flag([1, 4], [1, 4], "PASS FAIL")},
        {"TIME_QC": flag([1, 0], [0, 1], "not good, good")},
        {"POSITION_QC": ("n", [1, 4], {"conventions": "OceanSITES reference table 2"})},
        {"TEMP_QC": ("n", np.array(["1", "4"], "S1"), {"flag_values": "1, 4", "flag_meanings": "good bad"})},
    ],
    ids=lambda flags: next(iter(flags)),
)
def test_what_a_file_calls_bad_is_rejected_unless_the_flag_is_named(write, flags):
    path = write(
        **PLACE, TEMP=TEMP, PSAL=("n", [35.0, 35]), PSAL_QC=flag([4, 1], [1, 4], "good bad"), **flags
    )
    assert read_observations(path, variable="temp").status.tolist() == [0, 2]
    assert read_observations(path, variable="temp", flags=dict.fromkeys(flags, "any")).counts == {"used": 2}


def test_a_flag_of_any_name_counts_if_it_is_linked_or_has_nothing_else_to_speak_of(write):
    judged = flag([1, 4], [1, 4], "good bad")
    linked = ("n", [10.0, 11], {"ancillary_variables": "judged"})
    for others, last in [
        ({"TEMP": TEMP}, 2),
        ({"TEMP": linked, "b": TEMP}, 2),
        ({"TEMP": TEMP, "b": TEMP}, 0),
    ]:
        assert read_observations(write(**PLACE, **others, judged=judged), variable="temp").status[1] == last


def test_a_flag_without_meanings_draws_a_warning_that_guesses_no_values(write):
    with pytest.warns(PdaWarning, match=r"TEMP_QC = \[\.\.\.\]"):
        assert read_observations(write(**PLACE, TEMP=TEMP, TEMP_QC=("n", [0, 1])), variable="temp").good.all()


def test_meanings_of_masks(write):
    masks = flag([5, 2], [1, 2, 4], "good cloud day", "flag_masks")
    both = (
        "n",
        [5, 6],
        {"flag_masks": [3, 3, 4], "flag_values": [1, 2, 4], "flag_meanings": "good poor day"},
    )
    for q in (masks, both):
        path = write(**PLACE, TEMP=TEMP, q=q)
        assert read_observations(path, variable="temp", flags={"q": "good"}).status.tolist() == [0, 2]


@pytest.mark.parametrize("name", ["sea_surface_temperature", "skin", "retrieved/value"])
def test_ghrsst_levels_and_errors_apply_under_any_name(write, name):
    sst = {name: ("n", [280.0, 281], {"units": "K"})}
    path = write(**PLACE, **sst, quality_level=("n", [5, 3]), sses_standard_deviation=("n", [0.4, 0.5]))
    table = read_observations(path, names={"value": name})
    assert (table.status.tolist(), table.error[0]) == ([0, 2], 0.4)


def test_a_quality_level_alone_is_enough_for_a_surface_temperature(write):
    path = write(**PLACE, sst=TEMP, quality_level=("n", [4, 2]))
    assert read_observations(path, variable="sst").status.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"DEPTH": ("n", [2500.0] * 2), "CTDPRS": ("n", [10.0, 20], {"units": "dbar"})}, "the sea floor"),
        ({"s": ("n", [-0.1, -0.5], {"standard_name": "ocean_sigma_coordinate"})}, "levels, not metres"),
        ({"h": ("n", [1.0, 2], {"standard_name": "height_above_sea_floor"})}, "not count from the surface"),
    ],
)
def test_points_whose_depths_are_in_doubt(write, variables, message):
    with pytest.raises(InputError, match=message):
        read_observations(write(**PLACE, TEMP=TEMP, **variables), variable="temp")


def test_a_quality_level_that_is_not_ghrssts(write):
    path = write(**PLACE, sst=TEMP, quality_level=flag([0, 5], [0, 5], "best bad"))
    assert read_observations(path, variable="sst").status.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("stated", "attributes", "form"),
    [
        (0.9, {"standard_error_multiplier": 3}, None),
        (0.09, {"units": "K2"}, "variance"),
        (0.09, {"units": "degC"}, "variance"),
        (90_000.0, {"units": "mK^2"}, "variance"),
        (1 / 0.09, {}, "weight"),
    ],
)
def test_forms_of_errors(write, stated, attributes, form):
    path = write(**PLACE, TEMP=TEMP, error=("", stated, attributes))
    assert read_observations(path, variable="temp", error_is=form).error == approx([0.3, 0.3])


def test_a_variance_is_not_taken_for_an_error(write):
    with pytest.raises(InputError, match='error_is = "variance"'):
        read_observations(write(**PLACE, TEMP=TEMP, error=("", 0.09, {"units": "K2"})), variable="temp")


@pytest.mark.parametrize(("name", "expected"), [("salt", 35), ("S", 35), ("humidity", 0.035)])
def test_grams_per_kilogram_are_pure_numbers_only_for_salinity(write, name, expected):
    path = write(**PLACE, value=("n", [35.0, 35], {"units": "g/kg"}))
    assert read_observations(path, variable=name, to_units="1").value[0] == approx(expected)


def test_units_that_are_not_understood_name_the_setting(write):
    path = write(**PLACE, value=("n", [12.0, 12], {"units": "Grad Celsius"}))
    with pytest.raises(InputError, match='units = "degC"'):
        read_observations(path, to_units="degC")
    assert read_observations(path, to_units="degC", units="degC").value[0] == 12


def test_julian_days_keep_their_instant_in_a_window_too(write):
    days = ("n", [2458850.5, 2458863.5], {"units": "days since -4713-01-01", "calendar": "julian"})
    table = read_observations(
        write(**PLACE | {"time": days}, value=TEMP), window=["2020-01-01", "2020-01-02"]
    )
    assert (table.calendar, table.time[0]) == ("standard", datetime(2020, 1, 1, 12, tzinfo=UTC).timestamp())
    assert table.status.tolist() == [0, 6]


def levels(name, terms):
    return "s", [-0.25, -0.75], {"standard_name": name, "formula_terms": terms, "positive": "up"}


CURVE = np.array([-0.1, -0.6])
COLUMN = {
    "lon": ("", 1.0),
    "lat": ("", 2.0),
    "value": ("s", [1.0, 2]),
    "zeta": ("", 2.0),
    "hc": ("", 10.0),
    "depth": ("", 9800.0, {"units": "cm"}),
    "C": ("s", CURVE),
    "a": ("", 1e-9),
    "b": ("", 0.0),
}
S_TERMS = "s: s C: C eta: zeta depth: depth depth_c: hc"


def heights(formula):
    """As CF's appendix D writes them."""
    s = np.array([-0.25, -0.75])
    if formula == "g1":
        stretched = 10 * s + (98 - 10) * CURVE
        return stretched + 2 * (1 + stretched / 98)
    return 2 + (2 + 98) * (10 * s + 98 * CURVE) / (10 + 98)


@pytest.mark.parametrize(
    ("name", "terms", "depths"),
    [
        ("ocean_sigma_coordinate", "sigma: s eta: zeta depth: depth", [25, 75]),
        ("ocean_s_coordinate", "s: s eta: zeta depth: depth a: a b: b depth_c: hc", [25, 75]),
        ("ocean_s_coordinate_g1", S_TERMS, 2 - heights("g1")),
        ("ocean_s_coordinate_g2", S_TERMS, 2 - heights("g2")),
    ],
)
def test_sigma_levels_follow_their_formula(write, name, terms, depths):
    assert read_observations(write(**COLUMN, s=levels(name, terms))).depth == approx(depths)


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        (levels("ocean_sigma_coordinate", "sigma: s depth: h"), "formula_terms lack h"),
        (levels("ocean_double_sigma_coordinate", "sigma: s"), "no formula"),
        (("s", [0.25, 0.75], {"axis": "Z", "long_name": "sigma at layer midpoints"}), "levels, not metres"),
        (("s", [1.0, 2], {"axis": "Z"}), "no units; say what it is with vertical"),
    ],
)
def test_levels_are_never_taken_as_metres(write, axis, message):
    with pytest.raises(InputError, match=message):
        read_observations(write(**COLUMN, s=axis))


UP = {"axis": "Z", "positive": "up", "standard_name": "height", "units": "m"}
EAST = ("n bin", [[0.1, 0.2]] * 2, {"standard_name": "eastward_sea_water_velocity"})
SENSOR = ("n", [43.0, 44], {"standard_name": "depth", "units": "m"})


@pytest.mark.parametrize(
    "settings",
    [{}, {"names": {"depth": "DEPTH"}}, {"names": {"depth": "HEIGHT_ABOVE_SENSOR"}, "vertical": "height"}],
)
def test_a_profilers_bins_count_from_its_depth(write, settings):
    path = write(**PLACE, UCUR=EAST, DEPTH=SENSOR, HEIGHT_ABOVE_SENSOR=("bin", [3.0, 43.5], UP))
    table = read_observations(path, variable="u", **settings)
    assert (table.depth.tolist(), table.status.tolist()) == ([40, -0.5, 41, 0.5], [0, 4, 0, 0])


def test_other_profilers(write):
    def depths(settings=None, **variables):
        path = write(**PLACE, UCUR=EAST, **variables)
        return read_observations(path, variable="u", **settings or {}).depth[:2].tolist()

    bins = [3.0, 6]
    assert depths(DEPTH=SENSOR, bin=("bin", bins, {"long_name": "distance below the instrument"})) == [46, 49]
    floor = ("", 50.0, {"standard_name": "sea_floor_depth_below_sea_surface"})
    assert depths(h=floor, bin=("bin", bins, UP | {"standard_name": "height_above_sea_floor"})) == [47, 44]
    assert depths({"depth": 20}, HEIGHT_ABOVE_SENSOR=("bin", bins, UP)) == [17, 14]
    assert depths(DEPTH=("n bin", [[40.0, 37]] * 2), HEIGHT_ABOVE_SENSOR=("bin", bins, UP)) == [40, 37]
    assert depths({"names": {"height": "cell"}}, DEPTH=SENSOR, cell=("bin", bins)) == [40, 37]
    for variables, message in [
        ({"HEIGHT_ABOVE_SENSOR": ("bin", bins, UP)}, "set depth"),
        ({"DEPTH": SENSOR, "cell": ("bin", bins)}, "heights above DEPTH"),
        ({"DEPTH": SENSOR, "DIST_ALONG_BEAMS": ("bin", bins, UP)}, "direction that it does not state"),
    ]:
        with pytest.raises(InputError, match=message):
            depths(**variables)


@pytest.mark.parametrize(("sense", "bearing"), [("away_from", 30), ("toward", 210)])
def test_a_bearing_is_where_positive_values_point(write, sense, bearing):
    speed = ("n", [0.1, 0.2], {"standard_name": f"radial_sea_water_velocity_{sense}_instrument"})
    direction = ("n", [30.0, np.nan], {"standard_name": "direction_of_radial_vector_away_from_instrument"})
    table = read_observations(write(**PLACE, RDVA=speed, DRVA=direction), variable="u")
    assert (table.bearing[0], table.status.tolist()) == (bearing, [0, 1])
    with pytest.raises(InputError, match=r"names = \{ bearing"):
        read_observations(write(**PLACE, RDVA=speed), variable="u")


def test_files_of_one_source_hold_one_quantity(write, tmp_path):
    for file, name in [("a", "sea_water"), ("b", "sea_surface_skin"), ("c", "sea_water_potential")]:
        write(f"{file}.nc", **PLACE, value=("n", [1.0, 2], {"standard_name": f"{name}_temperature"}))
    assert read_observations(tmp_path / "[ab].nc").standard_name == "sea_water_temperature"
    with pytest.raises(InputError, match="make a source for each kind, or set standard_name"):
        read_observations(tmp_path / "*.nc")
    assert read_observations(tmp_path / "*.nc", standard_name="mine").standard_name == "mine"


def test_roms_levels_and_metres(write):
    def roms(depths):
        rows = {"type": [6, 6, 7], "value": [1.0, 2, 35], "error": [0.04] * 3, "depth": depths}
        return write(obs_lon=("", 1.0), obs_lat=("", 2.0), **{f"obs_{k}": ("n", v) for k, v in rows.items()})

    table = read_observations(roms([-5.0, -50, 30]), variable="temp")
    assert (table.depth.tolist(), table.error.tolist()) == ([5, 50], [0.2, 0.2])
    with pytest.raises(InputError, match="both levels and metres"):
        read_observations(path := roms([-5.0, 12.5, 30]), variable="temp")
    assert read_observations(path, variable="temp", vertical="level").index.tolist() == [12.5]
    assert read_observations(path, variable="temp", vertical="height").depth.tolist() == [5]
    assert read_observations(path, flags={"obs_type": 7}).status.tolist() == [2, 2, 0]


def test_a_weight_of_zero_rejects_a_profile_value(write):
    path = write(
        **{f"prof_{k}": ("", v) for k, v in {"lon": 1.0, "lat": 2.0, "YYYYMMDD": 19700102.0}.items()},
        prof_HHMMSS=("", 130.0),
        prof_depth=("k", [5.0, 15]),
        prof_T=("k", [1.0, 2]),
        prof_Tweight=("k", [4.0, 0]),
    )
    table = read_observations(path, variable="temp")
    assert (table.time[0], table.error[0], table.status.tolist()) == (86400 + 90, 0.5, [0, 2])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"BUFR\0\1\2\4", "BUFR"),
        (b"\1\r\r\n123\r\r\nIOPX01 LFVW 010000\r\r\nBUFR\0\1\2\3", "BUFR"),
        (b"GRIB\0\0\n\2", "GRIB"),
        (b"\0\0\0\x0cobs_sequence", "binary obs_seq"),
        (b"PK\3\4" + bytes(26) + b"[Content_Types].xml", "spreadsheet"),
        (b"PK\3\4" + bytes(26) + b"a.csv", "zip archive"),
        (b"a.nc".ljust(257, b"\0") + b"ustar\0".ljust(255, b"\0") + b"\x89HDF\r\n", "tar archive"),
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n", "MATLAB"),
        (b"\xfd7zXZ\0", "unxz"),
        (b"\x0e\3\x13\1", "HDF4"),
        (b"PAR1\x15", "Parquet"),
        (b"<!DOCTYPE html>\n<p>lon lat</p>", "web page"),
        (b'{\n "table": {', "JSON"),
        (b"netcdf a {\n", "ncgen"),
        (b"* Sea-Bird SBE 9 Data File:\n*END*\n0A1B", "Sea-Bird file is raw"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_formats_that_cannot_be_read_are_named(tmp_path, content, words):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_observations(tmp_path / "a")
