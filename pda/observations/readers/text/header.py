"""Which column of a text table plays each role."""

import re
from collections.abc import Collection, Mapping

from pda.errors import InputError
from pda.observations.readers import names
from pda.observations.readers.base import Column, Request
from pda.observations.readers.text.layout import TableLayout
from pda.observations.units import spelled

_IN_A_ROW = re.compile(
    r" (yy|yyyy|yr|year) (mm|mo|mon|month) (dd|dy|day)"
    r"( (hh|hr|hour)( (mm|mn|min|minute)( (ss|sec|second))?)?)? "
)
"""Short names for the parts of a time mean something only in this order: `mm` is a month or a minute."""
_OF_AIR = re.compile(r"(?i)(?<![a-z])(t?air|atm|dew)")
_CLOCK = {"hour": ("hh", "hr"), "minute": ("mm", "mn", "min"), "second": ("ss", "sec")}


def known_names(request: Request) -> set[str]:
    """The keys of the names by which a header is told from a title."""
    known = {name for common in names.COMMON.values() for name in common}
    known |= {names.key(name) for name in (*request.settings.names.values(), request.settings.variable)}
    if request.settings.lon is not None:  # a station's table has fewer to go by
        known |= {"year", "month", "day", "yy", "yyyy", "dd"}
    return known - {""}


