"""What the lines above a table say of all its rows."""

from pda.observations.dates import BadCell, Dates
from pda.observations.readers.base import Reader
from pda.observations.readers.text.numbers import Numbers
from pda.observations.times import calendar_name


class Preamble:
    def __init__(self, reader: Reader) -> None:
        self._fault, self._settings = reader.fault, reader.request.settings
        self.roles: dict[str, float] = {}
        """Degrees, and seconds since 1970."""
        self.rows: int | None = None
        """How many it announces."""

    def number(self, text: str, what: str) -> float:
        try:
            return _numbers(text).number(text)
        except BadCell:
            raise self._fault(f'its {what}, "{text[:60]}", is not a number') from None

    def set_position(self, lon: str | None, lat: str | None) -> None:
        """One that the user gives stands in for one that cannot be read."""
        try:
            if lon and lat:
                self.roles |= {"lon": _numbers(lon, "ew").number(lon), "lat": _numbers(lat, "ns").number(lat)}
        except BadCell as bad:
            if self._settings.lon is None:
                what = "longitude" if bad.text == lon else "latitude"
                raise self._fault(
                    f'its {what}, "{bad.text[:60]}", is not understood; correct it, or set lon and lat'
                ) from None

    def set_time(self, text: str, hours_east: float = 0.0) -> None:
        if self._settings.names.get("time") == "":
            return
        dates = Dates(calendar_name(self._settings.calendar), self._settings.date_order)
        try:
            self.roles["time"] = dates.seconds(text) - 3600 * hours_east
        except BadCell as bad:
            raise self._fault(f'its time, "{text[:60]}", {bad}') from None


def _numbers(text: str, hemispheres: str = "") -> Numbers:
    return Numbers("," if "," in text else ".", hemispheres=hemispheres)
