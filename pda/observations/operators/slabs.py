"""An observation operator for states that pass through memory slab by slab."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space
from pda.observations.operators.base import Operator, SparseOperator
from pda.observations.operators.composite import from_samples, samples_of
from pda.parallel.routing import Routing


class SlabOperator:
    """An operator's samples, as sums of terms that each read one slab. All methods are collective.

    A pass gives `add` each slab that is `needed`, and ends with `finish`.
    """

    def __init__(self, operator: Operator, space: Space, slabs: Sequence[Space]) -> None:
        self._operator, self._whole = operator, len(slabs) == 1
        self._samples = [] if self._whole else [_Sums(each, space, slabs) for each in samples_of(operator)]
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

    def __init__(self, operator: Operator, space: Space, slabs: Sequence[Space]) -> None:
        assert isinstance(operator, SparseOperator)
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
