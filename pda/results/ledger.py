"""Keeps the record of every observation on disk as a run goes."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32

from pda.arrays import Array
from pda.errors import RunError
from pda.files.atomic import sync
from pda.observations.table import RECORD, new_table
from pda.parallel.comm import Comm

RESUMABLE = "What was saved is whole; mend this and run again with --resume"
CHUNK = 1 << 19
"""The records that are handled at a time."""
_FIRST_RECORD = [
    ("id", "<i8"),
    ("position", "<f8", (2,)),
    *(
        (name, "<f8")
        for name in ("depth", "time", "value", "error", "forecast", "forecast_spread", "analysis")
    ),
    *(("cycle", "<i4"), ("source", "<i2"), ("status", "i1")),
]
"""That of checkpoints of format 1, whose entries do not describe theirs."""


class Ledger:
    """Raw records that each rank appends to a file of its own.

    `earlier` is what `commit` returned to a checkpoint; anything written after that is ignored. `label` sets
    this stretch's files apart from those.
    """

    def __init__(self, folder: Path, comm: Comm, label: str, earlier: Sequence[dict[str, Any]] = ()) -> None:
        self.folder, self._comm, self._earlier = folder, comm, list(earlier)
        self._path = folder / f"{label}-{comm.rank:05d}.bin"
        self._waiting: list[bytes] = []
        self._bytes = self._written = self._checksum = 0

    def add(self, table: Array) -> None:
        """Not collective."""
        for first in range(0, table.size, CHUNK):
            data = table[first : first + CHUNK].tobytes()
            self._waiting.append(data)
            self._bytes, self._checksum = self._bytes + len(data), crc32(data, self._checksum)
            if self._bytes - self._written > 1 << 22:
                self._flush()

    def _flush(self) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
            with open(self._path, "ab" if self._written else "wb") as file:
                file.writelines(self._waiting)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise RunError(f"{self._path} could not be written: {error.strerror}. {RESUMABLE}") from None
        self._waiting, self._written = [], self._bytes

    def commit(self) -> list[dict[str, Any]]:
        """Put all records on disk, and list the files with their lengths and checksums. Collective."""
        with self._comm.together():
            if self._bytes > self._written:
                self._flush()
                sync(self.folder)
        mine = {"file": self._path.name, "bytes": self._bytes, "crc32": self._checksum}
        record = {"record": json.dumps(RECORD.descr)}
        return self._earlier + [entry | record for entry in self._comm.allgather(mine) if entry["bytes"]]


def _record(entry: Mapping[str, Any]) -> np.dtype[Any]:
    return np.dtype(
        [tuple(field) for field in json.loads(entry["record"])] if "record" in entry else _FIRST_RECORD
    )


def _read(path: Path, record: np.dtype[Any], first: int, count: int) -> Array:
    """Records as they are today, with NaN for what was not yet recorded when they were stored."""
    stored = np.fromfile(path, record, count, offset=first * record.itemsize)
    if record == RECORD:
        return stored
    table = new_table(count)
    for name in set(record.names or ()) & set(RECORD.names or ()):
        table[name] = stored[name]
    return table


def share_of_log(
    folder: Path, entries: Sequence[Mapping[str, Any]], comm: Comm
) -> tuple[list[Callable[[], Array]], int]:
    """Functions that each read a chunk of this rank's equal share of what was committed, and its size."""
    counts = [entry["bytes"] // _record(entry).itemsize for entry in entries]
    start, stop = (sum(counts) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    chunks: list[Callable[[], Array]] = []
    before = 0
    for entry, count in zip(entries, counts, strict=True):
        end = min(stop - before, count)
        for first in range(max(start - before, 0), end, CHUNK):
            chunks.append(
                partial(_read, folder / entry["file"], _record(entry), first, min(CHUNK, end - first))
            )
        before += count
    return chunks, stop - start
