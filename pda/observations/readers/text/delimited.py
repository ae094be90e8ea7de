"""CSV and its relatives, as people, spreadsheets and ERDDAP save them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.files.text import TextFile
from pda.observations.dates import BadCell, Dates, is_date, join_parts
from pda.observations.readers import names
from pda.observations.readers.base import Reader, Request, Rows
from pda.observations.readers.text.header import Header
from pda.observations.readers.text.layout import TextColumns, outside_quotes
from pda.observations.readers.text.numbers import Numbers, decimal_marks, is_absent, one_by_one
from pda.observations.times import EPOCH_UNITS, calendar_name, is_dated
from pda.observations.units import scale

_LOCAL_ZONE = re.compile(r"(?i:local.*|(utc|gmt) ?[+-]0*[1-9].*)|(?!GMT)[A-Z]{2,3}T")
_SENTINELS = (-999.0, -999.9, -999.99, -999.999, -9999.0, -9999.9, -9999.99, -99999.0, 9999.0, 99999.0)


class DelimitedReader(Reader):
    @classmethod
    def recognizes(cls, path: Path, head: bytes) -> bool:
        return True

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path, request)
        self._file = TextFile(path)
        self._blocks = list(self._file.blocks(outside_quotes))
        self.pieces, self.size = len(self._blocks), max((block.line for block in self._blocks), default=0)
        text = self._file.read(self._blocks[0]) if self._blocks else ""
        header = self._header = Header(path, text, request)
        self._roles, self.notes = header.roles, header.notes
        self.roles = {role: header.columns[index] for role, index in header.roles.items()}
        self.extras = {name: header.columns[index] for name, index in header.extras.items()}
        self.vertical = names.vertical_by_name(self.roles["depth"].name) if "depth" in self.roles else None
        self.unused_flags = list(
            filter(names.looks_like_flag, (header.columns[i].name for i in header.spare()))
        )
        sample = self._cells(0)
        self._numbers = self._number_styles(sample)
        self._dates = self._date_style(sample)

    def _cells(self, piece: int) -> TextColumns:
        block = self._blocks[piece]
        required = [index for role, index in self._roles.items() if role != "error"] + self._header.time_parts
        wanted = list(
            dict.fromkeys(
                [self._roles["value"], *required, *self._roles.values(), *self._header.extras.values()]
            )
        )
        return self._header.layout.cut(self._file.read(block), block.line, wanted, max(required) + 1)

    def _number_styles(self, sample: TextColumns) -> dict[int, Numbers]:
        """A column's own numbers settle its decimal mark; failing that, those of the other columns do."""
        sides = {
            self._roles[role]: letters
            for role, letters in (("lon", "ew"), ("lat", "ns"))
            if role in self._roles
        }
        stated = self.request.settings.decimal
        own = {index: decimal_marks(cells[:5000], index in sides) for index, cells in sample.columns.items()}
        common = set().union(*(marks for marks, _ in own.values()))
        if not common:
            commas = any("," in cell for cells in sample.columns.values() for cell in cells[:5000])
            common = {","} if commas and self._header.layout.separator == ";" else {"."}
        styles = {}
        for index, (marks, thousands) in own.items():
            mark = stated or (min(marks or common) if len(marks or common) == 1 else None)
            styles[index] = Numbers(
                mark, bool(stated) or (thousands and len(marks) == 1), sides.get(index, "")
            )
        return styles

    def _time_texts(self, cells: TextColumns) -> Sequence[str]:
        if not self._header.time_parts:
            return cells.columns[self._roles["time"]]
        rows = zip(*(cells.columns[index] for index in self._header.time_parts), strict=True)
        count = len(self._header.day_parts)
        return ["" if any(map(is_absent, row)) else join_parts(row[:count], row[count:]) for row in rows]

    def _date_style(self, sample: TextColumns) -> Dates | None:
        """How to read the times; None if they are numbers."""
        settings = self.request.settings
        if "time" not in self._roles:
            return None
        calendar, column = calendar_name(settings.calendar), self.roles["time"]
        texts = [text for text in self._time_texts(sample)[:5000] if not is_absent(text)]
        if not texts and (settings.time_units or self.request.bare_times):
            return None
        if texts and not self._header.time_parts and _is_number(texts[0]):
            counted = settings.time_units or is_dated(column.units) or scale(column.units, "s")
            compact = all(
                re.fullmatch(r"(19|20)\d{6}(\d\d){0,3}", t.strip()) and is_date(t, calendar) for t in texts
            )
            if not (counted or self.request.bare_times) and re.match(r"\s*[2-6]\d{4}\b", texts[0]):
                self.notes["serial"] = (
                    f"{column.name} holds bare numbers; if they are a spreadsheet's dates, "
                    'set time_units = "days since 1899-12-30"'
                )
            if counted or self.request.bare_times or not compact:
                return None
        if _LOCAL_ZONE.fullmatch(column.units):
            raise self._header.fault(
                f"times are in {column.units}; give them in UTC, or each with its offset"
            )
        self.roles["time"], self.calendar = replace(column, units=EPOCH_UNITS), calendar
        self.written_dates = True
        dates = Dates(calendar, settings.date_order)
        for piece in range(self.pieces):
            texts = list(self._time_texts(self._cells(piece) if piece else sample))
            if dates.all_iso(texts) is not None or dates.learn(dict.fromkeys(texts)):
                break
        return dates

    def read(self, piece: int) -> Rows:
        cells = self._cells(piece)
        roles = {}
        for role, index in self._roles.items():
            dates = self._dates if role == "time" else None
            texts = self._time_texts(cells) if dates else cells.columns[index]
            try:
                roles[role] = self._parse(texts, index, dates)
            except BadCell as bad:
                place = f"line {cells.lines[texts.index(bad.text)]}"
                raise self.fault(
                    f'{self._header.columns[index].name} "{bad.text[:60]}" {bad}', place
                ) from None
        extras = {
            name: self._extra(cells.columns[index], index) for name, index in self._header.extras.items()
        }
        rows = Rows(roles, extras, lambda row: f"line {cells.lines[row]}", notes=cells.notes)
        if self.request.settings.missing is None:
            self._drop_sentinels(rows)
        return rows

    def _parse(self, texts: Sequence[str], index: int, dates: Dates | None = None) -> Array:
        numbers = self._numbers[index]
        values = dates.all_iso(texts) if dates else numbers.all_plain(texts)
        if values is None:
            missing = self.request.settings.missing or ()
            values = one_by_one(texts, dates.seconds if dates else numbers.number, missing)
        return values

    def _extra(self, texts: Sequence[str], index: int) -> Array:
        try:
            return self._parse(texts, index)
        except BadCell:
            return np.array([text.strip() for text in texts], object)

    def _drop_sentinels(self, rows: Rows) -> None:
        """CSV cannot declare a fill value, so the customary ones count as missing, with a warning."""
        for name, values in self.measurements(rows):
            found = np.flatnonzero(np.isin(values, _SENTINELS))
            if found.size:
                rows.notes[f"sentinel in {name}"] = (
                    f"{name} {values[found[0]]:g}, first on {rows.place(found[0])}, was taken as missing; "
                    "list it in missing to confirm that, or set missing = [] to use it"
                )
                values[found] = np.nan


def _is_number(text: str) -> bool:
    try:
        Numbers(grouped=True).number(text)
    except BadCell:
        return False
    return True
