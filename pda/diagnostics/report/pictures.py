"""What all of the report's figures share."""

import base64
import io
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from pda.arrays import Array
from pda.diagnostics.report.dates import CycleDates, label_cycles

WIDTH, DPI = 11.0, 110
_MOST_POINTS = 250
_STYLE: Any = {
    "text.parse_math": False,  # users' names are not formulas
    "svg.fonttype": "none",
    "svg.hashsalt": "pda",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "lines.linewidth": 1.2,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Picture:
    caption: str
    uri: str


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        yield


def panels(count: int, height: float = 2.7, columns: int = 0) -> tuple[Figure, list[Any]]:
    """A figure with so many axes, by default at most three to a row."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def finish(figure: Figure, caption: str) -> Picture:
    """As an image, in which no text can act as markup."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=DPI, metadata={"Date": None, "Creator": None})
    return Picture(caption, f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}")


def snapshot(pixels: Array, caption: str) -> Picture:
    """In a format that takes little room, since frames are many."""
    buffer = io.BytesIO()
    imsave(buffer, pixels, format="webp", pil_kwargs={"quality": 80, "method": 2})
    return Picture(caption, f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}")


def depth_axis(axes: Any, deepest: float, rows: int = 0, labeled: bool = True) -> Array:
    """Make the vertical axis the root of the depth, which leaves room for the upper ocean.

    Returns the depths of so many even rows.
    """
    bottom, ticks = math.sqrt(max(deepest, 1e-3)), [0.0]
    for depth in np.outer(10.0 ** np.arange(-2, 5), [1, 2, 5]).ravel():
        if math.sqrt(ticks[-1]) + bottom / 14 <= math.sqrt(depth) <= bottom:
            ticks.append(depth)
    axes.set_yticks(np.sqrt(ticks), [f"{depth:g}" for depth in ticks])
    axes.set(ylim=(bottom, 0), ylabel="depth (m)" * labeled)
    return np.square((np.arange(rows) + 0.5) * bottom / max(rows, 1))


def rounded(value: float) -> str:
    """To three digits, with no exponent for thousands."""
    return f"{float(f'{value:.3g}'):,.0f}" if 999 < abs(value) < 1e7 else f"{value:.3g}"


def short(name: str, length: int = 36) -> str:
    """A user's name that fits in a title."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= length else f"{name[: length - 13]}\N{HORIZONTAL ELLIPSIS}{name[-12:]}"


def legend(axes: Any, handles: list[Any], labels: list[str], columns: int = 3) -> None:
    """Under the axes, where it hides nothing."""
    columns = min(columns, 3 if max(map(len, labels)) < 10 else 2 if max(map(len, labels)) < 24 else 1)
    lines = max((text.get_text().count("\n") for text in axes.get_xticklabels()), default=0)
    shift = matplotlib.transforms.offset_copy(axes.transAxes, axes.figure, y=-30 - 11 * lines, units="points")
    axes.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=shift, ncols=columns
    )


def curves(axes: Any, series: Mapping[str, Array], title: str, label: str, dates: CycleDates | None) -> None:
    """Values by cycle. A long run is shown as means over a few cycles each."""
    width = math.ceil(max(map(len, series.values())) / _MOST_POINTS)
    handles = []
    for values in series.values():
        known = np.flatnonzero(np.isfinite(values))
        counts = np.bincount(known // width)
        x, y = (
            np.bincount(known // width, each)[counts > 0] / counts[counts > 0]
            for each in (known + 1, values[known])
        )
        handles += axes.plot(x, y, marker="o" if x.size < 15 else None, markersize=3)
    axes.set(title=short(title, 44), ylabel=label)
    label_cycles(axes, dates, f"means of {width} cycles" * (width > 1))
    if axes.dataLim.y0 >= 0:
        axes.set_ylim(0, 1.08 * axes.dataLim.y1 or 1)
    if len(series) > 1:
        legend(axes, handles, [short(name) for name in series], 2 if len(series) == 4 else 3)
