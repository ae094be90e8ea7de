"""Puts the times of all files on one axis, and gives each observation to its window and cycle."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.observations.clock import Clock
from pda.observations.dates import BadCell, Dates
from pda.observations.readers.base import Reader, Rows
from pda.observations.records import reject
from pda.observations.table import Fate
from pda.observations.times import EPOCH_UNITS, REAL, TimeAxis, calendar_name, change_calendar, is_dated
from pda.observations.units import scale

_ROUND_OFF = 1e-9
"""In cycles: 3 * 0.1 is not 0.3, but both are the end of the third cycle."""


def time_axis(reader: Reader) -> TimeAxis | None:
    """What a file's times mean; None if it has none, or bare numbers."""
    settings = reader.request.settings
    if "time" not in reader.roles:
        return None
    units = reader.roles["time"].units
    if settings.time_units and not reader.written_dates:
        units = settings.time_units
    elif not is_dated(units):
        return None
    return TimeAxis.parse(units, settings.calendar or reader.calendar, reader.path)


class Timeline:
    """The time axis of a job: the clock's, or without a clock that of the first file with dates."""

    def __init__(self, clock: Clock | None, readers: Iterable[Reader]) -> None:
        self._clock = clock
        self.units: str | None
        if clock is None:
            first = next(filter(None, map(time_axis, readers)), None)
            self.units = EPOCH_UNITS if first else None
            self.calendar = first.calendar if first and first.calendar != "julian" else "standard"
        else:
            self.units, self.calendar = clock.units, calendar_name(clock.calendar)
        self._origin = (
            TimeAxis.parse(self.units, self.calendar, "[cycle] start").origin if self.units else 0.0
        )

    def assign(self, records: Array, reader: Reader, rows: Rows) -> None:
        """Set times and cycles, and reject the records that belong to no cycle."""
        if not records.size:
            return
        axis = time_axis(reader)
        own = _own_times(reader, rows, axis)
        comparable = "time" in rows.roles and (axis is None) == (self.units is None)
        records["time"] = own if comparable else np.nan
        if axis and comparable:
            records["time"] = np.round(change_calendar(own, axis.calendar, self.calendar) - self._origin, 3)
            if self.calendar == "julian" and axis.calendar in REAL - {"julian"}:
                rows.notes["calendar"] = (
                    "the run's calendar is Julian, so these dates count as 13 days earlier; if the model's "
                    'dates are today\'s, set calendar = "julian" in [[observations]] too'
                )
        if self._clock is None or (self._clock.count == 1 and not rows.roles.keys() & {"time", "cycle"}):
            records["cycle"] = 1
            if self._clock:
                records["time"] = self._clock.length
        elif "cycle" in rows.roles:
            _by_cycle(records, reader, rows, self._clock)
        elif comparable:
            reject(records, np.isnan(own), Fate.MISSING)
            _enter(records, _cycle_of(records["time"], self._clock), self._clock)
        else:
            raise reader.fault(_why_no_cycles(reader, axis))
        if reader.request.settings.window:
            start, end = _window(reader, axis, self.calendar)
            reject(records, np.isnan(own), Fate.MISSING)
            records["cycle"][~((own > start) & (own <= end))] = 0
        reject(records, records["cycle"] == 0, Fate.OUTSIDE_WINDOW)


def _own_times(reader: Reader, rows: Rows, axis: TimeAxis | None) -> Array:
    """Seconds since 1970 in the file's calendar, or its bare numbers."""
    times = rows.roles.get("time", np.full(rows.roles["value"].size, np.nan))
    if "time_offset" not in rows.roles:
        return axis.seconds(times) if axis else times
    if axis is None:
        return times + rows.roles["time_offset"]
    column = reader.roles["time_offset"]
    if (step := scale(column.units or "s", "s")) is None:
        raise reader.fault(f'{column.name} is in "{column.units}", which is not a length of time')
    return axis.seconds(times + rows.roles["time_offset"] * (step / axis.step))


def _cycle_of(times: Array, clock: Clock) -> Array:
    return np.ceil(times / clock.length - _ROUND_OFF)


def _enter(records: Array, cycles: Array, clock: Clock) -> None:
    inside = (cycles >= 1) & (cycles <= clock.count)
    records["cycle"] = np.where(inside, cycles, 0)
    np.fmin(records["time"], cycles * clock.length, out=records["time"], where=inside)


def _by_cycle(records: Array, reader: Reader, rows: Rows, clock: Clock) -> None:
    """An observation keeps its time if that is within its cycle, and is otherwise put at the cycle's end."""
    cycles, name = rows.roles["cycle"], reader.roles["cycle"].name
    if (bad := np.flatnonzero((cycles % 1 > 0) | (cycles < 1))).size:
        raise reader.fault(
            f"{name} is {cycles[bad[0]]:g}, but cycles are counted 1, 2, 3...", rows.place(bad[0])
        )
    reject(records, np.isnan(cycles), Fate.MISSING)
    differ = np.flatnonzero(np.abs(_cycle_of(records["time"], clock) - cycles) > 0)
    if differ.size:
        rows.notes["cycle"] = (
            f"{name} disagrees with the time, first at {rows.place(differ[0])}, and was followed; "
            'to go by the time, set names = { cycle = "" }'
        )
        records["time"][differ] = np.nan
    _enter(records, cycles, clock)


def _why_no_cycles(reader: Reader, axis: TimeAxis | None) -> str:
    if "time" not in reader.roles:
        return "there is neither a time nor a cycle column, so its rows cannot be given to cycles; add one"
    if axis:
        return "its times are dates, but the run has no start date; set start in [cycle]"
    return (
        "its times are bare numbers, but the run has dates; "
        'say what they are, as in time_units = "days since 1950-01-01"'
    )


def _window(reader: Reader, axis: TimeAxis | None, calendar: str) -> tuple[float, float]:
    """In the file's own terms. Its dates are those of the job's `calendar`, if both are real ones."""
    window = reader.request.settings.window
    assert window is not None
    if "time" not in reader.roles:
        raise reader.fault(
            'window is set, but the file has no times; name them as in names = { time = "..." }'
        )
    if not isinstance(window[0], str):
        start, end = axis.seconds(np.array(window)) if axis else np.array(window)
        if reader.written_dates:
            raise reader.fault("window has numbers, but the file has dates; give two dates")
    elif axis:
        calendar = calendar if {calendar, axis.calendar} <= REAL else axis.calendar
        ends = np.array([_date(text, calendar) for text in window])
        start, end = change_calendar(ends, calendar, axis.calendar)
    else:
        raise reader.fault("window has dates, but the file's times are bare numbers; set time_units")
    if not start < end:
        raise InputError(f"[[observations]] window must end after it starts, not {list(window)}")
    return start, end


@cache
def _date(text: str, calendar: str) -> float:
    try:
        return Dates(calendar).seconds(text)
    except BadCell:
        raise InputError(
            f'[[observations]] window: "{text}" is not a date of the {calendar} calendar; '
            "write it as in 2024-01-31 12:00"
        ) from None
