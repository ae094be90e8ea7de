"""The contents of `summary.json`, and the closing table that is printed from them."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.diagnostics.health import Misfit, later_half
from pda.observations.table import Fate, Source
from pda.parallel.progress import table
from pda.results.history import History

_SOURCE_SCORES = (
    *("forecast_bias", "analysis_bias", "forecast_rms", "analysis_rms"),
    *("ratio", "spread", "error", "estimated_error", "crps", "dfs"),
)
_BIAS = {"bias": "bias", "bias_spread": "its spread"}
_IMPACT = {"impact": "impact", "impact_on_others": "on the others"}
_PHASES = ("forecast", "analysis", "free")


def summarize(
    history: History,
    sources: Sequence[Source],
    variables: Sequence[str],
    leftovers: Array | int,
    burn_in: int,
) -> dict[str, Any]:
    """`leftovers` counts, by source and fate, the records that belong to no cycle."""
    counts = history["obs_counts"].sum(axis=0).astype(np.int64) + leftovers
    summary: dict[str, Any] = {
        "cycles": history.cycles,
        "observations": _tally(counts.sum(axis=0)),
        "sources": [{"name": each.name} | _tally(row) for each, row in zip(sources, counts, strict=True)],
    }
    for index, entry in enumerate(summary["sources"]):
        misfit = Misfit.of(history, index, later_half(history))
        entry["scores"] = misfit and {name: float(getattr(misfit, name)) for name in _SOURCE_SCORES}
        entry |= _bias_and_impact(history, index)
    summary |= {name: int(history[name].sum()) for name in ("clipped", "adjusted") if name in history}
    for key, infix in (("rmse", ""), ("rmse_surface", "surface_")):
        if scores := {
            name: {phase: float(history[f"rmse_{phase}_{infix}{name}"][burn_in:].mean()) for phase in _PHASES}
            for name in variables
            if f"rmse_free_{infix}{name}" in history
        }:
            summary[key] = scores
    if "rmse" in summary:
        scores = summary["rmse"].items()
        for name, found in scores:
            if (key := f"rmse_smoothed_{name}") in history:
                errors = history[key][np.isfinite(history[key])]
                found["smoothed"] = float(errors[min(burn_in, errors.size - 1) :].mean())
        summary["rrms"] = {name: s["analysis"] / s["free"] if s["free"] else None for name, s in scores}
    times = {name: values for name, values in history.arrays().items() if name.startswith("seconds_")}
    summary["seconds"] = {
        name.removeprefix("seconds_"): float(np.nansum(each)) for name, each in times.items()
    }
    summary["seconds"]["total"] = sum(summary["seconds"].values())
    return summary


def _bias_and_impact(history: History, source: int) -> dict[str, float]:
    """The last estimate of the bias, and the mean impacts over the later half of the run."""
    found = {name: history[f"obs_{name}"][-1, source] for name in _BIAS if f"obs_{name}" in history}
    if "obs_impact_on" in history:
        impacts = history["obs_impact_on"][later_half(history), source]
        if (known := np.isfinite(impacts[:, 0])).any():
            on = impacts[known].mean(axis=0)
            found |= {"impact": on.sum(), "impact_on_others": on.sum() - on[source]}
    return {name: float(value) for name, value in found.items() if np.isfinite(value)}


def _tally(counts: Array) -> dict[str, Any]:
    rejected = {fate.label: int(counts[fate]) for fate in Fate if fate != Fate.USED and counts[fate]}
    return {"read": int(counts.sum()), "used": int(counts[Fate.USED]), "rejected": rejected}


def closing_table(summary: Mapping[str, Any]) -> str:
    parts = []
    if "rmse" in summary:
        rows = [
            [name, *(scores[phase] for phase in _PHASES), _or_dash(summary["rrms"][name])]
            for name, scores in summary["rmse"].items()
        ]
        rows.insert(0, ["RMS error", "forecast", "analysis", "free run", "relative"])
        if smoothed := [scores["smoothed"] for scores in summary["rmse"].values() if "smoothed" in scores]:
            rows = [[*row, cell] for row, cell in zip(rows, ["smoothed", *smoothed], strict=True)]
        parts.append(table(rows))
    more = {
        key: title for key, title in (_BIAS | _IMPACT).items() if any(key in s for s in summary["sources"])
    }
    rows = [
        [
            each["name"],
            each["read"],
            each["used"],
            *((each["scores"] or {}).get(f"{p}_rms", "-") for p in _PHASES[:2]),
            *(each.get(key, "-") for key in more),
        ]
        for each in summary["sources"]
    ]
    parts.append(
        table([["Observations", "read", "used", "misfit before", "misfit after", *more.values()], *rows])
    )
    lines = []
    if rejected := summary["observations"]["rejected"]:
        lines.append("Not used: " + ", ".join(f"{n} {why.replace('_', ' ')}" for why, n in rejected.items()))
    if summary.get("clipped") or summary.get("adjusted"):
        lines.append(
            f"Values: {summary['clipped']} clipped, {summary.get('adjusted', 0)} adjusted by the model"
        )
    lines.append("Seconds: " + ", ".join(f"{name} {value:.1f}" for name, value in summary["seconds"].items()))
    findings = (fill(f"{each['text']} {each['advice']}", 100) for each in summary["verdict"])
    return "\n\n".join([*parts, *findings, "\n".join(lines)])


def _or_dash(value: float | None) -> float | str:
    return "-" if value is None else value
