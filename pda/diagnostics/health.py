"""Whether a filter is healthy, judged from its innovations alone, and what to change if it is not.

Three tests tell the usual troubles apart. The mean innovation shows a bias. The innovations' size, over what
spread and error predict, shows that one of those two is wrong. Their regression on the last increment says
which: the innovations of a filter with the right gain are uncorrelated with its past, while one whose spread
has collapsed keeps being told to go further the same way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pda.diagnostics.growth import growing_spread
from pda.errors import Mistake
from pda.filters.base import Filter
from pda.observations.table import Fate, Source
from pda.results.history import History

_WATCHED_CYCLES = 20
_FEWEST_CYCLES = 5
"""With fewer, the regression is too noisy to clear the spread."""
_TOLERATED_RATIO = 1.25
_REMEDIES = {
    "forgetting": (
        "Lower [filter] forgetting or set adaptive_forgetting = true; with few members, also set a radius if "
        "the method takes one, or add members.",
        "Raise [filter] forgetting toward 1, or lower any other inflation.",
    ),
    "variance_factor": ("Raise [filter] variance_factor.", "Lower [filter] variance_factor."),
    "model_error": ("Add members, or raise [filter] model_error.", "Lower [filter] model_error."),
}
"""How to get more spread and less, by the first of these settings that a filter has."""


@dataclass(frozen=True)
class Finding:
    kind: str
    """healthy, mistake, unobserved, collapsed, overspread, error_too_small, error_too_large, misfit,
    biased, or growing."""
    source: str
    text: str
    advice: str = ""


@dataclass(frozen=True)
class Misfit:
    """One source's innovations over some cycles."""

    count: float
    cycles: int
    forecast_bias: float
    bias_noise: float
    analysis_bias: float
    forecast_rms: float
    analysis_rms: float
    crps: float
    dfs: float
    spread: float
    error: float
    ratio: float
    """With the bias taken out."""
    estimated_error: float
    """After Desroziers and others (2005), with the bias taken out."""
    missed_gain: float
    """The multiple of the last increment that best explains the innovations; NaN after one analysis."""

    @classmethod
    def of(cls, history: History, source: int, cycles: slice) -> "Misfit | None":
        weights = history["obs_scored"][cycles, source]
        if not weights.any():
            return None

        def mean(name: str, power: int = 1) -> float:
            values = history[f"obs_{name}"][cycles, source] if f"obs_{name}" in history else weights * np.nan
            known = np.isfinite(values)
            return (
                float(np.average(values[known] ** power, weights=weights[known])) if known.any() else np.nan
            )

        bias, square, count = mean("forecast_bias"), mean("forecast_rms", 2), int(np.count_nonzero(weights))
        scatter = max(mean("forecast_bias", 2) - bias**2, 0) / count
        return cls(
            count=float(weights.sum()),
            cycles=count,
            forecast_bias=bias,
            bias_noise=np.sqrt(max(scatter, square / weights.sum(), mean("spread", 2) / count / 4)),
            analysis_bias=mean("analysis_bias"),
            forecast_rms=np.sqrt(square),
            analysis_rms=np.sqrt(mean("analysis_rms", 2)),
            crps=mean("crps"),
            dfs=mean("dfs"),
            spread=np.sqrt(mean("spread", 2)),
            error=np.sqrt(mean("error", 2)),
            ratio=np.sqrt(mean("ratio", 2) * max(1 - bias**2 / square, 0)) if square else 0.0,
            estimated_error=np.sqrt(max(mean("desroziers") - bias * mean("analysis_bias"), 0)),
            missed_gain=mean("lag_product") / (mean("lag_square") or np.nan),
        )


