"""SLURM job templates."""
