"""The report's curves by cycle, histograms and timings."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.pictures import Picture, curves, finish, legend, panels, short
from pda.diagnostics.report.stored import labeled

_OF_THE_FILTER = {
    "forgetting": "forgetting factor",
    "error_scale": "scale of the error variance",
    "effective_size": "effective number of members",
    "solver_iterations": "solver iterations",
    "theta": "parameters of the gain",
    "clipped": "values clipped to bounds",
    "adjusted": "values adjusted by the model",
}


def state_curves(outcome: Outcome) -> Iterator[Picture]:
    history = outcome.history
    if outcome.cycles < 2:
        return
    twin = bool(outcome.variables("rmse_free"))
    shown = {"spread_forecast": "spread before", "spread_analysis": "spread after", "increment": "increment"}
    if twin:
        shown = {"rmse_analysis": "error", "spread_analysis": "spread", "rmse_free": "free run"}
    names = outcome.variables("increment")
    figure, axes = panels(len(names), 3.0)
    for each, name in zip(axes, names, strict=True):
        series = {label: history[f"{score}_{name}"] for score, label in shown.items()}
        if (smoothed := history.get(f"rmse_smoothed_{name}")) is not None and np.isfinite(smoothed).any():
            series["smoothed"] = smoothed[np.isfinite(smoothed).argmax() :]  # each is noted `lag` cycles late
        curves(each, series, name, labeled("RMS", outcome.units[f"increment_{name}"]), outcome.dates)
        if twin and 0 < 6 * np.median(series["error"]) < np.median(series["free run"]):
            each.set_ylim(max(each.dataLim.y0, each.dataLim.y1 / 1e4) / 1.5, 1.5 * each.dataLim.y1)
            each.set_yscale("log")
            each.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            each.yaxis.set_major_formatter("{x:g}")
            each.yaxis.set_minor_formatter("")
    caption = "The analysis error, the spread that should match it, and the free run's error."
    yield finish(figure, caption if twin else "Spread and increment, as RMS over the wet points.")
    keys = [key for key in _OF_THE_FILTER if key in history and np.nan_to_num(history[key]).any()]
    if keys:
        figure, axes = panels(len(keys))
        for each, key in zip(axes, keys, strict=True):
            columns = history[key].reshape(outcome.cycles, -1).T[:6]
            series = {f"number {index + 1}": column for index, column in enumerate(columns)}
            curves(each, series, _OF_THE_FILTER[key], key.replace("_", " "), outcome.dates)
        yield finish(figure, "What the filter adapted or adjusted as it went.")


def source_curves(outcome: Outcome, index: int) -> Iterator[Picture]:
    name, units = outcome.sources[index]
    score = {key[4:]: values[:, index] for key, values in outcome.history.items() if key.startswith("obs_")}
    if not score["scored"].any():
        return
    figure, axes = panels(3 if outcome.cycles > 1 else 2, 3.0)
    sizes = {
        "before": score["forecast_rms"],
        "after": score["analysis_rms"],
        "predicted": np.hypot(score["spread"], score["error"]),
    }
    if outcome.cycles > 1:
        curves(axes[0], sizes, "Size of the misfit", labeled("RMS", units), outcome.dates)
        means = {"before": score["forecast_bias"], "after": score["analysis_bias"]}
        curves(axes[1], means, "Observation minus model", labeled("mean", units), outcome.dates)
        axes[1].axhline(0, color="0.6", linewidth=0.6)
    else:
        axes[0].bar(list(sizes), [each[0] for each in sizes.values()], color=["C0", "C1", "C2"])
        axes[0].set(title="Size of the misfit", ylabel=labeled("RMS", units))
    ranks = score["ranks"][outcome.cycles // 2 :].sum(axis=0)
    ranks = ranks if ranks.any() else score["ranks"].sum(axis=0)
    axes[-1].bar(np.arange(1, ranks.size + 1), 100 * ranks / ranks.sum())
    axes[-1].axhline(100 / ranks.size, color="0.3", linewidth=0.8, linestyle="--")
    axes[-1].set(title="Rank histogram", xlabel="bin, from the lowest member up", ylabel="observations (%)")
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    yield finish(figure, f"{name}: the misfit before should match the predicted one, and the ranks be flat.")


def biases(outcome: Outcome) -> Iterator[Picture]:
    if (bias := outcome.history.get("obs_bias")) is None or outcome.cycles < 2:
        return
    estimated = np.flatnonzero(np.isfinite(bias).any(axis=0))
    figure, row = panels(estimated.size)
    for axes, index in zip(row, estimated, strict=True):
        (name, units), spread = outcome.sources[index], outcome.history["obs_bias_spread"][:, index]
        known = np.flatnonzero(np.isfinite(bias[:, index]))
        known = known[:: known.size // 250 + 1]
        band = bias[known, index] + np.outer([-2, 2], spread[known])
        axes.fill_between(known + 1, *band, alpha=0.25, linewidth=0)
        axes.axhline(0, color="0.6", linewidth=0.6)
        curves(
            axes, {"bias": bias[:, index]}, f"Bias of {short(name)}", labeled("bias", units), outcome.dates
        )
    yield finish(figure, "The estimated biases, with two standard deviations on either side.")


def impacts(outcome: Outcome) -> Iterator[Picture]:
    if (impact := outcome.history.get("obs_impact")) is None or not np.nan_to_num(impact).any():
        return
    shown = np.flatnonzero(np.nan_to_num(impact).any(axis=0))
    names, later = [short(outcome.sources[index][0], 30) for index in shown], slice(outcome.cycles // 2, None)
    on = outcome.history["obs_impact_on"]
    kinds = {"on all sources": impact}
    if len(outcome.sources) > 1:
        kinds["on the others"] = impact - np.einsum("cii->ci", on)
    if "obs_impact_truth" in outcome.history:
        kinds["on the truth"] = outcome.history["obs_impact_truth"]
    figure, (bars, lines) = panels(2, max(3.0, 1.4 + 0.14 * len(kinds) * shown.size))
    handles, height = [], 0.8 / len(kinds)
    for number, values in enumerate(kinds.values()):
        means = np.ma.masked_invalid(values[later, shown]).mean(axis=0).filled(0)
        places = np.arange(shown.size) + (number + 0.5) * height - 0.4
        handles.append(bars.barh(places, means, height, color=("0.25", "0.55", "0.8")[number]))
    bars.set_yticks(range(shown.size), names)
    bars.axvline(0, color="0.3", linewidth=0.8)
    bars.set(title="Mean impact", xlabel="helps \N{LEFTWARDS ARROW} 0 \N{RIGHTWARDS ARROW} harms")
    bars.set_ylim(
        max(shown.size, 2) / 2 + shown.size / 2 - 0.4, shown.size / 2 - max(shown.size, 2) / 2 - 0.6
    )
    legend(bars, handles, list(kinds))
    largest = np.argsort(-np.nansum(np.abs(impact[:, shown]), axis=0))[:8]
    series = {f"{names[k]}{' ' * names[:k].count(names[k])}": impact[:, shown[k]] for k in sorted(largest)}
    lines.axhline(0, color="0.6", linewidth=0.6)
    curves(lines, series, "Impact on all sources", "impact", outcome.dates)
    caption = "How each source changed the next forecast's misfit, squared in units of the error and summed."
    yield finish(figure, f"{caption} A biased source may help against itself and harm the others.")


def timings(outcome: Outcome) -> Iterator[Picture]:
    seconds = {name: value for name, value in outcome.summary.get("seconds", {}).items() if name != "total"}
    if seconds:
        figure, (axes,) = panels(1, 0.7 + 0.26 * len(seconds))
        names = sorted(seconds, key=seconds.__getitem__)
        bars = axes.barh(names, [seconds[name] for name in names])
        axes.bar_label(
            bars, [f"{seconds[name] / (sum(seconds.values()) or 1):.0%}" for name in names], padding=3
        )
        axes.set(xlabel="wall time on the first rank (s)")
        yield finish(figure, "Where the time went.")


def comparison(outcomes: Sequence[Outcome]) -> Iterator[Picture]:
    """Each score that at least two runs have, with a curve for each run."""
    plots: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for outcome in outcomes:
        for name in outcome.variables("rmse_analysis"):
            key = f"Analysis error of {name}", labeled("RMS", outcome.units[f"rmse_analysis_{name}"])
            plots.setdefault(key, {})[outcome.name] = outcome.history[f"rmse_analysis_{name}"]
        for index, (name, units) in enumerate(outcome.sources):
            key = f"Forecast misfit to {short(name, 24)}", labeled("RMS", units)
            plots.setdefault(key, {})[outcome.name] = outcome.history["obs_forecast_rms"][:, index]
    shared = {
        key: runs for key, runs in plots.items() if sum(np.isfinite(v).any() for v in runs.values()) > 1
    }
    if shared:
        dates = outcomes[0].dates if len({each.dates for each in outcomes}) == 1 else None
        figure, axes = panels(len(shared), 3.0 + 0.12 * len(outcomes))
        for each, ((title, label), series) in zip(axes, shared.items(), strict=True):
            curves(each, series, title, label, dates)
        yield finish(figure, "The runs side by side.")
