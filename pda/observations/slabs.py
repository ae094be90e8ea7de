"""An observation operator for states that pass through memory slab by slab."""

from collections.abc import Sequence

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space
from pda.observations.operators import Operator, SparseOperator
from pda.parallel.routing import Routing


class SlabOperator:
    """The terms of a linear operator, sorted by the slab that they read. Making one is collective."""

    def __init__(self, operator: Operator, space: Space, slabs: Sequence[Space]) -> None:
        assert isinstance(operator, SparseOperator)
        self._comm, self._matrix = space.comm, operator.matrix
        homes = _homes(operator.places, space, slabs)
        self._homes = homes if operator.routing is None else operator.routing.reply(homes)
        self.needed: Array = space.comm.max(np.bincount(homes["slab"], minlength=len(slabs))) > 0
        """Whether any observation reads each slab."""

    def add(self, total: Array, number: int, states: Array) -> None:
        """Add to `total` (members, observations) the terms from one slab's states. Collective."""
        chosen = np.flatnonzero(self._homes["slab"] == number)
        routing = Routing(self._comm, self._homes["rank"][chosen])
        matrix = self._matrix[:, chosen]
        rows = np.flatnonzero(np.diff(matrix.indptr))
        part = SparseOperator(matrix[rows], routing.send(self._homes["place"][chosen]), routing)
        for sums, state in zip(total, states, strict=True):
            sums[rows] += part(state[None])[0]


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
