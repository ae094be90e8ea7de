"""Measures the memory of a local `pda analyze` on a global curvilinear grid, by default of 1/12 degree.

    python -m drivers.benchmarks.global_ocean [--levels 4] [--members 8] [--observations 3000000] [--ranks 2]

The files take a little over twice the ensemble in the temporary folder, and are removed. The increment at
some columns is compared with the Kalman filter's, which is computed here from the members' formula.
"""

import argparse
import json
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from drivers.benchmarks.streaming import analyze_and_watch
from pda.arrays import Array
from pda.grids.metric import EARTH_RADIUS, on_sphere

_ERROR, _TILT, _FILL = 0.5, np.radians(25), np.float32(-1e20)


@dataclass(frozen=True)
class Ocean:
    """Its points are named by row and column, which may be fractions. A quarter of it is land."""

    folder: Path
    rows: int
    columns: int
    levels: int
    members: int
    reach: int = 12
    """The radius, in cells of the grid's own equator."""

    @property
    def radius(self) -> float:
        return self.reach * 2 * np.pi * EARTH_RADIUS / self.columns

    def position(self, row: Array, column: Array) -> Array:
        """Longitude and latitude. The grid goes round a tilted axis, and covers the true poles."""
        east, north = 2 * np.pi * column / self.columns, np.radians(156 * (row / (self.rows - 1) - 0.5))
        x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        x, z = x * np.cos(_TILT) - z * np.sin(_TILT), x * np.sin(_TILT) + z * np.cos(_TILT)
        return np.degrees([np.arctan2(y, x), np.arcsin(z)])

    def relief(self, row: Array, column: Array) -> Array:
        """Above zero on land."""
        return np.sin(6 * np.pi * column / self.columns) * np.cos(7 * row / self.rows) - 0.38

    def anomaly(self, member: int, row: Array, column: Array) -> Array:
        """At the surface; level k has 1 / (k + 1) of it."""
        across, along, *phases = np.random.default_rng(member).uniform(0.05, 0.2, 4)
        return np.sin(across * row + 99 * phases[0]) * np.cos(along * column + 99 * phases[1])

    def write_members(self) -> None:
        row, column = np.ogrid[: self.rows, : self.columns]
        with netCDF4.Dataset(self.folder / "grid.nc", "w") as file:
            self._define(file)
            for name, values in zip(("lon", "lat"), self.position(row, column), strict=True):
                file.createVariable(name, "f8", ("y", "x"))[:] = values
        land = self.relief(row, column) > 0
        for member in range(self.members):
            anomaly = self.anomaly(member, row, column).astype(np.float32)
            with netCDF4.Dataset(self.folder / f"member_{member:03d}.nc", "w") as file:
                file.set_fill_off()
                self._define(file)
                made = file.createVariable("temp", "f4", ("depth", "y", "x"), fill_value=False)
                made.missing_value = _FILL
                made.set_auto_maskandscale(False)
                for level in range(self.levels):
                    made[level] = np.where(land, _FILL, anomaly / (level + 1))

    def _define(self, file: netCDF4.Dataset) -> None:
        for name, size in (("depth", self.levels), ("y", self.rows), ("x", self.columns)):
            file.createDimension(name, size)
        file.createVariable("depth", "f8", ("depth",))[:] = 1 + 10.0 * np.arange(self.levels)

    def observe(self, count: int, more: str = "") -> Array:
        """Write observations of the surface, in no order. Returns their rows, columns and values.

        `more` has further settings of their source.
        """
        random = np.random.default_rng(1)
        row, column = random.uniform(0, [self.rows - 1, self.columns - 1], (2 * count, 2)).T
        at_sea = np.flatnonzero(self.relief(row, column) < -30 / min(self.rows, self.columns))[:count]
        row, column = row[at_sea], column[at_sea]
        values = self.anomaly(self.members, row, column) + random.normal(0, _ERROR, row.size)
        with netCDF4.Dataset(self.folder / "sst.nc", "w") as file:
            file.createDimension("n", row.size)
            for name, each in zip(("lon", "lat", "temp"), (*self.position(row, column), values), strict=True):
                file.createVariable(name, "f8", ("n",))[:] = each
        (self.folder / "analysis.toml").write_text(
            '[ensemble]\nfiles = "member_*.nc"\ngrid = "grid.nc"\nvariables = ["temp"]\n\n'
            f'[[observations]]\nfile = "sst.nc"\nvariable = "temp"\nerror = {_ERROR}\n{more}\n'
            f'[filter]\nmethod = "etkf"\ntaper = "uniform"\nradius = {self.radius}\n'
        )
        return np.array([row, column, values])

    def _seen(self, row: Array, column: Array) -> Array:
        """(members, points), by bilinear interpolation."""
        corners = [
            (np.floor(row) + j, np.floor(column) + i, abs(1 - j - row % 1) * abs(1 - i - column % 1))
            for j, i in np.ndindex(2, 2)
        ]
        return np.array([sum(w * self.anomaly(m, j, i) for j, i, w in corners) for m in range(self.members)])

    def increments(self, observed: Array) -> Array:
        """Kalman's, the members' and `mean.nc`'s, (3, probes), in the lowest level of some wet columns."""
        row, column = np.random.default_rng(2).integers(0, [self.rows, self.columns], (40, 2)).T
        wet = (self.relief(row, column) <= 0) & (abs(self.position(row, column)[1]) < 70)
        points, found = on_sphere(self.position(*observed[:2]).T), []
        with netCDF4.Dataset(self.folder / "out/mean.nc") as mean:
            for j, i in zip(row[wet], column[wet], strict=True):
                near = points @ on_sphere(self.position(j, i)) >= np.cos(self.radius / EARTH_RADIUS)
                seen, own = self._seen(*observed[:2, near]), self._seen(j, i) / self.levels
                innovation, seen = observed[2, near] - seen.mean(axis=0), seen - seen.mean(axis=0)
                matrix = seen @ seen.T + (self.members - 1) * _ERROR**2 * np.eye(self.members)
                kalman = np.linalg.solve(matrix, seen @ innovation) @ (own - own.mean())
                written = np.mean([self._written(member, j, i) for member in range(self.members)])
                found.append([kalman, written - own.mean(), mean["temp_increment"][..., -1, j, i].item()])
        return np.transpose(found)

    def _written(self, member: int, row: int, column: int) -> float:
        with netCDF4.Dataset(self.folder / f"out/analysis/member_{member:03d}.nc") as file:
            return float(file["temp"][-1, row, column])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, nargs=2, default=[4322, 3606], metavar=("COLUMNS", "ROWS"))
    for name, default in (("levels", 4), ("members", 8), ("observations", 3_000_000), ("ranks", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    state = 4 * options.size[0] * options.size[1] * options.levels
    if shutil.disk_usage(tempfile.gettempdir()).free < (needed := state * (2 * options.members + 8)):
        parser.error(f"{tempfile.gettempdir()} has less than {needed / 1e9:.0f} GB free; set TMPDIR")
    with tempfile.TemporaryDirectory() as name:
        ocean = Ocean(Path(name), options.size[1], options.size[0], options.levels, options.members)
        ocean.write_members()
        observed = ocean.observe(options.observations)
        seconds, peak = analyze_and_watch(ocean.folder, options.ranks)
        used = json.loads((ocean.folder / "out/summary.json").read_text())["observations"]["used"]
        kalman, *found = ocean.increments(observed)
    print(f"\n{options.members * state / 1e9:.1f} GB of members and {used:,} observations")
    print(f"{seconds:.0f} s on {options.ranks} ranks, and at most {peak / 1e9:.2f} GB on any")
    error = abs(found - kalman).max() / abs(kalman).max()
    print(f"At {kalman.size} columns the increment differs from Kalman's by {error:.1e} of the largest")


if __name__ == "__main__":
    main()
