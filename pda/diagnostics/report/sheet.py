"""A figure of several maps of one domain, with land, in true proportion."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator, MultipleLocator
from scipy.ndimage import binary_dilation

from pda.arrays import Array
from pda.diagnostics.report.colors import COAST, LAND, WATER
from pda.diagnostics.report.pictures import DPI, WIDTH, short
from pda.diagnostics.report.projection import Projection

_LEFT, _RIGHT, _ABOVE, _BELOW, _TICKS, _BAR = 0.72, 0.15, 0.32, 0.48, 0.28, 0.95
"""Margins of a map in inches: `_TICKS` between two strips, `_BAR` for the color bar on the right."""
_TALLEST, _LONGEST = 3.8, 20
"""The height of a map in inches, and the aspect beyond which it is cut into strips."""


def in_degrees(value: float, axis: str) -> str:
    """Words for a longitude or a latitude."""
    value = round((value + 180) % 360 - 180, 6)
    side = "" if value in (0, -180) else ("WE" if axis == "longitude" else "SN")[int(value > 0)]
    return f"{abs(value):g}\N{DEGREE SIGN}{side}"


def mark_degrees(axis: Any, name: str, span: float, most: int) -> None:
    """Put at most so many round longitudes or latitudes on an axis."""
    step = next((each for each in (15, 20, 30, 60, 90, 180) if each * most >= span), 180)
    axis.set_major_locator(
        MultipleLocator(step) if span > 10 * most else MaxNLocator(most, steps=[1, 2, 5, 10])
    )
    axis.set_major_formatter(lambda value, _: in_degrees(value, name))


def colored(values: Array, scale: ScalarMappable | None, land: Array) -> Array:
    """An image of values, with the coast drawn. Without a scale, water is plain."""
    known = np.isfinite(values)
    image = np.zeros((*values.shape, 4))
    image[known] = WATER if scale is None else scale.to_rgba(values[known])
    image[land] = LAND
    image[land & binary_dilation(known)] = COAST
    return np.rint(255 * image).astype(np.uint8)


class Sheet:
    """So many maps: side by side, or one under another where the domain is a wide band."""

    def __init__(self, projection: Projection, labels: list[str], count: int) -> None:
        self.projection, self._labels, aspect = projection, labels, projection.aspect
        strips = min(math.ceil(aspect / _LONGEST), 4)
        columns = 1 if aspect >= 3 else min(count, 2 if aspect > 1.7 or count == 4 else 3)
        rows, cell = math.ceil(count / columns), WIDTH / columns
        self._beside = columns < 3
        room = cell - _LEFT - (_BAR if self._beside else _RIGHT)
        width = max(min(room, _TALLEST * aspect), 0.05)
        height = min(width * strips / aspect, _TALLEST)
        self._width = max(round(width * DPI), 8) * strips
        tall = strips * height + (strips - 1) * _TICKS
        below = _BELOW + (0 if self._beside else 0.62)
        self.map_area = width * height * strips
        """In square inches."""
        self._size = WIDTH, rows * (_ABOVE + tall + below)
        self.figure = Figure(figsize=self._size, dpi=DPI)
        self._canvas: Any = None
        self.maps: list[list[Any]] = []
        """The axes of each map's strips."""
        self._bars, self._images = [], dict[int, list[Any]]()
        for number in range(count):
            row, column = divmod(number, columns)
            left = column * cell + _LEFT + (room - width) / 2
            bottom = (rows - 1 - row) * (_ABOVE + tall + below) + below
            heights = bottom + (height + _TICKS) * np.arange(strips)[::-1]
            self.maps.append([self._axes(left, each, width, height) for each in heights])
            self._label(self.maps[-1], width, height)
            under = (column * cell + _LEFT, bottom - _BELOW - 0.13, room, 0.1)
            self._bars.append((left + width + 0.12, bottom, 0.12, max(tall, 0.5)) if self._beside else under)

    def _axes(self, *inches: float) -> Any:
        left, bottom, width, height = np.divide(inches, self._size * 2)
        return self.figure.add_axes((left, bottom, width, height))

    def _label(self, strips: list[Any], width: float, height: float) -> None:
        projection = self.projection
        left, right, bottom, top = projection.extent
        for axes, span in zip(strips, pairwise(np.linspace(left, right, len(strips) + 1)), strict=True):
            axes.set(xlim=span, ylim=(bottom, top), autoscale_on=False)
            axes.spines[:].set(visible=True, linewidth=0.5)
            along, up = max(int(width / 0.58), 2), max(int(height / 0.3), 2)
            axes.xaxis.set_major_locator(MaxNLocator(along))
            axes.yaxis.set_major_locator(MaxNLocator(up))
            if projection.pole:
                self._draw_graticule(axes)
            elif projection.spherical:
                mark_degrees(axes.xaxis, "longitude", span[1] - span[0], along)
                mark_degrees(axes.yaxis, "latitude", top - bottom, up)
        if not projection.pole:
            strips[-1].set_xlabel(short(self._labels[0]))
            strips[-1].set_ylabel(short(self._labels[1]))

    def _draw_graticule(self, axes: Any) -> None:
        reach, style = float(np.abs(self.projection.extent).min()), {"color": "0.3", "linewidth": 0.3}
        axes.set(xticks=[], yticks=[])
        for radius in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, reach)[1:-1]:
            axes.add_patch(Circle((0, 0), radius, fill=False, **style))
            words = in_degrees(self.projection.pole * (90 - radius), "latitude")
            axes.text(radius * 0.707, radius * 0.707, words, size=7, clip_on=True)
        for lon in (0, 90, 180, -90):
            u, v = self.projection.forward(
                np.full(2, lon), self.projection.pole * (90 - reach * np.array([3, 0.85]))
            )
            axes.plot([0, u[0]], [0, v[0]], **style)
            axes.text(u[1], v[1], in_degrees(lon, "longitude"), size=7, ha="center", clip_on=True)

    def explain(self, number: int, title: str, scale: ScalarMappable | None = None, units: str = "") -> None:
        """Give a map its title and its color bar."""
        self.maps[number][0].set_title(title, y=1.0)
        if scale is not None:
            side = "vertical" if self._beside else "horizontal"
            bar = self.figure.colorbar(scale, self._axes(*self._bars[number]), orientation=side)
            bar.set_label(short(units, 16) if units != "1" else "")
            bar.locator = MaxNLocator(4)

    def paint(self, number: int, values: Array, scale: ScalarMappable | None) -> None:
        """Show values on the grid, in place of any before. NaN is land, and so is what a mesh leaves out."""
        points = self.projection.lookup(self._width)
        pixels = np.where(points >= 0, values.ravel()[points], np.nan)
        image = colored(pixels, scale, np.isnan(pixels) & ((points >= 0) | self.projection.mesh))
        if number not in self._images:
            self._images[number] = self.overlay(number, image)
        for shown, part in zip(self._images[number], np.split(image, len(self.maps[number]), 1), strict=True):
            shown.set_data(part)

    def pixels(self) -> Array:
        """The figure as it stands. After the first time, only the maps are drawn anew."""
        if self._canvas is None:
            self._canvas = FigureCanvasAgg(self.figure)
            self._canvas.draw()
        for axes in (axes for strips in self.maps for axes in strips):
            for artist in (
                axes.patch,
                *axes.images,
                *axes.patches,
                *axes.lines,
                *axes.texts,
                *axes.spines.values(),
            ):
                axes.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())

    def overlay(self, number: int, image: Array) -> list[Any]:
        """Lay an image over the whole of a map. Its width is a multiple of the number of strips."""
        style = {"origin": "lower", "aspect": "auto", "interpolation": "none"}
        return [
            axes.imshow(part, extent=(*axes.get_xlim(), *axes.get_ylim()), **style)
            for axes, part in zip(self.maps[number], np.split(image, len(self.maps[number]), 1), strict=True)
        ]

    def mark(self, number: int, u: Array, v: Array, **style: Any) -> Any:
        """Put dots at places on the plane."""
        return [axes.scatter(u, v, rasterized=u.size > 300, **style) for axes in self.maps[number]][-1]
