"""The fields that move a state's levels without being analyzed, such as a sea level left out of it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.depths import check_verticals, drivers_of

if TYPE_CHECKING:
    from pda.members.files import MemberFiles

_COORDINATES = ("lon", "lat", "x", "y")


class Drivers(Sequence[Array]):
    """Each member's vector of `space.carried`, read when asked for. That, and making it, is collective."""

    def __init__(self, files: "MemberFiles") -> None:
        variables = list(files.space.variables.values())
        self.names = [name for name in drivers_of(variables) if name not in files.space.variables]
        self.files = _located(files, self.names) if self.names else None
        files.space.carried = self.files.space if self.files else None
        check_verticals(variables, list(self.files.space.variables.values()) if self.files else [])

    def __len__(self) -> int:
        return self.files.count if self.files else 0

    def __getitem__(self, member: Any) -> Any:
        if self.files is None or not 0 <= member < self.files.count:
            raise IndexError(member)
        return self.files.read_member(member)

    def read(self, paths: Sequence[Path]) -> Array | None:
        """The vector of another state, such as a forecast; None if its files lack any of it."""
        if (files := self.files) is None:
            return None

        def complete() -> bool:
            catalog = files.catalog_of(paths)
            return all(
                (each := catalog.get(name)) is not None and catalog.in_member(each) for name in self.names
            )

        return files.read_file(paths) if files.comm.on_first(complete) else None


def _located(files: "MemberFiles", names: list[str]) -> "MemberFiles":
    """A table by variable cannot name these, so one without coordinates borrows those of its like."""
    found, space = files.companion(names), files.space
    lost = [
        name
        for name, variable in found.space.variables.items()
        if not variable.grid.located or variable.grid.metric != space.metric
    ]
    tables = {
        key: dict(table) for key in _COORDINATES if isinstance(table := getattr(files.settings, key), dict)
    }
    for name in lost:
        dims = found.fields[name].layout.frame.sizes
        alike = [
            other
            for other, field in files.fields.items()
            if field.variable.grid.located and field.layout.frame.horizontal.keys() <= dims.keys()
        ]
        if not (alike and tables):
            raise InputError(
                f"found no coordinates for {name}, which sets the depths of the levels; add it to [ensemble] "
                "variables, and name them with lon and lat, or x and y"
            )
        for key, table in tables.items():
            table[name] = files.settings.of(key, alike[0])
    return files.companion(names, tables) if lost else found
