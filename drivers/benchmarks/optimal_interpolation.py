"""Local SFEK from files to files on the small W5, without the start of Python and its imports.

python -m drivers.benchmarks.optimal_interpolation
"""

import contextlib
import io
import shutil
import tempfile
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

import pda
from drivers.benchmarks.timing import alternate, in_seconds, machine
from drivers.benchmarks.w5 import Case
from drivers.benchmarks.whole_command import SMALL

_SFEK = ["filter.method=sfek", "ensemble.background=ens/m000_*.nc", "output.members=false"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        case = Case(Path(folder), SMALL)
        path = case.configuration("weight_spacing = 83.4")

        def analyze(changes: list[str]) -> None:
            with contextlib.redirect_stdout(io.StringIO()):
                pda.analyze_files(path, changes)

        clear = partial(shutil.rmtree, case.folder / "out", ignore_errors=True)
        own, etkf = alternate([partial(analyze, _SFEK), partial(analyze, [])], 5, clear)
    print(machine(), f"Processor time of local SFEK / local ETKF: {in_seconds(own, etkf)}", sep="\n")


if __name__ == "__main__":
    main()
