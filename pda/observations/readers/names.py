"""The names by which files commonly call each role."""

import re
from collections.abc import Iterable, Sequence

from pda.errors import InputError, suggest
from pda.observations.readers.base import Request
from pda.observations.readers.base import name_key as key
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
    "temperature": r"(sea|ocean)?(water|surface)?(sub)?(skin|foundation)?(potential|conservative|insitu)?"
    r"temp(erature)?|(analy[sz]ed)?sst|wtmp|thetao?|to[s]|toce|votemper|sosstsst",
    "salinity": r"(sea|ocean)?(water|surface)?(practical|absolute)?salinity"
    r"|p?sal|salt|sss|sos?|soce|vosaline",
    "eastward": r"u[on]?|u(vel|cur|oce)|vozocrtx|(surface)?eastward(seawater)?velocity",
    "northward": r"v[on]?|v(vel|cur|oce)|vomecrty|(surface)?northward(seawater)?velocity",
    "sea level": r"ssh[an]?|sla|zeta|zos|etan?|sossheig|avessh",
}
SCALARS, CURRENTS = ("temperature", "salinity"), ("eastward", "northward")
_IN_MODELS = {"tn": "temperature", "tb": "temperature", "sn": "salinity", "sb": "salinity"}
_OF_STANDARD_NAMES = {
    r"sea_\w+_temperature": "temperature",
    r"sea_\w+_salinity": "salinity",
    r"(eastward_)?sea_water_(x_)?velocity": "eastward",
    r"(northward_)?sea_water_(y_)?velocity": "northward",
    r"sea_surface_height\w*": "sea level",
}
_SELF_NAMING = {
    r"seawatertemperature|(sea)?(water)?insitutemp(erature)?": "sea_water_temperature",
    r"(sea)?(water)?pot(ential)?temp(erature)?": "sea_water_potential_temperature",
    r"(sea)?(water)?conservativetemp(erature)?": "sea_water_conservative_temperature",
    r"(sea)?(water)?practicalsalinity": "sea_water_practical_salinity",
    r"(sea)?(water)?absolutesalinity": "sea_water_absolute_salinity",
    "eastwardseawatervelocity": "eastward_sea_water_velocity",
    "northwardseawatervelocity": "northward_sea_water_velocity",
    "radialseawatervelocityawayfrominstrument": "radial_sea_water_velocity_away_from_instrument",
    "radialseawatervelocitytowardinstrument": "radial_sea_water_velocity_toward_instrument",
}
GHRSST = {"sses_bias", "sses_standard_deviation", "sst_dtime", "l2p_flags", "dt_analysis"}
"""Names that only GHRSST's files have."""
STATION_ADVICE = ", or set lon and lat for a station"
_FLAG_WORDS = re.compile(
    r"(?=.*(qc|qf|qv|flag|qual|qartod)|q$)(seadatanet|iquod|wod|qartod|primary|level|status|data|quality|qual|"
    r"control|qc|qf|qv|flags?|agg(regate)?|rollup|code|indicator|q|w)+"
)
_FLAG = re.compile(r"(?i)(^|[^a-z])(qc|flags?|quality)($|[^a-z])")


