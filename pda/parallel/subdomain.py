"""A rectangular piece of a model's grid, and the exchange of its halos."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.parallel.comm import Comm, traffic, wait
from pda.parallel.routing import share_of, shares


class _Passage(NamedTuple):
    """What crosses one edge of a piece: side 0 is the lower edge, and 1 the upper."""

    rank: int
    side: int
    leaving: tuple[Any, ...]
    arriving: tuple[Any, ...]
    sent: Array
    received: Array


class Subdomain:
    """This rank's piece of a grid of shape `whole`, which the ranks of `comm` share between them.

    `slices` places the piece in the whole grid and `shape` is its size; neither counts halos.
    """

    def __init__(self, comm: Comm, whole: tuple[int, ...], periodic: tuple[bool, ...], halo: int) -> None:
        self.comm, self.whole, self.periodic = comm, whole, periodic
        self.parts = _cut(whole, comm.size, max(halo, 1))
        self._edges = [shares(size, parts) for size, parts in zip(whole, self.parts, strict=True)]
        self._place = tuple(int(index) for index in np.unravel_index(comm.rank, self.parts))
        self.slices = tuple(
            slice(int(edges[index]), int(edges[index + 1]))
            for edges, index in zip(self._edges, self._place, strict=True)
        )
        self.shape = tuple(span.stop - span.start for span in self.slices)
        self._neighbors = [(self._neighbor(axis, -1), self._neighbor(axis, 1)) for axis in range(len(whole))]
        self._borders: dict[tuple[Any, ...], list[list[_Passage]]] = {}

    def _neighbor(self, axis: int, side: int) -> int | None:
        place = list(self._place)
        place[axis] += side
        if not self.periodic[axis] and not 0 <= place[axis] < self.parts[axis]:
            return None
        return int(np.ravel_multi_index(place, self.parts, mode="wrap"))

    def columns(self) -> Array:
        """The flat index in the whole grid of each point of this piece, in C order."""
        axes = np.ix_(*(np.arange(span.start, span.stop) for span in self.slices))
        return np.ravel_multi_index(axes, self.whole).reshape(-1)

    def locate(self, columns: Array) -> tuple[Array, Array, Array]:
        """For flat indices in the whole grid: the rank, the flat index in its piece, that piece's size."""
        rank, inside, size = (np.full(columns.shape, value, np.int64) for value in (0, 0, 1))
        for index, edges in zip(np.unravel_index(columns, self.whole), self._edges, strict=True):
            part = share_of(edges, index)
            width = edges[part + 1] - edges[part]
            rank = rank * (edges.size - 1) + part
            inside = inside * width + index - edges[part]
            size = size * width
        return rank, inside, size

    def exchange(self, padded: Array, width: int, corner: tuple[int, ...] | None = None) -> None:
        """Fill the halos of an array whose last axes are `shape` with `width` more points on each side.

        Corners are filled too. Halos beyond a closed edge of the grid are left as they are. If the array is
        padded otherwise, `corner` is the index in it of the piece's first point.
        """
        key = (padded.shape, padded.dtype, width, corner)
        if key not in self._borders:
            self._borders[key] = self._plan(padded, width, corner or (width,) * len(self.whole))
        for passages in self._borders[key]:
            self._swap(padded, passages)

    def _plan(self, padded: Array, width: int, corner: tuple[int, ...]) -> list[list[_Passage]]:
        """For each axis with neighbors, the strips that cross its edges, with buffers for every exchange.

        A strip takes in the halos that earlier axes have filled, which is how the corners get across.
        """
        known = [slice(start, start + size) for start, size in zip(corner, self.shape, strict=True)]
        borders = []
        for axis, neighbors in enumerate(self._neighbors):
            start, stop, passages = known[axis].start, known[axis].stop, []
            for side, firsts in enumerate(((start, start - width), (stop - width, stop))):
                if (rank := neighbors[side]) is None:
                    continue
                if width > stop - start:
                    raise ValueError(f"a halo of {width} points is wider than the subdomain, {stop - start}")
                strips: list[Any] = [
                    (..., *known[:axis], slice(first, first + width), *known[axis + 1 :]) for first in firsts
                ]
                sent, received = np.empty((2, *padded[strips[0]].shape), padded.dtype)
                passages.append(_Passage(rank, side, strips[0], strips[1], sent, received))
            below, above = (width * (rank is not None) for rank in neighbors)
            known[axis] = slice(start - below, stop + above)
            borders.append(passages)
        return [passages for passages in borders if passages]

    def _swap(self, padded: Array, passages: list[_Passage]) -> None:
        if passages[0].rank == self.comm.rank:
            for passage, opposite in zip(passages, passages[::-1], strict=True):
                padded[passage.arriving] = padded[opposite.leaving]
            return
        mpi, requests = self.comm.mpi, []
        for rank, side, leaving, _, sent, received in passages:
            sent[...] = padded[leaving]
            # The tag tells the two sides apart when one rank is the neighbor on both.
            requests += [mpi.Irecv(received, rank, 1 - side), mpi.Isend(sent, rank, side)]
            traffic.add(sent.nbytes, received.nbytes)
        wait(requests, may_sleep=False)
        for passage in passages:
            padded[passage.arriving] = passage.received


def _cut(whole: tuple[int, ...], count: int, narrowest: int) -> tuple[int, ...]:
    """The pieces along each axis that give the shortest borders; on a tie, whole rows are kept."""
    divisors = [each for each in range(count, 0, -1) if count % each == 0]
    choices = [
        parts
        for parts in itertools.product(divisors, repeat=len(whole))
        if math.prod(parts) == count
        and all(part == 1 or size // part >= narrowest for size, part in zip(whole, parts, strict=True))
    ]
    if not choices:
        raise InputError(
            f"[parallel] subdomains = {count} is too many for a grid of {' x '.join(map(str, whole))} "
            f"points: each piece must be at least {narrowest} wide"
        )
    return min(choices, key=lambda parts: sum((p - 1) / size for p, size in zip(parts, whole, strict=True)))
