"""JEDI's IODA files, which hold one name in the groups ObsValue, ObsError and others."""

import re
from typing import Any

from pda.observations.quality.flags import FlagRule
from pda.observations.readers import names
from pda.observations.readers.cf import CfReader
from pda.observations.readers.features import Features
from pda.observations.readers.probe import Probe

_GROUP = "ObsValue/"


def _standard_name(path: str) -> str:
    """IODA's names were CF's, and are now mostly those in camel case."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", path.removeprefix(_GROUP)).lower()
    return re.sub(r"^water_|^(?=salinity)", "sea_water_", words)


class IodaReader(CfReader):
    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return any(name.startswith(_GROUP) for name in probe.variables)

    def _named(self, name: str, variables: dict[str, Any]) -> str:
        return _GROUP + name if _GROUP + name in variables else super()._named(name, variables)

    def _find_value(self, variables: dict[str, Any]) -> str:
        observed = [name for name in variables if name.startswith(_GROUP)]
        wanted = names.wanted_quantity(self.request)
        found = names.matches(_GROUP + self.request.settings.variable, observed) or [
            name for name in observed if not wanted or names.quantity(_standard_name(name)) == wanted
        ]
        if len(found) != 1:
            raise self._which_value([name.removeprefix(_GROUP) for name in observed])
        return found[0]

    def _usual(self, variables: dict[str, Any]) -> dict[str, str]:
        """The variable `time` is an offset in hours."""
        usual = [("time", "datetime"), ("time", "dateTime"), ("depth", "depthBelowWaterSurface")]
        return {role: f"MetaData/{name}" for role, name in usual if f"MetaData/{name}" in variables}

    def _add_conventions(self, variables: dict[str, Any], features: Features) -> None:
        """`PreQC` is the provider's own code. `EffectiveQC` is JEDI's verdict: 0 for used, 1 for passive."""
        name = self._roles["value"].rpartition("/")[2]
        if (standard := _standard_name(name)).startswith("sea_"):
            self.standard_name = standard
        self._add_errors(f"ObsError/{name}", "deviation", variables)
        verdicts = sorted(
            path for path in variables if re.fullmatch(rf"EffectiveQC\d*/{re.escape(name)}", path)
        )
        self.flags = {path: FlagRule(least_bad=2) for path in verdicts[-1:]}
        self.unused_flags = [path for path in (f"PreQC/{name}",) if path in variables]
