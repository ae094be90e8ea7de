"""CSV and its relatives, as people, spreadsheets and ERDDAP save them."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from pda.arrays import Array
from pda.files.text import Spread
from pda.observations.dates import BadCell, Dates, is_date, join_parts
from pda.observations.quality.flags import BY_WORDS, GHRSST, IOC, WOCE, FlagRule
from pda.observations.readers import names
from pda.observations.readers.base import Column, Reader, Request, Rows
from pda.observations.readers.probe import Probe
from pda.observations.readers.sea_floor import is_witness, why_floor
from pda.observations.readers.text.angles import AngleColumns
from pda.observations.readers.text.header import Header, known_names
from pda.observations.readers.text.layout import SEPARATORS, TableLayout, TextColumns, find_layout
from pda.observations.readers.text.numbers import Numbers, decimal_marks, is_absent, one_by_one
from pda.observations.readers.text.preamble import Preamble
from pda.observations.times import EPOCH_UNITS, calendar_name, is_dated
from pda.observations.units import scale

_LOCAL_ZONE = re.compile(r"(?i:local.*|(utc|gmt) ?[+-]0*[1-9].*)|(?!GMT)[A-Z]{2,3}T")
_UTC = re.compile(r"(?i)(etc/)?(utc?|gmt|z)? ?([+-]?[0:.]+)?")
_FLAG_TABLES = {"qartod|qc_agg": IOC, "_flag_w$": WOCE}
"""By the name of a flag's column."""
_SENTINELS = (-999.0, -999.9, -999.99, -999.999, -9999.0, -9999.9, -9999.99, -99999.0, 9999.0, 99999.0)


