"""Headers that were read lately. Members' files mostly differ in nothing but their values.

A header follows from the bytes around the values, so a file with the same such bytes has the same header.
Comparing them spares the netCDF library from opening it.
"""

import math
import os
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path

from pda.files.extents import Chunks, Extent, spans_outside
from pda.members.formats.base import StoredFile

_KEPT = 16
_MOST_BYTES, _MOST_RUNS = 1 << 20, 512
"""Around the values of a file that is kept. Compressed values count among them."""


@dataclass(frozen=True)
class _Seen:
    header: StoredFile
    size: int
    around: dict[int, bytes]
    """By their offsets."""


class Lookalikes:
    def __init__(self) -> None:
        self._seen: deque[_Seen] = deque(maxlen=_KEPT)

    def find(self, descriptor: int, path: Path) -> StoredFile | None:
        size = os.fstat(descriptor).st_size
        for each in tuple(self._seen):
            runs = each.around.items()
            if each.size == size and all(os.pread(descriptor, len(run), at) == run for at, run in runs):
                return replace(each.header, path=path)
        return None

    def note(self, descriptor: int, header: StoredFile) -> None:
        size = os.fstat(descriptor).st_size
        gaps = dict(spans_outside(_values_in(header), size))
        if len(gaps) <= _MOST_RUNS and sum(gaps.values()) <= _MOST_BYTES:
            around = {offset: os.pread(descriptor, length, offset) for offset, length in gaps.items()}
            self._seen.appendleft(_Seen(header, size, around))


def _values_in(header: StoredFile) -> list[tuple[int, int]]:
    """Offsets and lengths."""
    spans = []
    for storage in (piece.storage for piece in header.pieces.values()):
        if isinstance(storage, Chunks):
            length = math.prod(storage.chunk) * storage.dtype.itemsize
            spans += [(offset, length) for offset in storage.offsets.ravel().tolist()]
        elif isinstance(storage, Extent) and not storage.stride:
            spans.append((storage.offset, math.prod(storage.shape) * storage.dtype.itemsize))
    return spans
