"""A whole file or a set of tiles, seen as one dataset like netCDF4's. Nothing is joined on disk."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.extents import Box, box_shape, box_within, common_box, part_of, whole_box
from pda.files.netcdf import Encoding
from pda.members.formats import read_header
from pda.members.formats.base import StoredFile, TileSpan


@dataclass(eq=False)
class Part:
    """One file of a set. A rank reads its header only when it needs it."""

    path: Path
    reaches: Mapping[str, TileSpan]
    label: tuple[int, int] = (0, 0)
    """Where its path differs from the others'."""
    number: int | None = None
    header: StoredFile | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"header": None}

    def named(self, label: str) -> str:
        return str(self.path)[: self.label[0]] + label + str(self.path)[self.label[1] :]

    @property
    def tag(self) -> str:
        return str(self.path)[slice(*self.label)]


@dataclass(frozen=True)
class FileDimension:
    size: int
    unlimited: bool

    def __len__(self) -> int:
        return self.size

    def isunlimited(self) -> bool:
        return self.unlimited


class _Described:
    attributes: Mapping[str, Any]

    def ncattrs(self) -> list[str]:
        return list(self.attributes)

    def getncattr(self, name: str) -> Any:
        return self.attributes[name]

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("attributes", ()):
            raise AttributeError(name)
        return self.attributes[name]


