"""The attributes and names that mark a variable as a coordinate, and say whose points it gives."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.files.netcdf import attribute, read_values
from pda.members.formats.mds import MdsFile
from pda.members.settings import MemberSettings


@dataclass(frozen=True)
class CoordinateKind:
    """What marks a coordinate, as patterns for lower-case text."""

    key: str
    units: str
    standard_name: str
    names: str
    axis: str = "none"


LON = CoordinateKind(
    "lon",
    r"deg(rees?)?[_ ]?e(ast)?",
    r"longitude(_at_.*)?|grid_longitude_at_.*",
    r"(nav_|geo|grid_|[tupx]_?)?lon(g|s|gitude)?(_.*|cell|edge|vertex|[chqtuv])?|glam[tuv]|xc",
)
LAT = CoordinateKind(
    "lat",
    r"deg(rees?)?[_ ]?n(orth)?",
    r"latitude(_at_.*)?|grid_latitude_at_.*",
    r"(nav_|geo|grid_|[tupx]_?)?lat(s|itude)?(_.*|cell|edge|vertex|[chqtuv])?|gphi[tuv]|yc",
)
X = CoordinateKind(
    "x", "none", "projection_x_coordinate", r"x(_?[cghqtuv]|_rho|cell|edge|vertex)?|easting", "x"
)
Y = CoordinateKind(
    "y", "none", "projection_y_coordinate", r"y(_?[cghqtuv]|_rho|cell|edge|vertex)?|northing", "y"
)

_COMPONENT = re.compile(
    r"(?P<axis>[uv])(|[nbo2]|oce|vel|bar|_ice|tau(_b)?|(?P=axis)_[nb]|b2_b|n_bf|btav)"
    r"|(?P<first>vozocrtx|gunm[12])|vomecrty|gvnm[12]"
)
_POINT = re.compile(r"(?:glam|gphi|(?:geo)?(?:lon|lat)_?|[xy]_?)([uv])|([uv])_?(?:long?|lat)")


def evidence(kind: CoordinateKind, variable: Any) -> int:
    """2 for a coordinate that is marked as CF asks, 1 for one with a common name, else 0."""
    if isinstance(getattr(variable.group(), "first", None), MdsFile):
        return _in_mds(kind, variable)
    units, standard_name = (attribute(variable, name).lower() for name in ("units", "standard_name"))
    if standard_name in ("grid_longitude", "grid_latitude") or "index" in standard_name:
        return 0
    if re.fullmatch(kind.units, units) or re.fullmatch(kind.standard_name, standard_name):
        return 2
    angular = units.startswith(("deg", "rad"))
    if kind in (X, Y):
        marked = attribute(variable, "axis").lower() == kind.axis
        return 0 if angular else 2 if marked else int(bool(re.fullmatch(kind.names, variable.name.lower())))
    if angular and attribute(variable, "axis").upper() == ("X" if kind is LON else "Y"):
        return 1
    plausible = angular or (not units and variable.name.lower() not in ("xc", "yc"))
    return int(plausible and bool(re.fullmatch(kind.names, variable.name.lower())))


def _in_mds(kind: CoordinateKind, variable: Any) -> int:
    """MDS has no units. Positions are in degrees where they can be: a basin in metres is larger."""
    name, reach = {"lon": ("XC", 720), "lat": ("YC", 90), "x": ("XC", None), "y": ("YC", None)}[kind.key]
    return int(variable.name == name and not (reach and (np.abs(read_values(variable)) > reach).any()))


def component(variable: Any, settings: MemberSettings) -> str:
    """`u` or `v` for a component along the grid's first or second axis, else an empty string."""
    for pair in settings.vectors:
        if variable.name in pair:
            return "uv"[pair.index(variable.name)]
    if along := re.search(r"_([xy])_(velocity|stress)", attribute(variable, "standard_name")):
        return "uv"["xy".index(along[1])]
    if named := _COMPONENT.fullmatch(variable.name.lower()):
        return named["axis"] or ("u" if named["first"] else "v")
    return ""


def suits(coordinate: str, axis: str) -> int:
    """How well a coordinate's name suits a component, or with no `axis` a tracer. Below 0 it cannot be its.

    A B grid has both components on its `u` points. NEMO's positions differ in nothing but their names.
    """
    if not (found := _POINT.fullmatch(coordinate.lower())):
        return 0
    if not axis:
        return -coordinate.lower().startswith(("glam", "gphi"))
    point = found[1] or found[2]
    return 2 if point == axis else 1 if point == "u" else -1
