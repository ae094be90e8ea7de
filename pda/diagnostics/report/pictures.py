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
from matplotlib.ticker import MaxNLocator

from pda.arrays import Array

WIDTH = 11.0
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


def panels(count: int, height: float = 2.7) -> tuple[Figure, list[Any]]:
    """A figure with so many axes, at most three to a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def finish(figure: Figure, caption: str) -> Picture:
    """As an image, in which no text can act as markup."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=110, metadata={"Date": None, "Creator": None})
    return Picture(caption, f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}")


def short(name: str, length: int = 36) -> str:
    """A user's name that fits in a title."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= length else f"{name[: length - 13]}\N{HORIZONTAL ELLIPSIS}{name[-12:]}"


def legend(axes: Any, handles: list[Any], labels: list[str]) -> None:
    """Under the axes, where it hides nothing."""
    columns = 3 if max(map(len, labels)) < 14 else 2 if max(map(len, labels)) < 24 else 1
    shift = matplotlib.transforms.offset_copy(axes.transAxes, axes.figure, y=-30, units="points")
    axes.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=shift, ncols=columns
    )


def curves(axes: Any, series: Mapping[str, Array], title: str, label: str) -> None:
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
    axes.set(
        title=short(title, 44), xlabel="cycle" if width == 1 else f"cycle (means of {width})", ylabel=label
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if axes.dataLim.y0 >= 0:
        axes.set_ylim(0, 1.08 * axes.dataLim.y1 or 1)
    if len(series) > 1:
        legend(axes, handles, [short(name) for name in series])
