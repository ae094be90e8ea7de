"""What a member's files say of its time: a CF time, bare days or seconds, a date in digits, or steps."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pda.errors import InputError
from pda.files.netcdf import attribute, listed_names
from pda.members.catalog import Catalog
from pda.members.settings import MemberSettings
from pda.observations.times import DAY, TimeAxis, calendar_name, day_number, is_dated

STEPS = "steps"
_BARE = {
    r"s|sec(ond)?s?": 1.0,
    r"min(ute)?s?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": DAY,
}
_DIGITS = re.compile(r"(until )?%Y%m%d(%H(?:%M(?:%S)?)?)?")
_LABELS = ("units", "calendar")
_OF_TIME = re.compile(r"(?i)t|.*time.*")


@dataclass(frozen=True)
class Reading:
    """What one variable says of a member's time."""

    name: str
    kind: Literal["date", "elapsed", "steps"]
    value: float
    """Steps, or seconds: since 1970 for a date, else since an origin that is not known."""
    unit: float = 1.0
    """The seconds in which the file counts."""
    earlier: float = 0.0
    later: float = 0.0
    """The true time may lie so far before and after `value`."""
    calendar: str = "standard"
    in_digits: bool = False

    def fits(self, value: float, slack: float = 0.0) -> bool:
        return -self.earlier - slack <= value - self.value <= self.later + slack

    def __str__(self) -> str:
        if self.kind == "date":
            text = date_text(self.value, self.calendar)
            return f"{text[:-9]} ({self.name})" if self.later > DAY / 2 else text
        unit = "" if self.kind == STEPS else {60: " min", 3600: " h", DAY: " days"}.get(self.unit, " s")
        return f"{self.name} = {self.value / self.unit:.12g}{unit}"


def date_text(seconds: float, calendar: str) -> str:
    return str(TimeAxis(1.0, 0.0, calendar).date(round(seconds)))


def bare_unit(units: str) -> float | None:
    """The seconds in a unit of time without an origin."""
    return next((unit for form, unit in _BARE.items() if re.fullmatch(form, units.strip().lower())), None)


def record_dimension(dataset: Any, variable: Any) -> str | None:
    """The dimension along which a variable of a netCDF file has its times."""
    for dim in variable.dimensions:
        units = attribute(dataset.variables[dim], "units") if dim in dataset.variables else ""
        named = _OF_TIME.fullmatch(dim) or dim.lower() in ("record", "step")
        if named or is_dated(units) or dataset.dimensions[dim].isunlimited():
            return str(dim)
    return None


class ClockReader:
    """Reads the clocks of members. Dates come in `calendar`, if one is given, keeping their day and hour."""

    def __init__(self, settings: MemberSettings, calendar: str | None, step_name: str | None = None) -> None:
        self._settings, self._calendar = settings, calendar and calendar_name(calendar)
        self._named = dict(settings.clock or {}) | ({step_name: STEPS} if step_name else {})
        self._own = set() if settings.is_default("clock") else set(settings.clock or {})
        for name, how in (settings.clock or {}).items():
            if not (how == STEPS or bare_unit(how) or is_dated(how) or _DIGITS.fullmatch(how)):
                raise InputError(
                    f'[ensemble] clock: {name} cannot count "{how}"; write "days", "seconds", "steps", '
                    '"days since 1950-01-01", "%Y%m%d" or "until %Y%m%d"'
                )

    def read(self, catalog: Catalog, record: int = 0) -> dict[str, Reading]:
        """A member's readings by name. `record` counts along the members' dimension."""
        found = {}
        for name in dict.fromkeys([*self._named, *self._own_time(catalog)]):
            variable = catalog.get(name)
            number = catalog.number(name, record) if variable is None or catalog.in_member(variable) else None
            if number is None and name in self._own:
                raise InputError(f"[ensemble] clock: {catalog.path} has no number {name}")
            if number is not None and (reading := self._reading(name, number, variable)):
                found[name] = reading
        return found

    def _own_time(self, catalog: Catalog) -> list[str]:
        """The time coordinate of the state, unless the settings name other variables."""
        if self._settings.clock is False or self._own:
            return []
        own = {each.name: each for each in catalog.variables() if catalog.in_member(each)}
        states = [own[name] for name in self._settings.variables or [] if name in own]
        linked = [name for each in states for name in (*each.dimensions, *listed_names(each))]
        for name in (*linked, *(name for name in own if name.lower() in ("time", "ocean_time"))):
            if (time := own.get(name)) is not None and time.ndim < 2:
                units, meaning = attribute(time, "units"), attribute(time, "standard_name")
                timed = is_dated(units) or (bare_unit(units) and _OF_TIME.fullmatch(name))
                if timed and meaning in ("", "time"):
                    return [name]
        return []

    def _reading(self, name: str, number: float, variable: Any) -> Reading | None:
        units, calendar = (attribute(variable, key) if variable is not None else "" for key in _LABELS)
        how, single = self._named.get(name, units), variable is not None and variable.dtype == np.float32
        if not np.isfinite(number):
            return None
        if how == STEPS:
            return Reading(name, "steps", number)
        if is_dated(units) and name not in self._own:
            how = units
        if form := _DIGITS.fullmatch(how):
            return self._from_digits(name, int(number), bool(form[1]), len(form[2] or "") // 2)
        blur = 2 * float(np.spacing(np.float32(abs(number)) if single else abs(number)))
        if unit := bare_unit(how):
            return Reading(name, "elapsed", number * unit, unit, blur * unit, blur * unit)
        try:
            axis = TimeAxis.parse(how, calendar or self._calendar, name)
            date = axis.date(number)
        except (ValueError, OverflowError):
            if name in self._own:
                raise
            return None
        clock = date.hour * 3600 + date.minute * 60 + date.second + date.microsecond / 1e6
        found = _dated(name, (date.year, date.month, date.day), clock, self._calendar or axis.calendar)
        blur = blur * axis.step + 1e-3
        return found and replace(found, unit=axis.step, earlier=blur, later=blur)

    def _from_digits(self, name: str, digits: int, until: bool, fields: int) -> Reading | None:
        """The time lies within the last field. With `until`, that includes its end, and not its start."""
        day, rest = divmod(digits, 100**fields)
        rest, width = rest * 100 ** (3 - fields), (DAY, 3600.0, 60.0, 1.0)[fields]
        date = day // 10000, day // 100 % 100, day % 100
        calendar = self._calendar or ("360_day" if date[1:] in ((2, 29), (2, 30)) else "proleptic_gregorian")
        found = _dated(name, date, rest // 10000 * 3600 + rest // 100 % 100 * 60 + rest % 100, calendar)
        return found and replace(found, earlier=-0.1 * until, later=width - 0.1 * (not until), in_digits=True)


def _dated(name: str, date: tuple[int, int, int], clock: float, calendar: str) -> Reading | None:
    """A day that the calendar lacks, such as 30 February, runs over into the next month."""
    days = day_number(date[0], date[1], 1, calendar) + date[2] - 1
    return Reading(name, "date", days * DAY + clock, calendar=calendar) if np.isfinite(days) else None
