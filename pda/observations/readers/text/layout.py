"""Where the table is in a text file, and how its rows are cut into cells."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path

from pda.errors import InputError
from pda.observations.readers.base import Column, name_key
from pda.observations.readers.text.numbers import SPREADSHEET_ERROR, is_absent

MAX_COLUMNS = 10_000
MAX_PREAMBLE = 1000
"""Lines above the header."""

SEPARATORS = ",;\t| "
_COMMENT = ("#", "%", "//", "```")
_WITH_UNITS = re.compile(r"(?s)(.{0,200}?\S)\s*[(\[](.{0,200})[)\]]")
_NUMERIC = re.compile(r"[\s(+\-\u2212NSEW]{0,9}[.,]?\d")
_PURE_NUMBER = re.compile(r"1|1e-0*\d|0\.0*1|10\^?-\d.*|1/\D.*")
"""Units that look like numbers."""
_SUMMARY = re.compile(r"(?i)\s*(grand )?(totals?|sum|average|mean)\s*:?\s*")


def line_of(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
        if '"' not in line:
            return re.findall(r"[^ (\[]+(?: *[(\[][^)\]]{0,200}[)\]])?|\S+", line)
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return []


def _column(cell: str) -> Column:
    found = _WITH_UNITS.fullmatch(cell)
    return Column(found[1], found[2].strip()) if found else Column(cell)


def _is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(_COMMENT) and not SPREADSHEET_ERROR.match(line)


@dataclass
class TextColumns:
    """The rows of a block, column by column."""

    columns: dict[int, Sequence[str]]
    lines: Sequence[int]
    notes: dict[str, str] = field(default_factory=dict)


@dataclass
class TableLayout:
    path: Path
    separator: str
    columns: list[Column]
    header_line: int
    first_line: int
    """Of the data."""
    headings: list[list[str]]
    """The rows of names and of units, which come again where files were joined."""

    def index(self, *names: str) -> int | None:
        """The column of the first of these names that the table has."""
        keys = [name_key(column.name) for column in self.columns]
        return next((keys.index(name_key(name)) for name in names if name and name_key(name) in keys), None)

    def cut(self, text: str, line: int, wanted: Sequence[int], needed: int) -> TextColumns:
        """The wanted columns of a block that starts at `line`. Each row must have `needed` cells."""
        if line < self.first_line:
            skipped = text.split("\n", self.first_line - line)
            text, line = skipped[-1] if len(skipped) > self.first_line - line else "", self.first_line
        return self._cut_plain(text, line, wanted) or self._cut_any(text, line, wanted, needed)

    def _cut_plain(self, text: str, line: int, wanted: Sequence[int]) -> TextColumns | None:
        """Several times faster, for blocks that hold nothing but full rows without quotes."""
        mark, width = self.separator, len(self.columns)
        body = "\n" + text.rstrip("\n")
        if mark == " " or '"' in body or re.search(r"\n[^\w+.-]", body):
            return None
        count = body.count("\n")
        flat = body.replace("\n", f"{mark}\n{mark}").split(mark)[1:]
        if len(flat) != count * (width + 1) or flat[:: width + 1].count("\n") != count or len(body) == 1:
            return None
        if self.headings[0][wanted[0]] in body or any(map(_SUMMARY.fullmatch, flat[-width:])):
            return None
        return TextColumns(
            {index: flat[index + 1 :: width + 1] for index in wanted}, range(line, line + count)
        )

    def _cut_any(self, text: str, line: int, wanted: Sequence[int], needed: int) -> TextColumns:
        width, rows, lines = len(self.columns), [], []
        notes: dict[str, str] = {}
        name = self.headings[0][wanted[0]]
        for number, row in self._rows(text, line, wanted, notes):
            if len(row) != width or not row[wanted[0]].strip() or row[wanted[0]].strip() == name:
                if not "".join(row).strip(" \t\0\xa0") or [cell.strip() for cell in row] == self.headings[0]:
                    continue
                if not self._mend(row, number, needed, notes):
                    continue
            if len(self.headings) > 1 and row == self.headings[1]:
                continue
            rows.append(row)
            lines.append(number)
        if label := _summary_label(rows):
            notes["summary"] = f'line {lines.pop()}, "{label}", was skipped as a summary'
            rows.pop()
        return TextColumns({index: [row[index] for row in rows] for index in wanted}, lines, notes)

    def _rows(
        self, text: str, line: int, wanted: Sequence[int], notes: dict[str, str]
    ) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not a comment, with the number of its first line."""
        if self.separator == " ":
            text = re.sub(r"(?m) +$", "", text.replace("\t", " "))
        start = 0

        def lines() -> Iterator[str]:
            nonlocal start
            for number, each in enumerate(io.StringIO(text, newline="\n"), line):
                if start or not _is_comment(each):
                    start = start or number
                    yield each
                elif 0 not in wanted and len(_cells(each, self.separator)) == len(self.columns):
                    notes.setdefault(
                        "comment", f"line {number} looks like a row but was skipped as a comment"
                    )
            if start:
                raise InputError(f"{self.path}, line {start}: a quotation mark is never closed")

        try:
            for row in csv.reader(lines(), delimiter=self.separator, skipinitialspace=True):
                yield start, row
                start = 0
        except csv.Error as error:
            raise InputError(f"{self.path}, line {start}: {error}; is a quotation mark left open?") from None

    def _mend(self, row: list[str], line: int, needed: int, notes: dict[str, str]) -> bool:
        """Bring a row to the header's width. Returns False for a line of prose."""
        width = len(self.columns)
        named = max(index for index, column in enumerate(self.columns) if column.name) + 1
        if (
            not "".join(row[1:]).strip()
            and not _NUMERIC.match(row[0])
            and not is_absent(row[0])
            and needed > 1
        ):
            notes.setdefault("prose", f'line {line}, "{row[0][:40]}", was skipped as a remark')
            return False
        shortest = named if self.separator == " " else needed
        if len(row) < shortest or "".join(row[width:]).strip():
            advice = ""
            if len(row) > width and self.separator == ",":
                advice = "; numbers with decimal commas need quotes, or semicolons between them"
            raise InputError(f"{self.path}, line {line}: {len(row)} cells under a header of {named}{advice}")
        if len(row) < named:
            notes.setdefault("short", f"line {line} has too few cells; its last ones were taken as empty")
        row[:] = (row + [""] * width)[:width]
        return True


