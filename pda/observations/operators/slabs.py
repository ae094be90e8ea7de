"""An observation operator for states that pass through memory slab by slab."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space
from pda.grids.staggering import Carrier
from pda.observations.operators.base import Operator, SparseOperator
from pda.observations.operators.composite import from_samples, samples_of
from pda.observations.operators.soundings import Soundings, Stations, between
from pda.parallel.routing import Routing


class SlabOperator:
    """An operator's samples, as sums of terms that each read one slab. All methods are collective.

    A pass gives `add` each slab that is `needed`, and ends with `finish`.
    """

    def __init__(self, operator: Operator, space: Space, slabs: Sequence[Space]) -> None:
        self._operator, self._whole = operator, len(slabs) == 1
        self._samples = (
            [] if self._whole else [_by_slabs(each, space, slabs) for each in samples_of(operator)]
        )
        self.needed = sorted({number for sample in self._samples for number in sample.needed}) or [0]
        """The slabs that any observation reads, and at least one."""

    def add(self, total: Any, number: int, states: Array) -> Any:
        """`total`, None at first, with the terms of one slab added."""
        if self._whole:
            return self._operator.observe(states)
        totals = total or [None] * len(self._samples)
        return [sample.add(sums, number, states) for sample, sums in zip(self._samples, totals, strict=True)]

    def finish(self, total: Any) -> tuple[Array, Array | None]:
        """What `Operator.observe` gives for the whole states."""
        if self._whole:
            return total
        found = (sample.finish(sums) for sample, sums in zip(self._samples, total, strict=True))
        return from_samples(self._operator, found)


class _Sums:
    """The terms of a matrix, sorted by the slab that they read."""

    def __init__(self, operator: SparseOperator, space: Space, slabs: Sequence[Space]) -> None:
        self._comm, self._matrix = space.comm, operator.matrix
        homes = _homes(operator.places, space, slabs)
        self._homes = homes if operator.routing is None else operator.routing.reply(homes)
        read = space.comm.max(np.bincount(homes["slab"], minlength=len(slabs)))
        self.needed: list[int] = np.flatnonzero(read).tolist()

    def add(self, total: Array | None, number: int, states: Array) -> Array:
        total = np.zeros((len(states), self._matrix.shape[0])) if total is None else total
        chosen = np.flatnonzero(self._homes["slab"] == number)
        routing = Routing(self._comm, self._homes["rank"][chosen])
        matrix = self._matrix[:, chosen]
        rows = np.flatnonzero(np.diff(matrix.indptr))
        part = SparseOperator(matrix[rows], routing.send(self._homes["place"][chosen]), routing)
        for sums, state in zip(total, states, strict=True):
            sums[rows] += part(state[None])[0]
        return total

    def finish(self, total: Array) -> tuple[Array, Array | None]:
        return total, None


class _Columns:
    """Which slab has each of some of this rank's columns of a variable, and where."""

    def __init__(self, space: Space, slabs: Sequence[Space], name: str, places: Array) -> None:
        self._name, self._slabs, self.count = name, slabs, places.size
        columns = space.block_of(name).columns[places]
        found = (slab.block_of(name).find(columns) for slab in slabs)
        self.within = [(np.flatnonzero(held), own[held]) for own, held in found]
        """For each slab: which of the columns it has, and their places in it."""
        self.needed = np.flatnonzero(space.comm.max([chosen.size for chosen, _ in self.within])).tolist()

    def keep(self, kept: Array | None, number: int, states: Array) -> Array:
        """`kept` (members, levels, columns), None at first, with those of one slab filled in."""
        values, (chosen, places) = self._slabs[number].view(states, self._name), self.within[number]
        kept = np.zeros((*values.shape[:2], self.count), values.dtype) if kept is None else kept
        kept[:, :, chosen] = values[:, :, places]
        return kept


