"""W5: an ensemble of an ocean in files, with observations of four kinds, for timing whole commands."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from pda.arrays import Array

STEP, RADIUS = 0.25, 250.0
"""The spacing in degrees; and in km the radius, which is 9 cells."""
NAMES = ("ssh", "temp", "salt")
_FILL = np.float32(-1e20)


@dataclass
class Case:
    """30% of the columns are land. Each member is a file for each variable."""

    folder: Path
    shape: tuple[int, int, int] = (30, 240, 360)
    members: int = 40
    compressed: bool = False
    joined: bool = False
    """Whether a member is one file instead."""
    crowded: bool = False
    """Whether all observations lie in the quarter of the grid that has the most deep water."""
    cycles: int = 0
    """For a run: the cycles in each of which the observations come again."""

    def __post_init__(self) -> None:
        nz, ny, nx = self.shape
        self._random = np.random.default_rng(1)
        depths = 2.5 + 5 * np.arange(nz) + 4000 * np.linspace(0, 1, nz) ** 3
        self._axes = {
            "depth": depths,
            "lat": STEP * (np.arange(ny) - ny / 2),
            "lon": 150 + STEP * np.arange(nx),
        }
        relief = self._smooth(nx / 17) + 0.15 * self._smooth(3)
        coast, abyss = np.quantile(relief, [0.7, 0.45])
        floor = np.clip((coast - relief) / (coast - abyss), 0, 1) * 1.1 * depths[-1]
        self._levels = np.where(relief < coast, np.maximum(np.searchsorted(depths, floor), 2), 0)
        (self.folder / "ens").mkdir(parents=True)
        for member in range(self.members):
            state = self._state()
            for names in [NAMES] if self.joined else [(name,) for name in NAMES]:
                self._write(self.folder / f"ens/m{member:03d}_{names[0]}.nc", {n: state[n] for n in names})
        self.paths = sorted(self.folder.glob("ens/*.nc"))
        self.bytes = 4 * self.members * (2 * nz + 1) * ny * nx
        truth, share = self._state(), ny * nx / (240 * 360)
        self._sources = [
            self._observe(truth, "temp", 0.5, round(100_000 * share), 1),
            self._observe(truth, "ssh", 0.05, round(20_000 * share), 1),
            self._observe(truth, "temp", 0.4, round(200 * share) + 1, nz),
            self._observe(truth, "salt", 0.08, round(200 * share) + 1, nz),
        ]

    def _smooth(self, length: float) -> Array:
        field = gaussian_filter(self._random.standard_normal(self.shape[1:], np.float32), length)
        return field / field.std()

    def _state(self) -> dict[str, Array]:
        modes = np.cos(np.pi * np.linspace(0, 1, self.shape[0])[:, None] * np.arange(4)) / [1.2, 2, 3, 4]
        decay = np.exp(-self._axes["depth"] / 1000).astype(np.float32)[:, None, None]
        eddies, other = (np.array([self._smooth(length) for _ in range(4)]) for length in (3, 3.5))
        heat, fresh = (np.tensordot(modes.astype(np.float32), each, 1) * decay for each in (eddies, other))
        return {
            "ssh": (0.08 * eddies[0] + 0.04 * other[0])[None],
            "temp": 2 + 26 * decay**2 + 0.7 * heat,
            "salt": 34.7 + 0.6 * decay + 0.06 * heat + 0.1 * fresh,
        }

    def _write(self, path: Path, fields: dict[str, Array]) -> None:
        with netCDF4.Dataset(path, "w") as file:
            for (name, values), units in zip(
                self._axes.items(), ("m", "degrees_north", "degrees_east"), strict=True
            ):
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,)).units = units
                file[name][:] = values
            for name, values in fields.items():
                dims = tuple(self._axes)[name == "ssh" :]
                chunks = (1, *self.shape[1:])[name == "ssh" :] if self.compressed else None
                made = file.createVariable(
                    name, "f4", dims, zlib=self.compressed, complevel=1, chunksizes=chunks, fill_value=_FILL
                )
                made[:] = np.where(np.arange(len(values))[:, None, None] < self._levels, values, _FILL)

    def _observe(self, truth: dict[str, Array], name: str, error: float, count: int, levels: int) -> str:
        """Profiles of so many levels, in cells with water at all four corners. Returns their table."""
        wet = self._levels >= levels
        if self.crowded:
            north, east = np.ogrid[: wet.shape[0], : wet.shape[1]]
            quarters = 2 * (2 * north // wet.shape[0]) + 2 * east // wet.shape[1]
            wet &= quarters == np.bincount(quarters[self._levels == self.shape[0]]).argmax()
        j, i = np.nonzero(wet[:-1, :-1] & wet[1:, :-1] & wet[:-1, 1:] & wet[1:, 1:])
        chosen = self._random.integers(len(i), size=count)
        y, x = (np.repeat(each[chosen] + self._random.uniform(0.01, 0.99, count), levels) for each in (j, i))
        k = np.tile(np.arange(levels), count)
        values = map_coordinates(truth[name], [k, y, x], order=1) + error * self._random.standard_normal(
            k.size
        )
        columns = {
            "lon": self._axes["lon"][0] + STEP * x,
            "lat": self._axes["lat"][0] + STEP * y,
            name: values,
        }
        columns |= {"depth": self._axes["depth"][k]} if levels > 1 else {}
        if self.cycles:
            columns = {key: np.tile(column, self.cycles) for key, column in columns.items()}
            columns["cycle"] = np.repeat(np.arange(self.cycles) + 1, k.size)
        with netCDF4.Dataset(self.folder / f"{name}-{levels}.nc", "w") as file:
            file.createDimension("n", columns[name].size)
            for key, column in columns.items():
                file.createVariable(key, "f8", ("n",))[:] = column
        names = 'names = { cycle = "cycle" }\n' * bool(self.cycles)
        return f'[[observations]]\nfile = "{name}-{levels}.nc"\nvariable = "{name}"\nerror = {error}\n{names}'

    def configuration(self, more: str = "") -> Path:
        path = self.folder / "w5.toml"
        ensemble = f'[ensemble]\nfiles = "ens/*.nc"\nvariables = {list(NAMES)}\n'
        path.write_text(
            "\n".join([ensemble, *self._sources, f'[filter]\nmethod = "etkf"\nradius = {RADIUS}\n', more])
        )
        return path

    def rewrite(self) -> None:
        """The yardstick Rewrite: netCDF4 reads each variable of each member, and writes it to a new file."""
        (self.folder / "rewritten").mkdir(exist_ok=True)
        for path in self.paths:
            with (
                netCDF4.Dataset(path) as old,
                netCDF4.Dataset(self.folder / "rewritten" / path.name, "w") as new,
            ):
                old.set_auto_maskandscale(False)
                for name, dim in old.dimensions.items():
                    new.createDimension(name, len(dim))
                for name, variable in old.variables.items():
                    zlib = variable.filters()["zlib"]
                    options: dict[str, Any] = (
                        {"zlib": True, "complevel": 1, "chunksizes": variable.chunking()} if zlib else {}
                    )
                    fill = variable.__dict__.get("_FillValue")
                    made = new.createVariable(
                        name, variable.dtype, variable.dimensions, fill_value=fill, **options
                    )
                    made.set_auto_maskandscale(False)
                    made[:] = variable[:]
