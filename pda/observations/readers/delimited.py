"""CSV and its relatives, as people, spreadsheets and ERDDAP save them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.observations.dates import BadCell, Dates, is_date, join_parts
from pda.observations.readers import names
from pda.observations.readers.base import Column, Reader, Request, Rows
from pda.observations.readers.layout import Cells, find_layout, outside_quotes
from pda.observations.readers.numbers import Numbers, decimal_marks, is_absent, one_by_one
from pda.observations.times import EPOCH_UNITS, calendar_name, is_dated
from pda.observations.units import scale, spelled
from pda.text import TextFile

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
        self._known = {name for common in names.COMMON.values() for name in common}
        self._known |= {
            names.key(name) for name in (*request.settings.names.values(), request.settings.variable)
        }
        self._layout = find_layout(path, text, self._score)
        self._columns = self._layout.columns
        self._extras = {name: self._named(name) for name in request.extras}
        self._day_parts: list[int] = []
        self._clock_parts: list[int] = []
        self._roles = self._assign_roles()
        self.roles = {role: self._columns[index] for role, index in self._roles.items()}
        self.extras = {name: self._columns[index] for name, index in self._extras.items()}
        self.vertical = names.vertical_by_name(self.roles["depth"].name) if "depth" in self.roles else None
        self.unused_flags = [
            self._columns[i].name for i in self._spare() if names.looks_like_flag(self._columns[i].name)
        ]
        self._note_unused_depth()
        sample = self._cells(0)
        self._numbers = self._number_styles(sample)
        self._dates = self._date_style(sample)

    def _score(self, columns: list[Column]) -> int:
        return len({names.key(column.name) for column in columns} & self._known - {""})

    def _header_fault(self, message: str) -> Exception:
        return self.fault(message, f"line {self._layout.header_line}")

    def _find(self, name: str) -> int | None:
        """The column of that name, given with or without its units."""
        for labels in ([column.name for column in self._columns], self._layout.headings[0]):
            chosen = set(names.matches(name, labels))
            found = [index for index, label in enumerate(labels) if label in chosen]
            if len(found) > 1:
                which = " and ".join(str(index + 1) for index in found[:5])
                raise self._header_fault(f'columns {which} are all called "{name}"; rename all but one')
            if found:
                return found[0]
        return None

    def _named(self, name: str) -> int:
        if (index := self._find(name)) is None:
            raise self._header_fault(names.not_found(name, [c.name for c in self._columns if c.name]))
        return index

    def _assign_roles(self) -> dict[str, int]:
        mapped = self.request.settings.names
        roles = self._roles = {role: self._named(name) for role, name in mapped.items() if name}
        keys = {names.key(column.name) for column in self._columns}
        for role, common in names.COMMON.items():
            found = (self._find(name) for name in common if role not in mapped and name in keys)
            index = next((index for index in found if index not in roles.values()), None)
            if index is not None and (role != "depth" or self._is_vertical(self._columns[index])):
                roles[role] = index
        position = names.position_roles(self.request, roles)
        if lacking := [role for role in position if role not in roles]:
            listed = ", ".join(column.name for column in self._columns[:40])
            raise self._header_fault(
                f"no column {' or '.join(lacking)} among {listed}; add it, or name it as in "
                f'names = {{ {lacking[0]} = "..." }}'
            )
        if "time" not in mapped:
            self._find_time_parts(keys)
        if "value" not in roles:
            roles["value"] = self._find_value()
        if "error" not in roles and "error" not in mapped:
            self._find_error(keys)
        unused = {"lon", "lat", "x", "y", "element"} - set(position)
        return {role: index for role, index in roles.items() if role not in unused}

    def _is_vertical(self, column: Column) -> bool:
        """A column called pressure may be that of the air, or the very thing observed."""
        if names.key(column.name) == names.key(self.request.settings.variable):
            return False
        if names.vertical_by_name(column.name) != "pressure" or self.request.settings.vertical:
            return True
        if not spelled(column.units):
            self.notes["pressure"] = (
                f'{column.name} was taken as sea pressure in dbar; confirm that with vertical = "pressure", '
                'or ignore it with names = { depth = "" }'
            )
        return spelled(column.units) in ("", "dbar")

    def _find_error(self, keys: set[str]) -> None:
        """`temp_error` is the error of `temp`. A `std` may be anything, so it yields to the setting."""
        stem = names.key(self._columns[self._roles["value"]].name)
        loose = names.SPREADS if self.request.settings.error is None else []
        for name in [stem + word for word in (*names.COMMON["error"], *loose)] + loose:
            if name in keys:
                self._roles["error"] = self._named(name)
                return

    def _find_time_parts(self, keys: set[str]) -> None:
        """A date and a time of day in two columns, or columns for the parts of either."""
        date = next((self._named(name) for name in ("date", "dateutc") if name in keys), None)
        time = self._roles.get("time")
        clock = [self._named(part) for part in takewhile(keys.__contains__, ("hour", "minute", "second"))]
        if date is not None and time not in (date, None):
            self._day_parts, self._clock_parts = [date], [self._roles["time"]]
        elif date is not None and clock:
            self._day_parts, self._clock_parts = [date], clock
        elif date is None and time is None and keys >= {"year", "month", "day"}:
            self._day_parts, self._clock_parts = (
                [self._named(part) for part in ("year", "month", "day")],
                clock,
            )
        if self._day_parts:
            self._roles.setdefault("time", self._day_parts[0])

    @property
    def _time_parts(self) -> list[int]:
        return self._day_parts + self._clock_parts

    def _spare(self) -> list[int]:
        taken = {*self._roles.values(), *self._extras.values(), *self._time_parts}
        return [index for index, column in enumerate(self._columns) if index not in taken and column.name]

    def _find_value(self) -> int:
        """The column named like the variable or its quantity, or else the only one, if it has units."""
        variable, wanted = self.request.settings.variable, names.wanted_quantity(self.request)
        if variable and (index := self._find(variable)) is not None and index not in self._roles.values():
            return index
        spare = {index: self._columns[index] for index in self._spare()}
        alike = [index for index, column in spare.items() if wanted and names.quantity(column.name) == wanted]
        if not alike and len(spare) == 1:
            alike = [
                index
                for index, column in spare.items()
                if not variable or (spelled(column.units) and spelled(self.request.units))
            ]
        if len(alike) == 1:
            return alike[0]
        listed = ", ".join(column.name for column in self._columns[:40])
        raise self._header_fault(f'no column value among {listed}; name it as in names = {{ value = "..." }}')

    def _note_unused_depth(self) -> None:
        if "depth" in {*self.roles, *self.request.settings.names} or self.request.settings.depth is not None:
            return
        for name in (self._columns[index].name for index in self._spare()):
            if names.key(name).startswith("depth") or (self.request.layered and names.key(name) == "level"):
                self.notes["depth"] = (
                    f"{name} was not taken as the depth; "
                    f'set names = {{ depth = "{name}" }} if it is, or depth = 0'
                )

    def _cells(self, piece: int) -> Cells:
        block = self._blocks[piece]
        required = [index for role, index in self._roles.items() if role != "error"] + self._time_parts
        wanted = list(
            dict.fromkeys([self._roles["value"], *required, *self._roles.values(), *self._extras.values()])
        )
        return self._layout.cut(self._file.read(block), block.line, wanted, max(required) + 1)

    def _number_styles(self, sample: Cells) -> dict[int, Numbers]:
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
            common = {","} if commas and self._layout.separator == ";" else {"."}
        styles = {}
        for index, (marks, thousands) in own.items():
            mark = stated or (min(marks or common) if len(marks or common) == 1 else None)
            styles[index] = Numbers(
                mark, bool(stated) or (thousands and len(marks) == 1), sides.get(index, "")
            )
        return styles

    def _time_texts(self, cells: Cells) -> Sequence[str]:
        if not self._time_parts:
            return cells.columns[self._roles["time"]]
        rows = zip(*(cells.columns[index] for index in self._time_parts), strict=True)
        count = len(self._day_parts)
        return ["" if any(map(is_absent, row)) else join_parts(row[:count], row[count:]) for row in rows]

    def _date_style(self, sample: Cells) -> Dates | None:
        """How to read the times; None if they are numbers."""
        settings = self.request.settings
        if "time" not in self._roles:
            return None
        calendar, column = calendar_name(settings.calendar), self.roles["time"]
        texts = [text for text in self._time_texts(sample)[:5000] if not is_absent(text)]
        if texts and not self._time_parts and _is_number(texts[0]):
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
            raise self._header_fault(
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
                raise self.fault(f'{self._columns[index].name} "{bad.text[:60]}" {bad}', place) from None
        if self.request.settings.missing is None:
            self._drop_sentinels(roles, cells)
        extras = {name: self._extra(cells.columns[index], index) for name, index in self._extras.items()}
        return Rows(roles, extras, lambda row: f"line {cells.lines[row]}", notes=cells.notes)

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

    def _drop_sentinels(self, roles: dict[str, Array], cells: Cells) -> None:
        """CSV cannot declare a fill value, so the customary ones count as missing, with a warning."""
        for role in roles.keys() & {"value", "error", "depth"}:
            rows = np.flatnonzero(np.isin(roles[role], _SENTINELS))
            if rows.size:
                cells.notes[f"sentinel in {role}"] = (
                    f"{self.roles[role].name} {roles[role][rows[0]]:g}, first on line "
                    f"{cells.lines[rows[0]]}, was taken as missing; "
                    "list it in missing to confirm that, or set missing = [] to use it"
                )
                roles[role][rows] = np.nan


def _is_number(text: str) -> bool:
    try:
        Numbers(grouped=True).number(text)
    except BadCell:
        return False
    return True