class _InPlace:
    """Soundings that a slab can answer alone: it has their driver too, or their depths are known."""

    def __init__(self, operator: Soundings, space: Space, slabs: Sequence[Space]) -> None:
        self._operator, self._slabs = operator, slabs
        self._columns = _Columns(space, slabs, operator.name, operator.asked[0])
        self.needed = self._columns.needed

    def add(self, total: tuple[Array, Array] | None, number: int, states: Array) -> tuple[Array, Array]:
        operator, slab, count = self._operator, self._slabs[number], self._columns.count
        values, under = total or (np.zeros((len(states), count)), np.zeros(count, np.int32))
        chosen, places = self._columns.within[number]
        stations = Stations(slab, operator.name, places, operator.asked[1][chosen])
        for member, state in enumerate(states):
            if operator.driver in slab.variables:
                driver = slab.view(state, operator.driver)[:, stations.places]
                brackets = stations.brackets(stations.levels(driver))
            else:
                brackets = operator.known_for(len(states))[member][chosen]
            values[member, chosen] = between(slab.view(state, operator.name), places, brackets)
            under[chosen] += brackets["under"]
        return values, under

    def finish(self, total: tuple[Array, Array]) -> tuple[Array, Array | None]:
        return self._operator.combined(*total)


class _Staggered:
    """Soundings whose driver may be in another slab or rank, so the columns of both wait for the end."""

    def __init__(self, operator: Soundings, carrier: Carrier, space: Space, slabs: Sequence[Space]) -> None:
        self._operator, self._carrier = operator, carrier
        self._own = _Columns(space, slabs, operator.name, operator.stations.places)
        self._driver = _Columns(space, slabs, operator.driver, carrier.places)
        self.needed = self._own.needed + self._driver.needed

    def add(self, total: tuple[Array, Array] | None, number: int, states: Array) -> tuple[Array, Array]:
        own, driver = total or (None, None)
        return self._own.keep(own, number, states), self._driver.keep(driver, number, states)

    def finish(self, total: tuple[Array, Array]) -> tuple[Array, Array | None]:
        stations = self._operator.stations
        values, under = (
            np.empty((len(total[0]), stations.slots.size)),
            np.zeros(stations.slots.size, np.int32),
        )
        for member, (own, driver) in enumerate(zip(*total, strict=True)):
            brackets = stations.brackets(stations.levels(self._carrier(driver)))
            values[member] = between(own, stations.slots, brackets)
            under += brackets["under"]
        return self._operator.combined(values, under)


def _by_slabs(operator: Operator, space: Space, slabs: Sequence[Space]) -> Any:
    if isinstance(operator, SparseOperator):
        return _Sums(operator, space, slabs)
    assert isinstance(operator, Soundings)
    if operator.carrier is not None and operator.driver in space.variables:
        return _Staggered(operator, operator.carrier, space, slabs)
    return _InPlace(operator, space, slabs)


def _homes(places: Array, space: Space, slabs: Sequence[Space]) -> Array:
    """For places in this rank's vector: the rank, the slab, and the place in the slab. Collective."""
    largest = {
        "place": space.comm.max(max(slab.size for slab in slabs)),
        "rank": space.comm.size,
        "slab": len(slabs),
    }
    homes = np.zeros(places.size, [(name, np.min_scalar_type(-int(n) - 1)) for name, n in largest.items()])
    homes["rank"] = space.comm.rank
    for name in space.variables:
        span = space.span(name)
        chosen = np.flatnonzero((places >= span.start) & (places < span.stop))
        widths = np.array([slab.block_of(name).columns.size for slab in slabs])
        ends, starts = np.cumsum(widths), np.array([slab.span(name).start for slab in slabs])
        level, column = np.divmod(places[chosen] - span.start, max(ends[-1], 1))
        number = np.searchsorted(ends, column, side="right")
        homes["slab"][chosen] = number
        homes["place"][chosen] = starts[number] + level * widths[number] + column - (ends - widths)[number]
    return homes
