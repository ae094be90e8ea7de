"""What a member's files say of its time: a CF time, bare days or seconds, a date in digits, or steps."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import attribute, listed_names, open_dataset, read_values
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


@dataclass(frozen=True)
class _Stored:
    values: Array
    """One, or one for each member of the file."""
    units: str = ""
    calendar: str = ""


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

    def read(self, paths: Sequence[Path], count: int = 1) -> list[dict[str, Reading]]:
        """The readings by name, for each of the first `count` members in some files."""
        found: dict[str, _Stored] = {}
        for path in paths:
            if not found or self._own - found.keys():
                found = self._stored(path) | found
        for name in sorted(self._own - found.keys()):
            raise InputError(f"[ensemble] clock: {paths[0]} has no number {name}")
        return [
            {name: each for name, stored in found.items() if (each := self._reading(name, stored, member))}
            for member in range(count)
        ]

    def _stored(self, path: Path) -> dict[str, _Stored]:
        if path.suffix == ".meta":
            keys = dict(re.findall(r"(\w+)\s*=\s*\[([^\]']*)\]", path.read_text(errors="replace")))
            texts = {name: keys[name].replace(",", " ").split()[-1:] for name in self._named if name in keys}
            return {name: _Stored(np.array(text, float)) for name, text in texts.items() if text}
        with suppress(InputError), open_dataset(path) as dataset:  # its fault is told where it is read
            found = {name: self._select(dataset, name) for name in [*self._named, *self._own_time(dataset)]}
            return {name: stored for name, stored in found.items() if stored is not None}
        return {}

    def _own_time(self, dataset: Any) -> list[str]:
        """The time coordinate of the state, unless the settings name other variables."""
        if self._settings.clock is False or self._own:
            return []
        states = [dataset.variables[n] for n in self._settings.variables or [] if n in dataset.variables]
        linked = [name for each in states for name in (*each.dimensions, *listed_names(each))]
        loose = [name for name in dataset.variables if name.lower() in ("time", "ocean_time")]
        for name in (*linked, *loose) if states else ():
            if (time := dataset.variables.get(name)) is not None and time.ndim < 2:
                units, meaning = attribute(time, "units"), attribute(time, "standard_name")
                timed = is_dated(units) or (bare_unit(units) and _OF_TIME.fullmatch(name))
                if timed and meaning in ("", "time"):
                    return [name]
        return []

    def _select(self, dataset: Any, name: str) -> _Stored | None:
        variable, settings = dataset.variables.get(name), self._settings
        if variable is None:
            with suppress(AttributeError, ValueError):
                return _Stored(np.ravel(dataset.getncattr(name)).astype(float)[-1:])
            return None
        if (
            not isinstance(variable.datatype, np.dtype)
            or variable.dtype.kind not in "fiu"
            or not variable.size
        ):
            return None
        values = read_values(variable)
        for axis, dim in reversed(list(enumerate(variable.dimensions))):
            if dim != settings.member_dim:
                values = np.take(values, _index(dataset, dim, settings.select), axis, mode="wrap")
        return _Stored(np.ravel(values), attribute(variable, "units"), attribute(variable, "calendar"))

    def _reading(self, name: str, stored: _Stored, member: int) -> Reading | None:
        number, how = stored.values[min(member, stored.values.size - 1)], self._named.get(name, stored.units)
        if not np.isfinite(number):
            return None
        if how == STEPS:
            return Reading(name, "steps", float(number))
        if is_dated(stored.units) and name not in self._own:
            how = stored.units
        if form := _DIGITS.fullmatch(how):
            return self._from_digits(name, int(number), bool(form[1]), len(form[2] or "") // 2)
        blur = 2 * float(np.spacing(abs(number)))
        if unit := bare_unit(how):
            return Reading(name, "elapsed", float(number) * unit, unit, blur * unit, blur * unit)
        try:
            axis = TimeAxis.parse(how, stored.calendar or self._calendar, name)
            date = axis.date(float(number))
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
        return found and replace(found, earlier=-0.1 * until, later=width - 0.1 * (not until))


def _index(dataset: Any, dim: str, select: Mapping[str, Any]) -> int:
    chosen = select.get(dim, -1)
    if isinstance(chosen, int):
        return chosen
    times = read_values(dataset.variables[dim]) if dim in dataset.variables else np.zeros(0)
    return int(np.nanargmax(times)) if np.isfinite(times).any() else -1


def _dated(name: str, date: tuple[int, int, int], clock: float, calendar: str) -> Reading | None:
    """A day that the calendar lacks, such as 30 February, runs over into the next month."""
    days = day_number(date[0], date[1], 1, calendar) + date[2] - 1
    return Reading(name, "date", days * DAY + clock, calendar=calendar) if np.isfinite(days) else None
