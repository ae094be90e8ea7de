"""Communicators, layouts and halos: the only code that imports mpi4py or petsc4py."""
