"""Puts the report together. The template escapes every text that it is given."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pda.diagnostics.report import charts, maps
from pda.diagnostics.report.frames import Film, through_time
from pda.diagnostics.report.misfits import Misfits
from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.pictures import Picture, rounded, styled
from pda.diagnostics.report.stored import labeled
from pda.diagnostics.report.title import particulars, period, title
from pda.version import VERSION

_MOST_SOURCES = 12

Table = list[list[Any]]
"""Rows, of which the first is the header."""


@dataclass(frozen=True)
class Section:
    title: str
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture | Film] = ()
    note: str = ""


def render(outcomes: Sequence[Outcome]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pda.diagnostics.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"cell": _cell, "heading": title, "period": period, "particulars": particulars}
    with styled():
        runs = [
            (outcome, [each for each in _sections(outcome) if each.tables or each.pictures])
            for outcome in outcomes
        ]
        compared = _comparison(outcomes) if len(outcomes) > 1 else None
    return environment.get_template("page.html.j2").render(runs=runs, compared=compared, version=VERSION)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and not np.isfinite(value)):
        return "\N{EN DASH}"
    return (
        rounded(value) if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)
    )


def _sections(outcome: Outcome) -> Iterator[Section]:
    if outcome.history:
        yield Section("By cycle", list(_errors(outcome)), list(charts.state_curves(outcome)))
        misfits = Misfits(outcome)
        note = (
            "Scores, profiles and maps of misfit are over the later half of the cycles. "
            "The ratio compares the misfit before the analysis "
            "with what spread and error predict, once its mean is taken out, and should be near 1. "
            "The estimated error is Desroziers'. "
            "DFS, the degrees of freedom for signal, counts what one analysis learns from the source."
        )
        yield Section("Observations", [_fates(outcome), _misfits(outcome)], list(misfits.fates()), note)
        yield from _by_source(outcome, misfits)
        yield Section("Bias and impact", pictures=[*charts.biases(outcome), *charts.impacts(outcome)])
        yield Section("Maps and sections", pictures=list(maps.analysis_maps(outcome)))
        yield Section("Through time", pictures=list(through_time(outcome)))
    yield Section(
        f"Basis: {Path(outcome.summary.get('basis_file', 'basis.nc')).name}",
        pictures=list(maps.basis_maps(outcome)),
    )
    yield Section("Computing time", pictures=list(charts.timings(outcome)))


def _by_source(outcome: Outcome, misfits: Misfits) -> Iterator[Section]:
    """Of very many sources, the largest."""
    sizes = np.nansum(outcome.history["obs_scored"], axis=0)
    largest = sorted(np.argsort(-sizes, kind="stable")[:_MOST_SOURCES])
    pictures = [
        picture
        for index in largest
        for source in [misfits.sources[index]]
        for picture in (*charts.source_curves(outcome, index), *source.by_depth(), *source.by_region())
    ]
    note = f"Only the {_MOST_SOURCES} largest sources are drawn." * (sizes.size > _MOST_SOURCES)
    if outcome.summary["status"] != "finished":
        note += " Profiles and maps of misfit follow when the run has finished."
    yield Section("Misfit by time, depth and region", pictures=pictures, note=note)


def _errors(outcome: Outcome) -> Iterator[Table]:
    if "rmse" in outcome.summary:
        rows = [
            [
                labeled(name, outcome.units[f"rmse_free_{name}"]),
                *(scores[phase] for phase in ("forecast", "analysis", "free")),
                outcome.summary["rrms"][name],
                *([scores["smoothed"]] if "smoothed" in scores else []),
            ]
            for name, scores in outcome.summary["rmse"].items()
        ]
        header = ["RMS error", "forecast", "analysis", "free run", "analysis / free run", "smoothed"]
        yield [header[: len(rows[0])], *rows]


def _fates(outcome: Outcome) -> Table:
    reasons = list(outcome.summary["observations"]["rejected"])
    rows = [
        [each["name"], each["read"], each["used"], *(each["rejected"].get(reason, 0) for reason in reasons)]
        for each in outcome.summary["sources"]
    ]
    return [["Source", "read", "used", *(reason.replace("_", " ") for reason in reasons)], *rows]


def _misfits(outcome: Outcome) -> Table:
    header = ["Source", "unit", "mean before", "mean after", "RMS before", "RMS after", "ratio", "spread"]
    header += ["stated error", "estimated error", "CRPS", "DFS"]
    keys = ["forecast_bias", "analysis_bias", "forecast_rms", "analysis_rms", "ratio", "spread", "error"]
    keys += ["estimated_error", "crps", "dfs"]
    rows = [
        [each["name"], units or None, *((each["scores"] or {}).get(key) for key in keys)]
        for each, (_, units) in zip(outcome.summary["sources"], outcome.sources, strict=True)
    ]
    return [header, *rows]


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(each, Mapping) for each in value):
            yield from _flat({str(number): each for number, each in enumerate(value, 1)}, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _comparison(outcomes: Sequence[Outcome]) -> Section:
    """A column for each run, with the settings in which they differ and their scores."""
    settings = [dict(_flat(each.configuration)) for each in outcomes]
    keys = sorted({key for each in settings for key in each} - {"output.dir"})
    rows: Table = [[key, *values] for key in keys if len(set(values := [s.get(key) for s in settings])) > 1]
    scores = [dict(_scores(each)) for each in outcomes]
    rows += [
        [key, *(each.get(key) for each in scores)] for key in {key: None for each in scores for key in each}
    ]
    return Section(
        "Comparison", [[["", *(each.name for each in outcomes)], *rows]], list(charts.comparison(outcomes))
    )


def _scores(outcome: Outcome) -> Iterator[tuple[str, Any]]:
    summary = outcome.summary
    yield (
        "verdict",
        ", ".join({each["kind"].replace("_", " "): None for each in summary.get("verdict", ())}) or None,
    )
    for name, scores in summary.get("rmse", {}).items():
        yield labeled(f"analysis error of {name}", outcome.units[f"rmse_free_{name}"]), scores["analysis"]
    for source, (_, units) in zip(summary.get("sources", ()), outcome.sources, strict=True):
        yield (
            labeled(f"forecast misfit to {source['name']}", units),
            (source["scores"] or {}).get("forecast_rms"),
        )
    yield "time (s)", summary.get("seconds", {}).get("total")
