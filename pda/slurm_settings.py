"""Fills in the SLURM job templates."""

from pda.settings import Settings


class SlurmSettings(Settings):
    """`[slurm]`: what `pda slurm` asks the scheduler for."""
