"""How a bump of 1 cm in sea level grows in an ocean example, and what the flow looks like.

    python -m drivers.papers.ocean_growth [--example north-atlantic] [--months 36] [--out ocean-growth.png]

The bump is a Gaussian of 40 km, made by the top layer's thickness, a quarter of the way across the basin.
It is added to the state that the example's true run starts from.
"""

import argparse
import tomllib
from contextlib import closing
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from pda_models.ocean.basin import DAY, Basin
from scipy import fft

from drivers.papers.figures import panels, save
from pda.arrays import Array
from pda.config.reading import Config
from pda.coupling.forecaster import ForecastSpan
from pda.cycle.free_run import FreeRun
from pda.cycle.start import RunStart
from pda.jobs.assembly import open_model
from pda.parallel.comm import Comm
from pda.parallel.stopping import StopRequests

HEIGHT, WIDTH = 0.01, 40e3


def bump(basin: Basin) -> Array:
    rows, columns = basin.wet.shape
    y = np.cumsum(basin.dy) - basin.dy[: rows // 2 + 1].sum()
    x = basin.dx[rows // 2] * (np.arange(columns) - columns // 4)
    return HEIGHT * np.exp(-(x**2 + y[:, None] ** 2) / (2 * WIDTH**2)) * basin.wet


def experiment(example: str, months: int) -> tuple[Basin, Array, Array]:
    """Sea level (months + 1, 2, wet points) with and without the bump, and the last state (rows, ny, nx)."""
    config, comm = Config(tomllib.loads((files("pda_examples") / f"{example}.toml").read_text())), Comm()
    with StopRequests(comm) as stop, closing(open_model(config, comm)) as forecaster:
        start, basin = RunStart(config, forecaster, FreeRun(forecaster, stop)), forecaster.model.basin
        states, steps = np.repeat(start.truth, 2, axis=0), round(30 * DAY / forecaster.time_step)
        fields = states.reshape(2, -1, *basin.wet.shape)
        fields[1, 0] += bump(basin) / basin.ssh_weights[0]
        forecaster.constrain(states)
        levels = [fields[:, -1, basin.wet]]
        for month in range(months):
            forecaster.advance(
                list(states), [0, 1], ForecastSpan(month + 1, start.origin + month * steps, steps)
            )
            levels.append(fields[:, -1, basin.wet])
    return basin, np.array(levels, float), fields[0]


def vorticity(basin: Basin, state: Array) -> Array:
    """Of the top layer, at the corners between cells."""
    u, v = state[basin.rest.size], state[2 * basin.rest.size]
    return (
        np.diff(v, axis=1)[:-1] / basin.dx_v[:-1, None] - np.diff(u, axis=0)[:, :-1] / basin.dy_v[:-1, None]
    )


def grid_scale_share(field: Array) -> float:
    """The share of the variance in waves shorter than four cells along either axis."""
    power = fft.dctn(field - field.mean(), norm="ortho") ** 2
    return float(1 - power[: power.shape[0] // 2, : power.shape[1] // 2].sum() / power.sum())


def _map(panel: Any, basin: Basin, field: Array, title: str) -> None:
    (x, y), (rows, columns) = basin.grid.axes, field.shape
    shown, most = np.ma.masked_where(~basin.wet[:rows, :columns], field), np.percentile(np.abs(field), 99.8)
    mesh = panel.pcolormesh(x[:columns], y[:rows], shown, cmap="RdBu_r", vmin=-most, vmax=most)
    panel.figure.colorbar(mesh, shrink=0.8)
    panel.set(title=title, facecolor="0.7", xlabel="degrees east" if basin.settings.lon else "km")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--example", choices=["ocean", "north-atlantic", "tropical-pacific"], default="north-atlantic"
    )
    parser.add_argument("--months", type=int, default=36)
    parser.add_argument("--out", type=Path, default=Path("ocean-growth.png"))
    options = parser.parse_args()
    basin, levels, state = experiment(options.example, options.months)
    gap = np.sqrt(np.mean((levels[:, 1] - levels[:, 0]) ** 2, axis=1))
    natural, curl = np.sqrt(levels[:, 0].var(axis=0).mean()), vorticity(basin, state)
    reached = f"in month {np.argmax(gap >= natural)}" if gap.max() >= natural else "never"
    print(f"RMS difference in sea level: {gap[0]:.2g} m at first and {gap[-1]:.2g} m at the end")
    print(f"Natural variability: {natural:.2g} m, reached {reached}")
    shares = f"{grid_scale_share(state[-1]):.1e} of sea level, {grid_scale_share(curl):.1e} of vorticity"
    print(f"Variance in waves under four cells long: {shares}")

    figure, axes = panels(1, 3, width=3.3, height=3.3)
    _map(axes[0, 0], basin, state[-1], "Sea level (m)")
    _map(axes[0, 1], basin, DAY * curl, "Vorticity of the top layer (1/day)")
    axes[0, 2].semilogy(gap, label="RMS difference")
    axes[0, 2].axhline(natural, color="0.4", linestyle="--", label="natural variability")
    axes[0, 2].set(title="Growth of a 1 cm bump in sea level (m)", xlabel="months")
    axes[0, 2].legend(loc="lower right")
    save(figure, options.out)


if __name__ == "__main__":
    main()
