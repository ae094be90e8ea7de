"""Samples of a variable whose levels move, each member at its own depths.

A sounding is a column and a depth. The rank that holds the column finds the levels above and below in each
member, and sends back one value a member; a matrix then combines soundings into observations.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.grids.space import Space
from pda.grids.staggering import Carrier
from pda.grids.vertical import Levels
from pda.kernels.compiled import kernel
from pda.observations.operators.base import Operator, SparseOperator, compress, mix
from pda.observations.operators.composite import Composite
from pda.parallel.routing import Routing

BRACKET = np.dtype([("share", "f8"), ("upper", "i2"), ("lower", "i2"), ("under", "?")], align=True)
"""The levels around a depth, the lower one's weight, and whether the depth is under the floor."""


class Stations:
    """The soundings that lie in this rank's columns of a variable: `places` in its block, and depths."""

    def __init__(self, space: Space, name: str, places: Array, depths: Array) -> None:
        vertical = space.variables[name].vertical
        assert vertical is not None
        self.vertical, self.depths = vertical, depths
        self.places, self.slots = np.unique(places, return_inverse=True)
        self.columns = space.block_of(name).columns[self.places]
        self.wet = space.wet_at(name, self.places)

    def levels(self, driver: Array) -> Levels:
        return self.vertical.levels(np.asarray(driver, np.float64), self.columns, self.wet)

    def brackets(self, levels: Levels) -> Array:
        found = np.zeros(self.slots.size, BRACKET)
        depths, water, floor = (np.require(each, requirements=["C", "W"]) for each in levels)
        _bracket(depths, water, floor, self.slots, self.depths, found)
        return found


def between(values: Array, slots: Array, brackets: Array) -> Array:
    """Interpolate in the columns `slots` of one member's (levels, columns)."""
    upper, lower = (values[brackets[side], slots].astype(np.float64) for side in ("upper", "lower"))
    return upper + brackets["share"] * (lower - upper)


@kernel
def _bracket(levels: Array, water: Array, floor: Array, slots: Array, depths: Array, found: Array) -> None:
    """The levels may be in any order. Beyond the first or last that is water, a depth sees that one."""
    for item in range(slots.size):
        column = slots[item]
        depth = -np.inf if np.isnan(depths[item]) else depths[item]
        upper, lower, top, bottom = -1, -1, -np.inf, np.inf
        for level in range(levels.shape[0]):
            if water[level, column]:
                here = levels[level, column]
                if top < here <= depth:
                    upper, top = level, here
                elif depth < here < bottom:
                    lower, bottom = level, here
        answer = found[item]
        limit = (top if lower < 0 else np.inf) if np.isnan(floor[column]) else floor[column]
        answer["under"] = max(upper, lower) < 0 or depth > limit + 2.4e-7 * max(depth, 1.0)
        if upper >= 0 and lower >= 0:
            answer["upper"], answer["lower"] = upper, lower
            answer["share"] = (depth - top) / (bottom - top)
        else:
            answer["upper"] = answer["lower"] = max(upper, lower, 0)


