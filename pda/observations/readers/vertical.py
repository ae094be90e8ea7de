"""Which variables of a netCDF file give an observation's depth.

One depth, height or pressure is the rule. A current profiler adds each bin's height to its own depth, and
terrain-following levels need a formula.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from pda.files.netcdf import attribute, listed_names
from pda.observations.readers import names, sigma
from pda.observations.readers.coordinates import candidates, is_floor
from pda.observations.readers.features import Features, is_text
from pda.observations.units import spelled

_FROM_SENSOR = re.compile(r"(above|below|from|to) (the )?(sensor|instrument|transducer|adcp)|along beams?")
_FROM_FLOOR = re.compile(r"above (the )?(sea ?)?(floor|bed|bottom)")
_LEVELS = re.compile(r"\b(sigma|s rho|s w|s coordinate|model level|level (number|index)|density)\b")
_PLACING = re.compile(r"ocean_\w+_coordinate|height_above_sea_floor")
_PHYSICAL = re.compile(r"(?i)dep|pres|height|alt|elev|^z|\bz\b|_z")


class Unclear(ValueError):
    """A vertical coordinate that is not wholly understood. The message says what settles it."""


@dataclass
class DepthNames:
    """The names of the variables that together give the depth."""

    depth: str | None = None
    height: str | None = None
    """Above that depth, or below it if `downward`."""
    downward: bool = False
    formula: str = ""
    terms: dict[str, str] = field(default_factory=dict)


def _words(variable: Any) -> str:
    texts = (variable.name, attribute(variable, "standard_name"), attribute(variable, "long_name"))
    return re.sub(r"[\W_]+", " ", " , ".join(texts).lower())


def _datum(variable: Any) -> str | None:
    """What a distance is measured from, if not from the surface."""
    words = _words(variable)
    if not re.search(r"height|dist|range|bin|altitude", words) or is_text(variable):
        return None
    if _FROM_SENSOR.search(words) or attribute(variable, "reference_datum").lower() == "sensor":
        return "sensor"
    return "floor" if _FROM_FLOOR.search(words) else None


def _is_level(variable: Any) -> bool:
    stated = re.fullmatch(r"\w+_coordinate(_g\d)?", attribute(variable, "standard_name"))
    bare = spelled(attribute(variable, "units")) in ("", "1", "level", "sigma_level", "layer")
    of_grid = attribute(variable, "standard_name").startswith("projection")
    return bool(
        sigma.formula_terms(variable)
        or (bare and not of_grid and (stated or _LEVELS.search(_words(variable))))
    )


def find_vertical(
    variables: dict[str, Any], features: Features, roles: dict[str, str], ignored: set[str], stated: bool
) -> DepthNames:
    """`roles` has what the user named, and `stated` is whether the setting `vertical` is there."""
    observed = variables[roles["value"]]
    own = {*listed_names(observed), *observed.dimensions}
    others = {name: each for name, each in variables.items() if each is not observed and features.fits(each)}
    depth, height = roles.get("depth"), roles.get("height")
    if depth and not height and _datum(variables[depth]):
        depth, height = None, depth
    placing = {
        name: each
        for name, each in others.items()
        if each.name in own
        or attribute(each, "axis").upper() == "Z"
        or attribute(each, "positive")
        or _PLACING.match(attribute(each, "standard_name"))
    }
    levels = [name for name, each in placing.items() if _is_level(each)]
    if depth is None and "depth" not in ignored:
        terms = {term for name in levels for term in sigma.formula_terms(variables[name]).values()}
        aside = {*roles.values(), *levels, *terms}
        plain = {name: each for name, each in others.items() if name not in aside and not _datum(each)}
        options = candidates("depth", plain, features, observed)
        if len(options) > 1:
            raise Unclear(
                f"{' or '.join(options[:5])} may be the depth of {observed.name}; "
                'name it as in names = { depth = "..." }'
            )
        depth = next(iter(options), None)
        if levels and not (
            depth and _spans(features, variables[depth]) >= _spans(features, others[levels[0]])
        ):
            depth = levels[0]
    if depth and not stated:
        if _is_level(variables[depth]):
            return _by_formula(depth, variables, others)
        if "depth" not in roles:
            _require_understood(variables[depth])
    if height is None and not ignored & {"depth", "height"}:
        height = _find_height(depth, others, placing, features)
    if height is None:
        return DepthNames(depth)
    if depth is None and _datum(variables[height]) == "floor":
        depth = next((name for name, each in others.items() if is_floor(each)), None)
    return DepthNames(depth, height, _downward(variables[height], named="height" in roles))


def _spans(features: Features, variable: Any) -> set[str | None]:
    return set(features.roots(variable)) - {None}


def _find_height(
    depth: str | None, others: dict[str, Any], placing: dict[str, Any], features: Features
) -> str | None:
    """A height above the sensor counts unless the depth is already that of each bin."""
    for name, each in others.items():
        if name not in placing and not names.is_height(each.name):
            continue
        spans = _spans(features, each)
        if _datum(each) and depth is None:
            return name
        if _datum(each) == "sensor" and not (spans and spans < _spans(features, others[depth or name])):
            return name
    return None


def _downward(height: Any, named: bool) -> bool:
    words, positive = _words(height), attribute(height, "positive").lower()
    if not named and ("along beam" in words or not (positive or re.search("above|below|height", words))):
        raise Unclear(
            f"{height.name} counts from the instrument in a direction that it does not state; if that is "
            f'straight up, set names = {{ height = "{height.name}" }}, or else give each bin its depth'
        )
    return positive == "down" or (not positive and "below" in words)


def _require_understood(variable: Any) -> None:
    named = f"{variable.name} {attribute(variable, 'standard_name')} {attribute(variable, 'long_name')}"
    if not spelled(attribute(variable, "units")) and not _PHYSICAL.search(named):
        raise Unclear(
            f"the vertical coordinate {variable.name} has no units; say what it is with "
            'vertical = "depth", "height", "pressure" or "level"'
        )


def _by_formula(name: str, variables: dict[str, Any], others: dict[str, Any]) -> DepthNames:
    formula, terms = attribute(variables[name], "standard_name"), sigma.formula_terms(variables[name])
    if not formula and terms.keys() - {"eta"} == sigma.TERMS["ocean_sigma_coordinate"]:
        formula = "ocean_sigma_coordinate"
    lacking = sorted(sigma.TERMS.get(formula, set()) - terms.keys())
    lacking += [each for each in terms.values() if each not in others]
    if formula not in sigma.TERMS or lacking:
        why = f"its formula_terms lack {', '.join(lacking)}" if lacking else "pda has no formula for them"
        raise Unclear(
            f"{name} holds levels, not metres, and {why}; name a variable of depths as in "
            'names = { depth = "..." }, or set vertical = "level" if they are the model\'s, counted from 1'
        )
    return DepthNames(name, formula=formula, terms=terms)
