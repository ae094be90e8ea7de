"""The usual silent mistakes in setting up an analysis. Each check is independent, and collective."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cftime
import numpy as np

from pda.arrays import Array
from pda.diagnostics.innovations import count_fates
from pda.errors import Mistake, warn_of_mistake
from pda.filters.base import Filter
from pda.grids.extent import extent, grid_extent, spacings
from pda.grids.space import Space
from pda.observations.clock import Clock
from pda.observations.operators.interpolation import SINGLE_LEVEL_REACH, interpolate
from pda.observations.table import Fate, Feed, Source, new_table
from pda.parallel.comm import Comm
from pda.parallel.draws import scramble

SAMPLE = 1000
"""The records of each source that the checks look at."""

SUSPECT = 10.0
"""Times what spread and error explain, from which a source's first observations draw a warning."""

_FAR_DAYS = 31


def _reached_grid(table: Array) -> Array:
    return ~np.isin(table["status"], [Fate.MISSING, Fate.FLAGGED, Fate.OUTSIDE_WINDOW])


def pick(table: Array, count: int) -> Array:
    """At random, up to `count` of each source's records that came to be located, and as many of the rest."""
    parts, groups = [new_table(0)], 2 * table["source"].astype(np.int32) + _reached_grid(table)
    for group in np.flatnonzero(np.bincount(groups)):
        rows = np.flatnonzero(groups == group)
        if rows.size > count:
            rows = rows[np.argpartition(scramble(table["id"][rows].astype(np.uint64)), count)[:count]]
        parts.append(table[rows])
    return np.concatenate(parts)


