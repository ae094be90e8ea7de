"""What assimilation assumes of any model, tried on the model itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import Forecaster, ForecastSpan
from pda.coupling.program.executable import Executable
from pda.errors import RunError
from pda.parallel.draws import Draws

_ROUND_OFF = {4: 1e-6, 8: 1e-12}
"""By the bytes of a value: the differences that pass, as a share of the variable's largest value."""
_HIDDEN = "the model keeps something that is not in the state, such as an earlier time level or a random seed"


@dataclass(frozen=True)
class TrialResult:
    name: str
    passed: bool | None
    """None if it could not be tried."""
    detail: str

    def __str__(self) -> str:
        verdict = {True: "ok", False: "FAILED", None: "not tried"}[self.passed]
        return f"{self.name}: {verdict} ({self.detail})"


def conformance(forecaster: Forecaster, steps: int) -> list[TrialResult]:
    """Try a model whose cycles have so many steps. Collective."""
    suite = _Suite(forecaster, steps)
    trials: dict[str, Callable[[], tuple[bool | None, str]]] = {
        "the state survives a round trip": suite.round_trip,
        "the same input gives the same forecast": suite.repeat,
        "one long step equals two short ones": suite.split,
        "nothing leaks between members": suite.leak,
    }
    findings, broken = [], False
    for name, trial in trials.items():
        try:
            findings.append(TrialResult(name, *((None, "the model failed") if broken else trial())))
        except RunError as error:
            findings.append(TrialResult(name, False, str(error)))
            broken = True
    return findings


class _Suite:
    def __init__(self, forecaster: Forecaster, steps: int) -> None:
        self._forecaster, self._steps, self._space = forecaster, steps, forecaster.space

    @cached_property
    def _first(self) -> Array:
        """The initial state, slightly disturbed: one at rest, or the one in the model, would show nothing."""
        return self._disturbed(self._forecaster.initial(), 1e-4, 0)

    def _disturbed(self, state: Array, share: float, member: int) -> Array:
        noise = Draws(0).uniform("conformance", member, self._space.global_indices())[0]
        states = (state * (1 + share * (noise - 0.5))).astype(state.dtype)[None]
        self._forecaster.constrain(states)
        return states[0]

    def _run(self, states: Sequence[Array], numbers: Sequence[int], *lengths: int) -> list[Array]:
        states, step = [state.copy() for state in states], 0
        for steps in lengths or (self._steps,):
            self._forecaster.advance(states, numbers, ForecastSpan(0, step, steps))
            step += steps
        return states

    @cached_property
    def _forecast(self) -> Array:
        return self._run([self._first], [0])[0]

    def round_trip(self) -> tuple[bool | None, str]:
        """A program's file may be packed, so it is given a state that came from such a file."""
        sent = self._forecaster.initial() if isinstance(self._forecaster, Executable) else self._first
        self._forecaster.round_trip(back := sent.copy())
        return self._compare(sent, back, "a forecast of no steps must change nothing")

    def repeat(self) -> tuple[bool | None, str]:
        if not self._forecaster.rewinds:
            return None, "the model keeps its own clock"
        return self._compare(self._forecast, self._run([self._first], [0])[0], _HIDDEN)

    def split(self) -> tuple[bool | None, str]:
        if not self._forecaster.rewinds:
            return None, "the model keeps its own clock"
        if not self._forecaster.any_length:
            return None, "the program is not told how far to go, by {steps}, {last_step} or {end}"
        steps = self._steps
        whole, halves = (self._run([self._first], [0], *each)[0] for each in ([2 * steps], [steps, steps]))
        return self._compare(whole, halves, f"{_HIDDEN}, or does not follow the step that it is given")

    def leak(self) -> tuple[bool | None, str]:
        """The first member again: straight after another, and then beside it."""
        if not self._forecaster.rewinds:
            return None, "the model keeps its own clock"
        other = self._disturbed(self._forecast, 1e-3, 1)
        self._run([other], [1])
        after = self._compare(self._forecast, self._run([self._first], [0])[0], _HIDDEN)
        if not after[0]:
            return after
        return self._compare(self._forecast, self._run([other, self._first], [1, 0])[1], _HIDDEN)

    def _compare(self, expected: Array, found: Array, advice: str) -> tuple[bool, str]:
        space, worst = self._space, (0.0, "")
        for name in space.variables:
            span = space.span(name)
            gaps = np.abs(found[span].astype(np.float64) - expected[span])
            scale = space.comm.max(max(np.abs(each[span]).max(initial=0) for each in (expected, found)))
            if gaps.any():
                where = space.describe(span.start + int(gaps.argmax()))
                width = self._forecaster.value_bytes.get(name, space.dtype.itemsize)
                excess = gaps.max() / scale / _ROUND_OFF[width]
                worst = max(worst, (float(excess), f"{where} differs by {gaps.max():.3g}"))
        excess, words = max(space.comm.allgather(worst))
        if not excess:
            return True, "bit for bit"
        if excess <= 1:
            return True, f"to round-off: {words}"
        return False, f"{words}; {advice}"
