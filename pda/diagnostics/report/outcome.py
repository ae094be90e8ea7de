"""Reads back what a finished or a running job has left in its folder."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.diagnostics.report.dates import CycleDates
from pda.diagnostics.report.projection import Projection
from pda.diagnostics.report.sheet import Sheet
from pda.diagnostics.report.stored import ResultField, numbers, plain_units
from pda.errors import InputError
from pda.results.cf import UNDATED
from pda.results.netcdf import open_result


class Outcome:
    """An output folder. `history` is empty for a folder that holds only a basis."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        try:
            self.summary: dict[str, Any] = json.loads((folder / "summary.json").read_bytes())
        except FileNotFoundError:
            raise InputError(
                f"{folder} has no summary.json: it is no output folder, or its run has written nothing yet"
            ) from None
        except (OSError, ValueError) as error:
            raise InputError(f"{folder / 'summary.json'} cannot be read: {error}") from None
        self.history: dict[str, Array] = {}
        self.units: dict[str, str] = {}
        self.sources: list[tuple[str, str]] = []
        """Each one's name and units."""
        self.observed: list[str] = []
        """Each source's variable."""
        self.configuration: dict[str, Any] = {}
        self.dates: CycleDates | None = None
        self._projections: dict[Any, Projection] = {}
        if (path := self.file("history.nc")) is not None:
            with open_result(path) as dataset:
                self._read_history(dataset)

    def _read_history(self, dataset: Any) -> None:
        numeric = {name: each for name, each in dataset.variables.items() if each.dtype is not str}
        self.history = {name: numbers(each) for name, each in numeric.items()}
        self.units = {name: plain_units(getattr(each, "units", "")) for name, each in numeric.items()}
        self.sources = list(
            zip(dataset["source_name"][:], map(plain_units, dataset["source_units"][:]), strict=True)
        )
        self.observed = list(dataset["source_variable"][:])
        self.configuration = json.loads(dataset.configuration)
        if "time" in numeric and getattr(dataset["time"], "comment", "") != UNDATED:
            times = self.history["time"]
            length = times[1] - times[0] if times.size > 1 else 0.0
            self.dates = CycleDates(times[0], length, self.units["time"], dataset["time"].calendar)

    def file(self, name: str) -> Path | None:
        return path if (path := self.folder / name).is_file() else None

    @property
    def cycles(self) -> int:
        return len(self.history.get("cycle", ()))

    def variables(self, score: str) -> list[str]:
        """The variables for which the history has a score such as `spread_analysis`."""
        names = [
            key.removeprefix("spread_analysis_") for key in self.history if key.startswith("spread_analysis_")
        ]
        return [name for name in names if f"{score}_{name}" in self.history]

    def projection(self, field: ResultField) -> Projection | None:
        """That of a field's grid, if it covers an area."""
        if len(field.coordinates) < 2 or (len(field.shape) > 1 and min(field.shape) < 2):
            return None
        (label, x), (_, y) = field.coordinates
        if field.place not in self._projections:
            placed = np.isfinite(x + y)
            if placed.sum() < 3 or not np.ptp(x[placed]) or not np.ptp(y[placed]):
                return None
            self._projections[field.place] = Projection(x, y, label == "longitude")
        return self._projections[field.place]

    def sheet(self, field: ResultField, count: int) -> Sheet | None:
        """So many empty maps of it."""
        projection = self.projection(field)
        labels = [label for label, _ in field.coordinates]
        return None if projection is None else Sheet(projection, labels, count)
