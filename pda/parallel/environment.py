"""What a launcher tells each process through the environment, before MPI has started."""

import os
import sys

_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
"""An mpiexec comes first, since it may itself run inside a step of SLURM."""


def in_interactive_step() -> bool:
    """Whether this process was typed into the shell of `srun --pty`, whose other tasks are not pda."""
    own = {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"} & os.environ.keys()  # set by an mpiexec in that shell
    return "SLURM_PTY_PORT" in os.environ and not own and os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def _innermost(which: int) -> int:
    if in_interactive_step():
        return 0
    for names in _LAUNCHERS:
        if os.environ.get(names[0], "").isdigit():
            value = os.environ.get(names[which], "")
            return int(value) if value.isdigit() else 0
    return 0


def launcher_size() -> int:
    """The number of ranks that were started, if they are several; else 0."""
    return size if (size := _innermost(0)) > 1 else 0


def launcher_rank() -> int:
    return _innermost(1)


def on_terminal() -> bool:
    """Whether a person sees the output as it comes. Open MPI fakes a terminal even in a batch job."""
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ
