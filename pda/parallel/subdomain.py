"""A rectangular piece of a model's grid, and the exchange of its halos."""

import itertools
import math

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.parallel.comm import Comm
from pda.parallel.routing import share_of, shares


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

    def exchange(self, padded: Array, width: int) -> None:
        """Fill the halos of an array whose last axes are `shape` with `width` more points on each side.

        Corners are filled too. Halos beyond a closed edge of the grid are left as they are.
        """
        for axis, (below, above) in enumerate(self._neighbors):
            rest = (slice(None),) * (len(self.whole) - 1 - axis)
            size = self.shape[axis]
            for target, source, leaving, arriving in (
                (below, above, width, size + width),
                (above, below, size, 0),
            ):
                strip = padded[(..., slice(leaving, leaving + width), *rest)]
                sends = {} if target is None else {target: np.ascontiguousarray(strip)}
                receives = {} if source is None else {source: np.empty(strip.shape, padded.dtype)}
                self.comm.exchange(sends, receives)
                if source is not None:
                    padded[(..., slice(arriving, arriving + width), *rest)] = receives[source]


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
