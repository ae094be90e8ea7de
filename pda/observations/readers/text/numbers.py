"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.observations.dates import BadCell

SPREADSHEET_ERROR = re.compile(r"(?i)#(n/a|nv|[a-z/0]+[!?])")

_ABSENT = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "nat",
    "null",
    "none",
    "missing",
    "nd",
    "mm",
    "-",
    "--",
    "---",
    ".",
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?\d{1,3}([., '\u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([nsew+-]?) ?{_PART}"
    rf"(?: ?[°o: ] ?(?:{_PART}(?: ?['\u2032\u2019: ] ?(?:{_PART}\W{{0,2}})?)?)?)? ?([nsew]?)"
)


def _tidy(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\u2212\u2013\u2014]", "-", unicodedata.normalize("NFKC", text))
    return text.strip(" \t\n\0").lower()


def is_absent(text: str) -> bool:
    text = _tidy(text)
    return text in _ABSENT or bool(SPREADSHEET_ERROR.fullmatch(text))


def decimal_marks(cells: Sequence[str], angles: bool) -> tuple[set[str], bool]:
    """The decimal marks that cells prove, and whether they prove that the other mark separates thousands.

    1,234 proves nothing, unless it is an angle.
    """
    marks, thousands = set(), False
    for shape in set("\n".join(cells).translate(str.maketrans("23456789", "1" * 8)).split("\n")):
        text = _tidy(shape)
        if grouped := _GROUPED.fullmatch(text):
            if grouped[3]:
                marks.add(grouped[3])
                thousands |= grouped[2] in ".,"
                continue
            if not angles and not re.match(r"[+-]?0", text):
                continue
        if text.count(".") + text.count(",") == 1 and _PLAIN.fullmatch(text.replace(",", ".")):
            marks.add("," if "," in text else ".")
    return marks, thousands


@dataclass(frozen=True)
class Numbers:
    """Reads one column. Only a number such as 1,234 or 1.234 needs to know the column's habits."""

    decimal: str | None = "."
    """The decimal mark; None if the file uses both."""
    grouped: bool = False
    """Whether the other mark is known to separate thousands."""
    hemispheres: str = ""
    """For an angle, the letters of its positive and negative sides."""

    def all_plain(self, cells: Sequence[str]) -> Array | None:
        """Many numbers at once, if none of them is unusual."""
        joined = "\n".join(cells)
        if self.decimal is None or "_" in joined:
            return None
        if self.decimal == ",":
            if "." in joined or joined.count("\n") >= len(cells):
                return None
            cells = joined.replace(",", ".").split("\n")
        if "" in cells:
            cells = [cell or "nan" for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None

    def number(self, cell: str) -> float:
        text = _tidy(cell)
        if not self.hemispheres:
            if (doubtful := _DOUBTFUL.fullmatch(text)) and doubtful[1] == self.decimal:
                return float(text.replace(",", "."))
            if doubtful and not self.grouped:
                raise BadCell(cell, 'may have a decimal mark or a thousands mark; set decimal = "." or ","')
            if (grouped := _GROUPED.fullmatch(text)) and not re.match(r"[+-]?0", text):
                text = f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or ''}"
        plain = re.sub(r"(?<=[\d.])d(?=[+-]?\d+$)", "e", text.replace(",", "."))  # Fortran writes 1.5D+01
        if _PLAIN.fullmatch(plain):
            return float(plain)
        if self.hemispheres and (angle := _ANGLE.fullmatch(text)):
            side = angle[1] + angle[5]
            degrees, minutes, seconds = (float(part.replace(",", ".")) for part in angle.groups("0")[1:4])
            if side in ("", "+", "-", *self.hemispheres) and max(minutes, seconds) < 60:
                return (degrees + minutes / 60 + seconds / 3600) * (
                    -1 if side in ("-", self.hemispheres[1]) else 1
                )
        raise BadCell(cell, "is not a number; correct it, or list it in missing")


def one_by_one(cells: Sequence[str], read: Callable[[str], float], missing: Collection[object]) -> Array:
    """Read each distinct cell once. Empty cells, and words for nothing, give NaN."""
    known = {
        cell: np.nan if is_absent(cell) or cell.strip() in missing else read(cell)
        for cell in dict.fromkeys(cells)
    }
    return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))
