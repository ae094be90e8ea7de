"""The last guard: it stops a job whose observations cannot be of what they are compared with.

A distance is |value - forecast| over sqrt(spread**2 + error**2), taken before any gate. A source is far
when more than half of its distances in a cycle are above `LIMIT`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.diagnostics.mistakes import SUSPECT, gather_sample
from pda.errors import InputError, warn, warn_of_mistake
from pda.observations.table import Fate, Source, scored
from pda.parallel.comm import Comm
from pda.results.history import History

LIMIT = 20.0
_FEW = 10
"""Fewer observations than this may all be outliers, which are what a gate is for."""
_KELVIN = 273.15
_SET_UNITS = "Where a file states none or wrong ones, set units in [[observations]] or [ensemble]"
_FILLS = [-99.0, -99.9, -99.99, 99.999, 99.9999, 999.0, -999.0, -999.9, -999.99, 9999.0, -9999.0]
_FILLS += [32767.0, -32767.0, -32768.0, 65535.0, 99999.0, -99999.0, 999999.0]


class FarFromForecastError(InputError):
    """What the guard raises."""


@dataclass(frozen=True)
class Cause:
    """Why a source may be far."""

    words: str
    of_source: bool = True
    """It points at the observations, not at the ensemble."""
    of_units: bool = False
    """A usual conversion would bring the values to the forecast."""
    sure: bool = False
    """No drift of a model and no collapse of a filter would look so."""
    fill: bool = False
    """The values stand for none, which a gate rightly rejects."""


class Guard:
    """Watches the sources of one job, if it is given any. Its methods are collective."""

    def __init__(
        self, sources: Sequence[Source] = (), comm: Comm | None = None, cycles: bool = False
    ) -> None:
        self._sources, self._comm, self._cycles = sources, comm or Comm(), cycles
        self._known: Array = np.zeros(len(sources), bool)
        """The sources that have been compared with a forecast before."""
        self._warned = np.zeros(len(sources), bool)

    def recall(self, history: History) -> None:
        """Take up a run where it stopped."""
        if self._sources and "obs_counts" in history:
            compared = [Fate.USED, Fate.PASSIVE, Fate.FAR_FROM_FORECAST]
            self._known = history["obs_counts"][..., compared].sum(axis=(0, 2)) > 0

    def examine(self, table: Array, cycle: int) -> None:
        """Stop or warn, given a cycle's records with their forecast, before the gates."""
        if not self._sources:
            return
        counts, suspect, far = self._count(table)
        new, self._known = (counts > 0) & ~self._known, self._known | (counts > 0)
        when = f"cycle {cycle}: " if self._cycles else ""
        for number, records in self._samples(table, far | (suspect & new)):
            source, cause = self._sources[number], likely_cause(records)
            gated, few = _gated(source, records), counts[number] < _FEW
            if gated:
                stops = new[number] and not cause.fill and (cause.sure or not few)
            else:
                stops = cause.sure or (new[number] and (cause.of_units or not _collapsed(records)))
            if far[number] and stops and _guarded(source, records):
                raise _refusal(when + _describe(source, records, cause))
            # Later on, a filter that has lost track is the business of the verdict.
            if not self._warned[number] and (new[number] or (cause.of_source and not few) or stops):
                self._warned[number] = True
                text = when + _describe(source, records, cause)
                warn_of_mistake(text, source.name, until_used=bool(gated and few and self._cycles))

    def preview(self, table: Array, predicted: Array) -> None:
        """Stop only if the cause is sure, since the states that give `predicted` are not the forecast."""
        table["forecast"] = np.where(scored(table), predicted.mean(axis=0), np.nan)
        table["forecast_spread"] = predicted.std(axis=0)
        for number, records in self._samples(table, self._count(table)[2]):
            source, cause = self._sources[number], likely_cause(records)
            if cause.sure and _guarded(source, records) and not (cause.fill and _gated(source, records)):
                raise _refusal(_describe(source, records, cause, "first members'"))
            if cause.of_units:
                warn(_describe(source, records, cause, "first members'"))

    def _count(self, table: Array) -> tuple[Array, Array, Array]:
        """By source: the records compared, whether it is suspect, and whether it is far."""
        distances = _distances(table)
        tests = np.isfinite(table["forecast"]), distances > SUSPECT, distances > LIMIT
        numbers = table["source"]
        counts, suspect, far = self._comm.sum(
            [np.bincount(numbers[test], minlength=len(self._sources)) for test in tests]
        )
        return counts, 2 * suspect > counts, 2 * far > counts

    def _samples(self, table: Array, chosen: Array) -> Iterator[tuple[int, Array]]:
        """Some of the distant records of each chosen source, the same on all ranks."""
        if chosen.any():
            sample = gather_sample(table[chosen[table["source"]] & (_distances(table) > SUSPECT)], self._comm)
            for number in np.flatnonzero(chosen).tolist():
                yield number, sample[sample["source"] == number]


