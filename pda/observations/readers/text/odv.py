"""The spreadsheets of Ocean Data View, as SeaDataNet and others hand them out."""

import re
from dataclasses import replace

from pda.files.text import Spread
from pda.observations.quality.flags import IOC, WOCE, FlagRule
from pda.observations.readers import names
from pda.observations.readers.probe import Probe
from pda.observations.readers.text.delimited import DelimitedReader
from pda.observations.readers.text.layout import TableLayout, TextColumns, line_of
from pda.observations.units import scale

_HEADER = re.compile(
    r'(?im)^(?![ \t"]*//)(?=[^\n]*\bStation\b)(?=[^\n]*\bLon)'
    r'(?:[^\n]*[\t;,|])?[ "]*Cruise(:[\w:]*)?[ "]*(?:[\t;,|][^\n]*)?$'
)
_SIGNS = re.compile(r"(?i)\WType\W|yyyy-mm-dd|mon/day/yr|\WQ[VF]\b|\[(degrees_east|.{1,2}E)\]")
"""Other tables may start with a cruise and a station too."""
_TYPES = re.compile(r"(?i):(METAVAR|PRIMARYVAR|INDEXED_TEXT|TEXT|DOUBLE|FLOAT|INTEGER|SHORT|BYTE)\b(:\d+)?")
_ORDERS = {"mondayyr": "mdy", "mmddyyyy": "mdy", "ddmmyyyy": "dmy", "yyyymmdd": "ymd"}
_SCHEMES = {
    "ODV": FlagRule.rejecting(4.0, 8.0),
    "WOD": FlagRule(least_bad=1),
    **dict.fromkeys(("SEADATANET", "ARGO", "OCEANSITES", "IODE", "GTSPP", "IGOSS"), IOC),
    **dict.fromkeys(("WOCEBOTTLE", "WOCECTD", "WOCESAMPLE"), WOCE),
}
_VALUES = {
    "temperature": r"temp(erature|[a-z]{2}\d\d)?|ctdtmp\w*",
    "salinity": r"salinity|psal([a-z]{2}\d\d)?|ctdsal\w*",
}
_STANDARD_NAMES = {"temperature": "sea_water_temperature", "salinity": "sea_water_practical_salinity"}


class OdvReader(DelimitedReader):
    """Only a station's first row needs its cruise, name, time and position. A flag follows its variable."""

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        if not (header := _HEADER.search(probe.text)):
            return "<Version>ODV Spreadsheet" in probe.text
        return bool(_SIGNS.search(header[0]) or re.search(r'\A[\s"]*//|\n[\t;,]{4,}[\d-]', probe.text))

    def _find_layout(self, text: str) -> TableLayout:
        start = found.start() if (found := _HEADER.search(text)) else 0
        heading, _, rows = text[start:].partition("\n")
        layout = self._search_layout(
            f"{_TYPES.sub('', heading)}\n{rows}", line_of(text, start), ("cruise", "station"), ",;\t|"
        )
        self._schemes: dict[int, tuple[str, str]] = {}
        """For each column of flags: the variable that it speaks of, and its table."""
        subject = ""
        for index, column in enumerate(layout.columns):
            name, key = column.name, names.key(column.name)
            if flag := re.fullmatch(r"(?i)Q[VF](?::(\w*))?(?::(.*))?", name):
                self._schemes[index] = flag[2] or subject, (flag[1] or "ODV").upper()
                name = f"{flag[2] or subject}_QV"
            elif key in _ORDERS:
                name, self.date_order = "date", _ORDERS[key]
            elif key in ("hhmm", "hhmmss") or key.startswith("yyyymmddthh"):
                name = "time"
            subject = subject if flag else name
            layout.columns[index] = replace(column, name=name)
        return layout

    def _usual(self, layout: TableLayout) -> dict[str, int | None]:
        usual: dict[str, int | None] = {}
        value = _VALUES.get(names.wanted_quantity(self.request) or "", "")
        for index, column in reversed(list(enumerate(layout.columns))):
            key = names.key(column.name)
            if re.match("dep[th]|adep|(ctd)?pr[e]?s", key) and (
                scale(column.units, "m") or scale(column.units, "dbar") == 1
            ):
                usual["depth"] = index
            elif key == "timeiso8601":
                usual["time"] = index
            elif key == "chronologicaljuliandate":
                usual["time"], self.calendar = index, "julian"
                layout.columns[index] = replace(column, units="days since -4713-01-01")
            elif value and re.fullmatch(value, key) and index not in self._schemes:
                usual["value"] = index
        if (pressure := layout.index("CTDPRS")) is not None:  # beside it, DEPTH is the sea floor
            usual["depth"] = pressure
        if (named := layout.index(self.request.settings.variable, "value")) is not None:
            usual["value"] = named
        return usual

    def _add_conventions(self) -> None:
        layout, value = self._header.layout, names.key(self.roles["value"].name)
        stated = (_STANDARD_NAMES[what] for what, form in _VALUES.items() if re.fullmatch(form, value))
        self.standard_name = self.standard_name or next(stated, "")
        subjects = {names.key(column.name) for column in self.roles.values()} | {"sample"}
        for index, (subject, scheme) in self._schemes.items():
            if names.key(subject) in subjects and scheme in _SCHEMES:
                self._add_flag(index, _SCHEMES[scheme])
            elif names.key(subject) in subjects and not self.request.settings.flags:
                self.notes["flags"] = (
                    f"pda does not know the flags of {scheme}, so all are accepted; "
                    f'list the good ones as in flags = {{ "{layout.columns[index].name}" = [...] }}'
                )
        self._station = [at for at in map(layout.index, ("Cruise", "Station")) if at is not None]
        place = [self._roles[role] for role in ("lon", "lat") if role in self._roles]
        dates = [at for at in map(layout.index, ("date", "time")) if at is not None]
        self._last_of_station = max(*self._station, *place, *dates, layout.index("Bot. Depth") or 0, 0)

    def _survey(self, spread: Spread) -> None:
        """The station that is open at the start of each block."""
        self._above: list[dict[int, str]] = [{}]
        for openers in spread(self._last_station, self.pieces - 1):
            self._above.append(self._inherit(openers, self._above[-1]))

    def _last_station(self, piece: int) -> dict[int, list[str]]:
        """The rows that say anything of the block's last station, from the one that opens it."""
        columns = self._station_columns(super()._cells(piece, self._station))
        rows = list(
            dict.fromkeys(reversed([row for row in zip(*columns.values(), strict=True) if any(row)]))
        )[:100]
        return {index: [row[k] for row in reversed(rows)] for k, index in enumerate(columns)}

    def _station_columns(self, cells: TextColumns) -> dict[int, list[str]]:
        own = {self._roles["value"], self._roles.get("depth"), *self._schemes}
        return {
            index: [cell.strip() for cell in column]
            for index, column in cells.columns.items()
            if index <= self._last_of_station and index not in own
        }

    def _inherit(self, columns: dict[int, list[str]], above: dict[int, str]) -> dict[int, str]:
        """Fill the empty cells of rows that name no other station. Returns those of the last row."""
        above = dict(above)
        for row in range(len(next(iter(columns.values()), ()))):
            same = all(columns[index][row] in ("", above.get(index)) for index in self._station)
            for index, column in columns.items():
                above[index] = column[row] = column[row] or (above.get(index, "") if same else "")
        return above

    def _cells(self, piece: int, also: list[int] | None = None) -> TextColumns:
        cells = super()._cells(piece, [*self._station, *(also or ())])
        columns = self._station_columns(cells)
        self._inherit(columns, self._above[piece])
        cells.columns |= columns
        return cells