def matches(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that equal `wanted`, or else those that differ from it only in case and punctuation."""
    names = list(names)
    return [name for name in names if name == wanted] or [name for name in names if key(name) == key(wanted)]


def not_found(wanted: str, names: Sequence[str]) -> str:
    shown = names if len(names) <= 40 else sorted(names, key=lambda name: key(wanted) not in key(name))[:40]
    near = suggest(wanted, names)
    return f'"{wanted}" is not in the file; {near if near.endswith("?") else suggest(wanted, shown)}'


def quantity(name: str) -> str | None:
    """What the name commonly means: one of `SCALARS` or `CURRENTS`, or `sea level`."""
    return next((what for what, form in _QUANTITIES.items() if re.fullmatch(form, key(name))), None)


def wanted_quantity(request: Request) -> str | None:
    by_units = {"degC": "temperature", "K": "temperature", "psu": "salinity"}
    stated = (what for form, what in _OF_STANDARD_NAMES.items() if re.fullmatch(form, request.standard_name))
    variable = request.settings.variable
    return (
        quantity(variable)
        or _IN_MODELS.get(variable)
        or next(stated, None)
        or by_units.get(spelled(request.units))
    )


def is_derived(*words: str) -> bool:
    """Whether it is a quantity of TEOS-10, which yields to a measured one in the same file."""
    return any(re.search("conservative|absolute", key(word)) for word in words)


def is_salinity(request: Request, *in_file: str) -> bool:
    """Whether any of the names on either side speaks of salinity."""
    words = request.settings.variable, request.standard_name, request.settings.standard_name or "", *in_file
    return any(
        quantity(word) == "salinity" or re.search(r"(?i)salin|^(ctd|p)?sal|^s([anbpr]|_.*)?$", word)
        for word in words
    )


def standard_name_of(name: str) -> str:
    """The CF standard name of a column whose own name leaves no doubt."""
    return next((standard for form, standard in _SELF_NAMING.items() if re.fullmatch(form, key(name))), "")


def family(standard_name: str) -> str:
    """One name for all that are compared with a state in the same way."""
    name = re.sub(r"^sea_surface_(\w+_)?(?=temperature|salinity)", "sea_water_", standard_name)
    return re.sub(r"^surface_|practical_|mean_(?=sea_level)|_(toward|away_from)_instrument", "", name)


def is_radial(standard_name: str) -> bool:
    return standard_name.startswith("radial_sea_water_velocity")


def bearing_names(radial: str) -> tuple[str, ...]:
    """The keys of the names for where a radial's values point. A bare bearing points away from the radar."""
    return ("direction", "heading", "head") + ("bearing", "bear", "azimuth") * ("toward" not in radial)


def is_height(name: str) -> bool:
    """Whether it names the height of a profiler's bin above the instrument."""
    return bool(re.fullmatch(r"(height|distance)above(sensor|instrument|transducer|adcp)", key(name)))


def is_time_zone(name: str) -> bool:
    return bool(re.fullmatch(r"tz(cd|code)?|timezone(code)?|(utc|gmt)offset", key(name)))


def may_be_depth(name: str, units: str) -> bool:
    """Whether a column that no rule takes for the depth still sounds like a sample's."""
    if re.fullmatch(r"(ctd|sea|water|seawater)?pre?s(s|sure)?", key(name)):
        return spelled(units).lower() in ("dbar", "bar", "mpa", "kpa", "psi")
    return bool(re.match(r"(sample|sampling|sensor|instrument|bottle|ctd|obs\w*|meas\w*)?depth", key(name)))


def unused_depth(name: str) -> str:
    return f'{name} was not taken as the depth; set names = {{ depth = "{name}" }} if it is, or depth = 0'


def idle_flags(flags: Iterable[str], others: Iterable[str]) -> list[str]:
    """Those that are not named for one of the `others`, which the source does not read."""
    stems = [name for name in others if key(name) and not looks_like_flag(name)]
    return [flag for flag in flags if not any(is_flag_of(flag, stem) for stem in stems)]


def is_flag_of(name: str, stem: str) -> bool:
    """Whether a name is the stem and words for a flag, as in `TEMP_QC`."""
    name, stem = key(name), key(stem)
    rests = [name.removeprefix(stem)] * name.startswith(stem) + [name.removesuffix(stem)] * name.endswith(
        stem
    )
    return any(len(rest) < 40 and _FLAG_WORDS.fullmatch(rest) for rest in rests)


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
    if request.settings.lon is not None:
        if request.spherical is False:
            raise InputError(f"{request.settings.label} has lon and lat, but the grid has no longitudes")
        if not found & {"lon", "lat"}:
            return ()
    if request.dimensions == 1 or (request.dimensions is None and not found & {"lon", "lat", "y"}):
        return ("x",)
    geographic = found & {"lon", "lat"} or (request.spherical and not found & {"x", "y"})
    planar = names.get("x") or names.get("y") or request.spherical is False or not geographic
    return ("x", "y") if planar else ("lon", "lat")
