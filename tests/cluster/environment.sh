# Source this to use the cluster stack: Debian's Open MPI and PETSc, and their own virtual environment.
PATH="$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)/.venv-cluster/bin:/usr/bin:$PATH"
PETSC_DIR=$(echo /usr/lib/petscdir/petsc3*/*-real)
export PATH PETSC_DIR
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_mpi_yield_when_idle=1
export OMPI_MCA_hwloc_base_binding_policy=none
# One node needs no fabric, and probing for one slows every start.
export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader OMPI_MCA_btl_vader_single_copy_mechanism=none
