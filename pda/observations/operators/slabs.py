"""An observation operator for states that pass through memory slab by slab."""

from collections.abc import Sequence

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space
from pda.observations.operators.base import Operator, SparseOperator
from pda.parallel.routing import Routing


class SlabOperator:
    """The terms of a linear operator, sorted by the slab that they read. Making one is collective."""

    def __init__(self, operator: Operator, space: Space, slabs: Sequence[Space]) -> None:
        self._whole = operator if len(slabs) == 1 else None
        self.needed = [0]
        """The slabs that any observation reads, and at least one."""
        if self._whole is None:
            assert isinstance(operator, SparseOperator)
            self._comm, self._matrix = space.comm, operator.matrix
            homes = _homes(operator.places, space, slabs)
            self._homes = homes if operator.routing is None else operator.routing.reply(homes)
            read = space.comm.max(np.bincount(homes["slab"], minlength=len(slabs)))
            self.needed = np.flatnonzero(read).tolist() or [0]

    def add(self, total: Array | None, number: int, states: Array) -> Array:
        """`total` (members, observations), None at first, plus the terms of one slab. Collective."""
        if self._whole is not None:
            return self._whole(states)
        total = np.zeros((len(states), self._matrix.shape[0])) if total is None else total
        chosen = np.flatnonzero(self._homes["slab"] == number)
        routing = Routing(self._comm, self._homes["rank"][chosen])
        matrix = self._matrix[:, chosen]
        rows = np.flatnonzero(np.diff(matrix.indptr))
        part = SparseOperator(matrix[rows], routing.send(self._homes["place"][chosen]), routing)
        for sums, state in zip(total, states, strict=True):
            sums[rows] += part(state[None])[0]
        return total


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
