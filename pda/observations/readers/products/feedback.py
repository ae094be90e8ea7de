"""NEMO's feedback files."""

import re
from dataclasses import replace
from typing import Any

import netCDF4

from pda.files.netcdf import read_raw
from pda.observations.quality.flags import FlagRule, Meaning
from pda.observations.readers import names
from pda.observations.readers.cf import CfReader
from pda.observations.readers.features import Features
from pda.observations.readers.probe import Probe

_OBSERVED = {
    "POTM": ("temperature", "sea_water_potential_temperature"),
    "SST": ("temperature", "sea_surface_temperature"),
    "PSAL": ("salinity", "sea_water_practical_salinity"),
    "SSS": ("salinity", "sea_surface_salinity"),
    "UVEL": ("eastward", "eastward_sea_water_velocity"),
    "VVEL": ("northward", "northward_sea_water_velocity"),
    "SLA": ("sea level", "sea_surface_height_above_sea_level"),
}
_BAD = FlagRule((Meaning(mask=4), Meaning(3.0, 127), Meaning(9.0, 127)), least_bad=256)
"""NEMO skips flags with bit 2 set, and marks what it rejects above 255. 3 is suspect and 9 missing."""


class FeedbackReader(CfReader):
    """The observations are the variables `*_OBS`; the rest are the model's values and extras."""

    coordinates = (("lon", "LONGITUDE"), ("lat", "LATITUDE"), ("time", "JULD"), ("depth", "DEPTH"))

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return "JULD_REFERENCE" in probe.variables and any(name.endswith("_OBS") for name in probe.variables)

    def _find_value(self, variables: dict[str, Any]) -> str:
        stems = [name.removesuffix("_OBS") for name in variables if name.endswith("_OBS")]
        variable, wanted = self.request.settings.variable, names.wanted_quantity(self.request)
        found = names.matches(variable, stems) or [s for s in stems if _OBSERVED.get(s, "?")[0] == wanted]
        if len(found := found or ([] if wanted else stems)) != 1:
            raise self._which_value([f"{stem}_OBS" for stem in stems])
        return f"{found[0]}_OBS"

    def _add_conventions(self, variables: dict[str, Any], features: Features) -> None:
        stem = self._roles["value"].removesuffix("_OBS")
        self.standard_name = _OBSERVED.get(stem, ("", "sea_water_temperature" if stem == "TEMP" else ""))[1]
        stem = "POTM" if stem == "TEMP" else stem
        flags = (f"{each}_QC" for each in ("OBSERVATION", "POSITION", "JULD", "DEPTH", stem, f"{stem}_LEVEL"))
        self.flags = {name: _BAD for name in flags if name in variables and features.fits(variables[name])}

    def _describe(self, variables: dict[str, Any]) -> None:
        super()._describe(variables)
        if self.standard_name.endswith("salinity"):  # some writers label every variable as a temperature
            self.roles["value"] = replace(self.roles["value"], units="psu")
        if "time" in self.roles and not re.search(r"since\s+\d", self.roles["time"].units):
            variables["JULD_REFERENCE"].set_auto_chartostring(False)
            stamp = str(netCDF4.chartostring(read_raw(variables["JULD_REFERENCE"]), "latin-1")).strip()
            self.roles["time"] = replace(self.roles["time"], units=f"days since {stamp[:8]} {stamp[8:]}")
