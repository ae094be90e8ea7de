"""The text files of NOAA's National Data Buoy Center. They have no position."""

import re

from pda.observations.readers import names
from pda.observations.readers.probe import Probe
from pda.observations.readers.text.delimited import DelimitedReader
from pda.observations.readers.text.layout import TableLayout, line_of

_HEADER = re.compile(r'(?im)^[ \t"#]*YY(YY)?\W+MM\W+DD\W+hh\b')
_PREFERRED = {"temperature": ("OTMP", "WTMP"), "salinity": ("SAL",), "sea level": ("TIDE",)}
_STANDARD_NAMES = {
    "otmp": "sea_water_temperature",
    "wtmp": "sea_water_temperature",
    "sal": "sea_water_practical_salinity",
}


class NdbcReader(DelimitedReader):
    """Recent files write `MM` for a missing value, and the archive fills its width with nines."""

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        header = _HEADER.search(probe.text)
        line = probe.text[header.start() :].partition("\n")[0] if header else ""
        return bool(re.search(r"(?i)\b(OTMP|WTMP|WSPD|TIDE)\b", line))

    def _find_layout(self, text: str) -> TableLayout:
        start = found.start() if (found := _HEADER.search(text)) else 0
        return self._search_layout(text[start:], line_of(text, start), also=("yy", "yyyy", "mm", "dd", "hh"))

    def _usual(self, layout: TableLayout) -> dict[str, int | None]:
        usual = {"depth": layout.index("DEPTH")}  # its pressure is that of the air
        found = layout.index(*_PREFERRED.get(names.wanted_quantity(self.request) or "", ()))
        return usual if found is None else usual | {"value": found}

    def _add_conventions(self) -> None:
        name = names.key(self.roles["value"].name)
        self.standard_name = _STANDARD_NAMES.get(name, "")
        self.fills = (999.0, 9999.0)
        if name in (*_STANDARD_NAMES, "tide"):
            self.value_fills = (99.0, 99.9, 99.99)
