"""Argo profile files, by the rules of the Argo user's manual.

A profile in mode A or D gives its adjusted values and flags, and one in mode R its raw ones. A value is
good if its own flag and those of pressure, position and date are 1 or 2.
"""

from typing import Any

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.files.netcdf import read_raw
from pda.observations.quality.flags import FlagRule
from pda.observations.readers import names
from pda.observations.readers.base import Rows
from pda.observations.readers.cf import CfReader
from pda.observations.readers.features import Features
from pda.observations.readers.probe import Probe

_GOOD = FlagRule(only=(1.0, 2.0))
_PARAMETERS = {"temperature": "TEMP", "salinity": "PSAL"}
_STANDARD_NAMES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_practical_salinity"}


class ArgoReader(CfReader):
    coordinates = (("lon", "LONGITUDE"), ("lat", "LATITUDE"), ("time", "JULD"), ("depth", "PRES"))

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        has_modes = "DATA_MODE" in probe.variables or "PARAMETER_DATA_MODE" in probe.variables
        return has_modes and {"N_PROF", "N_LEVELS"} <= probe.dataset.dimensions.keys()

    def _find_value(self, variables: dict[str, Any]) -> str:
        parameter = _PARAMETERS.get(names.wanted_quantity(self.request) or "")
        if parameter:
            return self._named(parameter, variables)
        return super()._find_value(
            {name: each for name, each in variables.items() if f"{name}_QC" in variables}
        )

    def _add_conventions(self, variables: dict[str, Any], features: Features) -> None:
        """The file's errors are the sensor's, far below what a model can represent, so they are not taken."""
        parameter = self._roles["value"].removesuffix("_ADJUSTED")
        self.standard_name = _STANDARD_NAMES.get(parameter, self.standard_name)
        stems = [self._roles["value"], self._roles.get("depth"), "POSITION", "JULD"]
        self.flags = {f"{stem}_QC": _GOOD for stem in stems if f"{stem}_QC" in variables}

    def _values(
        self, name: str, variables: dict[str, Any], features: Features, slab: tuple[slice, ...]
    ) -> Array:
        parameter = name.removesuffix("_QC")
        adjusted = variables.get(f"{parameter}_ADJUSTED{name.removeprefix(parameter)}")
        if adjusted is None:
            return features.read(variables[name], slab)
        modes = _modes(variables, parameter)[slab[features.dims.index("N_PROF")]]
        adjusts = (modes == b"A") | (modes == b"D")
        if adjusts.all() or not adjusts.any():
            return features.read(adjusted if adjusts.all() else variables[name], slab)
        shape = [-1 if dim == "N_PROF" else 1 for dim in features.dims]
        wanted = np.broadcast_to(adjusts.reshape(shape), [s.stop - s.start for s in slab])
        return np.where(wanted.ravel(), features.read(adjusted, slab), features.read(variables[name], slab))

    def _rows(self, piece: int, variables: dict[str, Any]) -> Rows:
        """Bad values are blanked when they are adjusted; their flag still tells them from padding."""
        rows = super()._rows(piece, variables)
        flags = rows.extras.get(f"{self.roles['value'].name}_QC")
        if flags is not None and flags.dtype == object:
            blanked = np.isnan(rows.roles["value"]) & ((flags == "3") | (flags == "4"))
            rows.flagged = blanked if rows.flagged is None else blanked | rows.flagged
        return rows


def _modes(variables: dict[str, Any], parameter: str) -> Array:
    """The mode of each profile. Biogeochemical files have one for each parameter."""

    def letters(name: str) -> Array:
        variables[name].set_auto_chartostring(False)
        return read_raw(variables[name])

    if "PARAMETER_DATA_MODE" not in variables:
        return letters("DATA_MODE")
    listed = np.char.strip(netCDF4.chartostring(letters("STATION_PARAMETERS"), "bytes")) == parameter.encode()
    modes = np.take_along_axis(letters("PARAMETER_DATA_MODE"), listed.argmax(axis=1)[:, None], axis=1)[:, 0]
    return np.where(listed.any(axis=1), modes, b"R")