def _summary_label(rows: list[list[str]]) -> str:
    """A word such as Total in the last row, in a column that has no other such word."""
    for index, cell in enumerate(rows[-1] if len(rows) > 1 else ()):
        if _SUMMARY.fullmatch(cell) and not any(_SUMMARY.fullmatch(row[index]) for row in rows[:-1]):
            return cell.strip()
    return ""


def layout_below(path: Path, columns: list[Column], text: str, line: int) -> TableLayout:
    """The layout of rows that start at `line`, whose columns a format's own header has named."""
    rows = (row for row in text.split("\n", 50)[:50] if _NUMERIC.match(row.lstrip(' \t"')))
    row = next(rows, "")
    separator = next((mark for mark in ";|," if len(_cells(row, mark)) >= len(columns)), " ")
    if separator == "," and len(row.split()) == len(columns) and ", " not in row:  # they are decimal commas
        separator = " "
    return TableLayout(path, separator, columns, line - 1, line, [[column.name for column in columns]])


def find_layout(path: Path, text: str, score: Callable[[list[Column]], int], separators: str) -> TableLayout:
    """Find the header in a file's first block: the row with the most known names that has data below it.

    A title may mention the same names, but only the header has the width of the data.
    """
    lines = text.split("\n", MAX_PREAMBLE + 20)[: MAX_PREAMBLE + 20]
    best, layout, data = (False, 0), None, 0
    for number, line in enumerate(lines[: MAX_PREAMBLE + 1], 1):
        if (
            layout
            and best[1] > 1
            and (data := data + _is_data(line, layout.separator, len(layout.columns))) > 5
        ):
            break
        for separator in separators:
            cells = _cells(line.lstrip("#%/ "), separator)
            if len(cells) > MAX_COLUMNS:
                if separator == " ":
                    continue
                raise InputError(f"{path}, line {number}: more than the limit of {MAX_COLUMNS:,} columns")
            columns = [_column(cell) for cell in cells]
            points = score(columns)
            if points > 1 or (points and not _is_data(line, separator, len(cells))):
                below = (each for each in lines[number : number + 20] if each.strip(SEPARATORS))
                rows = [each for each in below if not _is_comment(each)][:3]
                rank = points > 1 and any(_is_data(row, separator, len(cells)) for row in rows), points
                if rank > best or (rank == best and layout and layout.header_line < number and not data):
                    best, layout, data = (
                        rank,
                        TableLayout(path, separator, columns, number, number + 1, [cells]),
                        0,
                    )
    if layout is None:
        raise InputError(_why_no_header(path, lines))
    _take_units(layout, lines)
    return layout


def _why_no_header(path: Path, lines: list[str]) -> str:
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        return f"{path} is empty; it needs at least a header, such as lon,lat,value"
    return (
        f"{path}: no header such as lon,lat,value in its first {MAX_PREAMBLE} lines (it starts with "
        f"{first[:60]!r}); add one, or map the file's own names with names"
    )


def _is_data(line: str, separator: str, width: int) -> bool:
    cells = _cells(line, separator)
    numeric = sum(bool(_NUMERIC.match(cell)) for cell in cells)
    return not _is_comment(line) and len(cells) >= width >= sum(map(bool, cells)) and numeric >= min(2, width)


def _take_units(layout: TableLayout, lines: list[str]) -> None:
    """A row right under the header holds units, as ERDDAP writes them, if it has words above numbers."""
    filled = [index for index in range(layout.header_line, len(lines)) if lines[index].strip(SEPARATORS)]
    rows = [_cells(lines[index].lstrip("# "), layout.separator) for index in filled[:2]]
    if not rows or len(rows[0]) != len(layout.columns):
        return
    cells, below = rows[0], [bool(_NUMERIC.match(cell)) for cell in rows[1]] if rows[1:] else repeat(True)
    if any(_NUMERIC.match(cell) and not _PURE_NUMBER.fullmatch(cell) for cell in cells):
        return
    words = (cell == "-" or not (is_absent(cell) or _NUMERIC.match(cell)) for cell in cells)
    ones = sum(bool(_NUMERIC.match(cell)) for cell in cells)
    if sum(word and number for word, number in zip(words, below, strict=False)) > ones and (
        rows[1:] or ones < 2
    ):
        layout.columns = [
            Column(column.name, cell or column.units)
            for column, cell in zip(layout.columns, cells, strict=True)
        ]
        layout.first_line = filled[0] + 2
        layout.headings.append(cells)
