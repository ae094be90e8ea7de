"""Draws a twin run's last sea level (truth, free run, analysis) and its error by cycle.

python -m drivers.demo_picture OUTPUT_FOLDER PICTURE.png
"""

import argparse
from pathlib import Path

import netCDF4
import numpy as np
from matplotlib.figure import Figure

_MAPS = {"ssh_truth": "Truth", "ssh_free": "Free run", "ssh": "Analysis"}
_CURVES = {"free": ("Free run", "0.45"), "forecast": ("Forecast", "C1"), "analysis": ("Analysis", "C0")}


def draw(folder: Path, picture: Path) -> None:
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    *maps, curves = figure.subplots(1, 4, width_ratios=(1, 1, 1, 1.5))
    with netCDF4.Dataset(folder / "mean.nc") as mean:
        y, x = (mean[dim] for dim in mean["ssh"].dimensions)
        limit = 100 * float(np.abs(mean["ssh_truth"][:]).max())
        for axes, (name, title) in zip(maps, _MAPS.items(), strict=True):
            shown = axes.pcolormesh(x[:], y[:], 100 * mean[name][:], cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(title=title, xlabel=f"{x.name} ({x.units})", aspect="equal")
            axes.tick_params(labelleft=axes is maps[0])
        maps[0].set_ylabel(f"{y.name} ({y.units})")
    figure.colorbar(shown, ax=maps, label="Sea level (cm)", shrink=0.8)
    with netCDF4.Dataset(folder / "history.nc") as history:
        for phase, (label, color) in _CURVES.items():
            curves.plot(history["cycle"][:], 100 * history[f"rmse_{phase}_ssh"][:], label=label, color=color)
    curves.set(title="Error of sea level", xlabel="Cycle", ylabel="RMS error (cm)", ylim=(0, None))
    curves.legend(frameon=False)
    figure.savefig(picture, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    draw(arguments.folder, arguments.picture)
    print(f"The picture is {arguments.picture}")


if __name__ == "__main__":
    main()