class Header:
    """Columns are given by their indices.

    `usual` has the columns that a format gives to some roles, or None to leave a role empty. The roles in
    `stated` have one value for the whole file, unless a column has others.
    """

    def __init__(
        self, layout: TableLayout, request: Request, usual: Mapping[str, int | None], stated: Collection[str]
    ) -> None:
        self._request, self.layout, self._stated = request, layout, stated
        self._usual = {role: index for role, index in usual.items() if role not in request.settings.names}
        self.settled = {*self._usual, *request.settings.names}
        """The roles that need no search."""
        self.columns = self.layout.columns
        self.notes: dict[str, str] = {}
        self.day_parts: list[int] = []
        self.clock_parts: list[int] = []
        """The columns that together give the time, where no single one does."""
        self.extras = {name: self._named(name) for name in request.extras}
        self.roles: dict[str, int] = {}
        self.roles = self._assign_roles()
        self._note_unused_depth()
        self._note_mixed_variables()

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.layout.path}, line {self.layout.header_line}: {message}")

    def _find(self, name: str) -> int | None:
        """The column of that name, given with or without its units."""
        for labels in ([column.name for column in self.columns], self.layout.headings[0]):
            chosen = set(names.matches(name, labels))
            found = [index for index, label in enumerate(labels) if label in chosen]
            if len(found) > 1:
                which = " and ".join(str(index + 1) for index in found[:5])
                raise self.fault(f'columns {which} are all called "{name}"; rename all but one')
            if found:
                return found[0]
        return None

    def _named(self, name: str) -> int:
        if (index := self._find(name)) is None:
            raise self.fault(names.not_found(name, [c.name for c in self.columns if c.name]))
        return index

    def _assign_roles(self) -> dict[str, int]:
        mapped = self.settled
        roles = self.roles = {role: index for role, index in self._usual.items() if index is not None}
        roles |= {role: self._named(name) for role, name in self._request.settings.names.items() if name}
        self._find_height()
        keys = {names.key(column.name) for column in self.columns}
        for role, common in names.COMMON.items():
            found = (self._find(name) for name in common if role not in mapped and name in keys)
            index = next((index for index in found if index not in roles.values()), None)
            if index is not None and (role != "depth" or self._is_vertical(self.columns[index])):
                roles[role] = index
        position = self.position = names.position_roles(self._request, [*roles, *self._stated])
        if lacking := [role for role in position if role not in (*roles, *self._stated)]:
            lacking = ["lon", "lat"] if lacking == ["x"] and self._request.dimensions is None else lacking
            listed = ", ".join(column.name for column in self.columns[:40])
            raise self.fault(
                f"no column {' or '.join(lacking)} among {listed}; add it, or name it as in "
                f'names = {{ {lacking[0]} = "..." }}' + names.STATION_ADVICE * (lacking[0] == "lon")
            )
        if "time" not in mapped:
            self._find_time_parts(keys)
        if "value" not in roles:
            roles["value"] = self._find_value()
        if "error" not in roles and "error" not in mapped:
            self._find_error(keys)
        unused = {"lon", "lat", "x", "y", "element"} - set(position)
        return {role: index for role, index in roles.items() if role not in unused}

    def _find_height(self) -> None:
        heights = [index for index, column in enumerate(self.columns) if names.is_height(column.name)]
        if heights and "height" not in self.settled and self._request.settings.names.get("depth") != "":
            self.roles["height"] = heights[0]
            if self.roles.get("depth") == heights[0]:
                del self.roles["depth"]
                self.settled.remove("depth")

    def _is_vertical(self, column: Column) -> bool:
        """A column called pressure may be that of the air, or the very thing observed."""
        if names.key(column.name) == names.key(self._request.settings.variable):
            return False
        if names.vertical_by_name(column.name) != "pressure" or self._request.settings.vertical:
            return True
        if not spelled(column.units):
            self.notes["pressure"] = (
                f'{column.name} was taken as sea pressure in dbar; confirm that with vertical = "pressure", '
                'or ignore it with names = { depth = "" }'
            )
        return spelled(column.units) in ("", "dbar")

    def _find_error(self, keys: set[str]) -> None:
        """`temp_error` is the error of `temp`. A `std` may be anything, so it yields to the setting."""
        stem = names.key(self.columns[self.roles["value"]].name)
        loose = names.SPREADS if self._request.settings.error is None else []
        for name in [stem + word for word in (*names.COMMON["error"], *loose)] + loose:
            if name in keys:
                self.roles["error"] = self._named(name)
                return

    def _find_time_parts(self, keys: set[str]) -> None:
        """A date and a time of day in two columns, or columns for the parts of either."""
        date = next((self._named(name) for name in ("date", "dateutc") if name in keys), None)
        time = self.roles.get("time")
        clock = self._find_clock(keys)
        if date is not None and time not in (date, None):
            self.day_parts, self.clock_parts = [date], [self.roles["time"]]
        elif date is not None and clock:
            self.day_parts, self.clock_parts = [date], clock
        elif date is None and time is None and keys >= {"year", "month", "day"}:
            self.day_parts, self.clock_parts = (
                [self._named(part) for part in ("year", "month", "day")],
                clock,
            )
        elif date is None and time is None:
            row = f" {' '.join(names.key(column.name) or '-' for column in self.columns)} "
            if found := _IN_A_ROW.search(row):
                first = row.count(" ", 0, found.start())
                parts = list(range(first, first + len(found[0].split())))
                self.day_parts, self.clock_parts = parts[:3], parts[3:]
        if self.day_parts:
            self.roles.setdefault("time", self.day_parts[0])

    def _find_clock(self, keys: set[str]) -> list[int]:
        """A short name such as `min` counts only right after the part before it."""
        clock: list[int] = []
        for name, short in _CLOCK.items():
            after = [clock[-1] + 1] if clock else range(len(self.columns))
            brief = [k for k in after if k < len(self.columns) and names.key(self.columns[k].name) in short]
            if name not in keys and not brief:
                break
            clock.append(self._named(name) if name in keys else brief[0])
        return clock

    @property
    def time_parts(self) -> list[int]:
        return self.day_parts + self.clock_parts

    def spare(self) -> list[int]:
        taken = {*self.roles.values(), *self.extras.values(), *self.time_parts}
        return [index for index, column in enumerate(self.columns) if index not in taken and column.name]

    def _find_value(self) -> int:
        """The column named like the variable or its quantity, or else the only one, if it has units."""
        variable, wanted = self._request.settings.variable, names.wanted_quantity(self._request)
        if variable and (index := self._find(variable)) is not None and index not in self.roles.values():
            return index
        spare = {index: self.columns[index] for index in self.spare()}
        alike = [
            index
            for index, column in spare.items()
            if wanted in (*names.SCALARS, *names.CURRENTS) and names.quantity(column.name) == wanted
        ]
        alike = [index for index in alike if not names.is_derived(spare[index].name)] or alike
        if not alike and len(spare) == 1:
            alike = [
                index
                for index, column in spare.items()
                if not variable or (spelled(column.units) and spelled(self._request.units))
            ]
            self._note_air([spare[index].name for index in alike])
        if len(alike) == 1:
            return alike[0]
        listed = ", ".join(column.name for column in self.columns[:40])
        raise self.fault(f'no column value among {listed}; name it as in names = {{ value = "..." }}')

    def _note_air(self, taken: list[str]) -> None:
        state = f"{self._request.settings.variable} {self._request.standard_name}".strip()
        for name in taken:
            if state and _OF_AIR.search(name) and not _OF_AIR.search(state):
                self.notes["value"] = (
                    f"{name} sounds like the air's, but is the only column left for "
                    f'{self._request.settings.variable}; confirm it with names = {{ value = "{name}" }}'
                )

    def _note_mixed_variables(self) -> None:
        variable = self._request.settings.variable
        for name in (self.columns[index].name for index in self.spare()):
            if variable and names.key(name) == "variable":
                self.notes["variable"] = (
                    f"all rows were taken as {variable}, whatever the column {name} says; "
                    f'choose rows as in flags = {{ {name} = "{variable}" }}'
                )

    def _note_unused_depth(self) -> None:
        if "depth" in {*self.roles, *self.settled} or self._request.settings.depth is not None:
            return
        for name, units in ((self.columns[k].name, self.columns[k].units) for k in self.spare()):
            if names.key(name) in ("srho", "sigmalevel", "sigmacoordinate", "oceansigmacoordinate"):
                raise self.fault(f"{name} holds levels, not metres; add a column depth, or set depth")
            if names.may_be_depth(name, units) or (self._request.layered and names.key(name) == "level"):
                self.notes["depth"] = names.unused_depth(name)
