#!/usr/bin/env bash
# The tests that need the cluster stack, and all parallel tests again on its Open MPI.
set -euo pipefail
cd "$(dirname "$0")/../.."
bash tests/cluster/install.sh
source tests/cluster/environment.sh
# Open MPI could meet the shared memory that a killed job left behind under the same number.
OMPI_MCA_btl_vader_backing_directory=$(mktemp -d -p /dev/shm)
export OMPI_MCA_btl_vader_backing_directory
trap 'rm -rf "$OMPI_MCA_btl_vader_backing_directory"' EXIT
bash tests/run.sh .venv-cluster/bin "cluster" "not slow"
