"""pda's end of the messages to a model's ranks. The other end is coupling/memory/pda.c, which mirrors it."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, RunError
from pda.parallel.comm import Comm, traffic
from pda.parallel.model_ranks import other_ranks, standing

PROTOCOL = 1
_MESSAGE_BYTES = 1 << 28
_HELLO_SECONDS = 120.0
_HELLO, _WELCOME, _CATALOG, _ORDER, _RUNS, _VALUES = range(7301, 7307)

FIELD = np.dtype(
    [
        ("name", "S64"),
        ("bytes", "i8"),
        ("ndim", "i8"),
        ("shape", "i8", 7),
        ("first", "i8", 7),
        ("halo", "i8", 7),
    ]
)
"""One rank's piece of a field, slowest dimension first."""


class _Order(IntEnum):
    PLAN = 1
    LOAD = 2
    ADVANCE = 3
    END = 4
    QUIT = 5


class ModelLink:
    """The model's ranks, in groups of `subdomains`. All calls are collective; pda's first rank gives orders.

    No wait for the model lasts longer than `timeout`; a RunError then ends it.
    """

    def __init__(self, comm: Comm, subdomains: int, timeout: float | None) -> None:
        self._comm, self._timeout = comm, timeout or float("inf")
        ranks = other_ranks(comm.mpi)
        if not ranks:
            raise InputError(
                "in_memory = true, but no model was launched beside pda; start both at once, as in: "
                f"mpiexec -n 1 pda run CONFIG : -n {2 * subdomains} ./model"
            )
        if standing.greeted:
            raise InputError("cannot change a model in memory; let the model ask pda_member() instead")
        from mpi4py import MPI

        self._world, self._done = MPI.COMM_WORLD, MPI.Request.Testall
        self._ranks, standing.greeted = ranks, True
        self.groups = [ranks[first : first + subdomains] for first in range(0, len(ranks), subdomains)]
        self.busy = False
        """Whether some group owes a state, and so would not hear an order."""
        self._greet(subdomains)

    def _greet(self, subdomains: int) -> None:
        versions = np.full((len(self._ranks), 1), PROTOCOL, np.int64)
        with self._comm.together():
            for rank in self._arrivals(self._led(self._ranks), _HELLO, "call pda_start", _HELLO_SECONDS):
                self._receive(versions[self._ranks.index(rank)], rank, _HELLO)
        versions, fault = self._comm.broadcast(versions), None
        if other := set(versions.flat) - {PROTOCOL}:
            fault = (
                f"speaks version {other.pop()} of the coupling protocol, and this pda version "
                f"{PROTOCOL}; build it again with the sources from `pda couple`"
            )
        elif len(self._ranks) % subdomains:
            fault = f"has {len(self._ranks)} ranks, which [parallel] subdomains = {subdomains} must divide"
        self._send(np.array([0 if fault else subdomains], np.int64), self._led(self._ranks), _WELCOME)
        if fault:
            standing.sent_home = True
            raise InputError(fault)

    def catalogs(self) -> list[tuple[bool, Array]]:
        """For each of the model's ranks: whether it takes its step from pda, and its `FIELD` records."""
        found, head, self.busy = {}, np.empty(2, np.int64), True
        with self._comm.together():
            for rank in self._arrivals(
                self._led(self._ranks), _CATALOG, "call pda_assimilate", self._timeout
            ):
                self._receive(head, rank, _CATALOG)
                found[rank] = bool(head[0]), np.empty(head[1], FIELD)
                self._receive(found[rank][1], rank, _CATALOG)
        self.busy = False
        return self._comm.broadcast([found[rank] for rank in self._led(self._ranks)])

    def plan(self, routes: Sequence[Sequence[Array]], dtype: np.dtype[Any]) -> None:
        """Tell each subdomain the runs (field, offset, length) that this rank loads and collects."""
        self._order(self._ranks, _Order.PLAN, dtype.itemsize)
        for group in self.groups:
            for rank, both in zip(group, routes, strict=True):
                for runs in both:
                    self._send(np.array([len(runs)], np.int64), [rank], _RUNS)
                    self._send(np.ascontiguousarray(runs, np.int64), [rank], _RUNS)

    def load(self, group: int, member: int, values: Iterable[Array]) -> None:
        """Fill a group's fields, with the planned values for each subdomain in turn."""
        self._order(self.groups[group], _Order.LOAD, member)
        for rank, piece in zip(self.groups[group], values, strict=True):
            self._send(piece, [rank], _VALUES)

    def advance(self, group: int, step: int, steps: int) -> None:
        """Have a group take some steps, or none, and then offer its state."""
        self.busy = True
        self._order(self.groups[group], _Order.ADVANCE, step, steps)

    def collect(self, groups: int, buffers: Sequence[Array], task: str) -> Iterator[tuple[int, int]]:
        """Yield group and subdomain, for the first groups, as each fills that subdomain's buffer."""
        owing = {
            rank: (group, subdomain)
            for group in range(groups)
            for subdomain, rank in enumerate(self.groups[group])
            if buffers[subdomain].size
        }
        with self._comm.together():
            for rank in self._arrivals(list(owing), _VALUES, task, self._timeout):
                self._receive(buffers[owing[rank][1]], rank, _VALUES)
                yield owing[rank]
        self.busy = False

    def release(self, *, finished: bool) -> None:
        """Let the model go on after its loop if the run has finished; else make it exit. Not collective."""
        if not self.busy and not standing.sent_home:
            self._order(self._ranks, _Order.END if finished else _Order.QUIT)
            standing.sent_home = True

    def _led(self, ranks: list[int]) -> list[int]:
        return [] if self._comm.rank else ranks

    def _order(self, ranks: list[int], kind: _Order, first: int = 0, second: int = 0) -> None:
        self._send(np.array([kind, first, second], np.int64), self._led(ranks), _ORDER)

    def _send(self, array: Array, ranks: list[int], tag: int) -> None:
        self._transfer(self._world.Isend, array, ranks, tag)
        traffic.add(array.nbytes * len(ranks), 0, len(ranks))

    def _receive(self, array: Array, rank: int, tag: int) -> None:
        self._transfer(self._world.Irecv, array, [rank], tag)
        traffic.add(0, array.nbytes, 0)

    def _transfer(self, post: Callable[..., Any], array: Array, ranks: list[int], tag: int) -> None:
        data, deadline = array.reshape(-1).view(np.uint8), time.monotonic() + self._timeout
        starts = range(0, data.size, _MESSAGE_BYTES)
        requests = [
            post(data[start : start + _MESSAGE_BYTES], rank, tag) for rank in ranks for start in starts
        ]
        while not self._done(requests):
            if time.monotonic() > deadline:
                self.busy = True
                raise RunError(f"the model stopped answering: a message took over {self._timeout:g} s")
            os.sched_yield()

    def _arrivals(self, ranks: list[int], tag: int, task: str, seconds: float) -> Iterator[int]:
        """The ranks, as a message from each turns up. This sleeps, to leave the core to the model."""
        pending, began = list(ranks), time.monotonic()
        while pending:
            ready = [rank for rank in pending if self._world.Iprobe(rank, tag)]
            yield from ready
            pending = [rank for rank in pending if rank not in ready]
            if pending and not ready:
                waited = time.monotonic() - began
                if waited > seconds:
                    late = self._ranks.index(pending[0])
                    raise RunError(f"model rank {late} did not {task} within {seconds:g} s")
                time.sleep(min(waited / 100, 1e-3))
