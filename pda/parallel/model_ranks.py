"""The ranks of a job that are not pda's: those of a model that was launched beside it."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_PATIENCE = 300.0


@dataclass
class Standing:
    """What this process knows of them."""

    expected: bool = False
    """Whether all other ranks must be a model's. In a user's script they may be anything."""
    greeted: bool = False
    sent_home: bool = False


standing = Standing()


def sent_home() -> bool:
    """Whether the model's ranks are ending by themselves, so that a failing job need not abort them."""
    return standing.sent_home


def other_ranks(mpi: Any) -> list[int]:
    """The ranks of the world that are not in a communicator, which is None for a lone rank."""
    module = sys.modules.get("mpi4py.MPI")
    if module is None or not module.Is_initialized():
        return []
    world = module.COMM_WORLD
    groups = world.Get_group(), (mpi or module.COMM_SELF).Get_group()
    ours = set(groups[1].Translate_ranks(None, groups[0]))
    for group in groups:
        group.Free()
    return [rank for rank in range(world.Get_size()) if rank not in ours]


@contextmanager
def impatient(seconds: float = _PATIENCE) -> Iterator[None]:
    """End the job if a command's first collective call is not joined. MPI would wait for ever."""

    def give_up() -> None:
        print(
            f"pda: some ranks of this job did not join within {seconds:g} s; a model that is launched "
            "beside pda must call pda_start right after MPI_Init",
            file=sys.stderr,
            flush=True,
        )
        os._exit(1)

    standing.expected = True
    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
