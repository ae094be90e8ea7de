import csv
import io
import warnings
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pda.api.observations import read_observations
from pda.errors import InputError, PdaWarning
from pda.files import text

pytestmark = pytest.mark.filterwarnings("error")
NOON = datetime(2024, 1, 31, 12, tzinfo=UTC).timestamp()


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(tmp_path / "a.csv", **{"variable": "temp", **settings})

    return read


ROWS = st.tuples(
    st.floats(-180, 360), st.floats(-90, 90), st.floats(-900, 900), st.text('aé ,;"\n\t#', max_size=6)
)


@given(
    rows=st.lists(ROWS, min_size=1, max_size=25),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Cruise 7, leg 2\n\n", "# lon lat value of moorings\n", "sep=;\n"]),
    case=st.sampled_from([str.lower, str.upper, " {} ".format]),
    quote_all=st.booleans(),
    block=st.sampled_from([200, 1 << 21]),
)
def test_any_saving_gives_the_numbers_back(
    tmp_path_factory, rows, separator, decimal, end, encoding, title, case, quote_all, block
):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n", quoting=int(quote_all))
    writer.writerow(map(case, ["longitude", "latitude", "value", "remark"]))
    writer.writerows([*(f"{x:.17e}".replace(".", decimal) for x in row[:3]), row[3]] for row in rows)
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes((title + stream.getvalue()).replace("\n", end).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block)
        table = read_observations(path)
    assert list(zip(table.x, table.y, table.value, strict=True)) == [row[:3] for row in rows]


@given(st.text('0123456789 .,;-"\n\t#eN/:T°', max_size=60))
def test_any_text_is_read_or_refused_with_a_message(tmp_path_factory, body):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("lon,lat,time,value\n" + body)
    with warnings.catch_warnings(action="ignore", category=PdaWarning):
        try:
            table = read_observations(path)
        except InputError as error:
            assert "noise.csv" in str(error)
        else:
            assert np.isfinite(table.value[table.good]).all()


@pytest.mark.parametrize(
    "content",
    [
        "lon,lat,value\n-10.5,20.25,1250.5",
        "lon,lat,value,\n\n,,,\n -10.5 , 20.25 , 1250.5 ,\n  \n",
        "#  lon   lat  value\n  -10.5\t20.25   1250.5  \n# end\n",
        "Lat (°N)  Lon (°E)  Temp (deg C)\n20.25 -10.5 1.2505D+03\n",
        "longitude (degrees_east),latitude (degrees_north),wtmp (degree_C)\n-10.5,20.25,1250.5\n",
        "lon,lat,sst\ndegrees_west,degrees_north,degC\n10.5,20.25,1250.5\n",
        "lon,lat,value\n-,-,-\n\u221210.5,20.25,1\u202f250.5\n",
        'lon,lat,value\n10°30\'W,N 20 15 00,"1,250.5"\n',
        "Place;;Water\nlon;lat;value\n-10,5;20,25;1.250,5\n",
        "Latitude,20.25\nTime,2024-01-31\n\nlon,lat,value,name\n-10.5,20.25,1250.5,a\0\0\n",
        '"","lon","lat","value"\n"1",-10.5,20.25,1250.5\n',
        "lon;lat;Température (°C);Temp (°C)\n-10,5;20,25;0;1250,5\n".encode("cp437"),
    ],
)
def test_ordinary_spellings(read, content):
    table = read(content, to_units="degC")
    assert list(zip(table.x, table.y, table.value, strict=True)) == [(-10.5, 20.25, 1250.5)]


@pytest.mark.parametrize(
    ("header", "cells", "settings"),
    [
        ("time (UTC)", "2024-01-31T12:00:00Z", {}),
        ("time", "1/31/2024 12:00 PM", {}),
        ("time", "202401311200", {}),
        ("Date,Time", "31.01.24,12:00", {}),
        ("date,time", "20240131,1200", {}),
        ("date,hour", "31 Jan 2024,12", {}),
        ("year,month,day,hour,minute", "2024,1,31,12,0", {}),
        ("time (hours since 2024-01-30)", "36", {}),
        ("time", "45322.5", {"time_units": "days since 1899-12-30"}),
    ],
)
def test_times(read, header, cells, settings):
    assert read(f"lon,lat,value,{header}\n1,2,3,{cells}\n", **settings).time == [NOON]


