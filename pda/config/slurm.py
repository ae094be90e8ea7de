"""What `pda slurm` asks the scheduler for."""

from typing import Annotated

from pydantic import Field

from pda.settings import Count, Names, Natural, Settings

Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.,:+-]+$")]
Option = Annotated[str, Field(pattern=r"^--[a-z-]+(=[^\s\"'#\\]+)?$")]


class SlurmSettings(Settings):
    """`[slurm]`: what `pda slurm` asks the scheduler for."""

    tasks: Count | None = None
    """MPI ranks. By default up to four, or as many as keep each one's share of the ensemble under 2 GB. For a
    program with a launcher of its own, the ranks of all members that run at once: by default of four."""
    threads: Count = 1
    """Cores for each rank, used by BLAS."""
    memory: Natural | None = None
    """MB for each rank. By default an estimate; 0 asks for no amount."""
    model_memory: Natural | None = None
    """MB for each rank of a program, as part of that estimate. By default 250, and its share of 30 states."""
    minutes: Count = 720
    """The time limit."""
    warning: Annotated[Count, Field(le=65535)] | None = None
    """Seconds before the limit at which a run is told to save itself and requeue. It must cover a cycle and a
    checkpoint. By default 600, or a quarter of the limit if that is less."""
    requeues: Natural = 100
    """How often a run may requeue itself."""
    model: Names = Field(default_factory=list)
    """For a model in memory: its program and arguments, which start in the configuration's folder."""
    model_tasks: Count | None = None
    """That model's ranks, a multiple of `[parallel] subdomains`; `tasks` then counts pda's alone, one by
    default. By default a group for each member, up to four."""
    partition: Word | None = None
    """The queue."""
    account: Word | None = None
    """The project that pays."""
    mpi: Word | None = None
    """The value of `srun --mpi`. By default it follows from the MPI library that pda has loaded."""
    options: list[Option] = Field(default_factory=list)
    """More options for sbatch, such as `"--constraint=genoa"`."""
    setup: list[str] = Field(default_factory=list)
    """Shell commands to run first, such as `"module load openmpi"`. They alone are copied as commands."""
