"""Fills in `{member}` and its kin, in commands, file names and namelists."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import cftime

from pda.coupling.forecaster import ForecastSpan
from pda.errors import InputError
from pda.observations.clock import Clock

_PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+)(?::([^{}\n]*))?\}")


@dataclass(frozen=True)
class _Date:
    """A date in any calendar, which takes the codes of strftime as its format."""

    date: Any

    def __format__(self, codes: str) -> str:
        return self.date.strftime(codes) if codes else self.date.isoformat()


def _time(clock: Clock, cycles: float) -> Any:
    time = float(f"{cycles * clock.length:.15g}")
    if clock.units is not None:
        return _Date(cftime.num2date(time, clock.units, clock.calendar))
    return int(time) if time.is_integer() else time


def values_of(number: int, span: ForecastSpan, clock: Clock, cycle_steps: int) -> dict[str, Any]:
    """What the placeholders stand for. The true run is member 0, and the free run member -1."""
    start = span.cycle - 1 if span.cycle else span.step / cycle_steps
    return {
        "member": number + 1,
        "cycle": span.cycle,
        "start": _time(clock, start),
        "end": _time(clock, start + span.steps / cycle_steps),
        "step": span.step,
        "steps": span.steps,
        "first_step": span.step + 1,
        "last_step": span.step + span.steps,
    }


def used_in(text: str) -> set[str]:
    return {found[1] for found in _PLACEHOLDER.finditer(text)}


def fill(text: str, values: Mapping[str, Any], where: str) -> str:
    """Other braces stay as they are, such as JSON's or a shell's `${NAME}`, unless they look like a slip."""

    def replace(found: re.Match[str]) -> str:
        name = found[1]
        if name not in values:
            for near in get_close_matches(name.lower(), values, n=1, cutoff=0.8):
                raise InputError(f"{where}: {found[0]} is not a placeholder; did you mean {{{near}}}?")
            return found[0]
        try:
            return format(values[name], found[2] or "")
        except ValueError:
            hint = "; dates need [cycle] start" if "%" in found[0] else ""
            raise InputError(f"{where}: {found[0]} cannot format {values[name]!r}{hint}") from None

    return _PLACEHOLDER.sub(replace, text)
