"""What a netCDF file says beside a variable's values: its flags, its errors and a radial's direction."""

import re
from typing import Any

import numpy as np

from pda.files.netcdf import Encoding, attribute
from pda.observations.quality.flags import IOC, FlagRule, Meaning, plain, rule_from
from pda.observations.readers import names
from pda.observations.readers.base import Column
from pda.observations.units import spelled

_IOC_TABLES = re.compile(
    r"(?i)(oceansites|argo|copernicus.*) reference table 2|qartod|imos standard|seadatanet"
)


def describe(variable: Any) -> Column:
    return Column(variable.name, attribute(variable, "units"), _meanings(variable))


def _listed(variable: Any, name: str) -> list[float | str]:
    """An attribute's numbers or letters, which some programs write as one text."""
    values = variable.getncattr(name) if name in variable.ncattrs() else []
    if isinstance(values, bytes | str):
        text = values.decode("latin-1") if isinstance(values, bytes) else values
        return [plain(re.sub(r"(?<=\d)[bs]$", "", word)) for word in re.findall(r"[^\s,\[\]]+", text)]
    numbers = [plain(value) for value in np.ravel(values).tolist()]
    if variable.dtype == "S1":  # a character's flags may be listed by their codes
        return [plain(chr(int(n))) if isinstance(n, float) and 32 < n < 127 else n for n in numbers]
    return numbers


def _meanings(variable: Any) -> dict[str, Meaning]:
    if "flag_meanings" not in variable.ncattrs():
        return {}
    stated = variable.getncattr("flag_meanings")
    text = (stated if isinstance(stated, str) else ",".join(map(str, np.ravel(stated)))).casefold()
    values, masks = _listed(variable, "flag_values"), _listed(variable, "flag_masks")
    count = len(values or masks)
    by_comma = ["_".join(phrase.split()) for phrase in text.split(",")]
    words = next((each for each in (re.findall(r"[^\s,]+", text), by_comma) if len(each) == count), [])
    if masks and (len(masks) != count or any(isinstance(item, str) for item in (*masks, *values))):
        return {}
    return {
        word if word not in words[:k] else f"{word}_{k}": Meaning(
            values[k] if values else None, int(masks[k]) if masks else None
        )
        for k, word in enumerate(words)
    }


def is_flag(variable: Any) -> bool:
    by_name = names.looks_like_flag(variable.name) or attribute(variable, "standard_name").endswith("_flag")
    return by_name or "flag_meanings" in variable.ncattrs()


def linked(variable: Any, variables: dict[str, Any]) -> list[str]:
    """Those of `variables` that it lists as ancillary."""
    folder = variable.group().path.strip("/")
    listed = re.findall(r"[^\s,]+", attribute(variable, "ancillary_variables"))
    paths = (
        [path for path in (f"{folder}/{name}", name.lstrip("/")) if path in variables] for name in listed
    )
    return [found[0] for found in paths if found]


def flags_of(variable: Any, variables: dict[str, Any], observed: bool) -> list[str]:
    """The flags that a variable lists, or that are named for it. Nameless ones are the observed one's."""
    named = [
        path
        for path, each in variables.items()
        if (_is_named_for(each, variable, variables) or (observed and names.is_flag_of(each.name, "")))
        and each.group().path in (variable.group().path, "/")
    ]
    return list(
        dict.fromkeys([name for name in linked(variable, variables) if is_flag(variables[name])] + named)
    )


def _is_named_for(flag: Any, variable: Any, variables: dict[str, Any]) -> bool:
    """`TEMP_spike_test` is of `TEMP`, but `TEMP_2_QC` and `TEMP_ADJUSTED_QC` are of other variables."""
    if names.is_flag_of(flag.name, variable.name):
        return True
    name, stem = flag.name.lower(), variable.name.lower()
    rivals = (each.name.lower() for each in variables.values() if len(each.name) > len(stem))
    return (
        name.startswith(f"{stem}_")
        and bool(re.search(r"qc|qartod|test|flag", name[len(stem) :]))
        and not re.match(r"_(\d|adjusted)", name[len(stem) :])
        and not any(name.startswith(f"{rival}_") for rival in rivals)
    )


def rule_of(flag: Any, of_quality: bool) -> FlagRule | None:
    """What a flag calls bad, by its own words or by the table that it cites."""
    if meanings := _meanings(flag):
        return rule_from(meanings, of_quality)
    cited = " ".join(
        attribute(flag, key) for key in ("conventions", "Conventions", "quality_control_conventions")
    )
    return IOC if _IOC_TABLES.search(f"{cited} {flag.name}") else None


def error_multiplier(error: Any) -> float | None:
    """How many standard errors its values are (CF, appendix A); None if that is no positive number."""
    stated = _listed(error, "standard_error_multiplier") or [1.0]
    return stated[0] if isinstance(stated[0], float) and 0 < stated[0] < np.inf else None


def valid_range(variable: Any) -> tuple[float, float]:
    """Limits of the variable's own type are packed like its values."""
    limits = [getattr(variable, "valid_min", None), getattr(variable, "valid_max", None)]
    if np.size(getattr(variable, "valid_range", ())) == 2:
        limits = list(variable.valid_range)
    ends = [-np.inf, np.inf]
    for side, limit in enumerate(map(np.asarray, limits)):
        if limit.dtype.kind in "fiu" and limit.size == 1:
            packed = limit.dtype.kind == variable.dtype.kind
            ends[side] = (Encoding.of(variable).unpack(limit) if packed else limit).item()
    return ends[0], ends[1]


def direction_of(variable: Any) -> str:
    name = attribute(variable, "standard_name")
    return name if re.fullmatch(r"direction_of_radial_vector_\w+", name) else ""


def is_sst(observed: Any, near: dict[str, str]) -> bool:
    """By its names, or by its units among GHRSST's variables."""
    if "temperature" in map(names.quantity, (observed.name, attribute(observed, "standard_name"))):
        return True
    in_degrees = spelled(attribute(observed, "units")) in ("K", "degC", "")
    return in_degrees and bool(near.keys() & names.GHRSST) and observed.name.lower() not in names.GHRSST


def has_ghrsst_levels(flag: Any, observed: Any, near: dict[str, str]) -> bool:
    """Other products have a `quality_level` too, in which 0 may be the best."""
    if near.keys() & names.GHRSST or "gds_version_id" in flag.group().ncattrs():
        return True
    if not (meanings := _meanings(flag)):
        return bool(re.search("(?i)sst|surface|skin", observed.name + attribute(observed, "standard_name")))
    best = [word for word, each in meanings.items() if each.value == 5]
    return any(re.search("best|excellent|highest", word) for word in best)