class Soundings(Operator):
    """`matrix` (observations, soundings) times the variable `name` at `columns` and `depths`.

    An observation is under the floor if one of its soundings is so in more than half of the members. The
    other members that lack water there give their last level. Making one is collective.
    """

    def __init__(
        self, space: Space, name: str, matrix: sparse.csr_array, columns: Array, depths: Array
    ) -> None:
        self.space, self.name, self.matrix = space, name, matrix
        self._columns, self._depths = columns, depths
        variable, block = space.variables[name], space.block_of(name)
        assert variable.driver is not None
        self.driver = variable.driver
        self._routing = Routing(space.comm, block.owner(columns))
        self.asked = block.find(self._routing.send(columns))[0], self._routing.send(depths)
        """The places and depths of the soundings in this rank's columns."""
        self.stations = Stations(space, name, *self.asked)
        self.carrier: Carrier | None = None
        """Brings the driver, unless it lies in the same columns."""
        if not space.beside_driver(name):
            self.carrier = Carrier(
                space.home_of(self.driver), self.driver, variable.grid, self.stations.columns
            )
        self.known: Array | None = None
        """The brackets (members, asked), where the driver is not in the state."""

    def _driver(self, state: Array) -> Array:
        values = self.space.home_of(self.driver).view(state, self.driver)
        if self.carrier is None:
            return values[:, self.stations.places]
        return self.carrier(values[:, self.carrier.places])

    def given(self, carried: Iterable[Array]) -> Self:
        if self.driver in self.space.variables:
            return self
        bound, stations = copy(self), self.stations
        bound.known = np.stack([stations.brackets(stations.levels(self._driver(each))) for each in carried])
        return bound

    def known_for(self, count: int) -> Sequence[Array]:
        """The brackets of each of `count` states, which must be the members, or all lie as one does."""
        if (known := self.known) is None:
            raise ValueError(f"the depths of {self.name} need {self.driver}; pass it to `given`")
        if len(known) not in (1, count):
            raise ValueError(f"{count} states are not the {len(known)} members; use `linearized`")
        return [known[member % len(known)] for member in range(count)]

    def observe(self, states: Array) -> tuple[Array, Array]:
        stations, places = self.stations, self.asked[0]
        known = None if self.driver in self.space.variables else self.known_for(len(states))
        values, under = np.empty((len(states), places.size)), np.zeros(places.size, np.int32)
        for member, state in enumerate(states):
            brackets = known[member] if known else stations.brackets(stations.levels(self._driver(state)))
            values[member] = between(self.space.view(state, self.name), places, brackets)
            under += brackets["under"]
        return self.combined(values, under)

    def combined(self, values: Array, under: Array) -> tuple[Array, Array]:
        """What `observe` gives, from the values (members, asked) and how many members lack water at each."""
        sunk = self._routing.reply(2 * under > len(values))
        flags = abs(self.matrix) @ sunk > 0 if sunk.any() else np.zeros(self.matrix.shape[0], bool)
        return (self.matrix @ np.ascontiguousarray(self._routing.reply(values.T))).T, flags

    def __call__(self, states: Array) -> Array:
        return self.observe(states)[0]

    def select(self, rows: Array) -> Self:
        chosen = copy(self)
        chosen.matrix = self.matrix[rows]
        return chosen

    def only(self, rows: Array) -> Self:
        matrix, needed = compress(self.matrix[rows])
        chosen = type(self)(self.space, self.name, matrix, self._columns[needed], self._depths[needed])
        if self.known is not None:
            wanted = np.zeros(self._columns.size, bool)
            wanted[needed] = True
            chosen.known = self.known[:, self._routing.send(wanted)]
        return chosen

    def _picking(self, brackets: Array) -> sparse.csr_array:
        """The soundings as a matrix on the state, for levels that stay as the brackets found them."""
        brackets, size = self._routing.reply(brackets), self.space.variables[self.name].grid.size
        levels = np.stack([brackets["upper"], brackets["lower"]], axis=1).astype(np.int64)
        indices = self.space.offset(self.name) + levels * size + self._columns[:, None]
        return self._matrix_of(np.stack([1 - brackets["share"], brackets["share"]], axis=1), indices)

    def _matrix_of(self, weights: Array, indices: Array) -> sparse.csr_array:
        kept = weights != 0
        starts = np.append(0, kept.sum(axis=tuple(range(1, kept.ndim))).cumsum())
        return sparse.csr_array((weights[kept], indices[kept], starts), (len(kept), self.space.global_size))

    def _summed(self, weights: Array, parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
        shares = sparse.hstack([weight * self.matrix for weight in weights], format="csr")
        return mix(shares, sparse.vstack(parts, format="csr"))

    def tangent(self, space: Space, states: Array, weights: Array) -> tuple[Array, sparse.csr_array]:
        if self.driver not in space.variables:
            known, members = self.known_for(len(states)), np.flatnonzero(weights).tolist()
            parts = [self._picking(known[member]) for member in members]
            return weights @ self(states), self._summed(weights[members], parts)
        center, stations = np.zeros(space.size), self.stations
        for name in {self.name, self.driver}:
            for weight, state in zip(weights, states, strict=True):
                center[space.span(name)] += weight * state[space.span(name)].astype(np.float64)
        levels = stations.levels(self._driver(center))
        brackets = stations.brackets(levels)
        parts = [self._picking(brackets), self._lifting(space.view(center, self.name), levels, brackets)]
        return self(center[None])[0], self._summed(np.ones(2), parts)

    def _lifting(self, values: Array, levels: Levels, brackets: Array) -> sparse.csr_array:
        """How the soundings change with the driver: levels that sink bring down the water from above."""
        stations, driver = self.stations, self.space.variables[self.driver]
        slots, upper, lower = stations.slots, brackets["upper"], brackets["lower"]
        gap = levels.depths[lower, slots] - levels.depths[upper, slots]
        rise = values[lower, self.asked[0]] - values[upper, self.asked[0]]
        gradient = np.divide(rise, gap, out=np.zeros(gap.size), where=upper != lower)
        above, below = (
            stations.vertical.slopes(level, stations.columns[slots], stations.wet[:, slots], driver.levels)
            for level in (upper, lower)
        )
        sinking = above + brackets["share"][:, None] * (below - above)
        slopes = self._routing.reply(np.nan_to_num(-gradient[:, None] * sinking))
        corners, shares = self._columns[:, None], np.ones((self._columns.size, 1))
        if carrier := self.carrier:
            corners, shares = (
                self._routing.reply(each[slots]) for each in (carrier.corners, carrier.weights)
            )
        rows = self.space.offset(self.driver) + np.arange(driver.levels, dtype=np.int64) * driver.grid.size
        return self._matrix_of(slopes[:, :, None] * shares[:, None], rows[:, None] + corners[:, None])

    def footprint(self, space: Space) -> Operator:
        stations, block = self.stations, space.block_of(self.name)
        depths = np.broadcast_to(space.depths_of(self.name), (len(stations.wet), block.columns.size))
        depths, water = depths[:, stations.places], stations.wet
        if block.vanished is not None:
            water = ~block.vanished[block.rows_of(self.name)][:, stations.places]
        brackets = stations.brackets(Levels(depths, water, np.full(stations.places.size, np.inf)))
        return SparseOperator.from_global(mix(abs(self.matrix), self._picking(brackets)), space)


def sounded(operator: Operator, count: int) -> Array:
    """Which of an operator's `count` observations it samples at each member's own depths."""

    def flags(part: Operator) -> Array | None:
        if isinstance(part, Soundings):
            return np.diff(part.matrix.indptr) > 0
        if not isinstance(part, Composite):
            return None
        found = [part.spread(k, own) for k, each in enumerate(part.parts) if (own := flags(each)) is not None]
        return np.logical_or.reduce(found) if found else None

    return np.zeros(count, bool) if (found := flags(operator)) is None else found
