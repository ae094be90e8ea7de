"""What the operators add to the time that W5 spends on its observations.

W5 has ssh, temp and salt on 360 x 240 x 30 points, 40 float32 members, and 132,000 observations: 100,000 of
SST, 20,000 of sea level, and 200 profiles of each of temperature and salinity. The time is what a job counts
as `observations`: reading and placing them, and taking the forecast's model equivalents.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np

from drivers.benchmarks.timing import Line, alternate, in_seconds
from pda.arrays import Array
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.observations.feed import FileFeed
from pda.observations.sources import SourceSettings
from pda.parallel.comm import Comm

LON, LAT = 150 + np.arange(360) / 4, (np.arange(240) - 119.5) / 4
DEPTHS = 2.5 + 5 * np.arange(30) + 4000 * np.linspace(0, 1, 30) ** 3
SOURCES = {
    "sst": ("temp", 100_000, "sea_surface_foundation_temperature"),
    "sla": ("ssh", 20_000, None),
    "temp": ("temp", 6000, "sea_water_temperature"),
    "salt": ("salt", 6000, "sea_water_practical_salinity"),
}
STATES = {
    "potential temperature": ("sea_water_potential_temperature", "sea_water_practical_salinity"),
    "conservative temperature": ("sea_water_conservative_temperature", "sea_water_absolute_salinity"),
}


def _space(temperature: str = "", salinity: str = "") -> Space:
    grid, columns = RectilinearGrid(LON, LAT, spherical=True), np.arange(LON.size * LAT.size)
    variables = (
        Variable("ssh", grid),
        Variable("temp", grid, DEPTHS.size, "degC", depths=DEPTHS, standard_name=temperature),
        Variable("salt", grid, DEPTHS.size, depths=DEPTHS, standard_name=salinity),
    )
    wet = np.ones((1 + 2 * DEPTHS.size, columns.size), bool)
    return Space(Comm(), [Block(variables, columns, np.zeros_like, grid.positions(columns), wet)], np.float32)


def _write(path: Path, count: int, profiles: bool) -> None:
    generator, repeats = np.random.default_rng(count), DEPTHS.size if profiles else 1
    columns = {
        name: np.repeat(generator.uniform(axis[0], axis[-1], count // repeats), repeats)
        for name, axis in (("lon", LON), ("lat", LAT))
    }
    columns["value"] = generator.normal(20, 1, count)
    if profiles:
        columns["depth"] = np.tile(DEPTHS - 0.25 * np.diff(DEPTHS, prepend=DEPTHS[0]), count // repeats)
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.createDimension("n", count)
        for name, values in columns.items():
            dataset.createVariable(name, "f8", ("n",))[:] = values


def _observe(folder: Path, space: Space, states: Array) -> None:
    named = bool(space.variables["temp"].standard_name)
    settings = [
        SourceSettings(
            file=[folder / f"{key}.nc"], variable=variable, error=0.4, standard_name=name if named else None
        )
        for key, (variable, _, name) in SOURCES.items()
    ]
    FileFeed(settings, space).batch(1).operator(states)


def operators(rounds: int) -> Iterator[Line]:
    plain = _space()
    states = np.random.default_rng(0).random((40, plain.size), np.float32)
    states[:, plain.span("temp")] += 15
    states[:, plain.span("salt")] += 34.5
    with tempfile.TemporaryDirectory() as name:
        for key, (_, count, _) in SOURCES.items():
            _write(Path(name) / f"{key}.nc", count, key in ("temp", "salt"))
        spaces = [plain, *(_space(*names) for names in STATES.values())]
        base, *others = alternate([partial(_observe, Path(name), each, states) for each in spaces], rounds)
    for kind, seconds in zip(STATES, others, strict=True):
        yield Line(
            f"W5's observations, {kind}", seconds / base, "x plain", 1.1, detail=in_seconds(seconds, base)
        )
