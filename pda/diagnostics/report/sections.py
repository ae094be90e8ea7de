"""Vertical sections through an analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.ticker import MaxNLocator

from pda.arrays import Array
from pda.diagnostics.report.colors import color_scale
from pda.diagnostics.report.pictures import Picture, depth_axis, finish, panels, short
from pda.diagnostics.report.projection import Projection
from pda.diagnostics.report.sheet import colored, in_degrees, mark_degrees
from pda.diagnostics.report.stored import ResultField

_COLUMNS, _ROWS, _LEVELS_SEARCHED = 300, 200, 8
_KM_PER_DEGREE = 111.2


@dataclass(frozen=True)
class Transect:
    """A straight line on the map, as evenly spaced samples."""

    points: Array
    """The flat index of each sample's grid point; -1 for none."""
    span: tuple[float, float]
    label: str
    words: str = ""
    line: tuple[Array, Array] | None = None
    """Its ends on the plane."""

    @classmethod
    def along(cls, label: str, x: Array) -> Self:
        """All of a state that lies on a line."""
        order = np.argsort(x)
        low, high = (x.min(), x.max()) if x.size > 1 else (x[0] - 0.5, x[0] + 0.5)
        nearest = np.interp(np.linspace(low, high, _COLUMNS), x[order], np.arange(x.size))
        return cls(order[np.rint(nearest).astype(int)], (low, high), label)

    @classmethod
    def across(cls, projection: Projection, field: ResultField, dataset: Any, name: str) -> Self:
        """Through the column where the variable `name` is largest: along x, unless the domain is narrow."""
        levels = np.unique(np.linspace(0, field.levels - 1, _LEVELS_SEARCHED).astype(int))
        size = sum(np.nan_to_num(field.level(dataset, name, level)) ** 2 for level in levels)
        (x_label, x), (y_label, y) = field.coordinates
        placed = np.flatnonzero(np.isfinite(x + y))
        where = placed[np.argmax(np.ravel(size)[placed]) if np.any(size) else placed.size // 2]
        through = projection.forward(x.flat[where], y.flat[where])
        along = 0 if projection.aspect > 0.5 else 1
        low, high = projection.extent[2 * along : 2 * along + 2]
        moving, fixed = low + (np.arange(_COLUMNS) + 0.5) * (high - low) / _COLUMNS, through[1 - along]
        u, v = (moving, np.full(_COLUMNS, fixed))[:: 1 - 2 * along]
        label, other = (x_label, y_label)[:: 1 - 2 * along]
        place = (
            in_degrees(round(float(fixed), 2), other) if projection.spherical else f"{fixed:.4g} in {other}"
        )
        words = f" along {place}"
        if projection.pole:
            low, high, label, words = 0, (high - low) * _KM_PER_DEGREE, "distance on the map (km)", ""
        words += ", through its largest increment" if np.any(size) else ""
        return cls(projection.points_at(u, v), (low, high), label, words, (u[[0, -1]], v[[0, -1]]))

    def draw(self, strips: list[Any]) -> None:
        for axes in strips:
            axes.plot(*self.line or (), color="0.1", linewidth=0.7, linestyle="--")


def _lower_edges(centers: Array) -> Array:
    """Those of layers that have these rising middles, so that a vanished one stays thin; or else halfway."""
    signs = (-1.0) ** np.arange(centers.size)
    edges, slack = 2 * signs * np.cumsum(signs * centers), 1e-5 * centers[-1]
    if (edges >= centers - slack).all() and (edges[:-1] <= centers[1:] + slack).all():
        return np.maximum.accumulate(edges)
    halfway = (centers[1:] + centers[:-1]) / 2
    return np.append(halfway, 2 * centers[-1] - (halfway[-1] if halfway.size else 0))


def _level_of_pixels(depths: Array, rows: Array) -> Array:
    """For columns of depths (levels, columns), the level that holds each of some depths; -1 below them."""
    found = np.full((rows.size, depths.shape[1]), -1)
    for column, own in enumerate(depths.T):
        order = np.argsort(own)[: np.isfinite(own).sum()]
        if order.size:
            found[:, column] = np.append(order, -1)[np.searchsorted(_lower_edges(own[order]), rows)]
    return found


def section(
    dataset: Any, field: ResultField, parts: Mapping[str, tuple[str, str]], transect: Transect
) -> Picture:
    """The variables named in `parts`, each with its title and kind of color scale."""
    points = np.maximum(transect.points, 0)
    values = {
        key: np.where(transect.points >= 0, field.columns(dataset, key, points), np.nan) for key in parts
    }
    depths, wet = field.depths(dataset, points), np.isfinite(values[field.name])
    figure, row = panels(len(parts), 3.3)
    known = depths is not None and wet.any()
    if depths is None or not known:
        depths = np.broadcast_to(np.arange(field.levels)[:, None] + 1.0, wet.shape)
    centers = np.unique(np.where(wet, depths, 0)[:, np.where(wet, depths, 0).max(axis=0).argmax()])
    deepest = centers[-1] + np.diff(centers, prepend=0)[-1] / 2 if known else field.levels + 0.5
    for axes, (key, (title, kind)) in zip(row, parts.items(), strict=True):
        rows = depth_axis(axes, deepest, _ROWS) if known else np.linspace(0.5, deepest, _ROWS)
        levels = _level_of_pixels(depths, rows)
        pixels = np.where(levels >= 0, np.take_along_axis(values[key], np.maximum(levels, 0), 0), np.nan)
        scale = color_scale(kind, [pixels], field)
        limits = axes.get_ylim() if known else (deepest, 0.5)
        image = colored(pixels, scale, np.isnan(pixels))
        axes.imshow(image, extent=(*transect.span, *limits), aspect="auto", interpolation="none")
        axes.set(title=title, xlabel=short(transect.label))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        if transect.label in ("longitude", "latitude"):
            mark_degrees(axes.xaxis, transect.label, transect.span[1] - transect.span[0], 4)
        if not known:
            axes.set_ylabel("level")
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(scale, ax=axes, label=short(field.units, 16), pad=0.02)
    return finish(figure, f"A section of {field.name}{transect.words}.")
