"""Arrays that lie in files without names, and take memory only while they are in use."""

import mmap
import os
import tempfile
from typing import Any

import numpy as np

from pda.arrays import Array

IN_MEMORY = 1 << 24
"""Bytes. No more than these are worth a file."""


class _Scratch(mmap.mmap):
    """Shared with its file, so that pages which are let go keep their contents."""


def has_room(size: int) -> bool:
    """Whether so many bytes would leave plenty of the temporary folder's disk free."""
    room = os.statvfs(tempfile.gettempdir())
    return room.f_bavail * room.f_frsize >= 4 * size


def spacious(count: int, dtype: np.dtype[Any]) -> Array:
    """As `np.empty`. If it is large and the temporary folder has room, `let_go` frees its memory."""
    size = count * dtype.itemsize
    try:
        if size > IN_MEMORY and hasattr(os, "posix_fallocate") and has_room(size):
            with tempfile.TemporaryFile(prefix="pda-") as file:
                os.posix_fallocate(file.fileno(), 0, size)  # a full disk would later end the process
                return np.ndarray(count, dtype, _Scratch(file.fileno(), size, mmap.MAP_SHARED))
    except OSError:
        pass
    return np.empty(count, dtype)


def let_go(values: Array) -> None:
    """Of a view of such an array or of a read-only map: it takes no memory until it is used again."""
    base: Any = values
    while isinstance(base, np.ndarray | memoryview):
        base = base.base if isinstance(base, np.ndarray) else base.obj
    read_only = isinstance(values, np.memmap) and values.mode == "r"
    if isinstance(base, mmap.mmap if read_only else _Scratch):
        base.madvise(mmap.MADV_DONTNEED)
