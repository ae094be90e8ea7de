"""Shares a list of small jobs among the ranks."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from pda.parallel.comm import Comm
from pda.parallel.routing import shares

T = TypeVar("T")
R = TypeVar("R")


def my_share(comm: Comm, items: Sequence[T]) -> Sequence[T]:
    """This rank's run of the items. The runs follow each other in the order of the ranks."""
    edges = shares(len(items), comm.size)
    return items[edges[comm.rank] : edges[comm.rank + 1]]


def each_in_turn(comm: Comm, items: Sequence[T], work: Callable[[T], R]) -> list[R]:
    """The small result of some work on each item, the items being shared out among the ranks. Collective."""
    with comm.together():
        mine = [work(item) for item in my_share(comm, items)]
    return [result for part in comm.allgather(mine) for result in part]
