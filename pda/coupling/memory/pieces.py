"""Where the values that this rank holds lie in the memory of each of the model's subdomains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, suggest


@dataclass(frozen=True)
class FieldPiece:
    """One of a subdomain's arrays of a field, slowest dimension first."""

    index: int
    """Its place among the fields of that rank."""
    itemsize: int
    shape: tuple[int, ...]
    first: tuple[int, ...]
    halo: tuple[int, ...]

    @property
    def stop(self) -> tuple[int, ...]:
        return tuple(f + n - 2 * h for f, n, h in zip(self.first, self.shape, self.halo, strict=True))


class FieldRegistry:
    """The fields that a model has registered, from the records of the ranks of one group."""

    def __init__(self, records: Sequence[Array]) -> None:
        self._subdomains: list[dict[str, list[FieldPiece]]] = [{} for _ in records]
        for pieces, fields in zip(self._subdomains, records, strict=True):
            for index, each in enumerate(fields):
                pieces.setdefault(each["name"].decode(errors="replace"), []).append(_piece(index, each))
        holders = {rank: pieces for rank, pieces in enumerate(self._subdomains) if pieces}
        if not holders:
            raise InputError("the model registered no field; call pda_field before pda_assimilate")
        first = min(holders)
        self.names = list(holders[first])
        for rank, pieces in holders.items():
            for name in sorted({*pieces} ^ {*self.names}):
                raise InputError(f"only one of the model's ranks {first} and {rank} registered {name}")
            for name, own in pieces.items():
                for piece in own:
                    _check(piece, len(holders[first][name][0].shape), f"{name} on model rank {rank}")

    def pieces(self, name: str) -> list[FieldPiece]:
        return [piece for pieces in self.by_subdomain(name) for piece in pieces]

    def by_subdomain(self, name: str) -> list[list[FieldPiece]]:
        if name not in self.names:
            raise InputError(f"the model registered no field {name}; {suggest(name, self.names)}")
        return [pieces.get(name, []) for pieces in self._subdomains]

    def extent(self, name: str) -> tuple[int, ...]:
        """The shape of the smallest whole that holds all pieces."""
        return tuple(map(max, zip(*(piece.stop for piece in self.pieces(name)), strict=True)))


def _piece(index: int, record: Array) -> FieldPiece:
    shape, first, halo = (tuple(record[key][: record["ndim"]].tolist()) for key in ("shape", "first", "halo"))
    return FieldPiece(index, int(record["bytes"]), shape, first, halo)


def _check(piece: FieldPiece, ndim: int, which: str) -> None:
    if len(piece.shape) != ndim:
        raise InputError(f"{which} has {len(piece.shape)} dimensions, but {ndim} in its first piece")
    if any(first < 0 for first in piece.first):
        raise InputError(f"{which} begins before the grid; first counts from 0 in C, and from 1 in Fortran")
    if any(halo < 0 or 2 * halo > size for halo, size in zip(piece.halo, piece.shape, strict=True)):
        raise InputError(f"{which} has the shape {piece.shape}, which cannot hold halos of {piece.halo}")


@dataclass(frozen=True)
class Dimension:
    size: int
    axis: int | None
    """Which of the model's dimensions it is; None if the model leaves it out, as it has one point."""
    periodic: bool = False


@dataclass(frozen=True)
class Share:
    """What this rank wants of a field: (levels, columns), which lie from `start` on in a vector."""

    name: str
    vertical: list[Dimension]
    horizontal: list[Dimension]
    columns: Array
    start: int
    wet: Array | None = None
    """(levels, columns). Land is never exchanged, so the model keeps whatever it has there."""
    loaded: bool = True
    """If not, the values are only collected from the model."""

    @property
    def levels(self) -> int:
        return math.prod(dimension.size for dimension in self.vertical)

    def within(self, piece: FieldPiece, halos: bool) -> tuple[Array, Array]:
        """Places in the vector, and the rising offsets in the piece that hold the same values."""
        rows, above = _reach(np.arange(self.levels), self.vertical, piece, halos)
        columns, along = _reach(self.columns, self.horizontal, piece, halos)
        places = (rows[:, None] * self.columns.size + columns).reshape(-1)
        offsets = (above[:, None] + along).reshape(-1)
        if self.wet is not None:
            wet = self.wet.reshape(-1)[places]
            places, offsets = places[wet], offsets[wet]
        order = np.argsort(offsets, kind="stable")
        return self.start + places[order], offsets[order]


def _reach(
    flat: Array, dimensions: Sequence[Dimension], piece: FieldPiece, halos: bool
) -> tuple[Array, Array]:
    """Which of some flat indices a piece holds, once for each image of them, and at what offsets."""
    chosen, offsets, span = np.arange(flat.size), np.zeros(flat.size, np.int64), 1
    for dimension in reversed(dimensions):
        if (axis := dimension.axis) is not None:
            halo, size = piece.halo[axis], piece.shape[axis]
            images = np.array([0, -1, 1] if halos and halo and dimension.periodic else [0]) * dimension.size
            local = (flat[chosen] // span % dimension.size - piece.first[axis] + halo)[:, None] + images
            margin = 0 if halos else halo
            held, image = np.nonzero((local >= margin) & (local < size - margin))
            chosen = chosen[held]
            offsets = offsets[held] + local[held, image] * math.prod(piece.shape[axis + 1 :])
        span *= dimension.size
    return chosen, offsets


@dataclass(frozen=True)
class Route:
    """The values that pass one way between this rank and one subdomain."""

    places: Array
    """Where they are in this rank's vector."""
    runs: Array
    """(runs, 3): the field, offset and length of each stretch of the model's memory, in the same order."""


class SubdomainRoutes:
    """Routes to and from each subdomain. Halos are filled; a value held twice is taken from the first."""

    def __init__(self, catalog: FieldRegistry, shares: Sequence[Share]) -> None:
        self.size = sum(share.levels * share.columns.size for share in shares)
        self.covered = np.zeros(self.size, bool)
        """Which of this rank's values some subdomain holds."""
        self.outward: list[Route] = []
        self.inward: list[Route] = []
        for pieces in zip(*(catalog.by_subdomain(share.name) for share in shares), strict=True):
            outward, inward = [], []
            held = ((share, piece) for share, own in zip(shares, pieces, strict=True) for piece in own)
            for share, piece in held:
                if share.loaded:
                    outward.append((piece.index, *share.within(piece, halos=True)))
                places, offsets = share.within(piece, halos=False)
                new = ~self.covered[places]
                self.covered[places] = True
                inward.append((piece.index, places[new], offsets[new]))
            self.outward.append(_route(outward))
            self.inward.append(_route(inward))


def _route(fields: list[tuple[int, Array, Array]]) -> Route:
    runs = [np.empty((0, 3), np.int64)]
    for index, _, offsets in fields:
        starts = np.flatnonzero(np.diff(offsets, prepend=-2) != 1)
        lengths = np.diff(starts, append=offsets.size)
        runs.append(np.stack([np.full(starts.size, index), offsets[starts], lengths], axis=1))
    places = [np.empty(0, np.int64), *(places for _, places, _ in fields)]
    return Route(np.concatenate(places), np.concatenate(runs))
