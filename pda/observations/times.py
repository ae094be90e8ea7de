"""CF times. A dated time is a number of seconds since 1970-01-01 in some calendar."""

import re
import warnings
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from typing import Self

import cftime
import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.observations.units import scale

EPOCH_UNITS = "seconds since 1970-01-01 00:00:00"
DAY = 86400.0

_SYNONYMS = {"gregorian": "standard", "365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}
REAL = {"standard", "proleptic_gregorian", "julian"}
"""The calendars that name days of the real world."""
_JULIAN_LAG = 13 * DAY
"""How much later 1970 began in the Julian calendar."""
_SINCE = re.compile(r"(?i)\s+(?:since\s+|since(?=\d)|(?:after|from|ref)\s+(?=[+-]?\d))")
_DATES = [
    re.compile(r"(?P<year>[+-]?\d{1,6})-(?P<month>\d\d?)-(?P<day>\d\d?)(?![\d-])"),
    re.compile(r"(?P<year>\d{4})(?P<mark>[/.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)(?!\d)"),
    re.compile(r"(?P<year>\d{4})(?:-(?P<month>\d\d?))?$"),
]
_CLOCK = re.compile(
    r"(?:\s*t|\s+|_)(?:(?P<h>\d\d?)(?::(?P<m>\d\d?)(?::(?P<s>\d\d?(?:\.\d*)?))?)?"
    r"|(?P<hh>\d\d)(?P<mm>\d\d)(?P<ss>\d\d(?:\.\d*)?)?)(?![\d:.])"
)
_ZONE = re.compile(
    r"\s*\(?(?P<name>z|utc|gmt|ut)?\s*(?:(?P<sign>[+-]|(?<=\s))(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r"\s*(?:z|utc|gmt)?\)?"
)
_FURTHEST = 3e12
"""Seconds, about 100,000 years. Anything beyond is a fill value."""


def calendar_name(name: str | None) -> str:
    name = (name or "standard").strip().lower()
    return _SYNONYMS.get(name, name)


def is_dated(units: str | None) -> bool:
    return bool(_SINCE.search(units or ""))


@lru_cache(maxsize=1 << 16)
def day_number(year: int, month: int, day: int, calendar: str) -> float:
    """Days since 1970-01-01; NaN for a date that the calendar lacks."""
    try:
        with warnings.catch_warnings(action="ignore"):
            date = cftime.datetime(year, month, day, calendar=calendar)
            return date.toordinal() - cftime.datetime(1970, 1, 1, calendar=calendar).toordinal()
    except (ValueError, OverflowError):
        return np.nan


@lru_cache(maxsize=256)
def _origin(text: str, calendar: str) -> float:
    """The seconds of a CF reference time; NaN unless all of it is understood."""
    text = text.strip(" \0").lower()
    if not (date := next(filter(None, (form.match(text) for form in _DATES)), None)):
        return np.nan
    if re.fullmatch(r"[\W_0tz]*((utc|gmt)[\W0]*)?", text[date.end() :]):  # midnight, however it is written
        text = text[: date.end()]
    clock = _CLOCK.match(text, date.end())
    if not (zone := _ZONE.fullmatch(text, (clock or date).end())):
        return np.nan
    part = clock.groupdict() if clock else {}
    hour, minute, second = (float(part.get(key) or part.get(key * 2) or 0) for key in "hms")
    hours, minutes = int(zone["hours"] or 0), int(zone["minutes"] or 0)
    east = (hours * 60 + minutes) * (-1 if zone["sign"] == "-" else 1)
    year, month, day = (int(date.groupdict().get(key) or 1) for key in ("year", "month", "day"))
    if east and not (zone["sign"] and (clock or zone["name"])):  # it may as well be a time of day
        return np.nan
    if hour > 23 or max(minute, minutes) > 59 or second >= 61 or hours > 14:
        return np.nan
    if year == 0 and calendar in ("standard", "julian"):  # they have none, and programs differ on it
        return np.nan
    return day_number(year, month, day, calendar) * DAY + (hour * 60 + minute - east) * 60 + second


@dataclass(frozen=True)
class TimeAxis:
    """What the numbers of a CF time variable mean."""

    step: float
    origin: float
    calendar: str

    @classmethod
    def parse(cls, units: str, calendar: str | None, where: object) -> Self:
        calendar = calendar_name(calendar)
        unit, _, date = _SINCE.sub("\n", units.strip(), count=1).partition("\n")
        unit = unit.lower()
        if unit.startswith("month") and calendar == "360_day":
            step: float | None = 30 * DAY
        elif unit.startswith(("month", "year", "yr")):
            raise InputError(f'{where}: times in "{units}" have no fixed length; use days')
        else:
            step = scale(unit, "s")
        origin = _origin(date, calendar)
        if step is None or np.isnan(origin):
            raise InputError(
                f'{where}: "{units}" in the {calendar} calendar is not understood as units of time; '
                'write them as in time_units = "days since 1950-01-01 00:00 -05:00"'
            )
        return cls(step, origin, calendar)

    def date(self, number: float) -> cftime.datetime:
        """The date of one number, to the millisecond. Raises ValueError for one that is none."""
        days, seconds = divmod(float(self.seconds(np.array(number))), DAY)
        with warnings.catch_warnings(action="ignore"):
            start = cftime.datetime(1970, 1, 1, calendar=self.calendar)
            return start + timedelta(int(days), milliseconds=round(seconds * 1000))

    def seconds(self, numbers: Array) -> Array:
        """Rounded to milliseconds, so that a time on a window's edge stays there in any unit."""
        with np.errstate(over="ignore"):
            seconds = numbers * self.step + self.origin
        return np.round(np.where(np.abs(seconds) < _FURTHEST, seconds, np.nan), 3)


def change_calendar(seconds: Array, source: str, target: str) -> Array:
    """Times in another calendar.

    Between real calendars they keep their instant. To or from a model's calendar they keep their date and
    hour, and a date that it lacks, such as 29 February, gives NaN.
    """
    if source == target:
        return seconds
    if source == "julian":
        return change_calendar(seconds + _JULIAN_LAG, "standard", target)
    if {source, target} <= REAL:
        return seconds - _JULIAN_LAG if target == "julian" else seconds
    known = np.isfinite(seconds)
    days, which = np.unique(seconds[known] // DAY, return_inverse=True)
    with warnings.catch_warnings(action="ignore"):
        dates = cftime.num2date(days, "days since 1970-01-01", source) if days.size else []
    shifts = np.array([day_number(date.year, date.month, date.day, target) for date in dates]) - days
    moved = seconds.copy()
    moved[known] += shifts[which] * DAY
    return moved