def _findings(source: Source, misfit: Misfit, method: Filter) -> Iterator[Finding]:
    more, less = next(advice for key, advice in _REMEDIES.items() if key in type(method).model_fields)
    name, unit = source.name, f" {source.units}" if source.units not in ("", "1") else ""
    size = f"the innovations of {name} are {misfit.ratio:.1f} times what spread and error predict"
    estimate = (
        f"Set its error to about {misfit.estimated_error:.2g}{unit} (Desroziers' estimate) in place of "
        f"{misfit.error:.2g}{unit}."
    )
    margin = 3 / np.sqrt(2 * misfit.count)
    if misfit.spread <= 1e-6 * misfit.error:
        text = f"The ensemble has collapsed: it has no spread where {name} observes it."
        yield Finding("collapsed", name, text, "Start from members that differ, or give a model_error.")
    elif misfit.ratio > _TOLERATED_RATIO + margin:
        if misfit.missed_gain > 1:
            state = "has collapsed and is diverging" if misfit.ratio > 2 else "is collapsing"
            text = f"The ensemble {state}: {size}, and its corrections fall short."
            if not method.abilities().sampled:
                text = f"The filter's spread is too small: {size}, and its corrections fall short."
            yield Finding("collapsed", name, text, more)
        elif np.isnan(misfit.missed_gain) or misfit.cycles < _FEWEST_CYCLES or not method.abilities().sampled:
            advice = f"Raise error if it is stated too small. If not, the spread is. {more}"
            if misfit.cycles == 1:
                advice = (
                    "One analysis cannot tell which is too small: raise error, or lower [filter] forgetting."
                )
            yield Finding("misfit", name, f"The forecast is further off than expected: {size}.", advice)
        else:
            text = (
                f"The observation error is stated too small: {size}, yet larger corrections would not help."
            )
            yield Finding("error_too_small", name, text, estimate)
    elif misfit.ratio < 1 / _TOLERATED_RATIO - margin and misfit.cycles > 1:
        if misfit.spread > misfit.error:
            yield Finding("overspread", name, f"The spread is too large: {size}.", less)
        else:
            yield Finding(
                "error_too_large", name, f"The observation error is stated too large: {size}.", estimate
            )
    if abs(misfit.forecast_bias) > max(0.2 * misfit.forecast_rms, 4 * misfit.bias_noise):
        side = "above" if misfit.forecast_bias > 0 else "below"
        text = (
            f"{name} is biased: on average it lies {abs(misfit.forecast_bias):.2g}{unit} {side} the forecast."
        )
        advice = (
            f"If the source is at fault, set its subtract = {misfit.forecast_bias:.2g}, or passive = true."
        )
        yield Finding("biased", name, text, advice)


def _examine(history: History, sources: Sequence[Source], method: Filter, cycles: slice) -> list[Finding]:
    """The gravest first: a collapse, then the largest bias."""
    found = []
    for index, source in enumerate(sources):
        if (misfit := Misfit.of(history, index, cycles)) is not None:
            weight = abs(misfit.forecast_bias) / misfit.error
            found += [(each.kind != "collapsed", -weight, each) for each in _findings(source, misfit, method)]
    return [each for *_, each in sorted(found, key=lambda entry: entry[:2])]


def later_half(history: History) -> slice:
    """Of the cycles that had observations. By then a filter should have forgotten its start."""
    observed = np.flatnonzero(history["obs_scored"].any(axis=1))
    return slice(observed[observed.size // 2] if observed.size else 0, None)


def verdict(
    history: History, sources: Sequence[Source], method: Filter, mistakes: Sequence[Mistake] = ()
) -> list[Finding]:
    """The mistakes that stand, then what the later half of a run says; else a single healthy finding."""
    counts = history["obs_counts"].sum(axis=0)
    used = {
        each.name for each, row in zip(sources, counts, strict=True) if row[Fate.USED] + row[Fate.PASSIVE]
    }
    standing = [each for each in mistakes if not (each.until_used and each.source in used)]
    standing += [
        Mistake(f"{each.name}: no observation is used", each.name)
        for each, row in zip(sources, counts, strict=True)
        if used and row.any() and each.name not in {*used, *(mistake.source for mistake in standing)}
    ]
    found = [
        Finding("mistake", each.source, _sentence(f"Likely a mistake: {each.text}")) for each in standing
    ]
    if not counts[:, Fate.USED].any():
        advice = "See why they were rejected; `pda check` looks for the usual causes."
        return [
            *found,
            Finding("unobserved", "", "No observation was used, so nothing was corrected.", advice),
        ]
    found += _examine(history, sources, method, later_half(history)) + _growing(history)
    healthy = "The filter looks healthy: nothing in the innovations speaks against its spread and errors."
    return found or [Finding("healthy", "", healthy)]


def _growing(history: History) -> list[Finding]:
    return [Finding("growing", "", *words) for words in growing_spread(history)]


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."


def alarms(history: History, sources: Sequence[Source], method: Filter) -> list[Finding]:
    """What cannot wait for the end of the run. It is looked for every ten cycles."""
    if history.cycles % 10:
        return []
    found = _examine(history, sources, method, slice(-_WATCHED_CYCLES, None))
    early = "The filter may be diverging from {}: its innovations are larger than spread and error predict."
    unsure = "If that lasts, the closing verdict says whether spread or error is too small."
    return [
        each
        if each.kind == "collapsed"
        else Finding("misfit", each.source, early.format(each.source), unsure)
        for each in found
        if each.kind in ("collapsed", "error_too_small", "misfit")
    ] + _growing(history)
