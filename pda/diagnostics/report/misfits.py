"""Each source's misfit by depth and by region, from one pass over `observations.nc`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.diagnostics.report.colors import color_scale
from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.pictures import Picture, depth_axis, finish, legend, panels, rounded, short
from pda.diagnostics.report.projection import Projection
from pda.diagnostics.report.sheet import Sheet
from pda.diagnostics.report.stored import ResultField, analyzed_names, labeled, numbers
from pda.observations.table import Fate
from pda.results.netcdf import open_result

_CHUNK, _MOST_DOTS, _BOXES, _FEW_BOXES, _LAYERS = 1 << 19, 20_000, 3000, 500, 16
_DEPTH_EDGES = np.geomspace(0.1, 12_000, 300)
"""Fine layers, which are joined once it is known how deep a source reaches."""


@dataclass(frozen=True)
class _Ground:
    """The map on which observations are drawn: a variable at its top level."""

    field: ResultField
    top: Array
    projection: Projection

    @property
    def boxes(self) -> tuple[int, int]:
        """Rows and columns. The latter can be cut into any number of strips."""
        rows = max(round(math.sqrt(_BOXES / self.projection.aspect)), 1)
        return rows, 12 * max(round(rows * self.projection.aspect / 12), 1)

    def box_of(self, u: Array, v: Array) -> Array:
        (left, right, bottom, top), (rows, columns) = self.projection.extent, self.boxes
        row = np.clip(np.nan_to_num((v - bottom) / (top - bottom) * rows), 0, rows - 1).astype(int)
        column = np.clip(np.nan_to_num((u - left) / (right - left) * columns), 0, columns - 1).astype(int)
        return row * columns + column

    def sheet(self, count: int) -> Sheet:
        sheet = Sheet(self.projection, [label for label, _ in self.field.coordinates], count)
        for number in range(count):
            sheet.paint(number, self.top, None)
        return sheet


class _Sums:
    """Sums of named terms by bin, apart for the earlier and the later half of the cycles."""

    def __init__(self, bins: int) -> None:
        self._bins, self._sums = bins, dict[str, Array]()

    def add(self, bins: Array, late: Array, terms: dict[str, Array]) -> None:
        for name, values in terms.items():
            found = np.bincount(late * self._bins + bins, values, 2 * self._bins).reshape(2, -1)
            self._sums[name] = self._sums.get(name, 0) + found

    def of_half(self, late: bool) -> dict[str, Array]:
        return {name: sums[int(late)] for name, sums in self._sums.items()}


class SourceMisfit:
    """What the used and the passive observations of one source say of forecast and analysis."""

    def __init__(self, outcome: Outcome, index: int, ground: _Ground | None) -> None:
        (self._name, self._units), self._ground, self._cycles = outcome.sources[index], ground, outcome.cycles
        self._by_depth = _Sums(_DEPTH_EDGES.size + 1)
        self._by_box = _Sums(math.prod(ground.boxes) if ground else 0)
        self._late = self._used = False

    def add(self, rows: dict[str, Array]) -> None:
        late, used = rows["cycle"] > self._cycles // 2, rows["status"] == Fate.USED
        self._late, self._used = self._late or bool(late.any()), self._used or bool(used.any())
        before, after = rows["value"] - rows["forecast"], rows["value"] - rows["analysis"]
        terms = {"count": np.ones(late.size), "before": before, "before2": before**2, "after2": after**2}
        if self._ground is not None:
            u, v = self._ground.projection.forward(rows["x"], rows["y"])
            signal = np.where(used, (rows["analysis_spread"] / rows["error"]) ** 2, 0)
            self._by_box.add(self._ground.box_of(u, v), late, terms | {"u": u, "v": v, "signal": signal})
        if (deep := np.isfinite(rows["depth"])).any():
            terms |= {name: rows[name] ** 2 for name in ("error", "forecast_spread", "analysis_spread")}
            terms |= {"after": after, "depth": rows["depth"]}
            layers = np.searchsorted(_DEPTH_EDGES, rows["depth"][deep])
            self._by_depth.add(layers, late[deep], {name: each[deep] for name, each in terms.items()})

    def by_depth(self) -> Iterator[Picture]:
        fine = self._by_depth.of_half(self._late)
        if not fine or (filled := fine["count"] > 0).sum() < 2:
            return
        roots = np.sqrt(np.maximum(fine["depth"][filled] / fine["count"][filled], 0))
        layers = np.minimum((roots - roots[0]) / np.ptp(roots) * _LAYERS, _LAYERS - 1).astype(int)
        sums = {name: np.bincount(layers, each[filled])[np.unique(layers)] for name, each in fine.items()}
        mean = {name: each / sums["count"] for name, each in sums.items()}
        sizes = {"before": mean["before2"], "after": mean["after2"]}
        sizes["predicted"] = mean["forecast_spread"] + mean["error"]
        spreads = {
            "before": mean["forecast_spread"],
            "after": mean["analysis_spread"],
            "stated error": mean["error"],
        }
        plots = [
            ("Size of the misfit", "RMS", {name: np.sqrt(each) for name, each in sizes.items()}),
            ("Observation minus model", "mean", {"before": mean["before"], "after": mean["after"]}),
            ("Spread", "RMS", {name: np.sqrt(each) for name, each in spreads.items()}),
            ("Observations", "", {"count": sums["count"]}),
        ]
        figure, row = panels(4, 3.9, columns=4)
        for axes, (title, label, series) in zip(row, plots, strict=True):
            depth_axis(axes, 1.06 * mean["depth"].max(), labeled=axes is row[0])
            heights = np.sqrt(np.maximum(mean["depth"], 0))
            handles = [axes.plot(each, heights, marker="o", markersize=2.5)[0] for each in series.values()]
            axes.set(
                title=title, xlabel=labeled(label, short(self._units, 16)) if label else "number in the layer"
            )
            if label == "mean":
                axes.axvline(0, color="0.6", linewidth=0.6)
            else:
                axes.set_xlim(left=0)
            if label:
                legend(axes, handles, list(series), columns=2)
        yield finish(figure, f"{self._name} by depth.")

    def by_region(self) -> Iterator[Picture]:
        sums = self._by_box.of_half(self._late)
        if self._ground is None or not sums:
            return
        filled = np.flatnonzero(sums["count"])
        mean = {name: each[filled] / sums["count"][filled] for name, each in sums.items()}
        plots = [
            ("Observation minus forecast, mean", "signed", mean["before"]),
            ("Misfit before, RMS", "misfit", np.sqrt(mean["before2"])),
            ("Misfit after, RMS", "misfit", np.sqrt(mean["after2"])),
        ]
        caption = f"{self._name} by region, averaged in small boxes."
        if self._used and np.isfinite(sums["signal"]).all():
            cycles = self._cycles - self._cycles // 2 if self._late else self._cycles // 2
            plots.append(("Degrees of freedom for signal", "signal", sums["signal"][filled] / cycles))
            caption += f" The degrees of freedom add up to {rounded(plots[-1][2].sum())} an analysis."
        sheet = self._ground.sheet(len(plots))
        for number, (title, kind, values) in enumerate(plots):
            scale = color_scale(kind, [each for _, other, each in plots if other == kind])
            sheet.explain(number, title, scale, "" if kind == "signal" else self._units)
            if filled.size <= _FEW_BOXES:
                style = {
                    "s": np.clip(sheet.map_area * 1000 / filled.size, 16, 60),
                    "edgecolors": "0.2",
                    "linewidths": 0.4,
                }
                sheet.mark(number, mean["u"], mean["v"], c=scale.to_rgba(values), **style)
            else:
                image = np.zeros((sums["count"].size, 4), np.uint8)
                image[filled] = scale.to_rgba(values, bytes=True)
                sheet.overlay(number, image.reshape(*self._ground.boxes, 4))
        yield finish(sheet.figure, caption)


class Misfits:
    """Of all sources of a finished job; a running one has no `observations.nc` of its own yet."""

    def __init__(self, outcome: Outcome) -> None:
        self._grounds = _grounds(outcome)
        self.sources = [
            SourceMisfit(outcome, index, self._grounds.get(name) or next(iter(self._grounds.values()), None))
            for index, name in enumerate(outcome.observed)
        ]
        self._dots: list[Array] = []
        self._fates: list[str] = []
        if (path := outcome.file("observations.nc")) is not None and outcome.summary["status"] == "finished":
            with open_result(path) as dataset:
                self._scan(dataset)

    def _scan(self, dataset: Any) -> None:
        count, self._fates = len(dataset.dimensions["obs"]), dataset["status"].flag_meanings.split()
        names = dict(zip("xy", dataset["value"].coordinates.split(), strict=False))
        names |= {name: name for name in ("depth", "value", "error", "forecast", "analysis", "cycle")}
        names |= {name: name for name in ("forecast_spread", "analysis_spread", "source", "status")}
        random = np.random.default_rng(0)
        for first in range(0, count, _CHUNK):
            size = min(_CHUNK, count - first)
            rows = {
                key: numbers(dataset[name], slice(first, first + size))
                if name in dataset.variables
                else np.full(size, np.nan)
                for key, name in names.items()
            }
            sample = random.random(size) < _MOST_DOTS / count
            self._dots.append(np.stack([rows[key][sample] for key in ("x", "y", "status")], axis=1))
            scored = np.isin(rows["status"], (Fate.USED, Fate.PASSIVE)) & np.isfinite(rows["forecast"])
            for index in np.unique(rows["source"][scored]).astype(int):
                own = scored & (rows["source"] == index)
                self.sources[index].add({key: each[own] for key, each in rows.items()})

    def fates(self) -> Iterator[Picture]:
        """Where the observations lie."""
        dots = np.concatenate([np.empty((0, 3)), *self._dots])
        dots = np.unique(dots[np.isfinite(dots).all(axis=1)], axis=0)
        if not self._grounds or not dots.size:
            return
        ground = next(iter(self._grounds.values()))
        u, v = ground.projection.forward(dots[:, 0], dots[:, 1])
        left, right, bottom, top = ground.projection.extent
        beyond = np.count_nonzero((u < left) | (u > right) | (v < bottom) | (v > top))
        sheet, fates = ground.sheet(1), np.unique(dots[:, 2]).astype(int)
        size = float(np.clip(10_000 / len(dots), 1.5, 22))
        handles = [
            sheet.mark(
                0,
                u[own],
                v[own],
                s=size * (1 + 0.8 * bool(fate)),
                color=f"C{k}",
                linewidths=0,
                zorder=3 - bool(fate),
            )
            for k, fate in enumerate(fates)
            for own in [dots[:, 2] == fate]
        ]
        labels = [self._fates[fate].replace("_", " ") for fate in fates]
        style = {
            "loc": "lower center",
            "bbox_to_anchor": (0.5, 1),
            "borderaxespad": 0.1,
            "ncols": len(labels),
        }
        for handle in sheet.maps[0][0].legend(handles, labels, **style).legend_handles:
            handle.set_sizes([25])
        caption = "Where the observations lie, by fate; a sample if they are very many."
        yield finish(
            sheet.figure, caption + f" {beyond / len(dots):.0%} of the places are off the map." * bool(beyond)
        )


def _grounds(outcome: Outcome) -> dict[str, _Ground]:
    """For the observed variables that make a map, or else for the first that does."""
    grounds: dict[str, _Ground] = {}
    if (path := outcome.file("mean.nc")) is not None:
        with open_result(path) as dataset:
            for name in sorted(analyzed_names(dataset), key=lambda name: name not in outcome.observed):
                if name in outcome.observed or not grounds:
                    field = ResultField(dataset, name)
                    if (projection := outcome.projection(field)) is not None:
                        grounds[name] = _Ground(field, field.level(dataset, name), projection)
    return grounds
