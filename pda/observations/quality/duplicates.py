"""Finds the observations that were read more than once, on any layout of ranks."""

from collections.abc import Sequence

import numpy as np

from pda.arrays import Array
from pda.observations.loading import OpenSource
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing

_PRINT = np.dtype([("key", "<u8"), ("id", "<i8"), ("error", "<f4")])
"""What travels of a record. Its error is NaN unless a repeat within its own file counts."""
_RUN = 1 << 16


def mark_duplicates(
    loaded: Sequence[tuple[OpenSource, Array]], dated: bool, comm: Comm, *, within_files: bool = True
) -> None:
    """Give the fate `duplicate` to all but the first of equal records, given by source. Collective.

    Equal records observe the same thing at the same place, depth, time and bearing, and have the same value,
    all to the digits that survive a change of format. Within one file they must also have a time and the same
    error, since repeats without a time may be measurements of their own.
    """
    loaded = [each for each in loaded if not each[0].request.settings.keep_duplicates]
    for kind in dict.fromkeys(_kind(source) for source, _ in loaded):
        alike = [(source, records) for source, records in loaded if _kind(source) == kind]
        prints, end = (
            np.empty(sum(np.count_nonzero(each["status"] == Fate.USED) for _, each in alike), _PRINT),
            0,
        )
        for source, records in alike:
            for start in range(0, records.size, _RUN):
                part = _prints(records[start : start + _RUN], source, dated, within_files)
                prints[end : end + part.size], end = part, end + part.size
        files = np.array([first for source, _ in alike for first in source.first_ids], np.int64)
        routing = Routing(comm, (prints["key"] % np.uint64(comm.size)).astype(np.int32))
        repeated = routing.reply(_repeated(routing.send(prints), files))
        for _, records in alike:
            rows = np.flatnonzero(records["status"] == Fate.USED)
            records["status"][rows[repeated[: rows.size]]] = Fate.DUPLICATE
            repeated = repeated[rows.size :]


def _kind(source: OpenSource) -> tuple[object, ...]:
    """Sources may repeat each other only if this is the same for both."""
    settings, name = source.request.settings, source.standard_name
    component = name if "velocity" in name and not source.has_bearings else ""
    return settings.variable, settings.passive, settings.sum_over, str(settings.operator), component


def _prints(records: Array, source: OpenSource, dated: bool, within_files: bool) -> Array:
    used = records["status"] == Fate.USED
    single = {name: records[name][used].astype(np.float32) for name in ("position", "depth", "bearing")}
    (x, y), times = single["position"].T.astype(np.float64), records["time"][used]
    if source.request.spherical is not False:
        x, y = _steps(x, 1e-4) % 3_600_000, _steps(y, 1e-4)
    columns = [
        *(x, y, _steps(single["depth"], 1e-3), _steps(single["bearing"], 1e-2)),
        _steps(times, 0.1) if dated else times,
        *(_digits(records["value"][used]), records["index"][used], records["cycle"][used]),
    ]
    keys = np.ones(times.size, np.uint64)
    for column in columns:
        keys = _mixed(keys ^ np.where(np.isnan(column), np.inf, column + 0.0).astype("f8").view(np.uint64))
    prints = np.empty(keys.size, _PRINT)
    prints["key"], prints["id"] = keys, records["id"][used]
    told_apart = within_files and source.request.settings.names.get("depth") != ""
    prints["error"] = np.where(np.isfinite(times) & told_apart, records["error"][used], np.nan)
    return prints


def _steps(values: Array, step: float) -> Array:
    """Whole steps, cut where no short decimal number lies."""
    return np.floor(values.astype(np.float64) / step + 0.45678)


def _digits(values: Array) -> Array:
    """Six digits, of the value in single precision."""
    values = values.astype(np.float32).astype(np.float64)
    step = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-40) * 1.00001)) - 5)
    return np.floor(values / step + 0.45678) * step


def _mixed(keys: Array) -> Array:
    """The finalizer of SplitMix64 (Steele, Lea and Flood 2014)."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def _repeated(prints: Array, first_ids: Array) -> Array:
    """Which prints have an equal with a smaller id. `first_ids` has that of each file."""
    keys, repeated = np.sort(prints["key"]), np.zeros(prints.size, bool)
    shared = np.unique(keys[1:][keys[1:] == keys[:-1]])
    if not shared.size:
        return repeated
    rows = np.flatnonzero(shared.take(np.searchsorted(shared, prints["key"]), mode="clip") == prints["key"])
    files = np.searchsorted(first_ids, prints["id"][rows], side="right")
    order = np.lexsort((prints["id"][rows], prints["error"][rows], files, prints["key"][rows]))
    rows, files = rows[order], files[order]
    keys, errors = prints["key"][rows], prints["error"][rows]
    starts = np.append(True, keys[1:] != keys[:-1])
    again = ~starts & np.append(False, errors[1:] == errors[:-1])
    repeated[rows] = again | (files != files[starts][np.cumsum(starts) - 1])
    return repeated
