"""Values on the columns of a grid, of which each rank holds only its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pda.arrays import Array
from pda.parallel.comm import Comm
from pda.parallel.draws import scramble
from pda.parallel.routing import Routing, share_of, shares

Owner = Callable[[Array], Array]
"""Gives the rank that holds each of any columns."""

_CACHED = 1 << 15


def row_edges(shape: tuple[int, ...], ranks: int) -> Array:
    """The columns at which the ranks' runs begin and the last ends, if each had equally many rows."""
    return shares(math.prod(shape[:1]), ranks) * math.prod(shape[1:])


def even_rows(shape: tuple[int, ...], comm: Comm) -> range:
    """This rank's run of those."""
    return range(*row_edges(shape, comm.size)[comm.rank : comm.rank + 2])


def as_array(columns: Array | range) -> Array:
    return np.arange(columns.start, columns.stop) if isinstance(columns, range) else columns


def places_among(held: Array | range, columns: Array) -> tuple[Array, Array]:
    """The places of any columns among rising ones, and whether they are among them at all."""
    if not len(held):
        return np.zeros(columns.size, np.int64), np.zeros(columns.size, bool)
    if held[-1] - held[0] + 1 == len(held):
        return (columns - held[0]).clip(0, len(held) - 1), (columns >= held[0]) & (columns <= held[-1])
    places = np.searchsorted(held, columns).clip(0, len(held) - 1)
    return places, np.asarray(held)[places] == columns


@dataclass(frozen=True, eq=False)
class Scattered:
    """On one rank, it is a whole array. Methods are collective, unless they say otherwise."""

    comm: Comm
    shape: tuple[int, ...]
    """Of the whole grid."""
    held: Array | range
    """This rank's columns, which rise."""
    owner: Owner
    values: Array
    """(held, ...)."""

    @classmethod
    def in_runs(cls, comm: Comm, shape: tuple[int, ...], edges: Array, values: Array) -> Self:
        """Not collective."""
        return cls(comm, shape, range(*edges[comm.rank : comm.rank + 2]), partial(share_of, edges), values)

    @classmethod
    def in_rows(cls, comm: Comm, shape: tuple[int, ...], values: Array) -> Self:
        """From the values of `even_rows`. Not collective."""
        return cls.in_runs(comm, shape, row_edges(shape, comm.size), values)

    @classmethod
    def whole(cls, values: Array) -> Self:
        return cls.in_rows(Comm(), (len(values),), values)

    @classmethod
    def listed(cls, comm: Comm, values: Array) -> Self:
        """The ranks' values one after another, in even runs."""
        edges = np.append(0, np.cumsum(comm.stack(np.int64(len(values)))))
        given, shape = cls.in_runs(comm, (int(edges[-1]),), edges, values), (int(edges[-1]),)
        if comm.size == 1:
            return given
        return cls.in_rows(comm, shape, given.at(as_array(even_rows(shape, comm))))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> Array:
        """`held`, as an array. Not collective."""
        return as_array(self.held)

    def with_values(self, values: Array) -> Self:
        """Not collective."""
        return replace(self, values=values)

    def at(self, columns: Array) -> Array:
        """The values at any columns. Each rank asks for its own choice, which may be none."""
        if self.comm.size == 1:
            return self.values[columns]
        flat = columns.reshape(-1)
        places, mine = places_among(self.held, flat)
        found = self.values[places] if len(self.held) else self._zeros(flat.size)
        others = np.flatnonzero(~mine)
        wanted = flat[others].astype(np.int64)
        routing = Routing(self.comm, self.owner(wanted))
        found[others] = routing.reply(self.values[places_among(self.held, routing.send(wanted))[0]])
        return found.reshape(*columns.shape, *self.values.shape[1:])

    def everywhere(self, columns: Array) -> Array:
        """The values at a few columns, for which all ranks ask alike."""
        places, mine = places_among(self.held, columns.reshape(-1))
        found = self._zeros(columns.size)
        found[mine] = self.values[places[mine]]
        return np.asarray(self.comm.sum(found)).reshape(*columns.shape, *self.values.shape[1:])

    def _zeros(self, count: int) -> Array:
        return np.zeros((count, *self.values.shape[1:]), self.values.dtype)

    def moved(self, columns: Array, owner: Owner) -> Self:
        """The same values, when the ranks hold other columns."""
        return replace(self, held=columns, owner=owner, values=self.at(columns))

    def largest(self, values: Array, initial: float = -np.inf) -> float:
        """Of some values on each rank, which may be none or NaN."""
        return float(self.comm.max(float(np.fmax.reduce(values, axis=None, initial=initial))))

    def digest(self) -> int:
        """A checksum of numbers (held,), which neither their type nor the ranks' shares change."""
        total: Any = 0
        for start in range(0, len(self.held), _CACHED):
            columns, values = (
                as_array(self.held[start : start + _CACHED]),
                self.values[start : start + _CACHED],
            )
            bits = (
                np.where(values == values, values + np.float64(0), np.nan).astype(np.float64).view(np.uint64)
            )
            total += int(scramble(bits ^ scramble(columns.astype(np.uint64))).sum())
        return int(self.comm.sum(np.uint64(total % 2**64)))
