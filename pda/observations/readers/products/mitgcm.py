"""The profile files of MITgcm and ECCO (MITprof)."""

from typing import Any

import numpy as np

from pda.arrays import Array
from pda.observations.quality.flags import FlagRule
from pda.observations.readers import names
from pda.observations.readers.base import Column
from pda.observations.readers.cf import CfReader
from pda.observations.readers.features import Features
from pda.observations.readers.probe import Probe
from pda.observations.times import DAY, EPOCH_UNITS, calendar_name, day_number

_DATE, _CLOCK = "prof_YYYYMMDD", "prof_HHMMSS"
_OBSERVED = {
    "prof_T": ("temperature", "sea_water_potential_temperature"),
    "prof_S": ("salinity", "sea_water_practical_salinity"),
    "prof_U": ("eastward", "eastward_sea_water_velocity"),
    "prof_V": ("northward", "northward_sea_water_velocity"),
}


class MitgcmReader(CfReader):
    """A weight is the inverse of an error variance, and 0 for a value that is not to be used."""

    coordinates = (
        *(("lon", "prof_lon"), ("lat", "prof_lat"), ("time", _DATE)),
        *(("depth", "depth"), ("depth", "prof_depth")),
    )

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return _DATE in probe.variables

    def _find_value(self, variables: dict[str, Any]) -> str:
        wanted = names.wanted_quantity(self.request)
        observed = [name for name in variables if name in _OBSERVED or f"{name}weight" in variables]
        found = [name for name in observed if not wanted or _OBSERVED.get(name, "?")[0] == wanted]
        if len(found) != 1:
            raise self._which_value(observed)
        return found[0]

    def _add_conventions(self, variables: dict[str, Any], features: Features) -> None:
        name = self._roles["value"]
        weight = f"{name}weight"
        self.standard_name = _OBSERVED.get(name, ("", ""))[1]
        if weight in variables:
            self.flags[weight] = FlagRule.rejecting(0.0)
        self._add_errors(weight, "weight", variables)
        if f"{name}flag" in variables:
            self.flags[f"{name}flag"] = FlagRule(least_bad=1)

    def _describe(self, variables: dict[str, Any]) -> None:
        super()._describe(variables)
        if self._roles.get("time") == _DATE:
            self.roles["time"], self.written_dates = Column(_DATE, EPOCH_UNITS), True

    def _values(
        self, name: str, variables: dict[str, Any], features: Features, slab: tuple[slice, ...]
    ) -> Array:
        values = super()._values(name, variables, features, slab)
        if name != _DATE:
            return values
        calendar = calendar_name(self.request.settings.calendar)
        dates, which = np.unique(np.nan_to_num(values).astype(np.int64), return_inverse=True)
        days = [day_number(n // 10000, n // 100 % 100, n % 100, calendar) for n in dates.tolist()]
        clock = features.read(variables[_CLOCK], slab) if _CLOCK in variables else 0
        return np.array(days)[which] * DAY + clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
