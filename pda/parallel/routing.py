"""Sends items to the ranks they belong to, and brings answers back."""

import numpy as np

from pda.arrays import Array
from pda.parallel.comm import Comm


class Routing:
    """A reusable plan that sends item i, along an array's first axis, to rank `destinations[i]`.

    Items arrive in the order of the sending ranks, and in each sender's own order. All calls are collective.
    """

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self._comm, self._destinations = comm, destinations
        self._order = np.argsort(destinations, kind="stable") if comm.size > 1 else None
        outgoing = np.bincount(destinations, minlength=comm.size)
        self.incoming: Array = comm.transpose_counts(outgoing)
        """How many items come from each rank."""
        self._out, self._in = _spans(outgoing), _spans(self.incoming)

    def part(self, items: Array) -> "Routing":
        """The plan for some of the items, given by rising indices."""
        return Routing(self._comm, self._destinations[items])

    def send(self, items: Array) -> Array:
        """The items that all ranks have for this one."""
        if self._order is None:
            return items
        return self._move(items[self._order], self._out, self._in)

    def reply(self, answers: Array) -> Array:
        """Given an answer for each item received, the answer to each item sent, in their first order."""
        if self._order is None:
            return answers
        moved = self._move(answers, self._in, self._out)
        result = np.empty_like(moved)
        result[self._order] = moved
        return result

    def _move(self, items: Array, leaving: dict[int, slice], arriving: dict[int, slice]) -> Array:
        items = np.ascontiguousarray(items)
        count = max((span.stop for span in arriving.values()), default=0)
        result = np.empty((count, *items.shape[1:]), items.dtype)
        self._comm.exchange(
            {rank: items[span] for rank, span in leaving.items()},
            {rank: result[span] for rank, span in arriving.items()},
        )
        return result


def _spans(counts: Array) -> dict[int, slice]:
    ends = np.cumsum(counts)
    return {int(rank): slice(int(ends[rank] - counts[rank]), int(ends[rank])) for rank in counts.nonzero()[0]}


def shares(count: int, parts: int) -> Array:
    """The edges, parts + 1 of them, that cut `count` items into runs as equal as can be."""
    base, extra = divmod(count, parts)
    steps = np.arange(parts + 1, dtype=np.int64)
    return steps * base + np.minimum(steps, extra)


def share_of(edges: Array, items: Array) -> Array:
    """The run that holds each item."""
    return np.searchsorted(edges, items, side="right") - 1
