"""How much of a change to its input a model keeps. What it loses of that, it loses of every analysis."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import Forecaster, ForecastSpan
from pda.errors import RunError
from pda.grids.space import Space

_NOTHING = 1e-6
_LITTLE, _DOUBTFUL = 0.6, 0.8
"""Below the second share after a cycle, one step is tried too, to tell the coupling from the dynamics."""
_SMALL_CHANGE = 1e-3


@dataclass(frozen=True)
class Response:
    """With d the change of a variable's input, and r that of its forecast."""

    kept: float
    """r . d / d . d"""
    size: float
    """|r| / |d|, which also counts what has moved elsewhere."""

    def below(self, limit: float) -> bool:
        return max(self.kept, self.size**2) < limit

    def __str__(self) -> str:
        moved = self.kept < _DOUBTFUL and not self.below(_DOUBTFUL)
        return f"{round(self.kept, 2) + 0:.2f}" + f" in place and {self.size:.2f} in size" * moved


@dataclass(frozen=True)
class KeptShares:
    after_cycle: dict[str, Response]
    after_step: dict[str, Response]
    """Empty unless a forecast of one step was called for, and could be made."""

    @property
    def ignored(self) -> bool:
        return all(each.size < _NOTHING for each in (*self.after_cycle.values(), *self.after_step.values()))

    @property
    def little(self) -> list[str]:
        """The variables whose change is mostly lost at once."""
        doubtful = [name for name, share in self.after_cycle.items() if share.below(_DOUBTFUL)]
        return [name for name in doubtful if self.after_step.get(name, self.after_cycle[name]).below(_LITTLE)]

    def words(self, name: str) -> str:
        first = self.after_step.get(name)
        doubtful = first is not None and self.after_cycle[name].below(_DOUBTFUL)
        return f"{name} {self.after_cycle[name]}" + f" [{first} after one step]" * doubtful


def kept_shares(forecaster: Forecaster, steps: int) -> KeptShares:
    """Forecast one member with and without a change. Collective."""
    space, start = forecaster.space, forecaster.own_start()

    def forecast(state: Array, length: int) -> Array:
        """A model that adds increments itself gets the change as one."""
        given = {0: state - start} if forecaster.takes_increments else None
        state = (start if given else state).copy()
        forecaster.advance([state], [0], ForecastSpan(0, 0, length, given))
        return state

    def shares(length: int, plain: Array, wanted: Callable[[str], bool]) -> dict[str, Response]:
        found: dict[str, Response] = {}
        for names, changed in changes:
            if any(map(wanted, names)):
                response = forecast(changed, length).astype(np.float64) - plain
                found |= {name: _share(space, name, changed, start, response) for name in names}
        return {name: found[name] for name in space.variables if name in found}

    plain = forecast(start, steps)
    changes = list(_changes(forecaster, start, plain))
    after_cycle, after_step = shares(steps, plain, lambda _: True), {}
    doubtful = {name for name, share in after_cycle.items() if share.below(_DOUBTFUL)}
    if doubtful and steps > 1 and forecaster.any_length and not forecaster.takes_increments:
        with suppress(RunError), forecaster.may_fail():  # a program may write restarts only once a cycle
            after_step = shares(1, forecast(start, 1), doubtful.__contains__)
    return KeptShares(after_cycle, after_step)


def _changes(forecaster: Forecaster, start: Array, forecast: Array) -> Iterator[tuple[list[str], Array]]:
    """Changed states, each with the variables that it is the first to change.

    A model rightly sheds what is out of balance, so the best change is one toward another of its own states,
    as an analysis makes: another member, or else its own forecast.
    """
    space, left = forecaster.space, list(forecaster.space.variables)
    targets: list[Callable[[], Array]] = [
        lambda: (start + forecaster.initial()) / 2,
        lambda: (start + forecast) / 2,
        lambda: start * (1 + _SMALL_CHANGE),
        lambda: start + _SMALL_CHANGE * space.wet,
    ]
    for target in targets:
        wanted, changed = target() if left else start, start.copy()
        for name in [name for name in left if _differs(forecaster, name, wanted, start)]:
            changed[space.span(name)] = wanted[space.span(name)]
        forecaster.constrain(changed[None])
        if names := [name for name in left if _differs(forecaster, name, changed, start)]:
            left = [name for name in left if name not in names]
            yield names, changed


def _differs(forecaster: Forecaster, name: str, state: Array, start: Array) -> bool:
    """By well over round-off."""
    space = forecaster.space
    new, old = state[space.span(name)], start[space.span(name)]
    gap, scale = space.comm.max([np.abs(new - old).max(initial=0), np.abs(old).max(initial=0)])
    return bool(
        gap > 1e3 * np.finfo(f"f{forecaster.value_bytes.get(name, space.dtype.itemsize)}").eps * scale
    )


def _share(space: Space, name: str, changed: Array, start: Array, response: Array) -> Response:
    span = space.span(name)
    change, response = changed[span].astype(np.float64) - start[span], response[span]
    along, size, whole = space.comm.sum([response @ change, response @ response, change @ change])
    return Response(float(along / whole), float(np.sqrt(size / whole)))
