"""An analysis as the observations see it, for what rides along with it: biases, impacts, earlier members."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.grids.space import Block, Space, Variable
from pda.observations.table import Fate


@dataclass(frozen=True)
class Analysis:
    table: Array
    """The batch's records."""
    predicted: Array
    """(members, records): what the forecast gives for every record."""
    step: Step
    restate: Callable[[Array], Array] = np.asarray
    """Turns values (k, p) at its `rows` into the step's terms. Collective."""
    plan: Any = None
    """Once it has been applied: the filter's plan, if biases or a smoother need it."""
    analyzed: Any = None
    """Then also what the analysis gives for every record."""

    @cached_property
    def rows(self) -> Array:
        """The records that are in the step."""
        return np.flatnonzero(self.table["status"] == Fate.USED)


def space_at(positions: Array, rows: int, like: Space) -> Space:
    """A space of `rows` values at each of this rank's positions, for a plan or a taper to act on."""
    grid = next(block.variables[0].grid for block in like.blocks if block.positions is not None)
    block = Block(
        (Variable("values", grid, rows),),
        np.arange(len(positions)),
        lambda columns: np.full(columns.size, like.comm.rank),
        np.ascontiguousarray(positions[:, : like.dimensions]),
    )
    return Space(like.comm, [block])
