"""The experiments of Hoang and Baraille (2017): their figures, and tables of errors.

    python -m drivers.papers.hoang_baraille [5] [6] [7] [--seeds 10] [--out hoang-baraille]

Section 5 is the scalar case, 6 is Lorenz-63, and 7 the ocean, which needs PETSc and may run under mpiexec.
Without a number, 5 and 6 are run.
"""

import argparse
from pathlib import Path

from drivers.papers import hoang_baraille_lorenz, hoang_baraille_ocean, hoang_baraille_scalar


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", type=int, nargs="*", default=[5, 6])
    parser.add_argument(
        "--seeds", type=int, default=10, help="the tables of 5 and 6 are over seeds 1 to this"
    )
    parser.add_argument("--out", type=Path, default=Path("hoang-baraille"), help="for figures and ocean runs")
    options = parser.parse_args()
    if not set(options.sections) <= {5, 6, 7}:
        parser.error("the sections are 5, 6 and 7")
    if 5 in options.sections:
        hoang_baraille_scalar.report(options.seeds, options.out)
    if 6 in options.sections:
        hoang_baraille_lorenz.report(options.seeds, options.out)
    if 7 in options.sections:
        hoang_baraille_ocean.report(options.out)


if __name__ == "__main__":
    main()
