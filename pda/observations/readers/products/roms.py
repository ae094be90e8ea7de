"""The observation files of ROMS's 4D-Var."""

from dataclasses import replace
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.netcdf import read_values
from pda.observations.readers import names
from pda.observations.readers.base import Rows
from pda.observations.readers.cf import CfReader
from pda.observations.readers.features import Features, slabs
from pda.observations.readers.probe import Probe

_TYPES = {
    "zeta": (1, "sea level", "m", ""),
    "ubar": (2, "", "m/s", "barotropic_sea_water_x_velocity"),
    "vbar": (3, "", "m/s", "barotropic_sea_water_y_velocity"),
    "u": (4, "eastward", "m/s", "sea_water_x_velocity"),
    "v": (5, "northward", "m/s", "sea_water_y_velocity"),
    "temperature": (6, "temperature", "degC", "sea_water_potential_temperature"),
    "salinity": (7, "salinity", "psu", "sea_water_practical_salinity"),
}
"""The number in `obs_type`, and the quantity, units and standard name."""


class RomsReader(CfReader):
    """A source takes one type, and does not read the others. Errors are variances.

    A negative `obs_depth` is in metres, and a positive one is a level, counted from the bottom.
    """

    coordinates = (("lon", "obs_lon"), ("lat", "obs_lat"), ("time", "obs_time"), ("depth", "obs_depth"))

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return {"obs_value", "obs_type"} <= probe.variables.keys()

    def _named(self, name: str, variables: dict[str, Any]) -> str:
        return "obs_value" if name in _TYPES and name not in variables else super()._named(name, variables)

    def _find_value(self, variables: dict[str, Any]) -> str:
        return "obs_value"

    def _add_conventions(self, variables: dict[str, Any], features: Features) -> None:
        settings = self.request.settings
        self._add_errors("obs_error", "variance", variables)
        self._types, self._only_chosen = self._choose_types(), "obs_type" not in settings.flags
        known = [row for row in _TYPES.values() if [row[0]] == self._types]
        self._units, self.standard_name = known[0][2:] if known else ("", "")
        if max(self._types) <= 3 and "depth" not in settings.names:
            self._roles.pop("depth", None)

    def _choose_types(self) -> list[float]:
        settings, wanted = self.request.settings, names.wanted_quantity(self.request)
        if chosen := settings.flags.get("obs_type"):
            return [_TYPES.get(item, (0,))[0] if isinstance(item, str) else item for item in chosen]
        for name in (settings.names.get("value", ""), settings.variable):
            if name in _TYPES:
                return [_TYPES[name][0]]
        if found := [float(number) for number, quantity, *_ in _TYPES.values() if quantity == wanted]:
            return found
        raise self.fault(
            f'say which type is observed, as in names = {{ value = "zeta" }}; there are {", ".join(_TYPES)}, '
            "and others go by number, as in flags = { obs_type = 8 }"
        )

    def _describe(self, variables: dict[str, Any]) -> None:
        super()._describe(variables)
        self.roles["value"] = replace(self.roles["value"], units=self._units)
        self._top = np.nan
        if self._roles.get("depth") == "obs_depth":
            self.vertical = self.request.settings.vertical or self._kind_of_depths(variables)

    def _kind_of_depths(self, variables: dict[str, Any]) -> str:
        """Surface data at the top level may stand among depths in metres."""
        lowest, highest, metres = np.inf, 0.0, False
        for slab in slabs(variables["obs_depth"]):
            mine = np.isin(read_values(variables["obs_type"], slab), self._types)
            depths = read_values(variables["obs_depth"], slab)[mine]
            metres |= bool((depths <= 0).any())
            lowest = depths.min(initial=lowest, where=depths > 0)
            highest = depths.max(initial=highest, where=depths > 0)
        if not metres:
            return "level"
        levels = np.ravel(getattr(variables["obs_depth"].group(), "grid_Lm_Mm_N", [np.nan]))[-1]
        if highest and not lowest == highest == levels:
            raise self.fault(
                "obs_depth has both levels and metres; make two sources of it, "
                'one with vertical = "level" and one with vertical = "height"'
            )
        self._top = highest
        return "height"

    def _rows(self, piece: int, variables: dict[str, Any]) -> Rows:
        rows = super()._rows(piece, variables)
        types = read_values(variables["obs_type"], self._slabs[piece])
        mine = np.isin(types, self._types)
        keep: Array = mine | (not self._only_chosen)
        if self._roles.get("depth") == "obs_depth":
            depths = rows.roles["depth"]
            depths[depths == self._top] = 0.0
            if self.vertical in ("level", "height"):
                keep &= ~(mine & (depths <= 0 if self.vertical == "level" else depths > 0))
        return rows.selected(keep)
