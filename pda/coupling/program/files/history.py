"""The records that a program writes within a cycle: which files hold them, and when they fall."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import ForecastRecords
from pda.errors import InputError
from pda.files.netcdf import attribute, listed_names, open_dataset, read_values
from pda.members.clocks import Reading, bare_unit, record_dimension
from pda.members.files import MemberFiles
from pda.observations.clock import Clock
from pda.observations.times import TimeAxis, calendar_name, change_calendar, is_dated

_EDGE = 1e-4
"""A record within this share of a cycle from its start or end is taken to be there."""


@dataclass(frozen=True)
class Stretch:
    """One forecast, by every clock that its records may use."""

    clock: Clock
    begin: float
    """In the run's time, counted from its start."""
    length: float
    step: int
    steps: int
    ends: Mapping[str, Reading]
    """What its restart says of its end."""


@dataclass(frozen=True)
class Record:
    time: float
    """As a share of the forecast."""
    index: int
    """Along its files' dimension of time."""
    paths: list[Path]
    names: dict[str, str]
    """The variables of the state that it holds, with their names there."""


def find_records(paths: Sequence[Path], names: Mapping[str, str], stretch: Stretch) -> list[Record]:
    """Those after a forecast's start, in the order of time. Files with the same times are parts of one."""
    groups: dict[tuple[Any, ...], tuple[list[Path], dict[str, str]]] = {}
    for path in paths:
        with open_dataset(path) as dataset:
            if held := {name: own for name, own in names.items() if own in dataset.variables}:
                files, known = groups.setdefault(_times(dataset, held, path), ([], {}))
                files.append(path)
                known |= held
    if not groups:
        raise InputError(
            f"{paths[0]} has none of {', '.join(names.values())}; give their names there with history_names"
        )
    (units, calendar, _), (files, known) = next(iter(groups.items()))
    if any(key[:2] != (units, calendar) or other != known for key, (_, other) in groups.items()):
        raise InputError(f"the files like {files[0]} must hold the same variables at the same times")
    found = [
        (value, index, files) for key, (files, _) in groups.items() for index, value in enumerate(key[2])
    ]
    shares = _shares(np.array([each[0] for each in found], float), units, calendar, stretch, files[0])
    order = np.unique(shares, return_index=True)[1]
    return [Record(float(shares[k]), found[k][1], found[k][2], known) for k in order if shares[k] > _EDGE]


def _times(dataset: Any, held: Mapping[str, str], path: Path) -> tuple[Any, ...]:
    """Units, calendar and the times. Units are None without any."""
    variable = dataset.variables[next(iter(held.values()))]
    dim = record_dimension(dataset, variable)
    shape = (dim,) if dim else ()
    near = [*shape, *listed_names(variable), *(name for name in dataset.variables if "time" in name.lower())]
    for name in near:
        if (time := dataset.variables.get(name)) is not None and time.dimensions == shape:
            values = tuple(np.ravel(read_values(time)).astype(float).tolist())
            return attribute(time, "units"), attribute(time, "calendar"), values
    if dim is None:
        raise InputError(f"{path}: {variable.name} has no dimension of time, and the file no time")
    return None, "", tuple(range(len(dataset.dimensions[dim])))


def _shares(times: Array, units: str | None, calendar: str, stretch: Stretch, path: Path) -> Array:
    """By the first reading of the times that ends within the forecast. Earlier cycles may precede it."""
    unsure = not (units and (is_dated(units) or bare_unit(units)))
    for shares in _readings(times, units, calendar, stretch, path):
        if np.isfinite(shares).all() and max(_EDGE, 0.5 * unsure) <= shares.max(initial=0) <= 1 + _EDGE:
            return shares
    if units is None:
        raise InputError(f"{path} has {times.size} records for {stretch.steps} steps; give them a time")
    span = f"{times.min():g} to {times.max():g} {units}".strip() if times.size else "none"
    raise InputError(
        f"the times of {path} ({span}) do not end within the forecast; give them CF units, and check "
        "[cycle] start and length"
    )


def _readings(
    times: Array, units: str | None, calendar: str, stretch: Stretch, path: Path
) -> Iterator[Array]:
    clock, exact = stretch.clock, [each for each in stretch.ends.values() if not each.in_digits]
    if units is None:
        if times.size in (stretch.steps, stretch.steps + 1):
            yield (times + stretch.steps + 1 - times.size) / stretch.steps
        return
    if is_dated(units):
        axis = TimeAxis.parse(units, calendar or clock.calendar, path)
        ends = [(each.value, each.calendar) for each in exact if each.kind == "date"]
        if clock.units is not None:
            origin = TimeAxis.parse(clock.units, clock.calendar, "[cycle] start").origin
            ends.append((origin + stretch.begin + stretch.length, calendar_name(clock.calendar)))
        for end, own in ends:
            yield 1 + (change_calendar(axis.seconds(times), axis.calendar, own) - end) / stretch.length
        if clock.units is not None:
            return
    unit = bare_unit(units.partition(" since ")[0]) or 0.0
    for scale in [unit] if unit and clock.units else [1.0, unit]:
        for each in exact if unit else ():
            if each.kind == "elapsed":
                yield 1 + (times - each.value / unit) * scale / stretch.length
        yield (times * scale - stretch.begin) / stretch.length
        yield times * scale / stretch.length
    if not unit:
        yield from ((times - first) / stretch.steps for first in (stretch.step, 0))


class ProgramRecords(ForecastRecords):
    """Those of each member's last forecast."""

    def __init__(self, files: MemberFiles) -> None:
        self._files = files
        self._records: dict[int, list[Record]] = {}
        self._blends: dict[int, Mapping[int, float]] = {}

    def note(self, number: int, records: list[Record]) -> None:
        self._records[number] = records
        self._blends.pop(number, None)

    def blend(self, number: int, weights: Mapping[int, float]) -> None:
        """Give a member that was replaced the same combination of the others' records."""
        self._records[number], self._blends[number] = self._records[next(iter(weights))], weights

    def variables(self) -> set[str]:
        return set.intersection(*(set(records[0].names) for records in self._records.values()))

    def times(self, number: int) -> Array:
        return np.array([each.time for each in self._records[number] if each.time < 1 - _EDGE])

    def state(self, number: int, index: int, end: Array) -> Array:
        return self._read(self._files, number, index, end)

    def carried(self, number: int, index: int, end: Array) -> Array:
        assert self._files.carried.files is not None
        return self._read(self._files.carried.files, number, index, end)

    def _read(self, files: MemberFiles, number: int, index: int, end: Array) -> Array:
        if blend := self._blends.get(number):
            return np.sum([w * self._read(files, other, index, end) for other, w in blend.items()], axis=0)
        record, state = self._records[number][index], end.copy()
        if names := {name: own for name, own in record.names.items() if name in files.fields}:
            files.read_record(record.paths, names, record.index, state)
        return state