def test_a_date_far_down_the_file_settles_the_order(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    doubtful = "lon,lat,value,time\n" + "1,2,3,01/02/2024 12:00\n" * 30
    assert read(doubtful + "1,2,3,31/01/2024\n").time[0] == NOON + 86400
    assert read(doubtful + "1,2,3,01/31/2024\n").time[0] == NOON - 29 * 86400
    assert read(doubtful, date_order="dmy").time[0] == NOON + 86400
    with pytest.raises(InputError, match=r'line 33: time "01/31/2024" is not in the order dmy'):
        read(doubtful + "1,2,3,31/01/2024\n1,2,3,01/31/2024\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("lon,value\n1,2\n", "line 1: no column lat among lon, value"),
        ("lon,lat,station\n1,2,3\n", "no column value"),
        ("lon,lat,value,value\n1,2,3,4\n", "columns 3 and 4"),
        ("lon,lat,value\n1,2,3\n1,5,2,5,3,5\n", "line 3: 6 cells under a header of 3; numbers with decimal"),
        ("lon,lat,value\n1,2,3\n1,2", "line 3: 2 cells"),
        ("lon,lat,value\n1,2,3\n\n1,2,warm\n", 'line 4: value "warm" is not a number'),
        ("lon,lat,value\n1,2,1_000\n", "is not a number"),
        ('lon,lat,value\n1.5,2.5,"1,234"\n', "line 2: .* set decimal"),
        ("lon;lat;value\n1,5;2,5;1.234\n", "line 2: .* set decimal"),
        ('lon,lat,value,name\n1,2,3,"a\n1,2,3,b\n', "line 2: a quotation mark is never closed"),
        ("lon,lat,value,time\n1,2,3,01/02/2024\n", 'line 2: .* date_order = "dmy" or "mdy"'),
        ("lon,lat,value,time (PST)\n1,2,3,2024-01-31 12:00\n", "give them in UTC"),
        ("lon,lat,value,error\n1,2,3,0\n", "line 2: error is 0"),
        ("lon,lat,value (m)\n1,2,3\n", 'is in "m", which cannot be converted to the "degC"'),
        ("lon,lat,value,z\n1,2,3,-50\n", 'line 2: z -50 is above the surface; set vertical = "height"'),
        ("lon,lat,value\n1,2," + "3" * (text.MAX_LINE + 1), "line 2: longer than the limit"),
        ("lon,lat,value" + ",a" * 10_000 + "\n", "limit of 10,000 columns"),
    ],
    ids=lambda value: value[:40],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, to_units="degC")


def test_a_stated_decimal_mark_settles_it(read):
    assert read('lon,lat,value\n1.5,2.5,"1,234"\n', decimal=".").value == [1234]
    assert read('lon,lat,value\n1.5,2.5,"1,234"\n', decimal=",").value == [1.234]


@pytest.mark.parametrize(
    ("last", "message", "count"),
    [
        ("Total,2,4,6", "skipped as a summary", 2),
        ("Source: the cruise report", "skipped as a remark", 2),
        ("#3,1,2,3", "skipped as a comment", 2),
        ("c,1,2,-999", "taken as missing", 3),
    ],
)
def test_what_is_passed_over_is_reported(read, last, message, count):
    with pytest.warns(PdaWarning, match=f"line 4.* {message}"):
        table = read(f"name,lon,lat,value\na,1,2,3\nb,1,2,3\n{last}\n")
    assert (table.value.size, table.counts["used"]) == (count, 2)


def test_a_missing_bias_is_not_subtracted(read):
    content = "lon,lat,value,bias\n1,2,3,1\n1,2,3,-999\n"
    assert read(content, subtract="bias", missing=-999).status.tolist() == [0, 1]
    with pytest.warns(PdaWarning, match="bias -999, first on line 3"):
        assert read(content, subtract="bias").status.tolist() == [0, 1]


def test_joined_files_repeat_their_headers(read):
    assert read("\ufefflon,lat,value\ndeg,deg,K\n1,2,3\n" * 2).value.tolist() == [3, 3]


def test_missing_values_flags_and_corrections(read):
    table = read(
        "lon,lat,T (K),bias (mK),qc,bits,T_error\n"
        "1,2,300,500,Good,4,\n1,2,300,0,good,6,0.3\n1,2,300,0,bad,0,0.3\n"
        "1,2,#N/A,0,good,0,1\n1,2,-1,0,good,0,1\n1,2,ice,0,good,0,1\n,2,300,0,good,0,1\n",
        names={"value": "t"},
        to_units="degC",
        error=0.1,
        missing=[-1, "ice"],
        flags={"QC": "good"},
        reject_bits={"bits": [0, 1]},
        subtract="bias",
        add=1,
    )
    assert table.status.tolist() == [0, 2, 2, 1, 1, 1, 1]
    assert (table.value[0], *table.error[:2]) == approx((27.35, 0.1, 0.3))


