"""What a model written in Python offers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pda.arrays import Array
from pda.grids.space import Variable
from pda.parallel.draws import Draws
from pda.parallel.subdomain import Subdomain
from pda.settings import Settings


@dataclass(frozen=True)
class Span:
    """A stretch of model steps, and who is being advanced over it."""

    step: int
    """The steps taken before this stretch, since the model's initial state."""
    steps: int
    members: Array
    """A number for each state, the same on any layout, to key its random numbers."""
    draws: Draws
    """For a stochastic model. Put the step in the purpose, so that splitting a span changes nothing."""


class Model:
    """A model whose variables all lie on grids of one shape.

    A state is an array (rows, *shape) in which the rows are the levels of the variables, in their order, and
    land is zero. The other keys of `[model]` are passed to the constructor.
    """

    variables: Sequence[Variable]
    settings: Settings | None = None
    """Settings that describe the model in full, if it has such; its spin-up can then be cached."""
    time_step: float = 1.0
    """In seconds if the run has dates; else in any unit."""
    halo: int | None = None
    """The narrowest subdomain that the model can work on; None if it cannot be split."""
    vectorized: bool = False
    """Whether `advance` is faster on many states at once. If not, it is given one at a time."""
    spin_up: int = 0
    """The steps from the initial state to a typical one."""
    snapshot_steps: int = 1
    """The steps between states of a free run that count as different."""
    layers: Mapping[str, Any] | None = None
    """For a model of isopycnal layers: the keys of `[filter.layers]`, which `cooper-haines` needs."""

    def initial(self, part: Subdomain) -> Array:
        """The initial state (rows, *part.shape) of this rank's subdomain. Its type is that of all states."""
        raise NotImplementedError

    def advance(self, states: Array, part: Subdomain, span: Span) -> None:
        """Advance states (members, rows, *part.shape) in place. They come without halos."""
        raise NotImplementedError

    def constrain(self, states: Array, columns: Array) -> int:
        """Make analyzed states (members, rows, columns) fit to step, in place; count the values adjusted.

        `columns` are flat indices into the whole grid, and each column is treated on its own.
        """
        return 0
