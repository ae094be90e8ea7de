"""The names by which files commonly call each role."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from pda.errors import InputError, suggest
from pda.observations.readers.base import Request
from pda.observations.units import spelled

_COMMON = {
    "lon": "lon longitude long lng lons longitudes navlon londeg longitudedeg decimallongitude londd",
    "lat": "lat latitude lats latitudes navlat latdeg latitudedeg decimallatitude latdd",
    "x": "x easting",
    "y": "y northing",
    "depth": "depth depths depthm dep z deph dephcorrected altitude pressure pres presdbar pressuredbar",
    "time": "time datetime timestamp timeutc datetimeutc obstime isotime juld "
    "yyyymmddthhmmsssss date dateutc",
    "value": "value values observation obsvalue",
    "error": "error errors err uncertainty obserror errorstd standarderror",
    "cycle": "cycle",
    "element": "element",
}
COMMON = {role: names.split() for role, names in _COMMON.items()}
"""For each role, the keys of its names, the likeliest first."""

SPREADS = ["std", "stdev", "stddev", "sd", "standarddeviation"]

_QUANTITIES = {
    "temperature": r"(sea|ocean)?(water|surface)?(sub)?(skin|foundation)?(potential|insitu)?temp(erature)?"
    r"|(analy[sz]ed)?sst|wtmp|thetao?|to[s]|toce|votemper|sosstsst",
    "salinity": r"(sea|ocean)?(water|surface)?(practical)?salinity|p?sal|salt|sss|sos?|soce|vosaline",
}
_FLAG = re.compile(r"(?i)(^|[^a-z])(qc|flags?|quality)($|[^a-z])")


def key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def matches(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that equal `wanted`, or else those that differ from it only in case and punctuation."""
    names = list(names)
    return [name for name in names if name == wanted] or [name for name in names if key(name) == key(wanted)]


def not_found(wanted: str, names: Sequence[str]) -> str:
    shown = names if len(names) <= 40 else sorted(names, key=lambda name: key(wanted) not in key(name))[:40]
    near = suggest(wanted, names)
    return f'"{wanted}" is not in the file; {near if near.endswith("?") else suggest(wanted, shown)}'


def quantity(name: str) -> str | None:
    """`temperature` or `salinity`, if that is what the name commonly means."""
    return next((what for what, form in _QUANTITIES.items() if re.fullmatch(form, key(name))), None)


def wanted_quantity(request: Request) -> str | None:
    by_units = {"degC": "temperature", "K": "temperature", "psu": "salinity"}
    return quantity(request.settings.variable) or by_units.get(spelled(request.units))


def looks_like_flag(name: str) -> bool:
    return bool(_FLAG.search(name))


def vertical_by_name(name: str) -> str | None:
    """What a vertical coordinate is, by its name. `z` points up for some and down for others."""
    words = {"depth": "depth", "pres": "pressure", "alt": "height", "height": "height"}
    return next((kind for start, kind in words.items() if key(name).startswith(start)), None)


def position_roles(request: Request, found: Iterable[str]) -> tuple[str, ...]:
    """Which of the roles that a file has should give its positions; they may be incomplete."""
    found, names = set(found), request.settings.names
    if request.by_element and "element" not in found:
        raise InputError(
            f"{request.settings.variable} has no coordinates, so {request.settings.label} cannot be placed "
            "on it; name them in [ensemble] with lon and lat, or x and y, or number its values in a column "
            "called element"
        )
    if request.by_element or ("element" in found and (names.get("element") or not found & {"lon", "x"})):
        return ("element",)
    if request.dimensions == 0:
        return ()
    if request.dimensions == 1 or (request.dimensions is None and not found & {"lon", "lat", "y"}):
        return ("x",)
    geographic = found & {"lon", "lat"} or (request.spherical and not found & {"x", "y"})
    planar = names.get("x") or names.get("y") or request.spherical is False or not geographic
    return ("x", "y") if planar else ("lon", "lat")
