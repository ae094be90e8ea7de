#!/usr/bin/env bash
# Installs the cluster stack on Debian 12, as root. It has its own virtual environment, since the embedded
# MPICH beside a PETSc built on Open MPI crashes Python.
set -euo pipefail
cd "$(dirname "$0")/../.."

packages=(gcc make patch gfortran libnetcdff-dev openmpi-bin libopenmpi-dev libopenblas-dev libpetsc-real-dev
  slurmctld slurmd slurm-client munge iproute2)
if [ "$(dpkg-query -W -f '${db:Status-Status}\n' "${packages[@]}" 2>/dev/null | grep -c '^installed')" != ${#packages[@]} ]; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

if [ ! .venv-cluster/installed -nt pyproject.toml ]; then
  "${PYTHON:-python3}" -m venv .venv-cluster
  source tests/cluster/environment.sh
  python -m pip install --quiet --editable ".[test,veros]"
  # petsc4py must match Debian's PETSc, and that release builds only with an old setuptools.
  python -m pip install --quiet setuptools==65.5.0 wheel
  CFLAGS="-O0 -g0" python -m pip install --quiet --no-cache-dir --no-build-isolation --no-deps petsc4py==3.18.5
  touch .venv-cluster/installed
fi
