"""Copies of the first members that hold a run's last analysis must not pass for restarts of its start."""

from collections.abc import Mapping
from pathlib import Path

import netCDF4
import numpy as np

from pda.coupling.context import JobContext
from pda.coupling.copies import cut_down
from pda.files.atomic import sync
from pda.files.netcdf import Encoding
from pda.members.clocks import STEPS, Reading
from pda.members.files import MemberFiles
from pda.members.settings import names_in

_POINTING = ("lon", "lat", "x", "y", "depth", "thickness", "sea_level", "floor", "mask", "wet_levels")
_NETCDF = (b"CDF", b"\x89HD")
_MARK = "fields-only."


class LastCopies:
    """Mends such files, one at a time. `readings` are the clocks of the first member."""

    def __init__(
        self, files: MemberFiles, readings: Mapping[str, Reading], job: JobContext, time_step: float
    ) -> None:
        self._fields, clock, settings = list(files.fields), job.clock, files.settings
        self._described_by = [name for field in files.fields.values() for name in field.coordinates]
        for name in self._fields:
            self._described_by += [
                each for key in _POINTING for each in names_in(settings.of(key, name) or [])
            ]
        self._clocks, self._moves = list(readings), dict[str, float]()
        for name, reading in readings.items() if clock else ():
            assert clock is not None
            if reading.kind == STEPS:
                self._moves[name] = clock.count * job.steps
            elif clock.start and not reading.in_digits:
                length = clock.length * (time_step if clock.length == job.steps else 1)
                self._moves[name] = clock.count * length / reading.unit

    def set_clocks(self, path: Path) -> list[str]:
        """Move them to the run's end. Returns those for which that cannot be done."""
        moved = []
        if self._moves and _is_netcdf(path):
            with netCDF4.Dataset(path.absolute(), "r+") as dataset:
                dataset.set_auto_maskandscale(False)
                for name, move in self._moves.items():
                    clock = dataset.variables.get(name)
                    if clock is None or name in self._fields or Encoding.of(clock).packed:
                        continue
                    if np.dtype(clock.dtype).kind == "f" or move % 1 == 0:
                        clock[...] = clock[...] + move
                        moved.append(name)
                        if "checksum" in clock.ncattrs():
                            clock.delncattr("checksum")
            sync(path)
        return [name for name in self._clocks if name not in (*moved, *self._fields)]

    def disarm(self, path: Path) -> None:
        """Also take out all else that the model may have changed; or if that cannot be, change the name."""
        if _is_netcdf(path):
            stale = self.set_clocks(path)
            cut_down(path, self._fields, [*self._described_by, *self._clocks], stale)
        else:
            path.replace(path.with_name(_MARK + path.name))


def _is_netcdf(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(3) in _NETCDF and path.suffix != ".data"
