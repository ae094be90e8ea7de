"""What assimilation assumes of any model, tried on the model itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import Forecaster, ForecastSpan
from pda.coupling.kept_share import kept_shares
from pda.errors import RunError
from pda.parallel.draws import Draws

_ROUND_OFF = {4: 1e-6, 8: 1e-12}
"""By the bytes of a value: the differences that pass, as a share of the variable's largest value."""
_HIDDEN = "the model keeps something that is not in the state, such as an earlier time level or a random seed"
_IGNORED = (
    "its forecast is the same whatever state it is given, so every analysis would be lost. Does it start "
    "from the file that input names? Some models take step 0 for a cold start: see [cycle] start_step"
)
_NO_INCREMENT = (
    "its forecast is the same whatever increment it is given, so every analysis would be lost. Is it set to "
    "read the file that increments names, and the variables of increment_names?"
)
_USUAL_CAUSES = (
    "The usual causes are another time level that the model starts from ([ensemble] also, time_levels), a "
    "field that must change with this one, such as a barotropic velocity ([ensemble] variables), and a "
    "record other than the one analyzed ([ensemble] select). A field that the model works out anew need not "
    "be analyzed"
)
_WRONG_RESTART = 0.5
"""A restart that alters every variable by this share of its change is not merely inexact."""


class _Outcome(NamedTuple):
    passed: bool | None
    detail: str
    warning: str = ""


_OWN_CLOCK = _Outcome(None, "the model keeps its own clock")


@dataclass(frozen=True)
class TrialResult:
    name: str
    passed: bool | None
    """None if it could not be tried."""
    detail: str
    warning: str = ""
    """For one that passed with a doubt."""

    def __str__(self) -> str:
        verdict = {True: "in part" if self.warning else "ok", False: "FAILED", None: "not tried"}[self.passed]
        return f"{self.name}: {verdict} ({self.detail})"


def conformance(forecaster: Forecaster, steps: int) -> list[TrialResult]:
    """Try a model whose cycles have so many steps. Collective."""
    suite = _Suite(forecaster, steps)
    trials: dict[str, Callable[[], _Outcome]] = {
        "the state survives a round trip": suite.round_trip,
        "the same input gives the same forecast": suite.repeat,
        "one long step equals two short ones": suite.split,
        "nothing leaks between members": suite.leak,
        "the model keeps a change to its input": suite.keep,
    }
    findings, broken = [], False
    for name, trial in trials.items():
        try:
            findings.append(TrialResult(name, *(_Outcome(None, "the model failed") if broken else trial())))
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
        return self._disturbed(self._forecaster.own_start(), 1e-4, 0)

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

    def round_trip(self) -> _Outcome:
        """A program's file may be packed, so it is given a state that came from such a file."""
        sent = self._first if self._forecaster.exact_restart is None else self._forecaster.own_start()
        self._forecaster.round_trip(back := sent.copy())
        return self._compare(sent, back, "a forecast of no steps must change nothing")

    def repeat(self) -> _Outcome:
        if not self._forecaster.rewinds:
            return _OWN_CLOCK
        return self._compare(self._forecast, self._run([self._first], [0])[0], _HIDDEN)

    def split(self) -> _Outcome:
        if not self._forecaster.rewinds:
            return _OWN_CLOCK
        if not self._forecaster.any_length:
            return _Outcome(None, "the program is not told how far to go, as by {steps} or {end}")
        steps = self._steps
        whole, halves = (self._run([self._first], [0], *each)[0] for each in ([2 * steps], [steps, steps]))
        found = self._compare(whole, halves, f"{_HIDDEN}, or does not follow the step that it is given")
        exact = self._forecaster.exact_restart
        if found.passed or exact is None:
            return found
        if self._compare(whole, self._forecast, "").passed:
            return _Outcome(False, "the program goes as far as ever when it is told to go twice as far")
        shares = self._of_change(whole, halves)
        name = max(shares, key=shares.__getitem__)
        words = f"a restart alters {name} by {shares[name]:.2g} of its change in two cycles"
        if not exact:
            return _Outcome(True, f"accepted by exact_restart = false: {words}")
        remedy = "If the model restarts inexactly by design, accept that with [model] exact_restart = false"
        if min(shares.values()) > _WRONG_RESTART:
            return _Outcome(False, f"{found.detail}. {remedy}")
        causes = "it begins with a forward step, or its restart files lack something, such as a time level"
        return _Outcome(
            True, words, f"the model does not restart exactly: {words}. Perhaps {causes}. {remedy}"
        )

    def _of_change(self, whole: Array, halves: Array) -> dict[str, float]:
        """For each variable that moves, the RMS gap between two forecasts as a share of the larger change."""
        pairs, shares = ((whole, halves), (whole, self._first), (halves, self._first)), {}
        for name in self._space.variables:
            span = self._space.span(name)
            squares = [np.square(one[span].astype(np.float64) - other[span]).sum() for one, other in pairs]
            gap, *changes = self._space.comm.sum(squares)
            if max(changes):
                shares[name] = float(np.sqrt(gap / max(changes)))
        return shares

    def leak(self) -> _Outcome:
        """The first member again: straight after another, and then beside it."""
        if not self._forecaster.rewinds:
            return _OWN_CLOCK
        other = self._disturbed(self._forecast, 1e-3, 1)
        self._run([other], [1])
        after = self._compare(self._forecast, self._run([self._first], [0])[0], _HIDDEN)
        if not after.passed:
            return after
        return self._compare(self._forecast, self._run([other, self._first], [1, 0])[1], _HIDDEN)

    def keep(self) -> _Outcome:
        if not self._forecaster.rewinds:
            return _OWN_CLOCK
        shares = kept_shares(self._forecaster, self._steps)
        if shares.ignored:
            return _Outcome(False, _NO_INCREMENT if self._forecaster.takes_increments else _IGNORED)
        lost = ", ".join(map(shares.words, shares.little))
        warning = f"the model keeps little of a change to its input, and so of an analysis: {lost}. "
        detail = "after a cycle: " + ", ".join(map(shares.words, shares.after_cycle))
        return _Outcome(True, detail, warning + _USUAL_CAUSES if lost else "")

    def _compare(self, expected: Array, found: Array, advice: str) -> _Outcome:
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
            return _Outcome(True, "bit for bit")
        if excess <= 1:
            return _Outcome(True, f"to round-off: {words}")
        return _Outcome(False, f"{words}; {advice}")