class FileSet(_Described):
    """Its first file speaks for all on what is not divided."""

    def __init__(
        self,
        first: StoredFile,
        parts: Sequence[Part] = (),
        sizes: Mapping[str, int] | None = None,
        total: int | None = None,
    ) -> None:
        self.first, self.path, self.attributes, self.total = first, first.path, first.attributes, total
        self.parts, self.divided = list(parts) or [Part(first.path, {})], dict(sizes or {})
        lengths = {**first.dimensions, **self.divided}
        self.dimensions = {dim: FileDimension(size, dim in first.unlimited) for dim, size in lengths.items()}
        self.variables = {name: JoinedVariable(self, name) for name in first.pieces}
        self.unpacked: Callable[[Part, StoredFile], StoredFile] | None = None
        """While set, gives the header by which a file's values are read."""
        self.picks: dict[tuple[str, str], int] = {}
        """The indices that rules such as "latest" have been found to mean along its dimensions."""
        self._coverage: dict[tuple[str, ...], tuple[int, int]] = {}

    @property
    def paths(self) -> list[Path]:
        return [path for part in self.parts for path in self.first.paths_at(part.path)]

    @property
    def lacks_tiles(self) -> bool:
        """Whether its tiles say that more were written."""
        return len(self.parts) < (self.total or 0)

    @property
    def is_vouched(self) -> bool:
        """Whether all tiles that were written are here, so that it is the model that left any gap."""
        return self.total is not None and not self.lacks_tiles

    def filepath(self) -> str:
        return str(self.path)

    def header_of(self, part: Part) -> StoredFile:
        if part is self.parts[0]:
            return self.first
        if part.header is None:
            part.header = read_header(part.path)
        return part.header

    def moved(self, paths: Sequence[Path]) -> "FileSet":
        """The set of other files that lie as these do."""
        parts = [replace(part, path=path, header=None) for part, path in zip(self.parts, paths, strict=True)]
        moved = FileSet(read_header(paths[0]), parts, self.divided, self.total)
        moved.picks = self.picks
        return moved

    def _layers(self, dims: tuple[str, ...]) -> tuple[int, int]:
        """The fewest and the most files that hold a point on these dimensions."""
        dims = tuple(dim for dim in dims if dim in self.divided)
        if dims not in self._coverage:
            ends = np.array(
                [
                    [(p.reaches[d].start, p.reaches[d].start + p.reaches[d].size) for d in dims]
                    for p in self.parts
                ]
            ).reshape(len(self.parts), len(dims), 2)
            ends = ends.clip(0, np.array([self.divided[dim] for dim in dims]).reshape(-1, 1))
            edges = [np.unique([0, self.divided[dim], *ends[:, k].ravel()]) for k, dim in enumerate(dims)]
            counts = np.zeros([len(each) - 1 for each in edges], int)
            for place in ends:
                counts[tuple(slice(*np.searchsorted(*pair)) for pair in zip(edges, place, strict=True))] += 1
            self._coverage[dims] = int(counts.min()), int(counts.max())
        return self._coverage[dims]

    def covers(self, dims: tuple[str, ...]) -> bool:
        return not self.divided or self._layers(dims)[0] > 0

    def overlaps(self, dims: tuple[str, ...]) -> bool:
        return bool(self.divided) and self._layers(dims)[1] > 1

    def absentees(self, place: Mapping[str, int] | None = None) -> str:
        """Words for the tiles that are missing; for that at a place, if the names tell which that is."""
        first = self.parts[0]
        tags = [part.tag for part in self.parts]
        numbers: list[int] = []
        if all(tag.isdigit() for tag in tags):
            shift = int(first.tag) - (int(first.tag) if first.number is None else first.number)
            span = range(shift, shift + self.total) if self.total else range(max(map(int, tags)))
            numbers = sorted(set(span) - set(map(int, tags)))
        names = [first.named(f"{number:0{min(map(len, tags))}d}") for number in numbers]
        if place and first.tag.count(".") == 1 and set(first.reaches) <= set(place):
            turns = (place[dim] // reach.size + 1 for dim, reach in first.reaches.items())
            names = [
                name for name in [first.named(".".join(f"{k:03d}" for k in turns))] if not Path(name).exists()
            ]
        if not names:
            return f"a tile of {first.named('*')} is missing"
        more = f" and {len(names) - 3} more" * (len(names) > 3)
        return f"{', '.join(names[:3])}{more} {'is' if len(names) == 1 else 'are'} missing"


class JoinedVariable(_Described):
    """Indexing gives the stored numbers, with fill where no tile lies."""

    def __init__(self, files: FileSet, name: str) -> None:
        piece = files.first.pieces[name]
        self._files, self.name, self.attributes = files, name, piece.attributes
        self.dimensions, self.datatype = piece.dims, piece.dtype
        self.dtype = np.dtype(object) if piece.dtype is None else piece.dtype
        self.shape = tuple(files.divided.get(d, n) for d, n in zip(piece.dims, piece.shape, strict=True))
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.packed_away = piece.storage is None
        """Whether only a library can get at it."""

    def group(self) -> FileSet:
        return self._files

    @property
    def has_gaps(self) -> bool:
        return not self._files.covers(self.dimensions)

    @property
    def overlaps(self) -> bool:
        return self._files.overlaps(self.dimensions)

    def __getitem__(self, index: Any) -> Array:
        items = list(index) if isinstance(index, tuple) else [index]
        at = next((k for k, item in enumerate(items) if item is ...), len(items))
        items[at : at + 1] = [slice(None)] * (self.ndim - len(items) + (at < len(items)))
        box, rest = [], list[Any]()
        for item, size in zip(items, self.shape, strict=True):
            if isinstance(item, int | np.integer):
                box.append(slice(start := range(size)[item], start + 1))
                rest.append(0)
            else:
                plain = isinstance(item, slice) and item.step in (None, 1)
                run = range(size)[item] if plain else range(size)
                box.append(slice(run.start, run.start + len(run)))
                rest.append(slice(None) if plain else item)
        return self.read(tuple(box))[(*rest, ...)]

    def place_of(self, part: Part, inner: bool = False) -> Box:
        """Where a file's piece lies, which may be partly beyond the grid; if `inner`, without its halos."""
        box = list(whole_box(self.shape))
        for axis, dim in enumerate(self.dimensions):
            if reach := part.reaches.get(dim):
                lead, trail = reach.halos if inner else (0, 0)
                box[axis] = slice(reach.start + lead, reach.start + reach.size - trail)
        return tuple(box)

    @cached_property
    def _ends(self) -> Array:
        places = [[(each.start, each.stop) for each in self.place_of(part)] for part in self._files.parts]
        return np.array(places).reshape(len(places), self.ndim, 2)

    def parts_in(self, box: Box) -> Iterator[tuple[Part, Box]]:
        """Each file that holds some of a box, and that part of the box."""
        if len(self._files.parts) == 1 and not self._files.divided:
            yield self._files.parts[0], box
            return
        starts, stops = [each.start for each in box], [each.stop for each in box]
        for at in np.flatnonzero(((self._ends[..., 0] < stops) & (self._ends[..., 1] > starts)).all(axis=1)):
            if (shared := common_box(box, self.place_of(self._files.parts[at]))) is not None:
                yield self._files.parts[at], shared

    def header_of(self, part: Part) -> StoredFile:
        """A file's header, which must have this variable as the first file does."""
        files = self._files
        header, first = files.header_of(part), files.first.pieces[self.name]
        if header is not files.first:
            piece, shape = header.pieces.get(self.name), box_shape(self.place_of(part))
            if piece is None or (piece.dims, piece.shape, piece.dtype) != (first.dims, shape, first.dtype):
                raise InputError(
                    f"{part.path} does not have {self.name} as its fellow tile {files.path} does"
                )
            for key in ("scale_factor", "add_offset", "_FillValue", "missing_value"):
                if str(piece.attributes.get(key)) != str(first.attributes.get(key)):
                    raise InputError(f"{part.path} and {files.path} differ in the {key} of {self.name}")
        return header

    def read_part(self, part: Part, box: Box, out: Array | None = None) -> Array:
        header, unpacked = self.header_of(part), self._files.unpacked
        header = unpacked(part, header) if unpacked else header
        return header.read(self.name, box_within(box, self.place_of(part)), out)

    def read(self, box: Box, out: Array | None = None, halos: bool = False) -> Array:
        """Tiles must agree where they overlap; in their `halos` only if asked, and where those are set."""
        if not self._files.divided:
            return self.read_part(self._files.parts[0], box, out)
        values = np.empty(box_shape(box), self.dtype) if out is None else out
        if self.has_gaps:
            values[...] = np.nan if self.dtype.kind == "f" else next(iter(Encoding.of(self).fills), 0)
        found = list(self.parts_in(box))
        if len(set(self.dimensions) & set(self._files.divided)) < 2:  # an axis, which a row of tiles repeats
            found = list({str(self.place_of(part)): (part, shared) for part, shared in found[::-1]}.values())
        if not self.overlaps:
            for part, shared in found:
                self.read_part(part, shared, part_of(values, shared, box))
            return values
        pieces = [(part, shared, self.read_part(part, shared)) for part, shared in found]
        inner = [
            (part, core, part_of(piece, core, shared))
            for part, shared, piece in pieces
            if (core := common_box(shared, self.place_of(part, inner=True))) is not None
        ]
        for _, shared, piece in pieces + inner:
            values[box_within(shared, box)] = piece
        for part, shared, piece in inner:
            self._require_agreement(part, shared, piece, values[box_within(shared, box)], inner, False)
        for part, shared, piece in pieces if halos else ():
            self._require_agreement(
                part, shared, piece, values[box_within(shared, box)], inner + pieces, True
            )
        return values

    def _require_agreement(
        self,
        part: Part,
        box: Box,
        own: Array,
        taken: Array,
        others: list[tuple[Part, Box, Array]],
        halos: bool,
    ) -> None:
        differs = np.asarray((own != taken) & ((own == own) | (taken == taken)))
        if halos and differs.any():
            encoding = Encoding.of(self, 0.0)
            differs &= ~encoding.missing(own) & ~encoding.missing(taken)
        if differs.any():
            at = np.unravel_index(differs.argmax(), differs.shape)
            point = tuple(slice(k + each.start, k + each.start + 1) for k, each in zip(at, box, strict=True))
            other = next(
                p for p, shared, _ in others if p is not part and common_box(point, shared) is not None
            )
            raise InputError(
                f"{part.path} and {other.path} overlap but disagree: {self.name}"
                f"[{', '.join(str(each.start) for each in point)}] of the whole grid is {own[at]:.17g} and "
                f"{taken[at]:.17g}; are they of one member and one time?"
            )

    def held(self, sizes: Mapping[str, int], rows: slice) -> Array:
        """Which points some file holds, on those of its dimensions, for some indices of the first of them."""
        box = (rows, *whole_box(sizes.values())[1:])
        found = np.zeros(box_shape(box), bool)
        axes = [self.dimensions.index(dim) for dim in sizes]
        for part in self._files.parts:
            place = self.place_of(part)
            if (shared := common_box(box, tuple(place[axis] for axis in axes))) is not None:
                found[box_within(shared, box)] = True
        return found
