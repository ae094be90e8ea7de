"""The series through time: frames of maps, or for a state on a line one picture of it against time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.diagnostics.report.colors import color_scale
from pda.diagnostics.report.dates import label_cycles
from pda.diagnostics.report.maps import PARTS, at_top, line_of
from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.pictures import Picture, curves, finish, panels, short, snapshot
from pda.diagnostics.report.stored import ResultField, analyzed_names, labeled
from pda.results.netcdf import open_result
from pda.results.series import series_files

_MOST_VARIABLES, _MOST_FRAMES, _ALL_FRAMES, _MOST_TIMES = 3, 24, 48, 200
"""These keep the page small, however long the run."""
_SMOOTHING = ("Smoothed less mean", "signed")


@dataclass(frozen=True)
class Film:
    caption: str
    frames: list[Picture]


def _some(files: Mapping[int, Path], most: int) -> dict[int, Path]:
    """Evenly spaced, with the last."""
    return dict(list(files.items())[:: -math.ceil(len(files) / most)][::-1])


def _read(field: ResultField, files: Mapping[int, Path]) -> dict[tuple[str, str], list[Array]]:
    """The top level in each file, by title and kind of scale."""
    found: dict[tuple[str, str], list[Array]] = {}
    for path in files.values():
        with open_result(path) as dataset:
            fields = {part: field.level(dataset, field.name + end) for end, part in PARTS.items()}
            if (smoothed := f"{field.name}_smoothed") in dataset.variables:
                fields[_SMOOTHING] = field.level(dataset, smoothed) - fields[PARTS[""]]
        for part, values in fields.items():
            found.setdefault(part, []).append(values.astype(np.float32))
    return found


def through_time(outcome: Outcome) -> Iterator[Picture | Film]:
    """Observed variables come first."""
    files = {cycle: path for cycle, path in series_files(outcome.folder).items() if cycle <= outcome.cycles}
    if len(files) < 2:
        return
    with open_result(files[max(files)]) as dataset:
        names = sorted(analyzed_names(dataset), key=lambda name: name not in outcome.observed)
        fields = [ResultField(dataset, name, (0,)) for name in names[:_MOST_VARIABLES]]
    for field in fields:
        if outcome.projection(field) is None:
            yield _against_time(outcome, field, _some(files, _MOST_TIMES))
        else:
            yield _film(
                outcome, field, _some(files, min(_MOST_FRAMES, _ALL_FRAMES // len(fields))), len(files)
            )


def _film(outcome: Outcome, field: ResultField, files: Mapping[int, Path], total: int) -> Film:
    parts = _read(field, files)
    sheet = outcome.sheet(field, len(parts))
    assert sheet is not None
    first = int(len(files) > 2)  # the first analysis is often far larger than the rest, and would hide them
    scales = [color_scale(kind, values[first:], field) for (_, kind), values in parts.items()]
    for number, ((title, _), scale) in enumerate(zip(parts, scales, strict=True)):
        sheet.explain(number, title, scale, field.units)
    frames = []
    for index, cycle in enumerate(files):
        for number, (values, scale) in enumerate(zip(parts.values(), scales, strict=True)):
            sheet.paint(number, values[index], scale)
        when = f"{outcome.dates.text(cycle)}, cycle {cycle}" if outcome.dates else f"Cycle {cycle}"
        frames.append(snapshot(sheet.pixels(), when))
    share = f"{len(files)} of the {total}" if len(files) < total else f"the {total}"
    return Film(f"{field.name}{at_top(field)}, in {share} analyses kept.", frames)


def _against_time(outcome: Outcome, field: ResultField, files: Mapping[int, Path]) -> Picture:
    parts, (label, x) = _read(field, files), line_of(field)
    figure, row = panels(len(parts), 3.0)
    cycles, step = np.array(list(files)), x.size // 300 + 1
    for axes, ((title, kind), found) in zip(row, parts.items(), strict=True):
        values = np.reshape(found, (cycles.size, -1)).T[::step]
        if x.size <= 6:
            lines = np.full((x.size, cycles[-1]), np.nan)
            lines[:, cycles - 1] = values
            series = {f"{short(label, 8)} {place:g}": line for place, line in zip(x, lines, strict=True)}
            curves(axes, series, title, labeled(short(field.name, 20), field.units), outcome.dates)
            continue
        scale, order = color_scale(kind, [values], field), np.argsort(x[::step])
        style = {"norm": scale.norm, "cmap": scale.cmap, "shading": "nearest", "rasterized": True}
        axes.pcolormesh(cycles, x[::step][order], values[order], **style)
        axes.set(title=title, ylabel=short(label))
        label_cycles(axes, outcome.dates)
        figure.colorbar(scale, ax=axes, label=short(field.units, 16), pad=0.02)
    return finish(figure, f"{field.name}{at_top(field)}, through time.")
