"""What a reader of observation files offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from pda.arrays import Array
from pda.errors import InputError
from pda.observations.sources import SourceSettings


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
    meanings: dict[str, float] = field(default_factory=dict)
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


class Reader:
    """One open file. Making it reads the header; it is then pickled, and any rank may read any piece.

    The pieces depend on the file alone, never on the number of ranks.
    """

    def __init__(self, path: Path, request: Request) -> None:
        self.path, self.request = path, request
        self.pieces = 0
        self.size = 0
        """Roughly how many observations there are."""
        self.roles: dict[str, Column] = {}
        """`value`, and whichever of the other roles in `SourceSettings.names` the file has."""
        self.extras: dict[str, Column] = {}
        """The request's extras, and those that `flags` needs."""
        self.flags: dict[str, list[float | str]] = {}
        """The values of flags to accept unless the settings choose others."""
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

    @classmethod
    def recognizes(cls, path: Path, head: bytes) -> bool:
        """Whether the file, which starts with `head`, is of this reader's format."""
        raise NotImplementedError

    def read(self, piece: int) -> Rows:
        raise NotImplementedError

    def measurements(self, rows: Rows) -> list[tuple[str, Array]]:
        """The names and numbers of the columns in which a number may stand for no value."""
        roles = [role for role in ("value", "error", "depth") if role in rows.roles]
        terms = [name for name in self.request.corrections if rows.extras[name].dtype != object]
        return [(self.roles[r].name, rows.roles[r]) for r in roles] + [(n, rows.extras[n]) for n in terms]

    def fault(self, message: str, place: str = "") -> InputError:
        return InputError(f"{self.path}{', ' if place else ''}{place}: {message}")
