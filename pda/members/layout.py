"""How a stored variable, in any order of dimensions, maps to levels and columns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.extents import Box, box_shape, whole_box
from pda.files.netcdf import read_raw

Role = str | int | None
"""What a dimension in a file is: one of a frame's, a fixed index, or (None) the members' dimension."""

_PIECE = 1 << 23


def _cover(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """A run of flat indices as boxes: the end of a row, whole rows, and the beginning of a row."""
    if not shape:
        yield from [()] * (stop - start)
    width = math.prod(shape[1:])
    while shape and start < stop:
        row, at = divmod(start, width)
        rows = 0 if at else (stop - start) // width
        end = start + rows * width if rows else min(stop, (row + 1) * width)
        for rest in _cover(shape[1:], at, min(end - row * width, width)):
            yield slice(row, row + max(rows, 1)), *rest
        start = end


@dataclass(frozen=True)
class Frame:
    """The dimensions of a state variable, with their lengths: those of its levels and of its grid."""

    vertical: dict[str, int]
    horizontal: dict[str, int]

    @property
    def sizes(self) -> dict[str, int]:
        return self.vertical | self.horizontal

    @property
    def levels(self) -> int:
        return math.prod(self.vertical.values())

    @property
    def columns(self) -> range:
        return range(math.prod(self.horizontal.values()))

    def pieces(self, columns: range) -> Iterator[tuple[range, slice]]:
        """Runs short enough to read at once, each with its place in `columns`."""
        step = max(_PIECE // self.levels, 1)
        for start in range(0, len(columns), step):
            yield columns[start : start + step], slice(start, start + step)


@dataclass(frozen=True)
class Layout:
    """A variable seen in a frame. It is taken to be constant along the frame's dimensions that it lacks."""

    name: str
    roles: tuple[Role, ...]
    frame: Frame

    def read(self, variable: Any, columns: range, member: int = 0) -> Array:
        """The stored numbers (levels, columns) of a run of columns, which must not be empty."""
        index, rows, cut = self._window(columns, member)
        return self._arranged(read_raw(variable, index), rows).reshape(self.frame.levels, -1)[:, cut]

    def boxes(self, columns: range, values: Array) -> Iterator[tuple[Box, Array]]:
        """The boxes that make up a run of columns, each with its view of values (levels, columns).

        The variable must have all of the frame's dimensions, and an index for each of its others.
        """
        names, done = list(self.frame.sizes), 0
        order = [names.index(role) for role in self.roles if isinstance(role, str)]
        spread = tuple(slice(None) if isinstance(role, str) else None for role in self.roles)
        for flat in _cover(tuple(self.frame.horizontal.values()), columns.start, columns.stop):
            own, count = whole_box(self.frame.vertical.values()) + flat, math.prod(box_shape(flat))
            box = tuple(
                own[names.index(role)] if isinstance(role, str) else slice(role or 0, (role or 0) + 1)
                for role in self.roles
            )
            yield box, values[:, done : done + count].reshape(box_shape(own)).transpose(order)[(*spread, ...)]
            done += count

    def describe(self, level: int, column: int, member: int = 0) -> str:
        """A value by its index in the file, as in `temp[0, 2, 40, 17]`."""
        sizes = self.frame.sizes
        index = np.unravel_index(level * len(self.frame.columns) + column, tuple(sizes.values()))
        place: dict[Role, Any] = {None: member, **dict(zip(sizes, index, strict=True))}
        words = [str(place.get(role, role)) for role in self.roles]
        return f"{self.name}[{', '.join(words)}]" if words else self.name

    def _window(self, columns: range, member: int) -> tuple[Any, int, slice]:
        """The index of the whole rows that cover the columns, their number, and the columns among them."""
        dims = list(self.frame.horizontal)
        width = math.prod(self.frame.horizontal[dim] for dim in dims[1:])
        first, last = columns.start // width, -(-columns.stop // width)
        parts: dict[Role, Any] = dict.fromkeys(self.frame.sizes, slice(None))
        parts |= {None: member} | {dim: slice(first, last) for dim in dims[:1]}
        cut = slice(columns.start - first * width, columns.stop - first * width)
        return tuple(parts.get(role, role) for role in self.roles) or ..., last - first, cut

    def _arranged(self, window: Array, rows: int) -> Array:
        sizes = self.frame.sizes | dict.fromkeys(list(self.frame.horizontal)[:1], rows)
        held = [role for role in self.roles if isinstance(role, str)]
        window = window.transpose([held.index(dim) for dim in sizes if dim in held])
        if len(held) == len(sizes):
            return window
        shape = [size if dim in held else 1 for dim, size in sizes.items()]
        return np.broadcast_to(window.reshape(shape), tuple(sizes.values()))
