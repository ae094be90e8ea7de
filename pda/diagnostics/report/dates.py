"""The dates of a run's cycles, in any calendar, and time axes that show them."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import cftime
from matplotlib.ticker import MaxNLocator

_DAY = 86400.0
_SHORT_STEPS = (
    1,
    10,
    60,
    600,
    1800,
    3600,
    3 * 3600,
    6 * 3600,
    12 * 3600,
    *(k * _DAY for k in (1, 2, 4, 7, 14)),
)
_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 6000, 12000)


@dataclass(frozen=True)
class CycleDates:
    """Cycle k ends `first + (k - 1) * length` seconds after the origin of `units`."""

    first: float
    length: float
    units: str
    calendar: str

    def _date(self, cycle: float) -> Any:
        return cftime.num2date(round(self.first + (cycle - 1) * self.length), self.units, self.calendar)

    def _cycle(self, date: Any) -> float:
        return 1 + (float(cftime.date2num(date, self.units, self.calendar)) - self.first) / self.length

    def text(self, cycle: int) -> str:
        """With the time of day only where it tells cycles apart, or is that of a single analysis."""
        date = self._date(cycle)
        timed = self.length < 5 * _DAY and (self.length % _DAY or date.hour or date.minute)
        return date.strftime("%Y-%m-%d %H:%M" if timed else "%Y-%m-%d")

    def ticks(self, low: float, high: float, most: int) -> Iterator[tuple[float, str]]:
        """Round dates between two cycles, each with its place."""
        start, wanted = self._date(max(low, 0)), (high - low) * self.length / most
        if wanted <= _SHORT_STEPS[-1]:
            step = next(each for each in _SHORT_STEPS if each >= wanted)
            midnight = start.replace(hour=0, minute=0, second=0)
            skipped = (start - midnight).total_seconds() // step
            dates = [midnight + timedelta(seconds=(skipped + k) * step) for k in range(most + 2)]
            form = "%Y-%m-%d" if step >= _DAY else "%H:%M\n%Y-%m-%d" if step >= 60 else "%H:%M:%S"
        else:
            months = next((each for each in _MONTHS if each * 30.5 * _DAY >= wanted), _MONTHS[-1])
            first = (start.year * 12 + start.month - 1) // months
            counts = (divmod((first + k) * months, 12) for k in range(most + 2))
            day = start.replace(day=1, hour=0, minute=0, second=0)
            dates = [day.replace(year=year, month=month + 1) for year, month in counts if year >= start.year]
            form = "%Y" if months >= 12 else "%Y-%m"
        for date in dates:
            if low <= (cycle := self._cycle(date)) <= high:
                yield cycle, date.strftime(form)


def label_cycles(axes: Any, dates: CycleDates | None, note: str = "") -> None:
    """Label a horizontal axis that counts cycles, by their dates if they have any."""
    if dates is None or not dates.length:
        axes.set_xlabel(f"cycle ({note})" if note else "cycle")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        return
    low, high = axes.get_xlim()
    most = max(round(axes.get_position().width * axes.figure.get_figwidth() / 0.75), 4)
    ticks = dict(dates.ticks(low, high, most))
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set(xlim=(low, high), xlabel=f"date ({note})" if note else "date")
