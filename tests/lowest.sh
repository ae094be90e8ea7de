#!/usr/bin/env bash
# The serial tests on the lowest version of each dependency that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
if [ ! .venv-lowest/installed -nt pyproject.toml ]; then
  "$python" -m venv --clear .venv-lowest
  "$python" - >.venv-lowest/lowest.txt <<'END'
import pathlib, tomllib
project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
print("\n".join(project["dependencies"] + project["optional-dependencies"]["mpich"]).replace(">=", "=="))
END
  .venv-lowest/bin/python -m pip install --quiet --no-compile --only-binary :all: \
    --constraint .venv-lowest/lowest.txt --editable ".[mpich,test]"
  touch .venv-lowest/installed
fi
PATH="$PWD/.venv-lowest/bin:$PATH" OPENBLAS_NUM_THREADS=1 \
  python -m pytest -q --numprocesses=2 -m "not mpi and not cluster and not slow"
