"""Ending the whole job when one rank fails. MPI by itself would leave the others waiting."""

import signal
import sys
import time
from types import TracebackType
from typing import Any

_PATIENCE = 2.0


def _running_world() -> Any:
    """MPI's world, if this process has joined one of several ranks. This never starts MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.Get_size() == 1:
        return None
    return mpi.COMM_WORLD


def abort(status: int) -> None:
    """End every rank with this status, if there are others."""
    if (world := _running_world()) is not None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.1)  # launchers drop output that is still on its way
        world.Abort(status)


def abort_on_uncaught_errors() -> None:
    """After the traceback of an uncaught exception, end the job."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        abort(1)

    sys.excepthook = hook


class Witness:
    """Lets a command's ranks find out whether a failure is shared, so that it is told once."""

    def __init__(self, mpi: Any) -> None:
        self._mpi: Any = mpi.Dup() if mpi is not None and mpi.Get_size() > 1 else None

    def fail(self, message: str, status: int) -> int:
        """If all ranks fail, the first prints its message. If not, the first to tire of waiting aborts."""
        rank = 0 if self._mpi is None else self._mpi.Get_rank()
        if self._mpi is not None:  # srun ends the rest when one exits, and would report that for the status
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        shared = self._mpi is None or self._all_arrive(_PATIENCE + 0.3 * min(rank, 10))
        if rank == 0 or not shared:
            print(message, file=sys.stderr, flush=True)
        if not shared:
            abort(status)
        elif self._model_waits():
            time.sleep(_PATIENCE if rank else 0)
            abort(status)
        return status

    def _model_waits(self) -> bool:
        """Whether the job has ranks of a coupled model that have not been told to finish."""
        from pda.parallel.model_ranks import sent_home

        world, ours = _running_world(), 1 if self._mpi is None else self._mpi.Get_size()
        return world is not None and world.Get_size() > ours and not sent_home()

    def _all_arrive(self, seconds: float) -> bool:
        request, deadline = self._mpi.Ibarrier(), time.monotonic() + seconds
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True
