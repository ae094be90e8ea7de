"""The look of the papers' figures."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from PIL import Image


def panels(
    rows: int, columns: int, width: float = 3.0, height: float = 2.4, **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and its axes (rows, columns), each so many inches in size."""
    matplotlib.rcParams.update({"font.size": 8, "axes.titlesize": 9, "legend.frameon": False})
    figure = Figure((columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def save(figure: Figure, path: Path) -> None:
    """As a PNG file with a palette, which is a third of the size."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256)
    small.save(path, optimize=True)
    print(f"The figure is in {path}")
