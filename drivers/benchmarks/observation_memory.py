"""What an observation adds to the peak memory of a local `pda analyze`, besides its members' values.

The peak grows with the observations, and the more steeply the more members there are. Two sizes of each give
the growth for no members at all. A gate rejects some, since using all would spare the analysis a copy.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drivers.benchmarks.global_ocean import Ocean
from drivers.benchmarks.streaming import analyze_and_watch
from drivers.benchmarks.timing import Line

_COUNTS, _MEMBERS = (1_000_000, 2_000_000), (8, 16)


def _growth(members: int, ranks: int) -> float:
    """Bytes for each observation of a rank."""
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        ocean = Ocean(Path(folder), 600, 800, 1, members, reach=1)
        ocean.write_members()
        for count in _COUNTS:
            ocean.observe(count * ranks, "gate = 2.0")
            peaks.append(analyze_and_watch(ocean.folder, ranks)[1])
    return (peaks[1] - peaks[0]) / (_COUNTS[1] - _COUNTS[0])


def observations(rounds: int) -> Iterator[Line]:
    """Memory needs no rounds."""
    for ranks in (1, 2):
        few, many = (_growth(members, ranks) for members in _MEMBERS)
        each = (many - few) / (_MEMBERS[1] - _MEMBERS[0])
        what = f"An observation without its members, {ranks} rank{'s' * (ranks > 1)}"
        detail = f"{few:.0f} and {many:.0f} bytes with {_MEMBERS[0]} and {_MEMBERS[1]} members"
        yield Line(what, np.array(few - each * _MEMBERS[0]), "bytes", 200, detail=detail)
