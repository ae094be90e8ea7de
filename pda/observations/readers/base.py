"""What a reader of observation files offers."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.observations.quality.flags import FlagRule, Meaning
from pda.observations.readers.probe import Probe
from pda.observations.sources import SourceSettings


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Request:
    """What is wanted from a file, and what is known of the state that it will be compared with."""

    settings: SourceSettings
    units: str = ""
    """Of the state's variable."""
    spherical: bool | None = None
    """Whether the grid has longitudes and latitudes; None without a grid."""
    dimensions: int | None = None
    """How many coordinates a position needs; None without a grid."""
    layered: bool = False
    """Whether the variable has several levels, so that an observation needs its depth."""
    by_element: bool = False
    """Whether the variable has many values but no coordinates, so that only their numbers tell them apart."""
    length_units: str = ""
    """Of planar coordinates."""
    bare_times: bool = False
    """Whether the run counts time in bare numbers, without dates."""
    standard_name: str = ""
    """Of the state's variable."""

    @property
    def corrections(self) -> list[str]:
        """The names in the file of what is added to the values or subtracted from them."""
        return [term for term in (*self.settings.subtract, *self.settings.add) if isinstance(term, str)]

    @property
    def extras(self) -> list[str]:
        """The names in the file that the settings mention, besides those of the roles."""
        return list(dict.fromkeys([*self.settings.flags, *self.settings.reject_bits, *self.corrections]))


@dataclass(frozen=True)
class Column:
    """A column or variable, as its file describes it."""

    name: str
    units: str = ""
    meanings: dict[str, Meaning] = field(default_factory=dict)
    """Of a flag's values."""


@dataclass
class Rows:
    """Some of a file's observations, in the file's own units."""

    roles: dict[str, Array]
    """float64 for each role that the file has, NaN where missing."""
    extras: dict[str, Array]
    """By name; float64, or text where the file has words."""
    place: Callable[[int], str]
    """Words for where a row is in the file, as in `line 12`."""
    flagged: Array | None = None
    """The rows that the format's own rules reject."""
    notes: dict[str, str] = field(default_factory=dict)
    """Warnings by kind."""

    def selected(self, keep: Array) -> "Rows":
        """Without the rows that are not observations of this source."""
        kept = np.flatnonzero(keep)
        roles, extras = (
            {name: each[kept] for name, each in part.items()} for part in (self.roles, self.extras)
        )
        flagged = None if self.flagged is None else self.flagged[kept]
        return Rows(roles, extras, lambda row: self.place(kept[row]), flagged, self.notes)


class Reader:
    """One open file. Making it reads the header; it is then pickled, and any rank may read any piece.

    The pieces depend on the file alone, never on the number of ranks.
    """

    def __init__(self, probe: Probe, request: Request) -> None:
        self.path, self.request = probe.path, request
        self.pieces = 0
        self.size = 0
        """Roughly how many observations there are."""
        self.roles: dict[str, Column] = {}
        """`value`, and whichever of the other roles in `SourceSettings.names` the file has."""
        self.extras: dict[str, Column] = {}
        """The request's extras, and those that `flags` needs."""
        self.flags: dict[str, FlagRule] = {}
        """What the file calls bad, by the name of each flag."""
        self.error_is = "deviation"
        """What the role `error` holds, in the words of `SourceSettings.error_is`."""
        self.error_multiplier = 1.0
        """How many standard deviations that is."""
        self.height_downward = False
        """Whether the role `height` counts down from the depth."""
        self.vertical: str | None = None
        """What the role `depth` holds, in the words of `SourceSettings.vertical`, where the file says."""
        self.standard_name = ""
        """What the values are, in CF's words, where the file or its format says."""
        self.bearing_reversed = False
        """Whether the role `bearing` points where negative values do."""
        self.calendar: str | None = None
        self.written_dates = False
        """Whether the file has dates in words, which the reader has turned into numbers."""
        self.target_units = request.units
        """What the values are to be converted to."""
        self.unit_circle = False
        """Whether `x` is a fraction of a periodic line."""
        self.notes: dict[str, str] = {}
        """Warnings by kind."""
        self.unused_flags: list[str] = []
        """Names that look like quality flags, and that nothing selects by."""
        self.hints: list[str] = []
        """What was assumed, and is usually right."""
        self.early: Rows | None = None
        """The only piece of a small file, if it was read with the header. It stays on this rank."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"early": None}

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        """Whether the file is of this reader's format."""
        raise NotImplementedError

    def yield_to_settings(self) -> None:
        """Drop the rules of the flags that the settings speak of."""
        settings = self.request.settings
        named = {name_key(name) for name in (*settings.flags, *settings.reject_bits)}
        self.flags = {
            name: rule
            for name, rule in self.flags.items()
            if not named & {name_key(name), name_key(name.rpartition("/")[2])}
        }

    def read(self, piece: int) -> Rows:
        raise NotImplementedError

    def measurements(self, rows: Rows) -> list[tuple[str, Array]]:
        """The names and numbers of the columns in which a number may stand for no value."""
        roles = [role for role in ("value", "error", "depth", "height") if role in rows.roles]
        terms = [name for name in self.request.corrections if rows.extras[name].dtype != object]
        return [(self.roles[r].name, rows.roles[r]) for r in roles] + [(n, rows.extras[n]) for n in terms]

    def fault(self, message: str, place: str = "") -> InputError:
        return InputError(f"{self.path}{', ' if place else ''}{place}: {message}")
