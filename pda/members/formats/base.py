"""What every format offers: a file's header, and boxes of its variables."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.extents import Box, Chunks, Excerpt, Extent, box_shape, whole_box
from pda.files.handles import for_reading, opened


@dataclass(frozen=True)
class Piece:
    """A variable, or a tile of one, in one file."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any] | None
    """In this machine's byte order; None for what is neither numbers nor characters."""
    attributes: Mapping[str, Any]
    storage: Extent | Chunks | Excerpt | None
    """None where only the format's library can get at it, as when it is compressed."""
    chunk: tuple[int, ...] | None = None


@dataclass(frozen=True)
class TileSpan:
    """Where a tile lies along one dimension."""

    start: int
    size: int
    whole: int | None
    """The length of the dimension on the whole grid, if the tile tells."""
    halos: tuple[int, int] = (0, 0)
    """How many of its first and last indices are copies of its neighbours'."""


@dataclass(frozen=True)
class Tile:
    """What a file says of its place among others."""

    reaches: Mapping[str, TileSpan]
    number: int | None = None
    total: int | None = None
    """How many tiles were written."""
    turns: Mapping[str, int] | None = None
    """Where it tells no indices: how many tiles come before it along each dimension."""
    label: tuple[int, int] | None = None
    """The part of the path that differs between tiles, where the format fixes it."""


@dataclass(frozen=True)
class StoredFile:
    """The header of one file. It is plain data, which one rank reads for all. Each format has a subclass."""

    path: Path
    dimensions: Mapping[str, int] = field(default_factory=dict)
    unlimited: Collection[str] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)
    pieces: Mapping[str, Piece] = field(default_factory=dict)
    tile: Tile | None = None
    scratch: Path | None = None
    """The file that holds the pieces that are excerpts."""

    @classmethod
    def main_path(cls, path: Path) -> Path:
        """The file with the values, where a format has several."""
        return path

    @classmethod
    def paths_at(cls, path: Path) -> list[Path]:
        """That file and those that go with it."""
        return [path]

    def read(self, name: str, box: Box, out: Array | None = None) -> Array:
        """The stored numbers of a box; in `out`, if that is given, which must be of their type."""
        if (storage := self.pieces[name].storage) is None:
            values = self.read_by_library(name, box)
            if out is None:
                return values
            out[...] = values
            return out
        try:
            with opened(for_reading, self.home_of(name)) as descriptor:
                return storage.read(descriptor, box, out)
        except EOFError:
            raise InputError(f"{self.path} is truncated within {name}") from None

    def home_of(self, name: str) -> Path:
        return self.scratch if self.scratch and isinstance(self.pieces[name].storage, Excerpt) else self.path

    def with_excerpts(self, scratch: Path, parts: Mapping[str, tuple[Box, tuple[int, ...]]]) -> Self:
        """This file with a box of some pieces in a scratch file, in the order of dimensions that is given."""
        pieces, offset = dict(self.pieces), 0
        for name, (box, axes) in parts.items():
            dtype = np.dtype(pieces[name].dtype)
            pieces[name] = replace(pieces[name], storage=Excerpt(offset, dtype, box, axes))
            offset += dtype.itemsize * math.prod(box_shape(box))
        return replace(self, pieces=pieces, scratch=scratch)

    def excerpts(self) -> Iterator[tuple[str, Excerpt]]:
        for name, piece in self.pieces.items():
            if isinstance(piece.storage, Excerpt):
                yield name, piece.storage

    def read_by_library(self, name: str, box: Box) -> Array:
        """Needed of a format that has pieces without `storage`."""
        raise NotImplementedError

    def rebuild(self, target: Path, changed: "StoredFile") -> None:
        """Write this file anew with the excerpts of `changed`. Needed of the same formats."""
        raise NotImplementedError

    def write_blank(self, target: Path, names: Collection[str]) -> None:
        """Write a file of this form in which those variables are zeros that are not packed."""
        raise NotImplementedError

    def stamp(self) -> list[float]:
        """Numbers that tell its time, and so are the same in all of a member's tiles."""
        axes = [(dim, self.pieces[dim]) for dim in self.unlimited if dim in self.pieces]
        times = [
            (dim, each.shape)
            for dim, each in axes
            if each.dims == (dim,) and np.dtype(each.dtype).kind in "fiu"
        ]
        return [
            float(time)
            for dim, shape in sorted(times)
            for time in np.nan_to_num(self.read(dim, whole_box(shape)))
        ]

    def has_checksum(self, name: str) -> bool:
        return False

    def drop_checksums(self, copy: Path, names: Collection[str]) -> None:
        """Needed of a format that has them."""
        raise NotImplementedError


class ForeignFile(StoredFile):
    """A file of no known format, which can only be copied."""