class DelimitedReader(Reader):
    """A format of its own is a subclass that says where its table is and what its columns mean."""

    fills: tuple[float, ...] = ()
    """Numbers that the format uses for no value."""
    value_fills: tuple[float, ...] = ()
    """Those that it uses only in the observed column."""
    clock_digits = 0
    """Of a time of day written as one number, whose first zeros a spreadsheet drops."""
    date_order: str | None = None

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return True

    def __init__(self, probe: Probe, request: Request) -> None:
        super().__init__(probe, request)
        self._file = probe.file
        self._blocks = self._file.blocks(probe.spread, quoted=True)
        self.pieces, self.size = len(self._blocks), max((block.line for block in self._blocks), default=0)
        self._preamble = Preamble(self)
        layout = self._find_layout(self._file.read(self._blocks[0]) if self._blocks else "")
        header = self._header = Header(layout, request, self._usual(layout), self._preamble.roles)
        self._roles = header.roles
        self.notes |= header.notes
        self.roles = {role: header.columns[index] for role, index in header.roles.items()}
        self.vertical = names.vertical_by_name(self.roles["depth"].name) if "depth" in self.roles else None
        self.standard_name = names.standard_name_of(self.roles["value"].name)
        self._add_conventions()
        self._add_stated_roles()
        self.extras = {name: header.columns[index] for name, index in header.extras.items()}
        spare = [header.columns[index].name for index in header.spare()]
        self.unused_flags = names.idle_flags(filter(names.looks_like_flag, spare), spare)
        self._angles: list[AngleColumns] = []
        self._survey(probe.spread)
        by_name = self.roles.get("depth") if "depth" not in request.settings.names else None
        witnesses = [k for k in header.spare() if by_name and is_witness(by_name, header.columns[k])]
        others = {index: header.columns[index] for index in header.spare()}
        angles = (AngleColumns.find(r, self._roles[r], others) for r in ("lon", "lat") if r in self._roles)
        self._angles = [angle for angle in angles if angle.indices]
        zones = [index for index, column in others.items() if names.is_time_zone(column.name)]
        sample = self._cells(0, witnesses + zones)
        self._numbers = self._number_styles(sample)
        self._keep_true_angles(sample)
        for index in witnesses:
            both = (self._extra(sample.columns[each], each) for each in (self._roles["depth"], index))
            if words := why_floor(self.roles["depth"], header.columns[index], *both):
                raise header.fault(words)
        if len(header.clock_parts) == 1:
            self.clock_digits = self._clock_width(sample)
        self._drop_silent_flags(sample)
        self._dates = self._date_style(sample, probe.spread)
        self._note_zones(sample, zones)

    def _find_layout(self, text: str) -> TableLayout:
        """Given the first block."""
        return self._search_layout(text, 1)

    def _search_layout(
        self, text: str, line: int, also: Sequence[str] = (), separators: str = SEPARATORS
    ) -> TableLayout:
        """For a text that starts at `line`. `also` has further keys by which the header is known."""
        known = known_names(self.request) | set(also)
        layout = find_layout(
            self.path, text, lambda row: len({names.key(each.name) for each in row} & known), separators
        )
        layout.header_line, layout.first_line = layout.header_line + line - 1, layout.first_line + line - 1
        return layout

    def _usual(self, layout: TableLayout) -> dict[str, int | None]:
        """The columns that the format gives to some roles; None for a role that it lacks."""
        return {}

    def _survey(self, spread: Spread) -> None:
        """Learn what a block must know of those before it."""

    def _text(self, piece: int) -> str:
        return self._file.read(self._blocks[piece])

    def _add_conventions(self) -> None:
        """Flags that are named for the value or its place, GHRSST's columns, and a radial's direction."""
        header, settings = self._header, self.request.settings
        stems = ["", "position", *(column.name for column in self.roles.values())]
        for index in header.spare():
            name = header.columns[index].name
            if any(names.is_flag_of(name, stem) for stem in stems):
                known = (rule for form, rule in _FLAG_TABLES.items() if re.search(form, name, re.IGNORECASE))
                self._add_flag(index, next(known, BY_WORDS))
        if any(header.layout.index(name) is not None for name in names.GHRSST):
            self._add_flag(header.layout.index("quality_level"), GHRSST)
            self._add_role("error", header.layout.index("sses_standard_deviation"))
        if names.is_radial(radial := settings.standard_name or self.standard_name):
            self._add_role("bearing", header.layout.index(*names.bearing_names(radial)))

    def _add_role(self, role: str, index: int | None) -> None:
        if index is not None and role not in {*self._roles, *self._header.settled}:
            self._roles[role], self.roles[role] = index, self._header.columns[index]

    def _add_flag(self, index: int | None, rule: FlagRule) -> None:
        """Unless the settings speak of that column."""
        header, settings = self._header, self.request.settings
        if index is not None and index not in (
            header.extras[n] for n in (*settings.flags, *settings.reject_bits)
        ):
            name = header.columns[index].name
            name = name if header.extras.get(name, index) == index else f"{name} (column {index + 1})"
            header.extras[name], self.flags[name] = index, rule

    def _drop_silent_flags(self, sample: TextColumns) -> None:
        """Numbers do not say what is bad, so their column is not read."""
        for name, rule in list(self.flags.items()):
            index = self._header.extras[name]
            flags = self._extra(sample.columns[index], index)
            if rule is BY_WORDS and flags.dtype != object and np.isfinite(flags).any():
                self.unused_flags.append(name)
                del self.flags[name]
                if name not in self.request.extras:
                    del self.extras[name], self._header.extras[name]

    def _keep_true_angles(self, sample: TextColumns) -> None:
        degrees = (self._roles[angle.role] for angle in self._angles)
        numbers = (self._extra(sample.columns[index], index) for index in degrees)
        pairs = zip(self._angles, numbers, strict=True)
        angles = [angle.borne_out(each, sample.columns) for angle, each in pairs if each.dtype != object]
        self._angles = [angle for angle in angles if angle.indices]

    def _note_zones(self, sample: TextColumns, zones: list[int]) -> None:
        for index in zones if "time" in self._roles else ():
            cells = (cell.strip() for cell in sample.columns[index] if not is_absent(cell))
            if zone := next((cell for cell in cells if not _UTC.fullmatch(cell)), None):
                self.notes["zone"] = (
                    f'{self._header.columns[index].name} says "{zone[:40]}", but a time without an offset '
                    "of its own was taken as UTC; give the times in UTC, or each with its offset"
                )

    def _add_stated_roles(self) -> None:
        ignored = {role for role, name in self.request.settings.names.items() if not name}
        open_ = {*self._header.position, "time"} - ignored - self._roles.keys()
        self._preamble.roles = {
            role: number for role, number in self._preamble.roles.items() if role in open_
        }
        self.roles |= {
            role: Column(role, EPOCH_UNITS if role == "time" else "") for role in self._preamble.roles
        }
        self.written_dates = "time" in self._preamble.roles

    def _required(self) -> list[int]:
        """The columns without which a row is too short."""
        return [index for role, index in self._roles.items() if role != "error"] + self._header.time_parts

    def _wanted(self, also: list[int] | None) -> list[int]:
        """The columns that are read, the value's first."""
        wanted = [self._roles["value"], *self._required(), *self._roles.values()]
        wanted += [*self._header.extras.values(), *(k for angle in self._angles for k in angle.indices)]
        return list(dict.fromkeys([*wanted, *(also or ())]))

    def _cells(self, piece: int, also: list[int] | None = None) -> TextColumns:
        wanted, needed = self._wanted(also), max(self._required()) + 1
        return self._header.layout.cut(self._text(piece), self._blocks[piece].line, wanted, needed)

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

    def _clock_width(self, cells: TextColumns) -> int:
        """4 for HHMM and 6 for HHMMSS, whose 5 is not five o'clock; else 0."""
        texts = map(str.strip, cells.columns[self._header.clock_parts[0]])
        width = max([self.clock_digits, *(len(text) for text in texts if text.isdecimal())])
        return width + width % 2 if width > 2 else 0

    def _time_texts(self, cells: TextColumns) -> Sequence[str]:
        if not self._header.time_parts:
            return cells.columns[self._roles["time"]]
        parts = [cells.columns[index] for index in self._header.time_parts]
        if len(self._header.clock_parts) == 1:
            width = self._clock_width(cells)
            parts[-1] = [
                cell.strip().zfill(width) if cell.strip().isdecimal() else cell for cell in parts[-1]
            ]
        rows = zip(*parts, strict=True)
        count = len(self._header.day_parts)
        return ["" if any(map(is_absent, row)) else join_parts(row[:count], row[count:]) for row in rows]

    def _date_style(self, sample: TextColumns, spread: Spread) -> Dates | None:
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
        dates = Dates(calendar, settings.date_order or self.date_order)

        def learn(piece: int) -> tuple[bool, list[str]]:
            own, texts = copy(dates), list(self._time_texts(self._cells(piece) if piece else sample))
            return own.all_iso(texts) is not None or own.learn(dict.fromkeys(texts)), own.orders

        clear, dates.orders = learn(0)
        for settled, orders in [] if clear else spread(learn, self.pieces):
            dates.orders = [order for order in dates.orders if order in orders] or dates.orders
            if settled:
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
        for angle in self._angles:
            try:
                roles[angle.role] = angle.joined(roles[angle.role], cells.columns, self._parse)
            except BadCell as bad:
                index = next(index for index in angle.indices if bad.text in cells.columns[index])
                raise self.fault(f'{self._header.columns[index].name} "{bad.text[:60]}" {bad}') from None
        extras = {
            name: self._extra(cells.columns[index], index) for name, index in self._header.extras.items()
        }
        rows = Rows(roles, extras, lambda row: f"line {cells.lines[row]}", notes=cells.notes)
        count = len(cells.lines)
        roles |= {role: np.full(count, number) for role, number in self._preamble.roles.items()}
        for _, values in self.measurements(rows) if self.fills else ():
            values[np.isin(values, self.fills)] = np.nan
        roles["value"][np.isin(roles["value"], self.value_fills)] = np.nan
        if self.pieces == 1 and self._preamble.rows not in (None, count):
            rows.notes["count"] = f"it announces {self._preamble.rows} rows, but has {count}; is it complete?"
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
