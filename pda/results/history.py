"""Scores and timings by cycle."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.observations.table import Fate, Source
from pda.results import cf, netcdf
from pda.results.analysis import Moment
from pda.results.observations import describe_sources

BY_SOURCE = "obs_"
"""Entries whose names start so have the sources as their first axis."""


class History:
    """Named numbers or small arrays, one for each cycle, with NaN where a cycle gave none."""

    def __init__(self, stored: Mapping[str, Array] | None = None) -> None:
        self._columns = dict(stored or {})
        if (counts := self._columns.get("obs_counts")) is not None:  # an earlier release knew fewer fates
            self._columns["obs_counts"] = np.pad(counts, [(0, 0), (0, 0), (0, len(Fate) - counts.shape[2])])
        self.cycles = max((len(column) for column in self._columns.values()), default=0)

    def append(self, record: Mapping[str, Any]) -> None:
        self.cycles += 1
        self.amend(record)

    def amend(self, record: Mapping[str, Any]) -> None:
        """Add to what the last cycle gave."""
        for name, value in record.items():
            if name not in self._columns:
                self._columns[name] = np.empty((0, *np.shape(value)))
        for name, column in self._columns.items():
            if len(column) < self.cycles:
                room = np.full((self.cycles + 16, *column.shape[1:]), np.nan)
                column = self._columns[name] = np.concatenate([column, room])
            if name in record:
                column[self.cycles - 1] = record[name]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        return self._columns[name][: self.cycles]

    def arrays(self) -> dict[str, Array]:
        return {name: self[name] for name in self._columns}

    def write(
        self,
        path: Path,
        sources: Sequence[Source],
        labels: Mapping[str, Mapping[str, str]],
        configuration: str,
        moments: Sequence[Moment] = (),
    ) -> None:
        """Write `history.nc`, with the attributes in `labels`. One rank calls this."""
        with netcdf.create(path, "pda history", configuration) as dataset:
            dataset.createDimension("cycle", self.cycles)
            dataset.createVariable("cycle", "i4", ("cycle",))[:] = np.arange(1, self.cycles + 1)
            if moments:
                time = dataset.createVariable("time", "f8", ("cycle",))
                time.setncatts(cf.time(moments[0].units, moments[0].calendar))
                time[:] = [each.time for each in moments]
            describe_sources(dataset, sources)
            for name, column in sorted(self.arrays().items()):
                if name == "obs_counts":  # later fates get a place only where they occur, so the shape lasts
                    column = column[
                        ..., : np.flatnonzero(column.any(axis=(0, 1))).max(initial=Fate.PASSIVE) + 1
                    ]
                dims = ["cycle", "sources"] if name.startswith(BY_SOURCE) else ["cycle"]
                for extra, size in enumerate(column.shape[len(dims) :]):
                    dims.append(dataset.createDimension(f"{name}_index{extra or ''}", size).name)
                target = dataset.createVariable(name, "f8", dims, fill_value=np.nan)
                target.setncatts(labels.get(name, {}))
                target[:] = column
