"""C and Fortran models that run beside pda, and whose states move by MPI."""
