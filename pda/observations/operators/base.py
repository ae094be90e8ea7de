"""Observation operators: from states (k, size) to their model equivalents (k, observations)."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import Self

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space
from pda.parallel.routing import Routing

_AT_ONCE = 1 << 24
"""The values that are combined in one product."""


class Operator:
    """An operator for this rank's observations. Calling it is collective."""

    def __call__(self, states: Array) -> Array:
        """Model equivalents (k, observations) in float64."""
        raise NotImplementedError

    def select(self, rows: Array) -> Self:
        """The operator for some of the observations, given by their indices. Not collective."""
        raise NotImplementedError

    def only(self, rows: Array) -> Self:
        """As `select`, but collective, so that it can also stop reading what those rows do not need."""
        return self.select(rows)

    def given(self, carried: Iterable[Array]) -> Self:
        """The operator for members with these vectors of `space.carried`, one each. Collective.

        It may go through them more than once.
        """
        return self

    def observe(self, states: Array) -> tuple[Array, Array | None]:
        """The equivalents, and which observations lie under these states' sea floor, if it can move."""
        return self(states), None

    def linearized(self, space: Space, states: Array, weights: Array) -> "Operator":
        """The tangent at `weights @ states`, for modes and increments. Collective.

        It is a `SparseOperator`, except for a function of a whole member, which is returned as it is.
        """
        return SparseOperator.from_global(self.tangent(space, states, weights)[1], space)

    def tangent(self, space: Space, states: Array, weights: Array) -> tuple[Array, sparse.csr_array]:
        """The equivalents (p,) of `weights @ states`, and their derivatives (p, global size). Collective."""
        raise NotImplementedError

    def footprint(self, space: Space) -> "Operator":
        """Plain interpolation, for a field that is no state, such as a factor of inflation. Collective.

        A row's weights need not add to one, so divide by what a field of ones gives.
        """
        return self


class SparseOperator(Operator):
    """A linear operator: `gather` brings the few values that it reads, and `matrix` combines them.

    Values travel rather than partial sums, so the result is the same, bit for bit, on any layout.
    """

    def __init__(self, matrix: sparse.csr_array, places: Array, routing: Routing | None = None) -> None:
        self._matrix = matrix
        self._rows: Array | None = None
        """Those of it that are selected, until they are needed. Most analyses never ask."""
        self.places = places
        """The places in this rank's vector that it or other ranks read."""
        self.routing = routing
        """Carries the values at `places`, by `reply`, to the ranks that read them; None if none travel."""

    @property
    def matrix(self) -> sparse.csr_array:
        """(observations, values gathered)."""
        if self._rows is not None:
            self._matrix, self._rows = self._matrix[self._rows], None
        return self._matrix

    @classmethod
    def from_local(cls, matrix: sparse.csr_array) -> Self:
        """From a matrix (observations, size) on this rank's own vector."""
        return cls(*compress(matrix))

    @classmethod
    def from_global(cls, matrix: sparse.csr_array, space: Space) -> Self:
        """From a matrix (observations, global size) whose entries may lie on any rank. Collective."""
        compact, indices = compress(matrix)
        if space.comm.size == 1:
            return cls(compact, _in_runs(space.local_indices, indices, space.size))
        routing = Routing(space.comm, _in_runs(space.owners, indices, space.comm.size))
        return cls(compact, _in_runs(space.local_indices, routing.send(indices), space.size), routing)

    def gather(self, states: Array) -> Array:
        """The values read, (values gathered, k), in the type of `states`."""
        values = states.take(self.places, axis=1).T if states.flags.c_contiguous else states[:, self.places].T
        return values if self.routing is None else self.routing.reply(values)

    def __call__(self, states: Array) -> Array:
        values, matrix = self.gather(states), self.matrix
        if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():  # each picks one value
            return values.T.take(matrix.indices, axis=1).astype(np.float64, copy=False)
        if values.size <= _AT_ONCE:
            return (matrix @ np.ascontiguousarray(values, np.float64)).T
        result = np.empty((matrix.shape[0], len(states)))
        for member, column in enumerate(values.T):  # all in float64 would take several times the result
            result[:, member] = matrix @ column.astype(np.float64)
        return result.T

    def linearized(self, space: Space, states: Array, weights: Array) -> Self:
        return self

    def tangent(self, space: Space, states: Array, weights: Array) -> tuple[Array, sparse.csr_array]:
        indices = space.indices_at(self.places)
        indices = indices if self.routing is None else self.routing.reply(indices)
        matrix, shape = self.matrix, (self.matrix.shape[0], space.global_size)
        derivatives = sparse.csr_array((matrix.data, indices[matrix.indices], matrix.indptr), shape=shape)
        return weights @ self(states), derivatives

    def footprint(self, space: Space) -> Self:
        if (self.matrix.data >= 0).all():
            return self
        unsigned = copy(self)
        unsigned._matrix = abs(self.matrix)
        return unsigned

    def select(self, rows: Array) -> Self:
        chosen = copy(self)
        chosen._matrix, chosen._rows = self.matrix, rows
        return chosen

    def only(self, rows: Array) -> Self:
        matrix, needed = compress(self.matrix[rows])
        if self.routing is None:
            return type(self)(matrix, self.places[needed])
        wanted = np.zeros(self.matrix.shape[1], bool)
        wanted[needed] = True
        return type(self)(matrix, self.places[self.routing.send(wanted)], self.routing.part(needed))


