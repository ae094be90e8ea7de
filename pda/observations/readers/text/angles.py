"""Longitudes and latitudes that a table spreads over columns: degrees, minutes, seconds and a hemisphere."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.observations.dates import BadCell
from pda.observations.readers.base import Column, name_key
from pda.observations.readers.text.numbers import is_absent

_STEMS = {"lon": "lon|long|longitude", "lat": "lat|latitude"}
_SIDES = {"lon": ("east", "west"), "lat": ("north", "south")}
_LETTERS = {"lon": "ew|we|eastwest", "lat": "ns|sn|northsouth"}
_PARTS = (r"min(utes?)?|decmin", r"sec(onds?)?")


@dataclass(frozen=True)
class AngleColumns:
    """The columns that complete one of degrees."""

    role: str
    parts: tuple[int, ...]
    """Minutes, and perhaps seconds."""
    side: int | None

    @classmethod
    def find(cls, role: str, index: int, spare: dict[int, Column]) -> "AngleColumns":
        """They are named for the angle, as `lat_min` is, or follow it."""

        def named(form: str, after: int, anywhere: str = "") -> int | None:
            own = rf"({_STEMS[role]})({form})" + f"|{anywhere}" * bool(anywhere)
            found = (
                k
                for k, column in spare.items()
                if re.fullmatch(own, name_key(column.name))
                or (k == after + 1 and re.fullmatch(form, name_key(column.name)))
            )
            return next(found, None)

        parts: list[int] = []
        for form in _PARTS:
            if (part := named(form, [index, *parts][-1])) is None:
                break
            parts.append(part)
        last, letters = [index, *parts][-1], _LETTERS[role]
        side = named(rf"(hem|hemi|hemisphere|{letters})(indicator)?", last, letters)
        if side is None:  # a bare `dir` after decimal degrees may be the wind's
            side = named("dir|direction|ref|side", last if parts else -2)
        return cls(role, tuple(parts), side)

    @property
    def indices(self) -> list[int]:
        return [*self.parts, *([] if self.side is None else [self.side])]

    def borne_out(self, degrees: Array, cells: dict[int, Sequence[str]]) -> "AngleColumns":
        """Without the columns whose first cells show them to be something else.

        `lat_min` beside decimal degrees is a least latitude, and `NS` may hold a current.
        """
        whole = (degrees[np.isfinite(degrees)] % 1 == 0).all()
        stated = [] if self.side is None else [cell for cell in cells[self.side] if not is_absent(cell)]
        sided = 2 * sum(self._sign(cell) is not None for cell in stated) > len(stated)
        return AngleColumns(self.role, self.parts if whole else (), self.side if sided else None)

    def joined(
        self, degrees: Array, cells: dict[int, Sequence[str]], parse: Callable[[Sequence[str], int], Array]
    ) -> Array:
        """Raises BadCell for a cell that cannot be what its column is."""
        size, signs = np.abs(degrees), np.copysign(1.0, degrees)
        for power, index in enumerate(self.parts, 1):
            part = parse(cells[index], index)
            if (bad := np.flatnonzero((part < 0) | (part > 60) | ((degrees % 1 > 0) & (part > 0)))).size:
                raise BadCell(cells[index][bad[0]], "is not from 0 to 60, beside whole degrees")
            size += part / 60**power
        for row, cell in enumerate([] if self.side is None else cells[self.side]):
            sign = np.nan if is_absent(cell) else self._sign(cell)
            if sign is None or (sign > 0 and degrees[row] < 0):
                raise BadCell(cell, f"is not the side of {self.role} {degrees[row]:g}")
            signs[row] = sign
        return size * signs

    def _sign(self, cell: str) -> float | None:
        word = cell.strip().lower()
        sides = zip(_SIDES[self.role], (1.0, -1.0), strict=True)
        return next((sign for side, sign in sides if word in (side, side[0])), None)
