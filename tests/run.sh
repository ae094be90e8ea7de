#!/usr/bin/env bash
# Runs the tests that a marker expression selects: those marked mpi on each number of RANKS, and the rest serially.
# Usage: run.sh ENVIRONMENT/bin EXPRESSION [EXPRESSION FOR THE PARALLEL TESTS]
set -euo pipefail
PATH="$(cd "$1" && pwd):$PATH"
serial=$2
parallel=${3:-$2}
export OPENBLAS_NUM_THREADS=1

python -m pytest -q --numprocesses=2 -m "not mpi and ($serial)"

for ranks in ${RANKS:-3}; do
  echo "== $ranks ranks"
  # -m mpi4py with -x ends every rank when one fails; otherwise the others would wait for it.
  timeout 600 mpiexec -n "$ranks" python -m mpi4py -m pytest -q -x --color=no -p no:cacheprovider --with-mpi \
    -m "mpi and ($parallel)" </dev/null
done
