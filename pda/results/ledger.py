"""Keeps the record of every observation on disk as a job goes, and writes `observations.nc` from it."""

import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.files.atomic import sync
from pda.observations.table import RECORD, Fate, Source, new_table
from pda.parallel.comm import Comm
from pda.results import netcdf

_CHUNK = 1 << 19
_MEASUREMENTS = {
    "value": "observed value, in the unit of the state's variable",
    "error": "standard deviation of the observation error",
    "forecast": "model equivalent of the forecast",
    "forecast_spread": "standard deviation of the forecast's model equivalent",
    "analysis": "model equivalent of the analysis",
}


class Ledger:
    """Raw records that each rank appends to a file of its own.

    `earlier` is what `commit` returned to a checkpoint; anything written after that is ignored. `label` sets
    this stretch's files apart from those.
    """

    def __init__(self, folder: Path, comm: Comm, label: str, earlier: Sequence[dict[str, Any]] = ()) -> None:
        self.folder, self._comm, self._earlier = folder, comm, list(earlier)
        self._path = folder / f"{label}-{comm.rank:05d}.bin"
        self._waiting: list[bytes] = []
        self._bytes = self._written = self._checksum = 0

    def add(self, table: Array) -> None:
        """Not collective."""
        data = table.tobytes()
        self._waiting.append(data)
        self._bytes, self._checksum = self._bytes + len(data), zlib.crc32(data, self._checksum)
        if self._bytes - self._written > 1 << 22:
            self._flush()

    def _flush(self) -> None:
        self.folder.mkdir(exist_ok=True)
        with open(self._path, "ab" if self._written else "wb") as file:
            file.writelines(self._waiting)
            file.flush()
            os.fsync(file.fileno())
        self._waiting, self._written = [], self._bytes

    def commit(self) -> list[dict[str, Any]]:
        """Put all records on disk, and list the files with their lengths and checksums. Collective."""
        with self._comm.together():
            if self._bytes > self._written:
                self._flush()
                sync(self.folder)
        mine = {"file": self._path.name, "bytes": self._bytes, "crc32": self._checksum}
        return self._earlier + [entry for entry in self._comm.allgather(mine) if entry["bytes"]]


def write_observations(
    path: Path,
    files: Sequence[tuple[Path, int]],
    sources: Sequence[Source],
    axes: dict[str, dict[str, str]],
    configuration: str,
) -> None:
    """Write the records in `files`, given with their lengths, by source and in the order of reading.

    `axes` names the two coordinates and the time, with their attributes. One rank calls this.
    """
    total, first = sum(length for _, length in files) // RECORD.itemsize, 0
    with netcdf.create(path, "pda observations", configuration) as dataset:
        _define(dataset, total, sources, axes)
        for table in _in_order(files, total):
            columns = dict(zip(axes, (*table["position"].T, table["time"]), strict=True))
            columns |= {name: table[name] for name in ("depth", *_MEASUREMENTS, "cycle", "source", "status")}
            for name, values in columns.items():
                dataset[name][first : first + table.size] = values
            first += table.size


def _chunks(files: Sequence[tuple[Path, int]]) -> Iterator[Array]:
    for file, length in files:
        for offset in range(0, length, _CHUNK * RECORD.itemsize):
            yield np.fromfile(file, RECORD, min(_CHUNK, (length - offset) // RECORD.itemsize), offset=offset)


def _keys(table: Array) -> Array:
    return table["id"] + (table["source"].astype(np.int64) << 52)


def _sorted(table: Array) -> Array:
    return table[np.lexsort((table["cycle"], _keys(table)))]


def _in_order(files: Sequence[tuple[Path, int]], total: int) -> Iterator[Array]:
    """The records, a chunk at a time. Many are first dealt into files by ranges of their keys."""
    if total <= _CHUNK:
        yield _sorted(np.concatenate([new_table(0), *_chunks(files)]))
        return
    stride = max(_CHUNK // 128, 1)
    sample = np.sort(np.concatenate([_keys(table[::stride]) for table in _chunks(files)]))
    edges = np.unique(sample[:: _CHUNK // stride])
    with TemporaryDirectory(dir=files[0][0].parent) as scratch:
        for table in _chunks(files):
            ranges = np.searchsorted(edges, _keys(table), side="right")
            order = np.argsort(ranges, kind="stable")
            numbers, starts = np.unique(ranges[order], return_index=True)
            for number, part in zip(numbers, np.split(table[order], starts[1:]), strict=True):
                with open(Path(scratch, f"{number:09d}"), "ab") as file:
                    file.write(part.tobytes())
        for dealt in sorted(Path(scratch).iterdir()):
            yield _sorted(np.fromfile(dealt, RECORD))
            dealt.unlink()


def _define(dataset: Any, total: int, sources: Sequence[Source], axes: dict[str, dict[str, str]]) -> None:
    dataset.featureType = "point"
    dataset.createDimension("obs", total)
    depth = {"depth": {"standard_name": "depth", "units": "m", "positive": "down"}}
    coordinates = " ".join([*axes, "depth"])
    measured = {name: {"long_name": text, "coordinates": coordinates} for name, text in _MEASUREMENTS.items()}
    for name, attributes in (axes | depth | measured).items():
        dataset.createVariable(name, "f8", ("obs",), fill_value=np.nan).setncatts(attributes)
    dataset.createVariable("cycle", "i4", ("obs",)).long_name = "cycle, counted from 1; 0 for none"
    dataset.createVariable("source", "i2", ("obs",)).long_name = "index into source_name"
    dataset.createVariable("status", "i1", ("obs",)).setncatts(
        {
            "long_name": "what became of the observation",
            "flag_values": np.array(list(Fate), np.int8),
            "flag_meanings": " ".join(fate.label for fate in Fate),
        }
    )
    describe_sources(dataset, sources)


def describe_sources(dataset: netCDF4.Dataset, sources: Sequence[Source]) -> None:
    """Add the dimension `sources`, with each one's name, variable and units."""
    dataset.createDimension("sources", len(sources))
    for key in ("name", "variable", "units"):
        target = dataset.createVariable(f"source_{key}", str, ("sources",))
        for index, source in enumerate(sources):
            target[index] = getattr(source, key)
