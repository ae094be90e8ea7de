"""A communicator with the few operations pda needs. Without MPI behind it, it is one serial rank."""

import os
import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pda.arrays import Array
from pda.errors import InputError, RunError

T = TypeVar("T")

MESSAGE_BYTES = 1 << 28
"""Longer messages go in pieces, far below the 2**31 limit of MPI's counts."""

_BUSY_SECONDS = 0.02


@dataclass
class Traffic:
    """What this process has handed to MPI and taken from it. A collective counts as one message."""

    messages: int = 0
    sent: int = 0
    received: int = 0

    def add(self, sent: int, received: int, messages: int = 1) -> None:
        self.messages += messages
        self.sent += sent
        self.received += received


traffic = Traffic()


def wait(requests: Sequence[Any], *, may_sleep: bool = True) -> None:
    """Wait for MPI requests without holding a core that another rank or a model could use.

    A rank that waits long for its peers sleeps between looks. Bulk transfers advance only while MPI is
    polled, so those pass `may_sleep=False`.
    """
    from mpi4py import MPI

    deadline = time.monotonic() + _BUSY_SECONDS
    while not MPI.Request.Testall(requests):
        if may_sleep and time.monotonic() > deadline:
            time.sleep(1e-4)
        else:
            os.sched_yield()


def _pieces(array: Array) -> list[Array]:
    """The bytes of a contiguous array, as views short enough for one message."""
    if not array.flags.c_contiguous:
        raise ValueError("a message must be a contiguous array")
    data = array.reshape(-1).view(np.uint8)
    return [data[start : start + MESSAGE_BYTES] for start in range(0, data.size, MESSAGE_BYTES)]


class Comm:
    """A group of ranks. Every method is collective unless it says otherwise."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()

    def _reduce(self, values: ArrayLike, operation: str) -> Any:
        result = np.array(values, order="C")
        if self.size > 1:
            from mpi4py import MPI

            for piece in _pieces(result):
                part = piece.view(result.dtype)
                wait([self.mpi.Iallreduce(MPI.IN_PLACE, part, op=getattr(MPI, operation))])
                traffic.add(piece.size, piece.size)
        return result[()] if result.ndim == 0 else result

    def sum(self, values: ArrayLike) -> Any:
        """The sum over ranks of a number or an array."""
        return self._reduce(values, "SUM")

    def max(self, values: ArrayLike) -> Any:
        return self._reduce(values, "MAX")

    def min(self, values: ArrayLike) -> Any:
        return self._reduce(values, "MIN")

    def any(self, flag: object) -> bool:
        return bool(self.max(int(bool(flag))))

    def barrier(self) -> None:
        if self.size > 1:
            wait([self.mpi.Ibarrier()])
            traffic.add(0, 0)

    def stack(self, values: ArrayLike) -> Array:
        """Every rank's small array, all of one shape, along a new first axis."""
        mine = np.array(values, order="C")
        result = np.empty((self.size, *mine.shape), mine.dtype)
        if self.size == 1:
            result[0] = mine
        else:
            wait([self.mpi.Iallgather(mine, result)])
            traffic.add(mine.nbytes, result.nbytes)
        return result

    def offset(self, count: int) -> tuple[int, int]:
        """The sum of `count` over the ranks before this one, and over all."""
        counts = self.stack(np.int64(count))
        return int(counts[: self.rank].sum()), int(counts.sum())

    def transpose_counts(self, counts: Array) -> Array:
        """Given a number for each rank, the number that each rank had for this one."""
        mine = np.ascontiguousarray(counts, np.int64)
        result = mine.copy()
        if self.size > 1:
            wait([self.mpi.Ialltoall(mine, result)])
            traffic.add(mine.nbytes, result.nbytes)
        return result

    def on_first(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function on rank 0 alone, and give every rank its result or its error."""
        with self.together():
            result = work(*arguments) if self.rank == 0 else None
        return self.broadcast(result)

    def broadcast(self, value: T, root: int = 0) -> T:
        """The root's small Python object."""
        if self.size == 1:
            return value
        data = np.frombuffer(pickle.dumps(value) if self.rank == root else b"", np.uint8).copy()
        length = int(self.max(data.size))
        if self.rank != root:
            data = np.empty(length, np.uint8)
        wait([self.mpi.Ibcast(piece, root) for piece in _pieces(data)])
        traffic.add(length if self.rank == root else 0, length)
        return value if self.rank == root else pickle.loads(data.tobytes())

    def allgather(self, value: T) -> list[T]:
        """Every rank's small Python object, in the order of the ranks."""
        if self.size == 1:
            return [value]
        data = pickle.dumps(value)
        padded = np.zeros(int(self.max(len(data))), np.uint8)
        padded[: len(data)] = np.frombuffer(data, np.uint8)
        return [pickle.loads(row.tobytes()) for row in self.stack(padded)]

    def exchange(self, sends: Mapping[int, Array], receives: Mapping[int, Array]) -> None:
        """Send contiguous arrays to some ranks and fill others' from theirs.

        Only the ranks named take part, and the two sides of a pair must agree on the size.
        """
        self.post(sends, receives)()

    def post(self, sends: Mapping[int, Array], receives: Mapping[int, Array]) -> Callable[[], None]:
        """Begin an `exchange`. The arrays must be left alone until the function that ends it is called."""
        requests = []
        for rank, array in receives.items():
            if rank == self.rank:
                array[...] = sends[rank].reshape(array.shape)
            else:
                requests += [self.mpi.Irecv(piece, rank) for piece in _pieces(array)]
                traffic.add(0, array.nbytes, 0)
        for rank, array in sends.items():
            if rank != self.rank:
                pieces = _pieces(array)
                requests += [self.mpi.Isend(piece, rank) for piece in pieces]
                traffic.add(array.nbytes, 0, len(pieces))
        return partial(wait, requests, may_sleep=False) if requests else lambda: None

    def split(self, color: int) -> "Comm":
        """The ranks that give the same color, in their present order."""
        return Comm() if self.size == 1 else Comm(self.mpi.Split(color, self.rank))

    def free(self) -> None:
        """Release a communicator made by `split`."""
        if self.mpi is not None:
            self.mpi.Free()

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on any rank with an expected error, raise the first such error on all ranks.

        The block itself must make no collective call, since a failing rank would miss it.
        """
        failure: Exception | None = None
        try:
            yield
        except (InputError, RunError, OSError) as error:
            failure = error
        first = int(self.min(self.size if failure is None else self.rank))
        if first < self.size:
            shared = self.broadcast(failure, first)
            assert shared is not None
            raise shared
