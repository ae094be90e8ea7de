"""Keeps files open during a piece of work, since each opening costs a parallel file system dear."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Opener = Callable[[Path], AbstractContextManager[T]]

_MOST = 64
_kept: ContextVar[dict[Any, tuple[Any, ExitStack]] | None] = ContextVar("kept", default=None)


@contextmanager
def for_reading(path: Path) -> Iterator[int]:
    with open(path, "rb", buffering=0) as file:
        yield file.fileno()


@contextmanager
def for_writing(path: Path) -> Iterator[int]:
    """A file that exists, to be changed in place."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def kept_open() -> Iterator[None]:
    """Within this block, `opened` leaves the files that were last used open."""
    kept: dict[Any, tuple[Any, ExitStack]] = {}
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        with ExitStack() as everything:
            for _, stack in kept.values():
                everything.push(stack)


@contextmanager
def opened(opener: Opener[T], path: Path) -> Iterator[T]:
    if (kept := _kept.get()) is None:
        with opener(path) as handle:
            yield handle
        return
    if (entry := kept.pop((opener, path), None)) is None:
        if len(kept) >= _MOST:
            kept.pop(next(iter(kept)))[1].close()
        stack = ExitStack()
        entry = stack.enter_context(opener(path)), stack
    kept[opener, path] = entry
    yield entry[0]
