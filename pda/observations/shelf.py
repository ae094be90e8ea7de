"""Keeps a rank's records out of memory while they wait, if they are many."""

import os
import tempfile
import weakref
from typing import BinaryIO

import numpy as np

from pda.arrays import Array
from pda.files import mapped


class Shelf:
    """Read-only records. A slice of them is a copy that the caller may change."""

    def __init__(self, records: Array) -> None:
        self.size, self._dtype = records.size, records.dtype
        self._bytes = np.ascontiguousarray(records).view(np.uint8)
        self._file = _written(self._bytes) if records.nbytes > mapped.IN_MEMORY else None
        if self._file is not None:
            self._bytes = np.empty(0, np.uint8)
            weakref.finalize(self, self._file.close)

    def __getitem__(self, span: slice) -> Array:
        start, stop = (end * self._dtype.itemsize for end in span.indices(self.size)[:2])
        if self._file is None:
            return self._bytes[start:stop].copy().view(self._dtype)
        self._file.seek(start)
        return np.fromfile(self._file, np.uint8, stop - start).view(self._dtype)


def _written(data: Array) -> BinaryIO | None:
    """None where there is no room, and the records then stay in memory."""
    try:
        if not mapped.has_room(data.size):
            return None
        with tempfile.TemporaryFile(prefix="pda-") as file:
            file.write(data.data)
            file.flush()
            return os.fdopen(os.dup(file.fileno()), "rb")
    except OSError:
        return None
