"""Joining the job that the launcher started, and sharing its cores."""

import os
from functools import cache
from typing import Any

from pda.errors import InputError
from pda.parallel.comm import Comm
from pda.parallel.environment import in_interactive_step, launcher_size
from pda.parallel.model_ranks import impatient

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def _check_launcher() -> None:
    from mpi4py import MPI

    if MPI.COMM_WORLD.Get_size() == 1 and launcher_size():
        raise InputError(
            f"wrong launcher: it started {launcher_size()} ranks, but each is alone in its MPI world. "
            f"pda uses {MPI.get_vendor()[0]}: start it with that library's mpiexec, or with "
            "srun --mpi=pmi2 (MPICH) or srun --mpi=pmix (Open MPI)"
        )


@cache
def world() -> Comm:
    """All ranks of the job. A process that no launcher started needs no MPI library."""
    if in_interactive_step():  # MPI would wait for the step's other tasks
        return Comm()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if launcher_size():
            raise InputError(
                "no MPI library could be loaded: load your site's MPI, or install pda with the extra "
                f"[mpich] ({str(error).splitlines()[0]})"
            ) from None
        return Comm()
    _check_launcher()
    return Comm(MPI.COMM_WORLD)


@cache
def job_ranks() -> Comm:
    """The ranks that run a pda command. A model launched beside them splits itself off in the same call."""
    if world().size == 1:
        return world()
    with impatient():
        return world().split(0)


@cache
def _private_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, private: private.free())


def adopt(comm: Any) -> Comm:
    """pda's own copy of a user's mpi4py communicator, so that no message of theirs is mistaken for ours."""
    if comm is None or isinstance(comm, Comm):
        return comm or Comm()
    if not hasattr(comm, "Get_attr"):
        raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    private = comm.Get_attr(_private_key())
    if private is None:
        _check_launcher()
        private = Comm(comm.Dup())
        comm.Set_attr(_private_key(), private)
        share_cores(private)
    return private


def share_cores(comm: Comm) -> None:
    """Give each rank its share of the node's cores as BLAS threads, unless the user has set them."""
    if comm.mpi is None:
        return
    from mpi4py import MPI

    node = Comm(comm.mpi.Split_type(MPI.COMM_TYPE_SHARED))
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    rivals = sum(bool(mine & theirs) for theirs in node.allgather(mine))
    node.free()
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"):  # ranks of the job outside this group
        if os.environ.get(name, "").isdigit() and len(mine) == os.cpu_count():
            rivals = max(rivals, int(os.environ[name]))
    if rivals > 1 and not any(os.environ.get(name) for name in _THREAD_SETTINGS):
        import scipy.linalg  # noqa: F401  (only libraries that are loaded can be limited)
        from threadpoolctl import threadpool_limits

        threadpool_limits(max(1, len(mine) // rivals))


def srun_plugin() -> str:
    """The `srun --mpi` that suits the MPI library, found without starting MPI."""
    import mpi4py

    mpi4py.rc.initialize = False
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            "no MPI library could be loaded: load your site's MPI, or give [slurm] mpi"
        ) from None
    finally:
        mpi4py.rc.initialize = True
    if "CRAY" in MPI.Get_library_version().upper():
        return "cray_shasta"
    return "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"
