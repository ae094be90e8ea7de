"""Prints pda's speed, memory and scaling against their targets, with the machine.

    python -m drivers.benchmarks [PART ...] [--rounds 5]

All parts take about 25 minutes and 9 GB; `ranks` and `w5-ranks` need two idle cores.
The exit status is 1 if a target is missed.
"""

import argparse

from threadpoolctl import threadpool_limits

from drivers.benchmarks import (
    localized_seplk,
    observation_memory,
    one_core,
    operators,
    scaling,
    series,
    two_ranks,
    whole_command,
)
from drivers.benchmarks.timing import Line, machine

PARTS = {
    "w1": one_core.w1,
    "w2": one_core.w2,
    "w3": one_core.w3,
    "interpolation": one_core.interpolation,
    "operators": operators.operators,
    "w4": one_core.w4,
    "w5": whole_command.w5,
    "w5-small": whole_command.w5_small,
    "w5-run": whole_command.w5_run,
    "w5-ranks": whole_command.w5_ranks,
    "observations": observation_memory.observations,
    "small": one_core.small,
    "seplk": localized_seplk.seplk,
    "series": series.series,
    "ranks": two_ranks.ranks,
    "scaling": scaling.scaling,
}
_ROW = "{:<48}{:<24}{:<18}{:<10}{:<8}{}"


def main() -> int:
    parser = argparse.ArgumentParser("python -m drivers.benchmarks", description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--rounds", type=int, default=5, help="timings of each kind; the median counts")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {min(unknown)}; choose from {', '.join(PARTS)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    print(machine(), "", _ROW.format("", "median", "quartiles", "target", "", "from"), sep="\n")
    lines: list[Line] = []
    with threadpool_limits(1):
        for name in options.parts or PARTS:
            for line in PARTS[name](options.rounds):
                print(_ROW.format(*line.cells()), flush=True)
                lines.append(line)
    return 0 if all(line.met for line in lines) else 1


if __name__ == "__main__":
    raise SystemExit(main())
