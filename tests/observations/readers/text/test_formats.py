"""The text formats of ships, buoys and radars, as their programs write them and as people save them again."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from pda.api.observations import read_observations
from pda.errors import InputError, PdaWarning
from pda.files import text

pytestmark = pytest.mark.filterwarnings("error")

# In these tables, a bar stands for the separator.
BOTTLE = """BOTTLE|20200101ABC
# CTDPRS, CTDTMP and the rest were calibrated
EXPOCODE|BTLNBR_FLAG_W|DATE|TIME|LATITUDE|LONGITUDE|DEPTH|CTDPRS|CTDTMP|CTDTMP_FLAG_W|SALNTY|SALNTY_FLAG_W
||||||METERS|DBAR|ITS-90||PSS-78|
X|3|20200131|5|30.5|-40.25|2500|10.0|12.5|2|35.1|2
X|2|20200131|0005|30.5|-40.25|2500|20.0|11.5|4|35.2|2
X|2|20200131|0005|30.5|-40.25|2500|30.0|-999.0|9|35.3|3
END_DATA
Questions go to the chief scientist.
"""
CTD = """CTD|20200101ABC
NUMBER_HEADERS = 6
DATE = 20200131
TIME = 0005
LATITUDE = 30.5
LONGITUDE = -40.25
DEPTH = 2500
CTDPRS|CTDPRS_FLAG_W|CTDTMP|CTDTMP_FLAG_W
DBAR||ITS-90|
10.0|2|12.5|2
20.0|4|11.5|2
30.0|2|-999.0|9
END_DATA
"""
ODV = """//<Version>ODV Spreadsheet V4.0</Version>
//
Cruise|Station|Type|yyyy-mm-ddThh:mm:ss.sss|Longitude [degrees_east]|Latitude [degrees_north]|Bot. Depth [m]|\
PRES [dbar]:PRIMARYVAR:DOUBLE|QV:SEADATANET|Temperature [degC]|QV:SEADATANET|Salinity [psu]|QV:ODV
A|7|C|2020-01-31T00:05|-40.25|30.5|2500|10.0|1|12.5|1|35.1|8
|||||||20.0|1|11.5|4|35.2|0
|||||||30.0|1||9|35.3|0
"""
SEABIRD = """* Sea-Bird SBE 9 Data File:
* NMEA Latitude = 30 30.00 N
* NMEA Longitude = 040 15.00 W
# nvalues = 3
# name 0 = prDM: Pressure, Digiquartz [db]
# name 1 = potemp090C: Potential Temperature [ITS-90, deg C]
# name 2 = t090C: Temperature [ITS-90, deg C]
# name 3 = timeS: Time, Elapsed [seconds]
# name 4 = flag:  0.000e+00
# start_time = Jan 31 2020 00:04:00 [NMEA time, header]
# bad_flag = -9.990e-29
*END*
10.0|1.0|12.5|60.0|0.000e+00
20.0|1.0|11.5|60.0|-9.990e-29
30.0|1.0|-9.990e-29|60.0|0.000e+00
"""
NDBC = """#YY|MM|DD|hh|mm|DEPTH|OTMP|SAL|PRES
#yr|mo|dy|hr|mn|m|degC|psu|hPa
2020|01|31|00|05|9.93|12.5|MM|1013.0
2020|01|31|00|05|19.86|MM|35.0|1013.0
2020|01|31|00|05|29.79|99.00|35.0|1013.0
"""
CODAR = """%CTF: 1.00
%FileType: LLUV rdls "RadialMap"
%TimeStamp: 2020 01 30  17 05 00
%TimeZone: "PDT" -7.000 1
%TableColumnTypes: LOND LATD VELU VFLG BEAR VELO HEAD
%TableRows: 3
%TableStart:
%%|Longitude|Latitude|U|Flag|Bearing|Velocity
-40.25|30.5|1.0|0|1.0|12.5|181.0
-40.25|30.5|1.0|128|1.0|11.5|181.0
-40.25|30.5|1.0|0|1.0|999.0|181.0
%TableEnd:
%TableStart: 2
1|2|3
%TableEnd: 2
"""
FILES = {"bottle": BOTTLE, "ctd": CTD, "odv": ODV, "seabird": SEABIRD, "ndbc": NDBC, "codar": CODAR}
WHEN = datetime(2020, 1, 31, 0, 5, tzinfo=UTC).timestamp()


@pytest.fixture
def read(tmp_path):
    def read(content, separator=",", **settings):
        (tmp_path / "a").write_text(content.replace("|", separator))
        return read_observations(tmp_path / "a", **{"variable": "temp", **settings})

    return read


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=15)
@given(
    separator=st.sampled_from([",", ";", "\t", "   ", " , "]),
    decimal=st.sampled_from(".,"),
    quoted=st.booleans(),
    padded=st.booleans(),
    end=st.sampled_from(["\n", "\r\n", "\r", " \n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_saving_gives_the_same(tmp_path_factory, name, separator, decimal, quoted, padded, end, encoding):
    if separator == "   " and name in ("bottle", "ctd", "odv"):  # their empty cells would vanish
        separator = "\t"
    lines, spaced = [], separator == "   "
    width = max(line.count("|") for line in FILES[name].splitlines())
    for line in FILES[name].splitlines():
        cells = line.split("|") + [""] * (width - line.count("|")) * (padded and not spaced)
        if "," not in separator:
            cells = [re.sub(r"^(-?\d+)\.", rf"\1{decimal}", cell) for cell in cells]
        if not spaced and separator != " , ":
            cells = ['"{}"'.format(c.replace('"', '""')) if quoted or separator in c else c for c in cells]
        lines.append(separator.join(cells) + end)
    path = tmp_path_factory.getbasetemp() / "saved"
    path.write_bytes("".join(lines).encode(encoding))
    table = read_observations(path, variable="temp", **{"lon": -40.25, "lat": 30.5} if name == "ndbc" else {})
    assert table.status.tolist() == [0, 1 if name == "ndbc" else 2, 1]
    assert (table.value[0], *table.x, *table.y, *table.time) == (
        12.5,
        *[-40.25] * 3,
        *[30.5] * 3,
        *[WHEN] * 3,
    )
    if name == "codar":
        assert (table.bearing[0], table.units) == (181, "cm/s")
    else:
        assert (table.depth, table.standard_name) == (
            approx([9.93, 19.86, 29.79], abs=0.01),
            "sea_water_temperature",
        )


def test_a_leaking_bottle_spoils_only_its_water(read):
    assert read(BOTTLE, variable="salt").status.tolist() == [2, 0, 2]


def test_a_plain_table_with_the_sea_floor_and_a_pressure(read):
    assert read("LATITUDE|LONGITUDE|DEPTH|CTDPRS|CTDTMP\n30|1|2500|10|5\n").depth == approx([9.93], abs=0.01)
    table = "lat|lon|Depth (m)|Pressure (dbar)|temp\n30|1|{}|10|5\n"
    assert read(table.format(9.9)).depth == [9.9]
    with pytest.raises(InputError, match=r'sea floor.*depth = "Pressure"'):
        read(table.format(2500))


def test_odv_rows_inherit_only_from_their_own_station(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 300)
    later = "|||||||20.0|1|11.5|1|35.2|0\n" * 40
    second = "A|8|C|2020-02-01T00:05|{}|31.5|900|10.0|1|12.5|1|35.1|0\n"
    table = read(
        ODV + later + second.format(-41) + later + second.format("").replace("|8|", "|9|") + later, "\t"
    )
    assert table.x == approx([-40.25] * 43 + [-41] * 41 + [np.nan] * 41, nan_ok=True)
    assert table.time.tolist() == [WHEN] * 43 + [WHEN + 86400] * 82
    assert read(ODV, "\t", variable="salt").status.tolist() == [2, 0, 0]


def test_a_bottle_file_that_went_through_odv(read):
    sheet = ODV.replace("Bot. Depth", "DEPTH").replace("PRES ", "CTDPRS ").replace("Temperature", "CTDTMP")
    table = read(sheet, "\t")
    assert (table.depth, table.status.tolist()) == (approx([9.93, 19.86, 29.79], abs=0.01), [0, 2, 1])


def test_older_odv_dates_and_time_series(read):
    head = "Cruise|Station|Type|mon/day/yr|hh:mm|Lon (°E)|Lat (°N)|{}|Temperature [°C]|QF\n"
    rows = "A|1|B|01/02/2020|00:05|1|2|{}|5|0\n|||||||{}|6|8\n"
    table = read(head.format("Depth [m]") + rows.format(1, 2), "\t")
    assert (table.time.tolist(), table.status.tolist()) == ([WHEN - 29 * 86400] * 2, [0, 2])
    table = read(head.format("time_ISO8601") + rows.format("2020-01-31T00:05", "2020-01-31T00:06"), "\t")
    assert table.time.tolist() == [WHEN, WHEN + 60]
    table = read(head.format("Chronological Julian Date [days]") + rows.format(2458880, 2458880.5), "\t")
    assert table.time.tolist() == [WHEN - 300, WHEN - 300 + 43200]


def test_a_station_without_a_position(read):
    gauge = "Date Time, Water Level (m), Sigma\n2020-01-31 00:05,0.5,0.01\n"
    table = read(gauge, names={"value": "Water Level"}, lon=-70.6, lat=42.3)
    assert (table.x, table.y, table.time, table.value) == (-70.6, 42.3, WHEN, 0.5)
    with pytest.raises(InputError, match="set lon and lat"):
        read(gauge, names={"value": "Water Level"})
    with pytest.raises(InputError, match="lon and lat go together"):
        read(gauge, lon=1)
    assert read("lon|lat|temp\n1|2|3\n||3\n", lon=5, lat=6).x.tolist() == [1, 5]


def test_seabird_columns_that_touch_and_days_of_the_year(read):
    head = SEABIRD.partition("10.0|")[0].replace("timeS: Time, Elapsed [seconds]", "timeJ: Julian Days")
    row = "".join(f"{cell:>11}" for cell in ("10.000", "-1.00000000", "12.50000000", "31.5", "0.000e+00"))
    table = read(head + f"{row}\n" * 3)
    assert (table.value[0], table.time[0]) == (12.5, WHEN - 300 + 43200)
    assert read(head + f"{row}\n" * 3, names={"value": "potemp090C"}).standard_name.count("potential")


def test_codar_totals_and_radials_without_headings(read):
    totals = read(CODAR.replace("rdls", "tots"), " ", variable="u", to_units="m/s")
    assert (totals.value[0], totals.standard_name) == (0.01, "eastward_sea_water_velocity")
    assert read(CODAR.replace("HEAD", "SPRC"), " ").bearing[0] == 181


def test_words_in_a_flag_and_heights_in_a_table(read):
    assert read("lon|lat|temp|temp_qc\n1|2|3|good\n1|2|3|Bad\n1|2|3|\n").status.tolist() == [0, 2, 0]
    assert read("lon|lat|temp|temp_qc_agg\n1|2|3|2\n1|2|3|4\n").status.tolist() == [0, 2]
    assert read("lon|lat|temp|DEPTH|HEIGHT_ABOVE_SENSOR\n1|2|3|43|3\n").depth == [40]
    assert read("lon|lat|temp|date|time\n1|2|3|20200131|5\n1|2|3|20200131|2207\n").time[0] == WHEN


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (BOTTLE + BOTTLE, {}, "line 12: a second table"),
        (CODAR.partition("%TableEnd")[0], {}, "is it complete"),
        (CODAR, {"names": {"value": "VELU"}}, "observe VELO"),
        (SEABIRD.replace("*END*", "# file_type = binary\n*END*"), {}, "ASCII"),
        (re.sub(r"\* NMEA.*\n", "", SEABIRD), {}, "set lon and lat"),
        (SEABIRD.replace("30 30.00 N", "off Madeira"), {}, "latitude.*set lon and lat"),
        (SEABIRD.replace("20.0|", ""), {}, "line 14: 4 cells"),
        ("lon|lat|depth|sample_depth|temp\n1|2|2500|10|3\n", {}, "the sea floor"),
        ("lon|lat|temp|variance\n1|2|3|4\n", {"names": {"error": "variance"}}, 'error_is = "variance"'),
        ("lon|lat|s_rho|temp\n1|2|-0.5|3\n", {}, "levels, not metres"),
    ],
    ids=range(10),
)
def test_refusals_name_the_cause(read, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(content, " " if content.startswith("*") else ",", **settings)


def test_a_cast_that_is_cut_short_draws_a_warning(read):
    with pytest.warns(PdaWarning, match="announces 3 rows, but has 2"):
        read(SEABIRD.partition("30.0|")[0], " ")
