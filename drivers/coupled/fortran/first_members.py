"""Writes nine restart files for the channel model into members/: a front, with random waves on it."""

from pathlib import Path

import netCDF4
import numpy as np

axes = {"z": np.array([5.0, 200.0]), "y": np.arange(32.0), "x": np.arange(48.0)}
x, y = np.meshgrid(2 * np.pi * axes["x"] / 48, np.pi * (axes["y"] + 0.5) / 32)
waves = np.array([wave(k * x) * np.sin(y) for k in (1, 2) for wave in (np.sin, np.cos)])
random = np.random.default_rng(1)
Path("members").mkdir(exist_ok=True)
for member in range(1, 10):
    front = 2 * np.cos(y) + np.tensordot(random.standard_normal(len(waves)), waves, 1)
    with netCDF4.Dataset(f"members/member_{member}.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, values in axes.items():
            file.createDimension(name, values.size)
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].axis = name.upper()
        file["z"].setncatts({"units": "m", "positive": "down"})
        file.createVariable("temp", "f8", ("z", "y", "x"))[:] = [15 + front, 8 + front / 2]
        file.createVariable("salt", "f4", ("y", "x"))[:] = 35 + front / 10
