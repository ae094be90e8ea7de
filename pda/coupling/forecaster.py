"""What the loop asks of any model, however it is reached."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space
from pda.parallel.progress import say

if TYPE_CHECKING:
    from pda.members.files import MemberFiles
    from pda.members.transfer.writer import MemberWriter

TRUTH, FREE_RUN = -1, -2
"""The numbers of a twin experiment's two extra states. Members count from 0."""


def member_name(number: int) -> str:
    """A state's name in messages, where members count from 1."""
    return {TRUTH: "the true run", FREE_RUN: "the free run"}.get(number, f"member {number + 1}")


@dataclass(frozen=True)
class ForecastSpan:
    """One call's worth of forecast: a whole cycle, or the part up to an observation's time."""

    cycle: int
    """Counted from 1; 0 while the first states are being prepared."""
    step: int
    """The model steps taken before this span."""
    steps: int
    increments: Mapping[int, Array] | None = None
    """For a model that takes them: what it is to add gradually to each member, (size,). Others get zeros."""

    @property
    def when(self) -> str:
        """Words for messages."""
        return f"in cycle {self.cycle}" if self.cycle else "before the first cycle"


class ForecastRecords:
    """The states within each member's last forecast, which a model that cannot be stopped may have kept."""

    def variables(self) -> set[str]:
        """Those of the state that the records hold."""
        raise NotImplementedError

    def times(self, number: int) -> Array:
        """Rising shares of the forecast, between 0 and 1."""
        raise NotImplementedError

    def state(self, number: int, index: int, end: Array) -> Array:
        """The state (size,) at one of those times; what is not recorded is as at the `end`. Collective."""
        raise NotImplementedError

    def carried(self, number: int, index: int, end: Array) -> Array:
        """The same for the vector of `space.carried`."""
        raise NotImplementedError


class EnsembleStore:
    """A model's own files as the home of the ensemble between two cycles. Methods are collective."""

    first: "MemberFiles"
    """The given members."""
    streams: bool = False
    """If set, the members' states are empty, (0,), and only their files are advanced."""

    def forecasts(self, count: int, cycle: int) -> "MemberFiles":
        raise NotImplementedError

    def analyses(self) -> "MemberFiles":
        """Those that were adopted last."""
        raise NotImplementedError

    def writer(self, count: int, cycle: int) -> "AbstractContextManager[MemberWriter]":
        """For the analysis of a cycle, or with cycle 0 for the first members."""
        raise NotImplementedError

    def seal(self) -> list[dict[str, Any]]:
        """For a checkpoint: the name, size and checksum of each file that was written last."""
        raise NotImplementedError

    def adopt(self, entries: Sequence[Mapping[str, Any]]) -> int:
        """Start the next forecasts from those files. Returns the number of members."""
        raise NotImplementedError


class Forecaster:
    """Advances states that are held in the analysis layout. Every method is collective."""

    space: Space
    time_step: float = 1.0
    divisible: bool = True
    """Whether a cycle may be cut into spans, to meet each observation at its own time."""
    records: ForecastRecords | None = None
    """If it may not be: what shows the states within a cycle."""
    store: EnsembleStore | None = None
    """For a model whose files can hold the ensemble."""
    takes_increments: bool = False
    """Whether the model adds the increments of a gradual update itself."""
    rewinds: bool = True
    """Whether a forecast may start from any step. A model that keeps its own clock cannot go back."""
    any_length: bool = True
    """Whether the model can be told how far to go. If not, it only makes whole cycles."""
    exact_restart: bool | None = None
    """For a model that restarts itself from its own files: whether that is expected to change nothing."""
    value_bytes: Mapping[str, int] = MappingProxyType({})
    """The precision in which the model holds variables, where it is less than the space's."""
    fallible: bool = False
    """Whether members may fail one by one. The run then saves a checkpoint before every forecast."""
    spin_up: int = 0
    snapshot_steps: int = 1
    identity: str | None = None
    """Text that changes whenever the free run would; None if spin-ups must not be cached."""
    model: Any = None
    """The Python model, if there is one."""
    _said: frozenset[str] = frozenset()

    def say_once(self, text: str) -> None:
        if text not in self._said:
            self._said |= {text}
            say(self.space.comm, text)

    def initial(self) -> Array:
        """The model's own initial state, (size,)."""
        raise NotImplementedError

    def first_members(self) -> Array | None:
        """First members (members, size), if the model brings its own."""
        return None

    def own_start(self) -> Array:
        """The state (size,) from which member 1 would start, or else the initial one."""
        return self.initial()

    def read(self, path: Path | Sequence[Path]) -> Array:
        """A state (size,) from a file like a member's."""
        raise InputError(f"{path}: this model's states cannot be read from files")

    def advance(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
        """Advance each of the contiguous states (size,) in place; `numbers` says whose they are.

        A failure is a RunError that names the member and the cycle.
        """
        raise NotImplementedError

    def carried(self, numbers: Sequence[int]) -> Sequence[Array]:
        """The vector of `space.carried` that each of these states has now; none without such a space."""
        return ()

    def whole(self, number: int, state: Array) -> Array:
        """A member's present state (size,), even if it is only in its files."""
        return state

    def saved(self, cycle: int) -> None:
        """A checkpoint has been saved after this cycle, so only it and the one before need be served."""

    def round_trip(self, state: Array) -> None:
        """Hand a state to the model and take it back, in place."""
        self.advance([state], [0], ForecastSpan(0, 0, 0))

    def may_fail(self) -> AbstractContextManager[None]:
        """Surrounds trial forecasts whose failure is no fault, and leaves nothing to look into."""
        return nullcontext()

    def constrain(self, states: Array) -> int:
        """Make states (members, size) fit to step; the number of values adjusted on this rank."""
        return 0

    def lasting_settings(self) -> Mapping[str, Any]:
        """The keys of `[model]` that shape the forecasts, which a resumed run must not change."""
        return {}

    def finish(self, states: Array) -> None:
        """Take the last analysis (members, size) of a run that reached its end."""

    def record(self) -> dict[str, float]:
        """Numbers for the history since the last call, such as members retried; alike on all ranks."""
        return {}

    def close(self) -> None:
        """Release what the forecaster holds. Called however the run ends."""
