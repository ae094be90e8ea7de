"""The members' dates, held against each other, against the start of the run, and against a forecast's end."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Literal

from pda.errors import InputError, warn_of_mistake
from pda.members.clocks import STEPS, ClockReader, Reading, date_text
from pda.members.files import MemberFiles, Paths
from pda.observations.clock import Clock
from pda.observations.times import DAY, TimeAxis
from pda.parallel.turns import each_in_turn

Readings = Mapping[str, Reading]
Use = Literal["restarts", "states", "snapshots"]

_REMEDY = "If that is meant, set [ensemble] clock = false"
_SLACK = 1e-3
"""The share of a cycle by which a model's clock may be off."""


class MemberDates:
    """The clocks of the members in files. Making one is collective; every rank then knows them all."""

    def __init__(self, files: MemberFiles, clock: Clock | None, start_step: int | str | None = None) -> None:
        self._files, self._clock, self._start_step = files, clock, start_step
        self._held = files.settings.clock is not False
        calendar = clock.calendar if clock and clock.start else None
        self._reader = ClockReader(
            files.settings, calendar, start_step if isinstance(start_step, str) else None
        )
        self.readings: list[Readings] = [{}] * files.count
        if self._held or isinstance(start_step, str):
            self.readings = each_in_turn(files.comm, range(files.count), self._of_member)
        self._told = False

    def _of_member(self, index: int) -> Readings:
        return self._reader.read(
            self._files.catalog(index), index - self._files.files_of(index)[0].members.start
        )

    def read(self, paths: Paths) -> Readings:
        """The clocks of one state in other files. Not collective."""
        return self._reader.read(self._files.catalog_of(paths)) if self._held and any(self.readings) else {}

    @contextmanager
    def unheld(self) -> Iterator[None]:
        """Forecasts within this block may end at any time."""
        told, self._told = self._told, True
        try:
            yield
        finally:
            self._told = told

    def start_step(self, index: int) -> int | None:
        """The steps that a member has taken, if `[cycle] start_step` says."""
        if not isinstance(name := self._start_step, str):
            return name
        found = self.readings[index].get(name)
        if found is None or found.value < 0 or found.value % 1:
            raise InputError(
                f"[cycle] start_step: {self._name(index)} has {found or f'no number {name}'}; name the "
                "variable that counts the model's steps, or give their number"
            )
        return int(found.value)

    def _name(self, index: int) -> str:
        return f"member {index + 1} ({self._files.paths_of(index)[0]})"

    def review(self, use: Use) -> None:
        """Warn if the members differ in their time, or from the start of the run.

        `restarts` go on from their own dates, so all must agree. Otherwise dates that are spread out are
        those of snapshots or of a lagged ensemble, and only members that stand apart from most are a mistake.
        """
        members = self.readings if self._held else []
        for name in _in_order(members[0]) if members else ():
            known = {index: each[name] for index, each in enumerate(members) if name in each}
            value = Counter(each.value for each in known.values()).most_common(1)[0][0]
            odd = [index for index, each in known.items() if not _alike(each, value)]
            usual = next(index for index in known if index not in odd)
            if odd and use != "restarts" and 2 * len(odd) + (use == "snapshots") > len(known):
                return
            if odd:
                more = f", and {len(odd) - 1} more differ too" * (len(odd) > 1)
                warn_of_mistake(
                    f"the members differ in their time: {self._name(odd[0])} is at {known[odd[0]]}, but "
                    f"{self._name(usual)} at {known[usual]}{more}. {_REMEDY}"
                )
                self._against_start(members[usual])
                return
        if members:
            self._against_start(members[0])

    def _against_start(self, readings: Readings) -> None:
        clock = self._clock
        if clock is None or clock.units is None:
            return
        start = TimeAxis.parse(clock.units, clock.calendar, "[cycle] start").origin
        for each in readings.values():
            if each.kind == "date" and not each.fits(start, _slack(each, clock)):
                warn_of_mistake(
                    f"the members are dated {each}, but [cycle] start is {date_text(start, each.calendar)}, "
                    f"so observations would meet states of another time. Correct start. {_REMEDY}"
                )
                return

    def review_forecast(
        self, index: int, found: Readings, length: tuple[int, int], who: str, *, counted: bool
    ) -> None:
        """Warn, once, if a forecast is not at the time that is due after the first member that it came from.

        `length` has the steps since then, and those of a cycle. Unless the model's steps are `counted` as
        pda's are, only its times are held to that.
        """
        first, clock, (steps, cycle_steps) = self.readings[index], self._clock, length
        for name in _in_order(first) if self._held and not self._told else ():
            before, after = first[name], found.get(name)
            if after is None or after.kind != before.kind:
                continue
            if after.kind == STEPS:
                if not counted or after.value == before.value + steps:
                    continue
                words = f"{after}, but {before.value + steps:.0f} was due, {steps} steps after {before}"
            elif not (words := _lateness(before, after, clock, steps, cycle_steps) if clock else ""):
                continue
            self._told = True
            warn_of_mistake(
                f"{who} ends at {words}. Tell the program how far to go, or correct [cycle] length, steps "
                f"or calendar. {_REMEDY}"
            )
            return


def _in_order(readings: Readings) -> Sequence[str]:
    """Dates first, since they read best in a message."""
    return sorted(readings, key=lambda name: ("date", "elapsed", STEPS).index(readings[name].kind))


def _alike(reading: Reading, value: float) -> bool:
    return abs(reading.value - value) <= max(reading.earlier, 0)


def _slack(reading: Reading, clock: Clock) -> float:
    """None for a date in digits, which has its own width."""
    return _SLACK * min(clock.length, DAY) * (not reading.in_digits)


def _lateness(before: Reading, after: Reading, clock: Clock, steps: int, cycle_steps: int) -> str:
    """Words for a forecast that did not cover its time. Without a start, a length may be in any unit."""
    if clock.start is None and clock.length == cycle_steps:
        return ""
    lengths = [clock.length * steps / cycle_steps * unit for unit in (1, 60, 3600, DAY)]
    blur = before.earlier + before.later
    for length in lengths[:1] if clock.start else lengths:
        if abs(after.value - before.value - length) <= blur + _slack(after, clock) * length / lengths[0]:
            return ""
    due = Reading(after.name, after.kind, before.value + lengths[0], after.unit, calendar=after.calendar)
    covered = f"it covered {_span(after.value - before.value)} of {_span(lengths[0])}"
    if after.in_digits:
        return f"{after}, but began at {before} and should have covered {_span(lengths[0])}"
    return f"{after}, but {due} was due: {covered}"


def _span(seconds: float) -> str:
    unit, name = next(
        (each for each in ((DAY, "days"), (3600, "h")) if abs(seconds) >= 2 * each[0]), (1, "s")
    )
    return f"{seconds / unit:.6g} {name}"
