"""The report's pictures of fields, on any grid: rectilinear, curvilinear, a mesh, a line or bare values."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pda.arrays import Array
from pda.diagnostics.report.colors import color_scale
from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.pictures import Picture, finish, panels, short
from pda.diagnostics.report.sections import Transect, section
from pda.diagnostics.report.stored import ResultField, analyzed_names, labeled
from pda.results.netcdf import open_result

PARTS = {"": ("Mean", "mean"), "_spread": ("Spread", "spread"), "_increment": ("Increment", "signed")}
"""The title and the kind of color scale, by the ending of a field's name."""


def _figure(
    outcome: Outcome, field: ResultField, shown: Sequence[tuple[str, str, Array]]
) -> tuple[Figure, Any]:
    """Values with their titles and kinds of scale. Also returns the sheet, if they are maps."""
    if (sheet := outcome.sheet(field, len(shown))) is not None:
        for number, (title, kind, values) in enumerate(shown):
            scale = color_scale(kind, [values], field)
            sheet.paint(number, values, scale)
            sheet.explain(number, title, scale, field.units)
        return sheet.figure, sheet
    figure, row = panels(len(shown))
    for axes, (title, _, values) in zip(row, shown, strict=True):
        label, x = line_of(field)
        if values.size <= 12:
            axes.bar(x, values.reshape(-1))
            axes.set_xticks(x)
        else:
            axes.plot(x[:: x.size // 2000 + 1], values.reshape(-1)[:: x.size // 2000 + 1])
        axes.set(title=title, xlabel=short(label), ylabel=labeled(short(field.name, 20), field.units))
    return figure, None


def line_of(field: ResultField) -> tuple[str, Array]:
    """A label and a place for each value of a field that makes no map."""
    label, x = max(field.coordinates, key=lambda each: np.ptp(each[1]), default=("", np.empty(0)))
    size = int(np.prod(field.shape))
    return (label, x.reshape(-1)) if np.unique(x).size == size else ("index", np.arange(size))


def at_top(field: ResultField) -> str:
    return f", at {field.top_words}" if field.top_words else ""


def analysis_maps(outcome: Outcome) -> Iterator[Picture]:
    """Each variable at the top, and then in a vertical section if it has levels."""
    if (path := outcome.file("mean.nc")) is None:
        return
    when = f"the analysis of {outcome.dates.text(outcome.cycles)}" if outcome.dates else "the last analysis"
    with open_result(path) as dataset:
        for name in analyzed_names(dataset):
            field = ResultField(dataset, name)
            parts = {name + end: part for end, part in PARTS.items() if name + end in dataset.variables}
            shown = [(*part, field.level(dataset, key)) for key, part in parts.items()]
            figure, sheet = _figure(outcome, field, shown)
            transect, caption = None, f"{name} after {when}{at_top(field)}."
            if field.levels > 1 and sheet:
                transect = Transect.across(sheet.projection, field, dataset, list(parts)[-1])
                for strips in sheet.maps:
                    transect.draw(strips)
                caption += " The dashed line is that of the section."
            elif field.levels > 1 and field.shape:
                transect = Transect.along(*line_of(field))
            yield finish(figure, caption)
            if transect is not None:
                yield section(dataset, field, parts, transect)


def basis_maps(outcome: Outcome) -> Iterator[Picture]:
    if (path := outcome.file(outcome.summary.get("basis_file", "basis.nc"))) is None:
        return
    with open_result(path) as dataset:
        if "explained" not in dataset.variables:
            return
        shares = 100 * dataset["explained"][:]
        figure, (axes,) = panels(1, 2.2)
        axes.bar(np.arange(1, shares.size + 1), shares)
        axes.set(xlabel="global mode", ylabel="variance (%)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        local = (
            f" There are also {dataset['tile_modes'][:].sum()} local modes."
            if "tile_modes" in dataset.variables
            else ""
        )
        yield finish(
            figure, f"The {shares.size} global modes hold {shares.sum():.1f}% of the variance.{local}"
        )
        for key in (key for key in dataset.variables if key.endswith("_eof")):
            fields = [ResultField(dataset, key, (mode,)) for mode in range(min(3, shares.size))]
            shown = [
                (f"Mode {mode + 1}: {shares[mode]:.1f}%", "signed", field.level(dataset, key))
                for mode, field in enumerate(fields)
            ]
            caption = f"The leading modes of {key[:-4]}{at_top(fields[0])}, each at one standard deviation."
            yield finish(_figure(outcome, fields[0], shown)[0], caption)