def gather_sample(table: Array, comm: Comm, count: int = SAMPLE) -> Array:
    """About `count` records of each source, on every rank."""
    return np.concatenate(comm.allgather(pick(table, -(-count // comm.size))))


@dataclass(frozen=True)
class Evidence:
    """What the checks have to go on."""

    space: Space
    filter: Filter
    feed: Feed | None
    table: Array
    """This rank's records, or some of them; those of one cycle may have their forecast."""
    clock: Clock | None = None
    date: Any = None
    """That of the members, where their files have one."""
    only: Container[int] | None = None
    """The numbers of the sources to look at, if not all."""

    @cached_property
    def by_source(self) -> list[tuple[Source, Array, Array]]:
        """Each source with a sample of its records, the same on all ranks, and its counts by fate."""
        sources, comm = self.feed.sources if self.feed else [], self.space.comm
        table = np.concatenate([pick(self.table, SAMPLE), pick(self._leftovers, SAMPLE)])
        sample = gather_sample(table, comm)
        counts = count_fates(self.table, len(sources), comm) + count_fates(
            self._leftovers, len(sources), comm
        )
        chosen = [k for k in range(len(sources)) if self.only is None or k in self.only]
        return [(sources[k], sample[sample["source"] == k], counts[k]) for k in chosen]

    @cached_property
    def _leftovers(self) -> Array:
        return self.feed.leftovers() if self.feed else new_table(0)


def _placed(evidence: Evidence, source: Source, records: Array) -> Array:
    """The finite positions of records, if the source's variable has a grid to compare them with."""
    positions = records["position"][_reached_grid(records) & np.isfinite(records["position"]).all(axis=1)]
    return positions if evidence.space.variables[source.variable].grid.located else positions[:0]


def swapped_coordinates(evidence: Evidence) -> Iterator[Mistake]:
    space = evidence.space
    for source, records, counts in evidence.by_source:
        positions = _placed(evidence, source, records)
        if positions.size and counts[Fate.OUTSIDE] + counts[Fate.ON_LAND] > counts[Fate.USED] / 2:
            as_given, swapped = (
                np.mean(interpolate(space, source.variable, each)[1] == Fate.USED)
                for each in (positions, positions[:, ::-1])
            )
            if swapped >= max(0.5, as_given + 0.25):
                names = "longitude and latitude" if space.metric.spherical else "x and y"
                yield Mistake(
                    f"{source.name}: {as_given:.0%} of the positions are in the water, but {swapped:.0%} "
                    f"would be with {names} exchanged; are they swapped?",
                    source.name,
                )


def _unused(source: Source, why: str) -> Mistake:
    return Mistake(f"{source.name}: no observation is used{why}", source.name, until_used=True)


def no_overlap_in_space(evidence: Evidence) -> Iterator[Mistake]:
    for source, records, counts in evidence.by_source:
        variable, positions = evidence.space.variables[source.variable], _placed(evidence, source, records)
        if counts[Fate.USED] + counts[Fate.PASSIVE]:
            continue
        if counts[Fate.OUTSIDE] + counts[Fate.ON_LAND] and positions.size:
            yield _unused(
                source,
                f"; they lie outside the grid or on land, at "
                f"{extent(positions, variable.grid.metric.spherical)}, and the grid of {variable.name} "
                f"covers {grid_extent(variable.grid)}",
            )
        elif counts[Fate.TOO_DEEP]:
            reach = f" ({SINGLE_LEVEL_REACH:g} m from its one level)" if variable.levels == 1 else ""
            yield _unused(source, f"; they are too deep for {variable.name}{reach}")
        elif not counts[Fate.OUTSIDE_WINDOW]:
            fates = ", ".join(f"{counts[fate]} {fate.label}" for fate in Fate if counts[fate])
            yield _unused(source, f" ({fates.replace('_', ' ') or 'none was read'})")


def _when(feed: Feed, time: float) -> Any:
    return cftime.num2date(round(time), feed.time_units, feed.calendar) if feed.time_units else f"{time:g}"


def _days(date: Any) -> float:
    """Close enough to compare dates of different calendars."""
    return 365.25 * (date.year + (date.month - 1) / 12) + date.day


def no_overlap_in_time(evidence: Evidence) -> Iterator[Mistake]:
    feed, clock = evidence.feed, evidence.clock
    for source, records, counts in evidence.by_source:
        times = records["time"][np.isfinite(records["time"])]
        assert feed is not None
        ends = [_when(feed, time) for time in (times.min(), times.max())] if times.size else []
        span = f", from about {ends[0]} to {ends[1]}" if ends else ""
        if counts[Fate.OUTSIDE_WINDOW] and not counts[Fate.USED] + counts[Fate.PASSIVE]:
            run = (
                f"; the run is from {_when(feed, 0)} to {_when(feed, clock.count * clock.length)}"
                if clock
                else ""
            )
            yield _unused(source, f"; their times are outside the window{span}{run}")
        elif ends and feed.time_units and evidence.date is not None and clock is None:
            first, last = (_days(end) - _days(evidence.date) for end in ends)
            if max(-first, last) > _FAR_DAYS and not counts[Fate.OUTSIDE_WINDOW]:
                yield Mistake(
                    f"{source.name}: observations{span}, are all taken as made at the members' time, "
                    f"{evidence.date}; set its window if that is not meant",
                    source.name,
                )


def much_smaller_values(evidence: Evidence) -> Iterator[Mistake]:
    """Under an error so large that the guard sees nothing amiss."""
    for source, records, _ in evidence.by_source:
        records = records[np.isfinite(records["forecast"])]
        if records.size < 10:
            continue
        value, forecast = records["value"], records["forecast"]
        expected = np.hypot(records["forecast_spread"], records["error"])
        seen, modeled = _rms(value), _rms(forecast)
        if seen < modeled / 30 and np.median(np.abs(value - forecast) / expected) <= SUSPECT:
            yield Mistake(
                f"{source.name} has values of about {seen:.3g} where {source.variable} has {modeled:.3g}; "
                "are their units the same, and is neither an anomaly?",
                source.name,
            )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def small_radius(evidence: Evidence) -> Iterator[Mistake]:
    radii = {"[filter] radius": evidence.filter.abilities().radius}
    radii |= {f"the radius of {source.name}": source.radius for source, _, _ in evidence.by_source}
    grids = [variable.grid for variable in evidence.space.variables.values() if variable.grid.located]
    if not grids or not any(radii.values()):
        return
    spacing, unit = max(spacings(grids[0]), default=0), " km" * evidence.space.metric.spherical
    for name, radius in radii.items():
        if radius and radius < spacing:
            yield Mistake(
                f"{name}, {radius:g}{unit}, is below the grid spacing of {spacing:.4g}{unit}, "
                "so an observation reaches few columns or none"
            )


CHECKS: list[Callable[[Evidence], Iterator[Mistake]]] = [
    swapped_coordinates,
    no_overlap_in_space,
    no_overlap_in_time,
    much_smaller_values,
    small_radius,
]


def warn_of_mistakes(evidence: Evidence, prefix: str = "") -> None:
    for check in CHECKS:
        for mistake in check(evidence):
            text = prefix + mistake.text if mistake.source else mistake.text
            warn_of_mistake(text, mistake.source, until_used=mistake.until_used)


def warn_of_no_spread(name: str) -> None:
    warn_of_mistake(f"{name} is the same in all members; with no spread, it will not be corrected")