def _in_runs(function: Callable[[Array], Array], indices: Array, largest: int) -> Array:
    """A function of many indices, without long work arrays, in 32 bits if they hold `largest`."""
    found = np.empty(indices.size, np.int32 if largest < 2**31 else np.int64)
    for start in range(0, indices.size, 1 << 16):
        found[start : start + (1 << 16)] = function(indices[start : start + (1 << 16)])
    return found


def compress(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """The matrix without its empty columns, and the indices of the others."""
    if 0 < matrix.shape[1] <= min(8 * matrix.indices.size, 2**31):  # a table is then leaner than sorting
        places = np.zeros(matrix.shape[1], np.int32)
        places[matrix.indices] = 1
        used = np.flatnonzero(places)
        places[used] = np.arange(used.size, dtype=np.int32)
        columns = places[matrix.indices]
    else:
        used, columns = np.unique(matrix.indices, return_inverse=True)
        columns = columns.astype(np.int32) if columns.size < 2**31 else columns
    starts = matrix.indptr.astype(np.int32, copy=False) if columns.size < 2**31 else matrix.indptr
    compact = sparse.csr_array((matrix.data, columns, starts), shape=(matrix.shape[0], used.size))
    return compact, used.astype(np.int64, copy=False)


def mix(shares: sparse.csr_array, matrix: sparse.csr_array) -> sparse.csr_array:
    """`shares @ matrix`, without the work array as long as the whole state that scipy would make."""
    compact, used = compress(matrix)
    product = shares @ compact
    product.sort_indices()
    shape = shares.shape[0], matrix.shape[1]
    return sparse.csr_array((product.data, used[product.indices], product.indptr), shape=shape)


class FunctionOperator(Operator):
    """A user's function of one member, which is given to it in the shape `shape`, with land as NaN."""

    def __init__(
        self, function: Callable[[Array], Array], shape: tuple[int, ...], count: int, wet: Array | None = None
    ) -> None:
        self._function, self._shape, self._count = function, shape, count
        self._rows, self._wet = np.arange(count), wet

    def __call__(self, states: Array) -> Array:
        result = np.empty((len(states), self._rows.size))
        for row, state in zip(result, states, strict=True):
            member = state if self._wet is None else np.where(self._wet.reshape(-1), state, np.nan)
            values = np.asarray(self._function(member.reshape(self._shape))).reshape(-1)
            if values.size != self._count:
                raise InputError(f"the operator returned {values.size} values for {self._count} observations")
            row[:] = values[self._rows]
        return result

    def linearized(self, space: Space, states: Array, weights: Array) -> Self:
        return self

    def select(self, rows: Array) -> Self:
        chosen = copy(self)
        chosen._rows = self._rows[rows]
        return chosen
