"""Operators made of others: one after another in the table, or a function of several at each observation."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import reduce
from typing import Self

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.grids.space import Space
from pda.observations.operators.base import Operator, mix

_STEP = 1e-5
"""Of a central difference, as a share of the sample, or of one if that is more."""


class Composite(Operator):
    """Joins what its parts give, on the rank that holds the observation. All ranks have the same parts."""

    parts: Sequence[Operator]

    def join(self, values: Sequence[Array]) -> Array:
        """The equivalents, from those of each part."""
        raise NotImplementedError

    def spread(self, part: int, flags: Array) -> Array:
        """Flags for a part's rows, as flags for the observations."""
        raise NotImplementedError

    def __call__(self, states: Array) -> Array:
        return self.join([part(states) for part in self.parts])

    def given(self, carried: Iterable[Array]) -> Self:
        bound = copy(self)
        bound.parts = [part.given(carried) for part in self.parts]
        return bound

    def observe(self, states: Array) -> tuple[Array, Array | None]:
        return from_samples(self, (sample.observe(states) for sample in samples_of(self)))


def samples_of(operator: Operator) -> list[Operator]:
    """The operators within one that read the states themselves."""
    if not isinstance(operator, Composite):
        return [operator]
    return [sample for part in operator.parts for sample in samples_of(part)]


def from_samples(
    operator: Operator, found: Iterator[tuple[Array, Array | None]]
) -> tuple[Array, Array | None]:
    """What `observe` gives, from what it gives for each of `samples_of(operator)`."""
    if not isinstance(operator, Composite):
        return next(found)
    parts = [from_samples(part, found) for part in operator.parts]
    under = [operator.spread(number, flags) for number, (_, flags) in enumerate(parts) if flags is not None]
    return operator.join([values for values, _ in parts]), reduce(np.logical_or, under) if under else None


class Stacked(Composite):
    """Each part gives some of `count` observations, those at its `rows`. Where rows overlap, parts add."""

    def __init__(self, parts: Sequence[Operator], rows: Sequence[Array], count: int) -> None:
        self.parts, self._rows, self._count = parts, rows, count

    def join(self, values: Sequence[Array]) -> Array:
        """A first part that has every row lends its values for the total."""
        whole = self._rows[0].size == self._count and bool((np.diff(self._rows[0]) == 1).all())
        total = values[0] if whole else np.zeros((len(values[0]), self._count))
        for rows, part in zip(self._rows[whole:], values[whole:], strict=True):
            run = rows.size and (np.diff(rows) == 1).all()
            total[:, slice(rows[0], rows[-1] + 1) if run else rows] += part
        return total

    def spread(self, part: int, flags: Array) -> Array:
        whole = np.zeros(self._count, bool)
        whole[self._rows[part]] = flags
        return whole

    def _narrowed(self, rows: Array, narrow: Callable[[Operator, Array], Operator]) -> Self:
        parts, kept = [], []
        for part, own in zip(self.parts, self._rows, strict=True):
            within = np.full(self._count, -1)
            within[own] = np.arange(own.size)
            kept.append(np.flatnonzero(within[rows] >= 0))
            parts.append(narrow(part, within[rows][kept[-1]]))
        return type(self)(parts, kept, len(rows))

    def select(self, rows: Array) -> Self:
        return self._narrowed(rows, lambda part, own: part.select(own))

    def only(self, rows: Array) -> Self:
        return self._narrowed(rows, lambda part, own: part.only(own))

    def tangent(self, space: Space, states: Array, weights: Array) -> tuple[Array, sparse.csr_array]:
        values, matrices = zip(*(part.tangent(space, states, weights) for part in self.parts), strict=True)
        rows = np.concatenate(self._rows)
        derivatives = _added(np.ones(rows.size), rows, self._count, matrices)
        return self.join([each[None] for each in values])[0], derivatives

    def footprint(self, space: Space) -> Operator:
        return type(self)([part.footprint(space) for part in self.parts], self._rows, self._count)


class Pointwise(Composite):
    """`function(samples, constants)`, at each observation on its own.

    Each part has a row for every observation, and gives one of the samples, (k, p). `constants` has an item
    for each observation. The function returns (k, p) and leaves its arguments as they are. The first part is
    the variable that is observed.
    """

    def __init__(
        self, parts: Sequence[Operator], function: Callable[[Sequence[Array], Array], Array], constants: Array
    ) -> None:
        self.parts, self.function, self.constants = parts, function, constants

    def join(self, values: Sequence[Array]) -> Array:
        return self.function(values, self.constants)

    def spread(self, part: int, flags: Array) -> Array:
        return flags

    def select(self, rows: Array) -> Self:
        chosen = copy(self)
        chosen.parts, chosen.constants = [part.select(rows) for part in self.parts], self.constants[rows]
        return chosen

    def only(self, rows: Array) -> Self:
        chosen = copy(self)
        chosen.parts, chosen.constants = [part.only(rows) for part in self.parts], self.constants[rows]
        return chosen

    def tangent(self, space: Space, states: Array, weights: Array) -> tuple[Array, sparse.csr_array]:
        values, matrices = zip(*(part.tangent(space, states, weights) for part in self.parts), strict=True)
        centers, slopes = [each[None] for each in values], []
        for number, center in enumerate(centers):
            step = _STEP * np.maximum(np.abs(center), 1)
            low, high = (
                self.join([*centers[:number], center + shift, *centers[number + 1 :]])
                for shift in (-step, step)
            )
            slopes.append(((high - low) / (2 * step))[0])
        count = len(self.constants)
        rows = np.tile(np.arange(count), len(slopes))
        return self.join(centers)[0], _added(np.concatenate(slopes), rows, count, matrices)

    def footprint(self, space: Space) -> Operator:
        return self.parts[0].footprint(space)


def _added(factors: Array, rows: Array, count: int, matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """A matrix of `count` rows, to each of whose `rows` a row of the matrices is added, times a factor."""
    shares = sparse.csr_array((factors, (rows, np.arange(rows.size))), shape=(count, rows.size))
    return mix(shares, sparse.vstack(matrices, format="csr"))
