"""Units and time origins, with UDUNITS as the oracle."""

from datetime import UTC, datetime

import cf_units
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx

from pda.errors import InputError
from pda.observations.times import EPOCH_UNITS, TimeAxis, change_calendar
from pda.observations.unit_algebra import parse, vocabulary
from pda.observations.units import conversion

SI = ("m", "kg", "s", "K", "mol", "A", "rad", "cd")
OURS = {"Sv", "M", "molar", "mho", "mins", "hrs", "rankine"}
"""What oceanographers write, and UDUNITS lacks or takes for something else."""


def udunits(text):
    try:
        with cf_units.suppress_errors():
            return cf_units.Unit(text)
    except ValueError:
        return None


def assert_same(text, unit):
    base = " ".join(f"{name}^{power}" for name, power in zip(SI, unit.powers, strict=True) if power) or "1"
    zero, many = udunits(text).convert(np.array([0.0, 1 / unit.scale]), cf_units.Unit(base))
    assert (unit.zero, 1.0) == approx((zero, many - zero), rel=1e-7), text


def test_every_word_means_what_it_does_to_udunits():
    symbols, names = vocabulary()
    words = [word for word in (*symbols, *names) if word not in OURS and udunits(word) is not None]
    assert len(words) > 280
    for word in words:
        assert_same(word, parse(word))


WORDS = st.sampled_from(
    "m cm km meters g kg mg s sec hour day d K degC mol umol mmol L ml Pa dbar hPa N W J S mS knots % "  # noqa: SIM905
    "kilometres millimole ft ppm Hz".split()
)
POWERS = st.sampled_from(["", "", "", "2", "3", "-1", "-2", "-3", "^2", "^-1", "**-2"])
FACTORS = st.builds(str.__add__, WORDS, POWERS)
JOINTS = st.sampled_from([" ", "/", " / ", "*", " per "])
PAIRS = st.builds("{}{}{}".format, FACTORS, JOINTS, FACTORS)
PRODUCTS = FACTORS | PAIRS | st.builds("{}{}{}".format, PAIRS, JOINTS, FACTORS | PAIRS.map("({})".format))


@settings(max_examples=80)
@given(number=st.sampled_from(["", "", "1e-3 ", "0.01 ", "1000 ", "10^-6 "]), product=PRODUCTS)
def test_products_agree_with_udunits(number, product):
    unit = parse(number + product)
    assume(not unit.zero or (product == "degC" and not number))  # UDUNITS takes 0.01 degC for 0.01 K
    assert_same(number + product, unit)


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"mkgsK/.-^ 123()", "mol", "degC", "e"]), min_size=1, max_size=7))
def test_no_scramble_is_read_otherwise_than_by_udunits(parts):
    text = "".join(parts).strip()
    if (unit := parse(text)) and not unit.zero and udunits(text) is not None:
        assert_same(text, unit)


@pytest.mark.parametrize(
    "text",
    [
        *("celsius degree", "Celsius degrees", "degree Celsius", "ITS-90", "ITS-90, deg C", "IPTS-68"),
        *("deg C (ITS-90)", "degrees centigrade", "DEGC", "ºC", "(degree Celsius)", "Deg.C"),
    ],
)
def test_spellings_of_celsius(text):
    change = conversion(text, "K")
    assert 12 * change.factor + change.offset == approx(285.15)


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        *[("g/kg", "1", 1e-3), ("1e-3", "1", 1e-3), ("1", "g kg-1", 1e3), ("kg/kg", "1", 1)],
        *[("UMOL/KG", "mol kg-1", 1e-6), ("µM", "mmol m-3", 1), ("Sv", "m3/s", 1e6), ("m s⁻¹", "cm/s", 100)],
        *[
            ("degrees C/day", "K d-1", 1),
            ("rad/s", "s-1", 1),
            ("0.01 degC", "degC", 0.01),
            ("kelvin degree", "K", 1),
        ],
    ],
)
def test_factors_of_what_is_not_salinity(source, target, factor):
    change = conversion(source, target, salinity=False)
    assert (change.factor, change.offset) == (approx(factor), 0)


