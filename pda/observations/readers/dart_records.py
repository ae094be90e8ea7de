"""The records of an ASCII `obs_seq` file, and the list that links them."""

import re

import numpy as np

from pda.arrays import Array

START = re.compile(r"(?m)^[ \t]*OBS[ \t]*\d+[ \t]*$")
UNDEFINED, SURFACE, LEVEL, PRESSURE, HEIGHT = -2, -1, 1, 2, 3
"""The types of vertical coordinate."""
_MISSING = -888888.0
_FIELDS = (
    *("line", "next", "kind", "dimensions", "x", "y", "vertical", "code"),
    *("angle", "seconds", "days", "variance"),
)


class BadRecord(ValueError):
    """Its argument is the number of the line."""


def parse(text: str, line: int, labels: int) -> dict[str, Array]:
    """The fields of the records in a text that starts at `line`. Copies and flags are named 0, 1..."""
    before, *records = START.split(text)
    line, rows = line + before.count("\n"), []
    for record in records:
        try:
            rows.append([line, *_numbers(record, labels)])
        except (ValueError, IndexError):
            raise BadRecord(line) from None
        line += record.count("\n")
    table = np.array(rows, np.float64).reshape(len(rows), len(_FIELDS) + labels)
    table[table == _MISSING] = np.nan
    return dict(zip((*_FIELDS, *map(str, range(labels))), table.T, strict=True))


def _numbers(record: str, labels: int) -> list[float]:
    """One record in the order of `_FIELDS`. Of what a kind adds, only a beam's angle is read."""
    words = record.replace(",", " ").lower().replace("d+", "e+").replace("d-", "e-").split()
    start, kind = labels + 3, words.index("kind")
    place = words[start + 2 : kind]
    known = (words[start + 1], len(place)) in (("loc1d", 1), ("loc3d", 4), ("loc2s", 2))
    if words[start] != "obdef" or not known or len(words) < kind + 5:
        raise ValueError(record)
    return [
        *(int(words[labels + 1]), int(words[kind + 1]), len(place)),
        *[*map(float, place), 0.0, 0.0][:3],
        int(place[3]) if len(place) == 4 else UNDEFINED,
        float(words[words.index("angle") + 1]) if words[kind + 2] == "hfradar" else np.nan,
        *(int(words[-3]), int(words[-2]), float(words[-1])),
        *map(float, words[:labels]),
    ]


def packed_links(following: Array) -> Array:
    """A block's links as runs that lead equally far: rows of the first record, the count and the step."""
    steps = following.astype(np.int64) - np.arange(following.size)
    starts = np.flatnonzero(np.diff(steps, prepend=steps[:1] + 1))
    return np.column_stack([starts, np.diff(starts, append=steps.size), steps[starts]])


def linked_ranges(links: list[Array], first: int, last: int) -> Array | None:
    """Rising edges of the ranges of records, counted from 1, that the list passes through.

    DART deletes an observation by linking past it. None if the list does not lead from `first` to `last`.
    """
    jumps, key = dict[int, int](), 1
    for runs in links:
        for start, count, step in runs.tolist():
            if step != key + 1:
                jumps |= {key + row: row + step for row in range(start, start + count)}
        key += int(runs[:, 1].sum())
    ends, ranges, at = np.array(sorted(jumps), np.int64), [], first
    while at != -1:
        index = np.searchsorted(ends, at)
        if not 0 < at < key or index == ends.size or ends[index] not in jumps:
            return None
        ranges.append((at, int(ends[index]) + 1))
        at = jumps.pop(ends[index])
    if ranges and ranges[-1][1] != last + 1:
        return None
    edges, counts = np.unique(np.array(ranges, np.int64), return_counts=True)
    return edges[counts == 1]
