"""Currents from HF radars in CODAR's tabular format: radials (`.ruv`) and totals (`.tuv`)."""

import re

from pda.observations.quality.flags import IOC, FlagRule, Meaning
from pda.observations.readers import names
from pda.observations.readers.base import Column
from pda.observations.readers.probe import Probe
from pda.observations.readers.text.delimited import DelimitedReader
from pda.observations.readers.text.layout import TableLayout, layout_below, line_of

_START = re.compile(r'(?im)^[ \t"]*%TableStart:.*\n?')
_END = re.compile(r'(?im)^[ \t"]*%TableEnd\b')
_STANDARD_NAMES = {
    "VELO": "radial_sea_water_velocity_toward_instrument",
    "VELU": "eastward_sea_water_velocity",
    "VELV": "northward_sea_water_velocity",
}
_VELOCITIES = (*_STANDARD_NAMES, "ESPC", "ETMP", "MAXV", "MINV", "EACC", "UQAL", "VQAL")
_OUT_OF_VIEW = FlagRule((Meaning(mask=128),))
"""The radar cannot measure there, as over land or behind an island."""


class CodarReader(DelimitedReader):
    """Only the first table holds currents. A radial's `VELO` is positive toward the radar, along `HEAD`."""

    fills = (999.0,)

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return bool(re.search(r'(?im)^[ \t"]*%(CTF|TableColumnTypes|FileType):', probe.text))

    def _find_layout(self, text: str) -> TableLayout:
        start = _START.search(text)
        pairs = re.findall(r'(?m)^[ \t"]*%(\w+):([^\n]*)', text[: start.start()] if start else "")
        stated = {key.lower(): value for key, value in pairs}
        kinds = re.findall(r"\w+", stated.get("tablecolumntypes", "").upper())
        if not start or not {"LOND", "LATD"} <= set(kinds):
            raise self.fault(
                "this CODAR file has no table of currents with LOND and LATD; name a .ruv or .tuv file"
            )
        self._radial = "tots" not in stated.get("filetype", "").lower()
        units = (re.findall(r"\w+/\w+", stated.get("uvunits", "")) or ["cm/s"])[0]
        if len(stamp := re.findall(r"\d+", stated.get("timestamp", ""))) >= 6:
            zone = re.search(
                r'(?:^|[\s",;])([+-]?\d+(?:[.,]\d+)?)',
                re.sub(r'"+[A-Za-z][^"]*"+', " ", stated.get("timezone", "")),
            )
            self._preamble.set_time(
                "{}-{}-{} {}:{:0>2}:{:0>2}".format(*stamp),
                self._preamble.number(zone[1], "TimeZone") if zone else 0.0,
            )
        self._preamble.rows = (
            int(rows[0]) if (rows := re.search(r"\d+", stated.get("tablerows", ""))) else None
        )
        last = next((k for k, block in enumerate(self._blocks) if _END.search(self._file.read(block))), -1)
        if last < 0:
            raise self.fault("its table has no %TableEnd; is it complete?")
        self.pieces = last + 1
        columns = [Column(kind, units if kind in _VELOCITIES else "") for kind in kinds]
        return layout_below(self.path, columns, text[start.end() :], line_of(text, start.end()))

    def _text(self, piece: int) -> str:
        """Without the captions, which may look like rows, and without the tables of diagnostics."""
        return re.sub(r'(?m)^[ \t"]*%.*', "", _END.split(super()._text(piece), maxsplit=1)[0])

    def _usual(self, layout: TableLayout) -> dict[str, int | None]:
        usual = {"lon": layout.index("LOND"), "lat": layout.index("LATD")}
        component = {"eastward": "VELU", "northward": "VELV"}.get(
            names.wanted_quantity(self.request) or "", ""
        )
        value = self.request.settings.names.get("value", "VELO" if self._radial else component).upper()
        if self._radial and value in ("VELU", "VELV"):
            raise self.fault(
                f"{value} is only the radial's share of the current; observe VELO, the radial itself"
            )
        if self._radial:
            usual["bearing"] = layout.index("HEAD", "BEAR")
        return usual | {"value": layout.index(value)} if value else usual

    def _add_conventions(self) -> None:
        value = self.roles["value"].name
        self.standard_name = _STANDARD_NAMES.get(value, "") if self._radial or value != "VELO" else ""
        self.bearing_reversed = "bearing" in self.roles and self.roles["bearing"].name == "BEAR"
        self._add_flag(self._header.layout.index("VFLG"), _OUT_OF_VIEW)
        self._add_flag(self._header.layout.index("PRIM"), IOC)  # QARTOD's summary, where it has been added
