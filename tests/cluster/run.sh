#!/usr/bin/env bash
# The tests that need the cluster stack, and all parallel tests again on its Open MPI.
set -euo pipefail
cd "$(dirname "$0")/../.."
bash tests/cluster/install.sh
source tests/cluster/environment.sh
RANKS="${RANKS:-2 4}" bash tests/run.sh .venv-cluster/bin "cluster" "not slow"
