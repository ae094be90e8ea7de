"""A table that a script holds, such as a pandas DataFrame. Its columns mean what a CSV file's would."""

import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from pydantic import Field

from pda.arrays import Array
from pda.errors import InputError
from pda.files.text import alone
from pda.observations.dates import Dates
from pda.observations.readers.base import Request
from pda.observations.readers.text.delimited import DelimitedReader
from pda.observations.readers.text.layout import TableLayout, TextColumns, _column
from pda.observations.sources import SourceSettings
from pda.settings import Location


def is_table(value: object) -> bool:
    """Whether it is a DataFrame. One cannot exist unless pandas has been imported."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def column_names(table: Any) -> list[str]:
    """Those of a DataFrame, without the units that a heading may add."""
    return [_column(str(name).strip()).name for name in table.columns]


class HeldSettings(SourceSettings):
    """A source whose observations are in memory."""

    file: list[Location] = Field(default_factory=list, max_length=0)
    columns: list[tuple[str, Any]]
    """Each heading with its array."""

    @property
    def label(self) -> str:
        return self.name or "the table"


def source_settings(file: Any, keys: dict[str, Any]) -> SourceSettings:
    """The settings for files, or for a DataFrame, whose index counts as columns if it has names or dates."""
    if not is_table(file):
        return SourceSettings(**{"file": file, **keys})
    levels = [name for name in file.index.names if name is not None and name not in file.columns]
    series = [*((name, file.index.get_level_values(name).to_series()) for name in levels), *file.items()]
    if file.index.names == [None] and file.index.dtype.kind == "M":
        dated = any(each.dtype.kind == "M" or str(name).lower() == "time" for name, each in series)
        series += [] if dated else [("time", file.index.to_series())]
    columns = [(str(name), _array(each)) for name, each in series]
    calendars = (getattr(each[0], "calendar", None) for _, each in columns if each.size)
    return HeldSettings(**{"calendar": next(filter(None, calendars), None), **keys, "columns": columns})


def _array(series: Any) -> Array:
    """Numbers with NaN where there are none, dates in UTC, or else objects with an empty text for none."""
    if series.dtype.kind == "M":
        return np.asarray((series.dt.tz_convert(None) if series.dt.tz else series).to_numpy())
    if series.dtype.kind in "fiub":
        return np.asarray(series.to_numpy(np.float64, na_value=np.nan))
    return np.where(series.isna().to_numpy(), "", series.to_numpy(object))


class _NumberCells(Sequence[str]):
    """Numbers that become text only where the reader looks at a few of them."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return self.values.size

    def __iter__(self) -> Iterator[str]:
        return (repr(each).removesuffix(".0") for each in map(float, self.values))

    def __getitem__(self, index: Any) -> Any:
        cells = list(_NumberCells(np.atleast_1d(self.values[index])))
        return cells if isinstance(index, slice) else cells[0]


def _cells_of(values: Array) -> Sequence[str]:
    if values.dtype.kind == "f":
        return _NumberCells(values)
    if values.dtype.kind == "M":
        return list(np.where(np.isnat(values), "", np.datetime_as_string(values, "ms")).tolist())
    return [str(each) for each in values]


class HeldReader(DelimitedReader):
    """The table is one block, and its rows are counted from 0."""

    def __init__(self, request: Request) -> None:
        assert isinstance(request.settings, HeldSettings)
        self._headings = [name.strip() for name, _ in request.settings.columns]
        self._columns = [_cells_of(values) for _, values in request.settings.columns]
        self._rows = range(len(self._columns[0]) if self._columns else 0)
        no_text = SimpleNamespace(blocks=lambda spread, quoted: [])
        probe: Any = SimpleNamespace(path=Path(request.settings.label), file=no_text, spread=alone)
        self.path = probe.path
        try:
            super().__init__(probe, request)
        except InputError as error:
            raise InputError(str(error).replace(", line 0:", ":", 1)) from None
        self.pieces, self.size = 1, len(self._rows)

    def _find_layout(self, text: str) -> TableLayout:
        self.pieces = 1
        return TableLayout(self.path, ",", list(map(_column, self._headings)), 0, 0, [self._headings])

    def _cells(self, piece: int, also: list[int] | None = None) -> TextColumns:
        return TextColumns({index: self._columns[index] for index in self._wanted(also)}, self._rows)

    def _parse(self, texts: Sequence[str], index: int, dates: Dates | None = None) -> Array:
        if isinstance(texts, _NumberCells) and dates is None:
            return texts.values.astype(np.float64)
        return super()._parse(list(texts), index, dates)

    def _drop_sentinels(self, rows: Any) -> None:
        rows.place = lambda row: f"row {row}"
        super()._drop_sentinels(rows)

    def fault(self, message: str, place: str = "") -> InputError:
        return super().fault(message, re.sub("^line", "row", place))
