"""Small ensembles made of the four models' real restart files, laid out as their pages in the manual say."""

import shutil
from typing import NamedTuple

import netCDF4
import numpy as np
from stand_in import fms_checksum

LEVELS, SIDE = 15, 62
"""Of MITgcm's pickup, in which temperature is the third field."""


class Case(NamedTuple):
    source: str
    name: str
    """Of a member's file."""
    grids: tuple[str, ...]
    temperatures: tuple[str, ...]
    place: tuple[float, float, float]
    """In the water."""


CASES = {
    "nemo": Case("restart.nc", "restart.nc", ("mesh_mask.nc",), ("tn", "tb"), (-65, 30, 50)),
    "roms": Case("rst_two_records.nc", "roms_rst.nc", (), ("temp",), (17.4, -34.65, 20)),
    "mom6": Case("MOM.res.1.nc", "MOM.res.nc", ("ocean_geometry.nc",), ("Temp",), (25, -20, 2)),
    "mitgcm": Case("pickup.0000000012.data", "pickup.0000000012.data", ("[!p]*",), ("Theta",), (30, 45, 100)),
}


def lay_out(model, data, folder, offsets):
    """A member for each offset of temperature, and the grid files. Returns the members' paths."""
    case, origin, members = CASES[model], data / "restarts" / model, []
    grids = folder / "grid" if model == "mitgcm" else folder
    grids.mkdir(parents=True, exist_ok=True)
    for path in (path for pattern in case.grids for path in origin.glob(pattern)):
        shutil.copyfile(path, grids / path.name)
    for number, offset in enumerate(offsets, 1):
        members.append(path := folder / f"ens/m{number:02d}" / case.name)
        path.parent.mkdir(parents=True)
        shutil.copyfile(origin / case.source, path)
        if model == "mitgcm":
            shutil.copyfile((origin / case.source).with_suffix(".meta"), path.with_suffix(".meta"))
            theta = np.memmap(path, ">f8").reshape(-1, SIDE, SIDE)[2 * LEVELS : 3 * LEVELS]
            theta += offset * (theta != 0)
            continue
        with netCDF4.Dataset(path, "r+") as dataset:
            dataset.set_auto_mask(False)
            for variable in map(dataset.variables.get, case.temperatures):
                variable[...] = values = (old := variable[...]) + offset * (old != 0)
                if "checksum" in variable.ncattrs():
                    variable.checksum = fms_checksum(values)
    return members
