from datetime import UTC, datetime, timedelta, timezone

import cftime
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pda.errors import InputError
from pda.observations.dates import BadCell, Dates
from pda.observations.times import EPOCH_UNITS, TimeAxis, change_calendar
from pda.observations.units import conversion, depth_from_pressure


@pytest.mark.parametrize(
    ("source", "target", "ten"),
    [
        ("K", "C", -263.15),
        ("degree_Celsius", "kelvin", 283.15),
        ("°C", "deg C", 10),
        ("Â°C", "degrees_C", 10),
        ("degF", "degC", -110 / 9),
        ("cm", "meters", 0.1),
        ("cm/s", "meter second-1", 0.1),
        ("PSU", "1e-3", 10),
        ("0.001", "1", 10),
        ("psu", "kg/kg", 0.01),
        ("%", "1", 0.1),
        ("", "K", 10),
    ],
)
def test_units_convert(source, target, ten):
    change = conversion(source, target)
    assert 10 * change.factor + change.offset == approx(ten, rel=1e-10)


@pytest.mark.parametrize(("source", "target"), [("m", "degC"), ("psu", "C"), ("s", "Hz"), ("blob", "m")])
def test_units_that_do_not_match(source, target):
    assert conversion(source, target) is None


def test_depth_has_the_check_value_of_fofonoff_and_millard():
    assert depth_from_pressure(10_000.0, 30.0) == approx(9712.653, abs=5e-4)


def test_days_since_year_one_without_leap_years():
    seconds = TimeAxis.parse("days since 0001-01-01", "noleap", "").seconds(np.array([735151.0]))
    assert str(cftime.num2date(seconds[0], EPOCH_UNITS, "noleap")) == "2015-02-11 00:00:00"
    assert change_calendar(seconds, "noleap", "standard") == datetime(2015, 2, 11, tzinfo=UTC).timestamp()


@given(
    calendar=st.sampled_from(["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]),
    unit=st.sampled_from(["days", "hours", "minutes", "seconds"]),
    origin=st.sampled_from(
        ["0001-01-01", "1950-1-1 6:30", "2000-02-28T00:00:00Z", "1990-01-01 00:00 -05:00"]
    ),
    number=st.integers(0, 800_000),
)
def test_axes_agree_with_cftime(calendar, unit, origin, number):
    units = f"{unit} since {origin}"
    expected = cftime.date2num(cftime.num2date(number, units, calendar), EPOCH_UNITS, calendar)
    assert TimeAxis.parse(units, calendar, "").seconds(np.array([float(number)])) == expected


@pytest.mark.parametrize(
    "units", ["months since 2000-01-01", "days since launch", "m since 2000-01-01", "days"]
)
def test_bad_time_units(units):
    with pytest.raises(InputError, match=r"a\.nc"):
        TimeAxis.parse(units, None, "a.nc")


FORMS = {
    None: [
        *("%Y-%m-%dT%H:%M:%S%z", "%Y/%m/%d %H:%M:%S %z", "%Y%m%dT%H%M%S%z", "%d %B %Y, %H:%M:%S UTC%z"),
        *("%a %b %d %H:%M:%S %z %Y", "%d-%b-%y %I:%M:%S %p %z", "%b %d, %Y %H:%M:%S.000%z"),
    ],
    "dmy": ["%d/%m/%Y %H:%M:%S%z", "%d.%m.%y %H:%M:%S%z"],
    "mdy": ["%m/%d/%Y %I:%M:%S %p %z"],
}


@pytest.mark.parametrize(("order", "form"), [(order, form) for order in FORMS for form in FORMS[order]])
@given(seconds=st.integers(86400, 3 * 10**9), zone=st.integers(-24, 24))
def test_written_dates_come_back(order, form, seconds, zone):
    text = datetime.fromtimestamp(seconds, timezone(timedelta(minutes=30 * zone))).strftime(form)
    assert Dates("standard", order).seconds(text) == seconds


@given(st.lists(st.datetimes(datetime(1600, 1, 1), datetime(2200, 1, 1)), min_size=1))
def test_the_fast_way_for_iso_dates_equals_the_plain_one(moments):
    dates, texts = Dates("standard"), [moment.isoformat() + "Z" for moment in moments]
    assert dates.all_iso(texts) == approx([dates.seconds(text) for text in texts], abs=1e-5, rel=0)


@pytest.mark.parametrize(
    "text",
    ["01/02/2024", "2023-02-29", "2024-01-31 25:00", "2024-01-31 12:00 PST", "2024-01", "12:00", "now"],
)
def test_doubtful_dates_are_refused(text):
    assert Dates("standard").all_iso([text]) is None
    with pytest.raises(BadCell):
        Dates("standard").seconds(text)
