"""Takes written bytes to the disk while the work goes on, and then out of the system's cache.

The last fsync then has little to wait for. And the same pages serve the next bytes: that costs less than
fresh ones do, and leaves in the cache the inputs that are still to be read.
"""

import os
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from pda.files.handles import for_reading

Spans = Sequence[tuple[int, int]]
"""Offsets and lengths."""


def _settle(path: Path, spans: Spans) -> None:
    with for_reading(path) as descriptor:
        os.fsync(descriptor)
        for offset, length in spans if hasattr(os, "posix_fadvise") else ():
            os.posix_fadvise(descriptor, offset, length, os.POSIX_FADV_DONTNEED)


class WriteBehind:
    def __init__(self) -> None:
        self._threads, self._pending = ThreadPoolExecutor(8), list[Future[None]]()

    def start(self, path: Path, written: Spans) -> None:
        self._pending.append(self._threads.submit(_settle, path, written))

    def finish(self) -> None:
        """Wait for all, and raise any error: Linux reports that of a write to only one fsync."""
        for each in self._pending:
            each.result()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
