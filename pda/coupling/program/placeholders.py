"""Fills in `{member}` and its kin, in commands, file names and namelists."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from pda.coupling.forecaster import ForecastSpan
from pda.errors import InputError
from pda.observations.clock import Clock
from pda.observations.times import TimeAxis

PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+)(?::([^{}\n]*))?\}")
OF_TIME = frozenset({"cycle", "start", "end", "step", "first_step", "last_step"})
"""Those that change from one cycle to the next."""
OF_LENGTH = frozenset({"steps", "last_step", "end", "seconds", "hours", "days"})
"""Those that tell a program how far to go."""
OF_STEPS = frozenset({"step", "steps", "first_step", "last_step"})
_UNITS = {"seconds": 1, "hours": 3600, "days": 86400}


@dataclass(frozen=True)
class _Date:
    """A date in any calendar, which takes the codes of strftime as its format."""

    date: Any

    def __format__(self, codes: str) -> str:
        return self.date.strftime(codes) if codes else self.date.isoformat()


def _number(value: float) -> int | float:
    value = float(f"{value:.15g}")
    return int(value) if value.is_integer() else value


def _time(clock: Clock, cycles: float) -> Any:
    time = _number(cycles * clock.length)
    if clock.units is None:
        return time
    return _Date(TimeAxis.parse(clock.units, clock.calendar, "[cycle] start").date(time))


def values_of(
    number: int, span: ForecastSpan, clock: Clock, cycle_steps: int, start_step: int | None = None
) -> dict[str, Any]:
    """What the placeholders stand for. The true run is member 0, and the free run member -1.

    With a `start_step`, steps go by the members' files, which a spin-up before the first cycle leaves alone.
    """
    start, cycles = span.cycle - 1 if span.cycle else span.step / cycle_steps, span.steps / cycle_steps
    step = span.step if start_step is None else start_step + round(start * cycle_steps)
    return {
        "member": number + 1,
        "cycle": span.cycle,
        "start": _time(clock, start),
        "end": _time(clock, start + cycles),
        "step": step,
        "steps": span.steps,
        "first_step": step + 1,
        "last_step": step + span.steps,
    } | {unit: _number(cycles * clock.length / seconds) for unit, seconds in _UNITS.items()}


def used_in(text: str) -> set[str]:
    return {found[1] for found in PLACEHOLDER.finditer(text)}


def fill(text: str, values: Mapping[str, Any], where: str) -> str:
    """Other braces stay as they are, such as JSON's or a shell's `${NAME}`, unless they look like a slip."""

    def replace(found: re.Match[str]) -> str:
        name = found[1]
        if name not in values:
            for near in get_close_matches(
                name.lower(), values.keys() - {*_UNITS, "gradual"}, n=1, cutoff=0.8
            ):
                raise InputError(f"{where}: {found[0]} is not a placeholder; did you mean {{{near}}}?")
            return found[0]
        try:
            return format(values[name], found[2] or "")
        except ValueError:
            hint = "; dates need [cycle] start" if "%" in found[0] else ""
            raise InputError(f"{where}: {found[0]} cannot format {values[name]!r}{hint}") from None

    return PLACEHOLDER.sub(replace, text)
