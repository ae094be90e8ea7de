"""`observations.nc`: all ranks sort the records between them, and each writes its own stretch of rows."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.observations.table import RECORD, Fate, Source, new_table
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing
from pda.results import cf, netcdf
from pda.results.ledger import CHUNK

SORTING = ".sorting-observations-"
MEASUREMENTS = {
    "value": "observed value, in the unit of the state's variable",
    "error": "standard deviation of the observation error",
    "forecast": "model equivalent of the forecast",
    "forecast_spread": "standard deviation of the forecast's model equivalent",
    "analysis": "model equivalent of the analysis",
    "analysis_spread": "standard deviation of the analysis' model equivalent",
}
_WHOLE_NUMBERS = {
    "cycle": {"long_name": "cycle, counted from 1; 0 for none"},
    "source": {"long_name": "index into source_name"},
    "status": {
        "long_name": "what became of the observation",
        "flag_values": np.array(list(Fate), np.int8),
        "flag_meanings": " ".join(fate.label for fate in Fate),
    },
}
_BYTES = np.dtype((np.void, RECORD.itemsize))
"""A record as numpy moves it fastest."""
_SAMPLES = 32
"""Keys looked at for each range, to make the ranges about equally full."""


def write_observations(
    path: Path,
    chunks: Sequence[Callable[[], Array]],
    count: int,
    sources: Sequence[Source],
    axes: Mapping[str, Mapping[str, str]],
    configuration: str,
    comm: Comm,
) -> None:
    """Write all ranks' records by source and in the order of reading. Collective.

    Each of `chunks` fetches some of this rank's `count` records. `axes` names the two coordinates and the
    time, with their attributes.
    """
    total = int(comm.sum(count))
    with netcdf.shared_file(path, comm) as file, ExitStack() as stack:
        with comm.together():
            if comm.rank == 0:
                with file.laying_out("pda observations", configuration) as dataset:
                    _define(dataset, total, sources, axes)
        names = ("depth", *MEASUREMENTS, *_WHOLE_NUMBERS)
        file.open([*axes, *names])
        ranges = _Ranges(_edges(chunks, total, comm), comm, path.parent, stack)
        for turn in range(int(comm.max(len(chunks)))):
            with comm.together():
                table = chunks[turn]() if turn < len(chunks) else new_table(0)
            ranges.deal(table)
        first, _ = comm.offset(ranges.count)
        with comm.together():
            for table in ranges:
                table = table.view(_BYTES)[np.lexsort((table["cycle"], _keys(table)))].view(RECORD)
                columns = dict(zip(axes, (*table["position"].T, table["time"]), strict=True))
                for name, values in (columns | {name: table[name] for name in names}).items():
                    file.put(name, first, values)
                first += table.size


def _keys(table: Array) -> Array:
    return table["id"] + (table["source"].astype(np.int64) << 52)


def _edges(chunks: Sequence[Callable[[], Array]], total: int, comm: Comm) -> Array:
    """Keys that cut all records into ranges of about a chunk at most, equally many for each rank."""
    ranges = comm.size * math.ceil(total / (comm.size * CHUNK))
    if ranges <= 1:
        return np.empty(0, np.int64)
    stride = max(total // (ranges * _SAMPLES), 1)
    with comm.together():
        mine = np.concatenate([np.empty(0, np.int64), *(_keys(chunk()[::stride]) for chunk in chunks)])
    sample = np.sort(Routing(comm, np.zeros(mine.size, np.int64)).send(mine))
    return comm.broadcast(sample[np.arange(1, ranges) * sample.size // ranges] if comm.rank == 0 else sample)


class _Ranges:
    """This rank's run of the ranges between `edges`. One range waits in memory, and several in files."""

    def __init__(self, edges: Array, comm: Comm, folder: Path, stack: ExitStack) -> None:
        self._edges, self._comm, self._each = edges, comm, max((edges.size + 1) // comm.size, 1)
        self._held: list[Array] = []
        self._scratch: Path | None = None
        self.count = 0
        with comm.together():
            if self._each > 1:
                self._scratch = Path(stack.enter_context(TemporaryDirectory(prefix=SORTING, dir=folder)))

    def _of(self, table: Array) -> Array:
        return np.searchsorted(self._edges, _keys(table), side="right")

    def deal(self, table: Array) -> None:
        """Send records to the ranks of their ranges. Collective."""
        records = Routing(self._comm, self._of(table) // self._each).send(table.view(_BYTES))
        self.count += records.size
        if self._scratch is None:
            self._held.append(records)
            return
        ranges = self._of(records.view(RECORD))
        order = np.argsort(ranges, kind="stable")
        numbers, starts = np.unique(ranges[order], return_index=True)
        with self._comm.together(), netcdf.writing(self._scratch):
            for number, part in zip(numbers, np.split(records[order], starts[1:]), strict=False):
                with open(self._scratch / f"{number:09d}", "ab") as file:
                    file.write(part.data)

    def __iter__(self) -> Iterator[Array]:
        if self._scratch is None:
            yield np.concatenate([np.empty(0, _BYTES), *self._held]).view(RECORD)
            return
        for dealt in sorted(self._scratch.iterdir()):
            yield np.fromfile(dealt, RECORD)
            dealt.unlink()


def _define(
    dataset: Any, total: int, sources: Sequence[Source], axes: Mapping[str, Mapping[str, str]]
) -> None:
    dataset.featureType = "point"
    dataset.createDimension("obs", total)
    coordinates = " ".join([*axes, "depth"])
    measured = {name: {"long_name": text, "coordinates": coordinates} for name, text in MEASUREMENTS.items()}
    for name, attributes in {**axes, "depth": cf.DEPTH, **measured}.items():
        netcdf.reserve(dataset, name, "f8", ("obs",), np.nan).setncatts(attributes)
    for name, labels in _WHOLE_NUMBERS.items():
        netcdf.reserve(dataset, name, RECORD[name].str[1:], ("obs",)).setncatts(labels)
    describe_sources(dataset, sources)


def describe_sources(dataset: Any, sources: Sequence[Source]) -> None:
    """Add the dimension `sources`, with each one's name, variable and units."""
    dataset.createDimension("sources", len(sources))
    for key in ("name", "variable", "units"):
        target = dataset.createVariable(f"source_{key}", str, ("sources",))
        target.long_name = f"{key} of the source"
        for index, source in enumerate(sources):
            target[index] = getattr(source, key)
