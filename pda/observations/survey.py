"""What became of each source's observations, and what that suggests is wrong, for `pda check`."""

from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.observations.feed import FileFeed, Stock
from pda.observations.records import value_units
from pda.observations.table import Fate
from pda.observations.times import show_time
from pda.observations.units import spelled

_SAMPLE = 5000
_NOT_PLACED = (Fate.MISSING, Fate.FLAGGED, Fate.OUTSIDE_WINDOW)


@dataclass(frozen=True)
class Survey:
    """One source over all cycles, before any comparison with a forecast."""

    name: str
    counts: dict[str, int]
    """By the label of each fate that occurs."""
    time_range: tuple[str, str] | None
    """Of all records."""
    value_range: tuple[float, float] | None
    """Of the records that are neither missing nor flagged, in the state's units."""
    hints: list[str]
    """Sentences on likely mistakes."""


def survey(feed: FileFeed) -> list[Survey]:
    """Collective."""
    return [
        _survey(feed, source.name, stock) for source, stock in zip(feed.sources, feed.stocks, strict=True)
    ]


def _survey(feed: FileFeed, name: str, stock: Stock) -> Survey:
    comm, records = feed.space.comm, stock.records
    counts = np.bincount(stock.of_cycle(0)["status"], minlength=len(Fate))
    for cycle in sorted({int(c) for each in comm.allgather(np.unique(stock.cycles)) for c in each} - {0}):
        counts += np.bincount(stock.located(cycle)[0]["status"], minlength=len(Fate))
    counts = comm.sum(counts)
    times = _range(feed, records["time"])
    shown = times and (
        show_time(times[0], feed.time_units, feed.calendar),
        show_time(times[1], feed.time_units, feed.calendar),
    )
    values = _range(feed, records["value"][~np.isin(records["status"], (Fate.MISSING, Fate.FLAGGED))])
    hints = [
        *_on_units(stock),
        *_on_flags(stock),
        *_on_place(feed, stock, counts),
        *_on_time(feed, counts, shown),
    ]
    labels = {fate.label: int(counts[fate]) for fate in Fate if counts[fate]}
    return Survey(name, labels, shown, values, [f"{name}: {hint}" for hint in hints])


def _range(feed: FileFeed, values: Array) -> tuple[float, float] | None:
    values = values[np.isfinite(values)]
    low, high = (
        feed.space.comm.min(values.min(initial=np.inf)),
        feed.space.comm.max(values.max(initial=-np.inf)),
    )
    return (float(low), float(high)) if low <= high else None


def _on_units(stock: Stock) -> list[str]:
    request = stock.source.request
    own, state = {spelled(value_units(reader)) for reader in stock.source.readers}, spelled(request.units)
    if state not in ("", "1") and "" in own:
        return [
            f'it states no units, so its values are taken as "{request.units}"; set units if they are not'
        ]
    if not state and (stated := sorted(own - {"", "1"})):
        return [
            f'it is in "{stated[0]}" but {request.settings.variable} states no units, so nothing is converted'
        ]
    return []


def _on_flags(stock: Stock) -> list[str]:
    unused = next((reader.unused_flags for reader in stock.source.readers), [])
    if not unused or stock.source.request.settings.flags:
        return []
    return [f"nothing is rejected by {', '.join(unused[:5])}{', ...' * (len(unused) > 5)}; see the key flags"]


def _on_place(feed: FileFeed, stock: Stock, counts: Array) -> list[str]:
    placed = counts.sum() - counts[list(_NOT_PLACED)].sum()
    lost = counts[Fate.OUTSIDE] + counts[Fate.ON_LAND]
    hints = []
    if placed and counts[Fate.OUTSIDE] == placed:
        hints.append("no observation lies within the grid")
    if placed and counts[Fate.TOO_DEEP] == placed - lost > 0:
        hints.append("every observation over water is too deep; check the units of depth, and vertical")
    if lost > placed / 4 and stock.source.request.dimensions == 2:
        as_given, swapped = _found_either_way(feed, stock)
        if swapped > 1.3 * as_given:
            hints.append(
                f"{swapped} of a sample would be in the water with the two coordinates swapped, "
                f"and {as_given} are as given; check names"
            )
    return hints


def _found_either_way(feed: FileFeed, stock: Stock) -> tuple[int, int]:
    """How many of a sample are in the water as they are given, and how many with x and y swapped."""
    step = max(int(feed.space.comm.sum(stock.records.size)) // _SAMPLE, 1)
    sample = stock.records[stock.records["id"] % step == 0]
    sample = sample[~np.isin(sample["status"], _NOT_PLACED)]
    found = []
    for positions in (sample["position"], sample["position"][:, ::-1]):
        trial = sample.copy()
        trial["position"], trial["status"] = positions, Fate.USED
        stock.placer.prepare(trial)
        stock.placer.locate(trial)
        found.append(int(feed.space.comm.sum(np.isin(trial["status"], (Fate.USED, Fate.TOO_DEEP)).sum())))
    return found[0], found[1]


def _on_time(feed: FileFeed, counts: Array, shown: tuple[str, str] | None) -> list[str]:
    valid = counts.sum() - counts[Fate.MISSING] - counts[Fate.FLAGGED]
    if counts.sum() and not valid:
        return ["every observation is missing or flagged"]
    if not valid or counts[Fate.OUTSIDE_WINDOW] < valid:
        return []
    hint = "no observation falls in its window" if feed.clock is None else "no observation falls in a cycle"
    if feed.clock is not None:
        start, end = (
            show_time(t, feed.time_units, feed.calendar) for t in (0, feed.clock.count * feed.clock.length)
        )
        hint += f"; the run is from {start} to {end}"
    return [hint + (f"; its times are from {shown[0]} to {shown[1]}" if shown else "")]