def _allowed(records: Array) -> Array:
    return np.sqrt(records["forecast_spread"] ** 2 + records["error"] ** 2)


def _distances(records: Array) -> Array:
    return np.abs(records["value"] - records["forecast"]) / _allowed(records)


def _guarded(source: Source, records: Array) -> bool:
    """A passive source can do no harm."""
    return source.guard and bool((records["status"] != Fate.PASSIVE).any())


def _gated(source: Source, records: Array) -> bool:
    """Whether the user's own gate keeps these from doing harm."""
    rejected = source.gate is not None and bool((_distances(records) > source.gate).all())
    return rejected or bool(source.k_factor)


def _collapsed(records: Array) -> bool:
    """With no spread, an analysis changes nothing."""
    return bool((records["forecast_spread"] <= 1e-6 * records["error"]).all())


def _mostly(test: Array) -> bool:
    return bool(test.mean() > 0.5)


def likely_cause(records: Array) -> Cause:
    """From records that are far from their forecast."""
    value, forecast, allowed = records["value"], records["forecast"], _allowed(records)
    seen, modeled, gap = np.median(value), np.median(forecast), np.median(value - forecast)
    if abs(abs(gap) - _KELVIN) < 30:
        # Taking 273.15 from what is in Celsius already leaves values near absolute zero.
        sure = any(-45 < modeled - zero < 45 for zero in (0, _KELVIN))
        return Cause(f"are the units kelvin against Celsius? {_SET_UNITS}", of_units=True, sure=sure)
    for fill in _FILLS:
        if _mostly(np.isclose(value, fill, rtol=1e-6)):
            return Cause(
                f"does {fill:g} stand for no value? Then set missing = {fill:g}", sure=True, fill=True
            )
    sizes = f"its values are about {_rms(value):.3g} and the forecast's {_rms(forecast):.3g}"
    for factor in (1000, 0.001, 100, 0.01, 10, 0.1):
        fits = np.abs(value / factor - forecast) < np.maximum(0.15 * np.abs(forecast), 3 * allowed)
        if _mostly(fits) and 0.3 < _rms(value / factor) / (_rms(forecast) or np.inf) < 3:
            sure = factor in (1000, 0.001) and _mostly(np.abs(forecast) > 10 * allowed)
            return Cause(
                f"{sizes}, a factor of about {max(factor, 1 / factor):,.0f}; are their units the same? "
                + _SET_UNITS,
                of_units=True,
                sure=sure,
            )
    if _mostly(np.abs((value - 32) / 1.8 - forecast) < 2) and -3 < modeled < 40:
        return Cause('Fahrenheit against Celsius? Then set units = "degF"', of_units=True)
    if _collapsed(records):
        return Cause("the members have no spread there; start from members that differ", of_source=False)
    if _mostly(np.abs(value + forecast) < 0.3 * np.abs(forecast)):
        return Cause("its values are about the forecast's with the other sign; does it count the other way?")
    if not _rms(forecast) / 3 < _rms(value) < 3 * _rms(forecast):
        return Cause(
            f"{sizes}; are their units the same, and is neither an anomaly? See units, add and subtract"
        )
    if records.size > 2 and _mostly(np.abs(value - forecast - gap) < 0.3 * abs(gap)):
        return Cause(
            f"it is {seen:.4g} where the forecast is {modeled:.4g}, and off alike everywhere; is it the same "
            "quantity, from the same reference? See variable, add and subtract"
        )
    return Cause(
        "is its error too small, or the members' spread, or are the members of another time or place?",
        of_source=False,
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _describe(source: Source, records: Array, cause: Cause, states: str = "forecast of") -> str:
    gap = np.median(np.abs(records["value"] - records["forecast"]))
    return (
        f"{source.name} is mostly about {gap:.3g} from the {states} {source.variable}, where spread and "
        f"error explain {np.median(_allowed(records)):.3g}: {cause.words}"
    )


def _refusal(text: str) -> InputError:
    return FarFromForecastError(
        f"{text}{'' if text.endswith('?') else '.'} To assimilate it as it is, set guard = false "
        "in its [[observations]]"
    )
