"""CF times. A dated time is a number of seconds since 1970-01-01 in some calendar."""

import re
import warnings
from dataclasses import dataclass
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
_REAL = {"standard", "proleptic_gregorian"}
_FURTHEST = 3e12
"""Seconds, about 100,000 years. Anything beyond is a fill value."""


def calendar_name(name: str | None) -> str:
    name = (name or "standard").strip().lower()
    return _SYNONYMS.get(name, name)


def is_dated(units: str | None) -> bool:
    return " since " in (units or "").lower()


@lru_cache(maxsize=1 << 16)
def day_number(year: int, month: int, day: int, calendar: str) -> float:
    """Days since 1970-01-01; NaN for a date that the calendar lacks."""
    try:
        with warnings.catch_warnings(action="ignore"):
            date = cftime.datetime(year, month, day, calendar=calendar)
            return date.toordinal() - cftime.datetime(1970, 1, 1, calendar=calendar).toordinal()
    except (ValueError, OverflowError):
        return np.nan


@dataclass(frozen=True)
class TimeAxis:
    """What the numbers of a CF time variable mean."""

    step: float
    origin: float
    calendar: str

    @classmethod
    def parse(cls, units: str, calendar: str | None, where: object) -> Self:
        calendar = calendar_name(calendar)
        unit, _, date = re.sub(r"(?i)\s+since\s+", "\n", units.strip()).partition("\n")
        unit = unit.lower()
        if unit.startswith("month") and calendar == "360_day":
            step: float | None = 30 * DAY
        elif unit.startswith(("month", "year")):
            raise InputError(f'{where}: times in "{units}" have no fixed length; use days')
        else:
            step = scale(unit, "s")
        try:
            with warnings.catch_warnings(action="ignore"):
                start = cftime.num2date(0, f"seconds since {date}", calendar)
        except (ValueError, TypeError, AttributeError, OverflowError):
            start = None
        if step is None or start is None:
            raise InputError(
                f'{where}: "{units}" in the {calendar} calendar is not understood as units of time; '
                'write them as in time_units = "days since 1950-01-01"'
            )
        clock = start.hour * 3600 + start.minute * 60 + start.second + start.microsecond / 1e6
        return cls(step, day_number(start.year, start.month, start.day, calendar) * DAY + clock, calendar)

    def seconds(self, numbers: Array) -> Array:
        """Rounded to milliseconds, so that a time on a window's edge stays there in any unit."""
        with np.errstate(over="ignore"):
            seconds = numbers * self.step + self.origin
        return np.round(np.where(np.abs(seconds) < _FURTHEST, seconds, np.nan), 3)


def change_calendar(seconds: Array, source: str, target: str) -> Array:
    """The same dates and hours in another calendar; NaN for a date that it lacks, such as 29 February."""
    if source == target or {source, target} <= _REAL:
        return seconds
    known = np.isfinite(seconds)
    days, which = np.unique(seconds[known] // DAY, return_inverse=True)
    with warnings.catch_warnings(action="ignore"):
        dates = cftime.num2date(days, "days since 1970-01-01", source) if days.size else []
    shifts = np.array([day_number(date.year, date.month, date.day, target) for date in dates]) - days
    moved = seconds.copy()
    moved[known] += shifts[which] * DAY
    return moved