@pytest.mark.parametrize(("source", "factor"), [("g/kg", 1), ("PSS-78", 1), ("kg/kg", 1e3), ("msu", 1e3)])
@pytest.mark.parametrize("target", ["1", "psu", "0.001"])
def test_factors_of_salinity(source, target, factor):
    assert conversion(source, target).factor == factor


@pytest.mark.parametrize(
    ("source", "target"),
    [("degrees", "degC"), ("degree degC", "K"), ("m s -1", "m s"), ("10-3 m", "m"), ("degree", "1")],
)
def test_doubtful_units_are_refused(source, target):
    assert conversion(source, target) is None


@settings(max_examples=80)
@given(
    unit=st.sampled_from(["days", "d", "hours", "hr", "minutes", "seconds", "s", "milliseconds"]),
    moment=st.datetimes(datetime(1, 1, 2), datetime(2200, 1, 1)).filter(lambda at: at.year != 1582),
    date=st.sampled_from(["{Y:04}-{M:02}-{D:02}", "{Y}-{M}-{D}"]),
    joint=st.sampled_from([" ", "T", "  "]),
    clock=st.sampled_from(["{h:02}", "{h}:{m:02}", "{h}:{m}:{s}", "{h:02}:{m:02}:{s:02}.5", "{h:02}{m:02}"]),
    zone=st.sampled_from(["", "Z", " UTC", " GMT", " -6:00", " +05:30", "+08:00", " -0330", " +1", " 0:00"]),
)
def test_origins_agree_with_udunits(unit, moment, date, joint, clock, zone):
    parts = dict(zip("YMDhms", moment.timetuple(), strict=False))
    units = f"{unit} since {date}{joint}{clock}{zone}".format(**parts)
    expected = cf_units.Unit(units).convert(1000.0, cf_units.Unit(EPOCH_UNITS))
    assert TimeAxis.parse(units, None, "").seconds(np.array(1000.0)) == approx(expected, abs=2e-3, rel=0)


@pytest.mark.parametrize(
    ("origin", "hours"),
    [
        *[("2020-01-01 12", 12), ("2020-01-01T12Z", 12), ("2020-01-01  12:00", 12), ("2020-1-1 8:00", 8)],
        *[
            ("2020-01-01 00:00 UTC+8", -8),
            ("2020-01-01 UTC-3", 3),
            ("20200101T063000Z", 6.5),
            ("2020", 0),
            ("2020-01-01, 00:00:00 GMT0", 0),
        ],
    ],
)
def test_the_tail_of_an_origin_is_read(origin, hours):
    start = datetime(2020, 1, 1, tzinfo=UTC).timestamp()
    assert TimeAxis.parse(f"days since {origin}", None, "").origin == start + hours * 3600


@pytest.mark.parametrize(
    "origin",
    [
        *("2020-01-01 00:00 EST", "2020-01-01 local", "2020-01-01 8:00 PM", "2020-01-01 -6:00", "0000-01-01"),
        *("2020-01-01 25:00", "2020-02-30", "01-01-1950", "2020-01-01 12.5", "2020-01-01 00:00 5"),
    ],
)
def test_an_origin_that_is_not_wholly_understood_is_refused(origin):
    with pytest.raises(InputError, match="time_units"):
        TimeAxis.parse(f"days since {origin}", None, "a.nc")


def test_real_calendars_keep_the_instant():
    axis = TimeAxis.parse("days since -4713-01-01", "julian", "")
    seconds, noon = axis.seconds(np.array([2458850.5])), datetime(2020, 1, 1, 12, tzinfo=UTC).timestamp()
    assert change_calendar(seconds, "julian", "standard") == noon
    assert change_calendar(np.array([noon]), "proleptic_gregorian", "julian") == seconds
    assert change_calendar(seconds, "julian", "noleap") == 50 * 365 * 86400 + 43200
    assert str(axis.date(2458850.5)) == "2019-12-19 12:00:00"