@pytest.mark.parametrize(
    ("column", "cell", "settings", "depth"),
    [
        ("depth (ft)", "100", {}, 30.48),
        ("altitude", "-20", {}, 20),
        ("z", "-20", {"vertical": "height"}, 20),
        ("pres (dbar)", "10000", {}, 9712.653),
        ("pressure (hPa)", "1013", {"depth": 2}, 2),
    ],
)
def test_vertical_coordinates(read, column, cell, settings, depth):
    assert read(f"lon,lat,value,{column}\n1,30,3,{cell}\n", **settings).depth == approx([depth])


def test_a_column_of_variables_draws_a_warning_until_rows_are_chosen(read):
    content = "lon,lat,variable,value\n1,2,temp,3\n1,2,ssh,4\n"
    with pytest.warns(PdaWarning, match="all rows were taken as temp"):
        read(content)
    assert read(content, flags={"variable": "temp"}).counts == {"used": 1, "flagged": 1}


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("Longitude (W),Latitude (S)", "70.5,0.25"),
        ("lon (degW),lat (deg S)", "70.5,0.25"),
        ("lon (negative west),lat (N or S)", "-70.5,-0.25"),
        ("lon (DEGREES),lat (degs)", "-70.5,-0.25"),
        ("lon,EW,lat,NS", "70.5,W,0.25,s"),
        ("lon,hem,lat,hem", "-70.5,West,0.25,South"),
        ("lon_deg,lon_min,lat_deg,lat_min", "-70,30,-0,15"),
        ("lat,min,sec,dir,lon,min,sec,dir", "0,14,60,S,70,30,0,W"),
        ("lon,lat,lat_min,dir", "-70.5,-0.25,-3,S"),
        ("lon,lat,dir,EW", "-70.5,-0.25,N,0.3"),
    ],
)
def test_a_position_in_any_columns_and_on_any_side(read, names, cells):
    table = read(f"{names},temp\n{cells},12\n")
    assert (table.x[0], table.y[0]) == approx((-70.5, -0.25))


def test_so_may_a_pandas_table_have_it():
    columns = {"lon": 70.5, "EW": "W", "lat_deg": 0, "lat_min": 15.0, "NS": "S", "temp": 12.0}
    table = read_observations(pd.DataFrame([columns]), variable="temp")
    assert (table.x[0], table.y[0]) == approx((-70.5, -0.25))


@pytest.mark.parametrize(("row", "words"), [("-3,1,N", 'NS "N" is not the side'), ("3,75,S", "0 to 60")])
def test_parts_of_an_angle_that_do_not_agree(read, row, words):
    with pytest.raises(InputError, match=words):
        read(f"lon,temp,lat,lat_min,NS\n1,12,{row}\n")


@pytest.mark.parametrize(
    ("names", "cells", "words"),
    [
        ("lon (°W),lat,temp", "-70,1,12", "-70 at line 2 was taken as 70 E"),
        ("lon,lat,time,tz_cd,temp", "1,1,2024-01-31 12:00,EST,12", 'tz_cd says "EST"'),
        ("lon,lat,time,utc_offset,temp", "1,1,2024-01-31 12:00,-5,12", 'utc_offset says "-5"'),
        ("lon,lat,water_depth,sample_depth,temp", "1,1,3000,10,12", "sample_depth was not taken"),
        ("lon,lat,pres (bar),temp", "1,1,20,12", "pres was not taken"),
        ("lon,lat,air_temp (degC)", "1,1,12", "sounds like the air's"),
    ],
)
def test_what_may_be_meant_otherwise_draws_a_warning(read, names, cells, words):
    with pytest.warns(PdaWarning, match=words):
        read(f"{names}\n{cells}\n", to_units="degC")


def test_a_zone_of_utc_is_no_news(read):
    rows = "".join(f"1,1,2024-01-31 12:00,{zone},12\n" for zone in ("UTC", "Z", "+00:00", "0", ""))
    assert read(f"lon,lat,time,timezone,temp\n{rows}").time.tolist() == [NOON] * 5
