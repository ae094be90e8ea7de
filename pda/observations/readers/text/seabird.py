"""Sea-Bird's converted CTD files (`.cnv`)."""

import re

import numpy as np

from pda.observations.quality.flags import FlagRule
from pda.observations.readers import names
from pda.observations.readers.base import Column
from pda.observations.readers.probe import Probe
from pda.observations.readers.text.delimited import DelimitedReader
from pda.observations.readers.text.layout import TableLayout, layout_below, line_of
from pda.observations.times import DAY, day_number

_NAME = re.compile(
    r'(?im)^[ \t"]*#[ \t]*name[ \t]+(\d+)[ \t]*=[ \t]*([^:\n]+):?([^\[\n]*)(?:\[([^\]\n]*)\])?'
)
_END = re.compile(r'(?im)^[ \t"]*\*END\*.*\n?')
_KINDS = {
    r"temperature": "sea_water_temperature",
    r"salinity": "sea_water_practical_salinity",
    r"potential temperature(?! anomaly)": "sea_water_potential_temperature",
    r"conservative temperature": "sea_water_conservative_temperature",
    r"absolute salinity": "sea_water_absolute_salinity",
}
"""By the start of a column's description."""
_CLOCKS = {
    **dict.fromkeys(("timeY", "timeN"), "seconds since 1970-01-01"),
    **dict.fromkeys(("timeK", "timeQ"), "seconds since 2000-01-01"),
}
_ELAPSED = {"timeS": "s", "timeM": "min", "timeH": "h"}
_DAYS_OF_YEAR = ("timeJ", "timeJV2", "timeSCP")
_WIDTH = 11
"""Of a column. A number that fills it touches the one before."""


def _column(name: str, units: str) -> Column:
    """Units come last in their brackets, as in `[salt water, m]`; a temperature keeps its scale."""
    last = units if re.match("(?i)ITS|IPTS", units) else units.rpartition(",")[2]
    return Column(name, _CLOCKS.get(name) or _ELAPSED.get(name) or last.strip())


class SeaBirdReader(DelimitedReader):
    """The header names the columns, and gives the cast's position and time."""

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return bool(re.match(r'(?i)[\s"]*\* *Sea-?Bird', probe.text) or _NAME.search(probe.text))

    def _find_layout(self, text: str) -> TableLayout:
        end = _END.search(text)
        self._head = text[: end.start() if end else None]
        found = _NAME.findall(self._head)
        if not found or (self._stated("file_type") or "").lower().startswith("binary"):
            raise self.fault(
                "this Sea-Bird file is raw, binary or a bottle summary; "
                "write an ASCII .cnv with Data Conversion of SBE Data Processing"
            )
        if not end or [int(number) for number, *_ in found] != list(range(len(found))):
            raise self.fault(
                "the header of this .cnv file lacks *END* or the name of a column; is it complete?"
            )
        self._descriptions = [words.strip().lower() for _, _, words, _ in found]
        columns = [_column(name.strip(), units) for _, name, _, units in found]
        self._preamble.rows = int(rows) if (rows := self._stated("nvalues") or "").isdecimal() else None
        self.fills = (self._preamble.number(self._stated("bad_flag") or "-9.99e-29", "bad_flag"),)
        self._preamble.set_position(
            self._stated("(?:NMEA )?Lon(?:g|gitude)?"), self._stated("(?:NMEA )?Lat(?:itude)?")
        )
        start = self._stated("start_time") or self._stated(r"NMEA UTC \(Time\)")
        if start:
            self._preamble.set_time(start.partition("[")[0])
            if "[" in start and not re.search("NMEA|UTC", start):
                self.hints.append("its time is that of the instrument's clock, which is taken as UTC")
        return layout_below(self.path, columns, text[end.end() :], line_of(text, end.end()))

    def _stated(self, key: str) -> str | None:
        """What the header says. Instruments come before what the operator typed."""
        found = re.search(rf'(?im)^[ \t"]*[#*]+[ \t]*{key}[ \t]*[=:][ \t]*([^\n]*)', self._head)
        return (found[1].strip(' \t,;"') or None) if found else None

    def _text(self, piece: int) -> str:
        """Parts the numbers of full-width rows."""
        text, layout = super()._text(piece), self._header.layout
        if layout.separator != " " or not re.search(
            rf"[\d.eE+-]{{{_WIDTH + 1}}}", text[text.find("*END*") + 1 :]
        ):
            return text
        width = _WIDTH * len(layout.columns)
        return re.sub(
            rf"(?m)^[ \d.eE+-]{{{width}}}(?=[ \t]*$)",
            lambda row: " ".join(row[0][at : at + _WIDTH] for at in range(0, width, _WIDTH)),
            text,
        )

    def _described(self, form: str) -> int | None:
        return next(
            (
                k
                for k, words in enumerate(self._descriptions)
                if re.match(form + r"\s*(,(?!.*diff)|$)", words)
            ),
            None,
        )

    def _usual(self, layout: TableLayout) -> dict[str, int | None]:
        wanted, pressure = names.wanted_quantity(self.request), self._described("pressure")
        usual = {"depth": self._described("depth") if pressure is None else pressure}
        found = {"value": self._described(wanted) if wanted in names.SCALARS else None}
        found["time"] = layout.index(*_CLOCKS, *_DAYS_OF_YEAR * ("time" in self._preamble.roles))
        if found["time"] is None and "time" in self._preamble.roles:
            found["time_offset"] = layout.index(*_ELAPSED)
        return usual | {role: index for role, index in found.items() if index is not None}

    def _add_conventions(self) -> None:
        words = self._descriptions[self._roles["value"]]
        self.standard_name = next((name for form, name in _KINDS.items() if re.match(form, words)), "")
        if "depth" in self._roles:
            self.vertical = names.vertical_by_name(self._descriptions[self._roles["depth"]])
        self._add_flag(self._header.layout.index("flag"), FlagRule.rejecting(*self.fills))
        if "time" in self._roles and self.roles["time"].name in _DAYS_OF_YEAR:
            year = np.datetime64(int(self._preamble.roles["time"]), "s").item().year
            before = np.datetime64(int((day_number(year, 1, 1, "standard") - 1) * DAY), "s")
            self.roles["time"] = Column(self.roles["time"].name, f"days since {before}")
        del self._head
