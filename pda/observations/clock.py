"""When the cycles of a run happen."""

import re
from dataclasses import dataclass

from pda.observations.times import TimeAxis

_PLAIN = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d(:\d\d)?)?")


@dataclass(frozen=True)
class Clock:
    """Cycle k, counted from 1, takes the observations with (k - 1) * length < time <= k * length.

    With a `start` date, times are seconds since that date in `calendar`. Without one they are bare numbers
    in the model's own unit, counted from the start of the run.
    """

    count: int
    length: float
    start: str | None = None
    """As in `2020-01-31 12:00:00`."""
    calendar: str = "standard"

    @property
    def units(self) -> str | None:
        """The CF units of times; None without a start date.

        They go into pda's files, so the date is in UTC and in full: cftime, and with it xarray, drops
        the hour of `2020-01-31 12` without a word.
        """
        if self.start is None:
            return None
        units = f"seconds since {self.start}"
        if _PLAIN.fullmatch(self.start):
            return units
        return f"seconds since {TimeAxis.parse(units, self.calendar, '[cycle] start').date(0).isoformat(' ')}"
