"""Bottle and CTD files in the WHP-exchange format of CCHDO."""

import re

from pda.observations.quality.flags import WOCE
from pda.observations.readers import names
from pda.observations.readers.probe import Probe
from pda.observations.readers.text.delimited import DelimitedReader
from pda.observations.readers.text.layout import TableLayout, line_of

_HEADER = re.compile(r'(?im)^(?![ \t"]*#)(?=[^\n]*[,;|\t])[^\n=]*\bCTDPRS\b')
_END = re.compile(r'(?im)^[ \t",;|]*END_DATA\b')
_PREFERRED = {"temperature": ("CTDTMP", "REFTMP"), "salinity": ("CTDSAL", "SALNTY")}
_STANDARD_NAMES = {
    "ctdtmp": "sea_water_temperature",
    "reftmp": "sea_water_temperature",
    "theta": "sea_water_potential_temperature",
    "ctdsal": "sea_water_practical_salinity",
    "salnty": "sea_water_practical_salinity",
}


class ExchangeReader(DelimitedReader):
    """`DEPTH` is that of the sea floor, and `CTDPRS` the sample's. A CTD's place is above the table."""

    fills = (-999.0,)
    clock_digits = 4

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return bool(re.search(r"(?i)CTDPRS", probe.text) and _HEADER.search(probe.text))

    def _find_layout(self, text: str) -> TableLayout:
        start = found.start() if (found := _HEADER.search(text)) else 0
        pairs = re.findall(r'(?m)^[ \t"]*(\w+)[ \t]*=[ \t]*([^\n"]*)', text[:start])
        stated = {
            key.upper(): re.split(r"[;\t]|,(?!\d+(?:[^\d.]|$))", value)[0].strip() for key, value in pairs
        }
        self._preamble.set_position(stated.get("LONGITUDE"), stated.get("LATITUDE"))
        if "DATE" in stated:
            self._preamble.set_time(f"{stated['DATE']} {stated.get('TIME', '0'):0>4}")
        return self._search_layout(text[start:], line_of(text, start), also=("ctdprs", *_STANDARD_NAMES))

    def _text(self, piece: int) -> str:
        text = super()._text(piece)
        if not (end := _END.search(text)):
            return text
        if again := _HEADER.search(text, end.end()):
            place = f"line {self._blocks[piece].line + line_of(text, again.start()) - 1}"
            raise self.fault("a second table follows END_DATA; keep each in a file of its own", place)
        return text[: end.start()]

    def _usual(self, layout: TableLayout) -> dict[str, int | None]:
        usual = {"depth": layout.index("CTDPRS")}
        preferred = _PREFERRED.get(names.wanted_quantity(self.request) or "", ())
        found = layout.index(self.request.settings.variable, *preferred)
        return usual if found is None else usual | {"value": found}

    def _add_conventions(self) -> None:
        value = self.roles["value"].name
        self.standard_name = _STANDARD_NAMES.get(names.key(value), "")
        if names.key(self.roles.get("depth", self.roles["value"]).name) == "ctdprs":
            self.vertical = "pressure"
        from_bottle = not re.match("ctd|reftmp|theta", names.key(value))
        for stem in (value, "CTDPRS", *["BTLNBR"] * from_bottle):
            self._add_flag(self._header.layout.index(f"{stem}_FLAG_W"), WOCE)
