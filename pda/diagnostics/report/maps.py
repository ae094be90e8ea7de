"""The report's maps, on any grid: rectilinear, curvilinear, a mesh, a line or a few bare values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pda.arrays import Array
from pda.diagnostics.report.outcome import MapField, Outcome, labeled, read_field
from pda.diagnostics.report.pictures import WIDTH, Picture, finish, legend, panels, short
from pda.results.netcdf import open_result

_COLORS = {"mean": "viridis", "spread": "magma_r", "signed": "RdBu_r"}


def _figure(field: MapField, count: int) -> tuple[Figure, list[Any]]:
    """Maps side by side, or one under another where the domain is a wide band."""
    if len(field.coordinates) < 2:
        return panels(count)
    width, height = (np.nanmax(values) - np.nanmin(values) or 1 for _, values in field.coordinates)
    if width < 3 * height:
        return panels(count, float(np.clip(2.7 * height / width + 0.8, 2.3, 4.2)))
    figure = Figure(figsize=(WIDTH, 1.7 * count), layout="constrained")
    return figure, [figure.add_subplot(count, 1, index + 1) for index in range(count)]


def _smooth(positions: Array) -> bool:
    """Whether cells can be drawn: no seam, fold or gap lies between neighbors."""
    extent = np.ptp(positions)
    steps = (np.abs(np.diff(positions, axis=axis)).max() for axis in (0, 1))
    return bool(np.isfinite(extent)) and (min(positions.shape) < 5 or max(steps) < extent / 2)


def _draw(axes: Any, field: MapField, name: str, title: str, kind: str) -> None:
    values, label = field.values, labeled(short(name, 20), field.units)
    axes.set_title(title)
    if len(field.coordinates) < 2:
        x_label, x = field.coordinates[0] if field.coordinates else ("index", np.arange(values.size))
        if values.size <= 12:
            axes.bar(x.reshape(-1), values.reshape(-1))
            axes.set_xticks(x.reshape(-1))
        else:
            axes.plot(x.reshape(-1), values.reshape(-1))
        axes.set(xlabel=x_label, ylabel=label)
        return
    (x_label, x), (y_label, y) = field.coordinates
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if kind == "signed":
        high = np.percentile(np.abs(finite), 99.8) or max(-low, high) or 1 if finite.size else 1
        low = -high
    style = {"cmap": _COLORS[kind], "vmin": low, "vmax": high, "rasterized": True}
    if values.ndim == 2 and min(values.shape) > 1 and _smooth(x) and _smooth(y):
        shown = axes.pcolormesh(x, y, values, shading="nearest", **style)
    else:
        size = float(np.clip(45_000 / values.size, 1, 60))
        shown = axes.scatter(
            x, y, size, values, marker="s" if values.ndim == 2 else "o", linewidths=0, **style
        )
    axes.set(xlabel=x_label, ylabel=y_label, facecolor="0.8")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.figure.colorbar(shown, ax=axes, label=short(field.units, 16), pad=0.02)


def analysis_maps(outcome: Outcome) -> Iterator[Picture]:
    if (path := outcome.file("mean.nc")) is None:
        return
    with open_result(path) as dataset:
        for name in (name for name in dataset.variables if f"{name}_spread" in dataset.variables):
            parts = [
                ("", "Mean", "mean"),
                ("_spread", "Spread", "spread"),
                ("_increment", "Increment", "signed"),
            ]
            fields = [
                (read_field(dataset, name + end), title, kind)
                for end, title, kind in parts
                if name + end in dataset.variables
            ]
            first = fields[0][0]
            figure, axes = _figure(first, len(fields))
            for each, (field, title, kind) in zip(axes, fields, strict=True):
                _draw(each, field, name, title, kind)
            yield finish(
                figure, f"{name} after the last analysis{f', at {first.level}' if first.level else ''}."
            )


def observation_map(outcome: Outcome) -> Iterator[Picture]:
    if (sample := outcome.observations()) is None:
        return
    ((x_label, x), (y_label, y)), status, meanings = sample
    placed = np.isfinite(x) & np.isfinite(y)
    if not placed.any() or not np.ptp(y[placed]):
        return
    figure, (axes,) = panels(1, 3.8)
    fates = np.unique(status[placed])
    size = float(np.clip(20_000 / len(np.unique(np.stack([x, y], 1)[placed], axis=0)), 2, 20))
    handles = [
        axes.scatter(
            x[status == fate], y[status == fate], size, linewidths=0, rasterized=True, zorder=3 - bool(fate)
        )
        for fate in fates
    ]
    axes.set(xlabel=x_label, ylabel=y_label)
    legend(axes, handles, [meanings[fate].replace("_", " ") for fate in fates])
    yield finish(figure, "Where the observations lie, by fate; a sample if they are very many.")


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
            fields = [read_field(dataset, key, (mode,)) for mode in range(min(3, shares.size))]
            figure, row = _figure(fields[0], len(fields))
            for mode, (each, field) in enumerate(zip(row, fields, strict=True)):
                _draw(each, field, key[:-4], f"Mode {mode + 1}: {shares[mode]:.1f}%", "signed")
            yield finish(figure, f"The leading modes of {key[:-4]}, each at one standard deviation.")
