"""From a script's observations to the sources that a configuration would list."""

import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pda.api.from_xarray import is_xarray
from pda.arrays import Array
from pda.config.reading import SECTIONS
from pda.errors import InputError
from pda.members.conventions import with_defaults
from pda.members.labeled import LabeledMembers
from pda.observations.given import Observations
from pda.observations.readers.held import HeldSettings, column_names, is_table, source_settings
from pda.observations.sources import SourceSettings
from pda.settings import as_list

Given = Observations | Mapping[str, Any]


def listed(observations: Any) -> list[Given]:
    """Each set by itself. A table with a column `variable` is one for each of its entries."""
    found: list[Given] = []
    for each in as_list(observations):
        if is_table(each):
            each = Observations(each)
        elif is_xarray(each):
            raise InputError("observations must be a table, as from to_dataframe(), or pda.Observations")
        elif not isinstance(each, Observations | Mapping):
            raise InputError(
                "observations must be pda.Observations, a pandas table, a dictionary of [[observations]] "
                f"keys or a list of these, not {type(each).__name__}"
            )
        if isinstance(each, Observations) and each.table is not None:
            found += _by_variable(each)
        else:
            found.append(each)
    if not found:
        raise InputError("observations is an empty list")
    return found


def _by_variable(given: Observations) -> Iterator[Given]:
    table, keys = given.table, dict(given.settings)
    column = next((name for name in table.columns if str(name).strip().lower() == "variable"), None)
    if given.variable or column is None or not len(table):
        yield keys | {"file": table, "variable": given.variable}
        return
    if table[column].isna().any():
        raise InputError(f"the table's column {column} is empty in row {table[column].isna().argmax()}")
    for name in table[column].unique():
        rows = table[table[column] == name].drop(columns=column)
        yield {"name": f"the rows of {name}"} | keys | {"file": rows, "variable": str(name).strip()}


def variable_of(given: Given) -> str | None:
    return given.variable if isinstance(given, Observations) else given.get("variable")


def sources_of(sets: list[Given], members: LabeledMembers) -> list[SourceSettings]:
    sources: list[SourceSettings] = []
    for given in sets:
        name = variable_of(given) or _only_variable(given, list(members.fields))
        members.space.variable(name, "the observations' variable")
        own = _keys(given, name, members) if isinstance(given, Observations) else {**given, "variable": name}
        table = {"ensemble": {"convention": members.settings.convention}, "observations": [own]}
        (keys,) = with_defaults(table, Path(), SECTIONS)["observations"]
        if isinstance(given, Observations):
            sources.append(HeldSettings(**keys))
        elif "file" in keys:
            sources.append(source_settings(keys.pop("file"), keys))
        else:
            raise InputError("a dictionary of observations needs file: a path, a pattern or a pandas table")
    return sources


def digest_of(sources: list[SourceSettings]) -> dict[str, Any]:
    """What tells these observations from another rank's."""

    def crc(values: Array) -> int:
        return zlib.crc32(str(values.tolist()).encode() if values.dtype == object else values.tobytes())

    return {
        f"set {number}": (
            each.variable,
            each.file,
            [crc(values) for _, values in getattr(each, "columns", ())],
        )
        for number, each in enumerate(sources, 1)
    }


def _only_variable(given: Given, names: list[str]) -> str:
    """The one that the state has, or that a table has a column for."""
    if isinstance(given, Mapping) and is_table(table := given.get("file")) and len(names) > 1:
        if len(shared := [name for name in names if name in column_names(table)]) == 1:
            return shared[0]
    elif len(names) == 1:
        return names[0]
    raise InputError(
        f"the observations do not say which of {', '.join(names)} they see; give "
        f'pda.Observations(..., variable="{names[0]}"), or a table a column called variable'
    )


def _keys(given: Observations, name: str, members: LabeledMembers) -> dict[str, Any]:
    """Arrays hold what their owner means: no number stands for none, and a repeated one counts again."""
    lacking = {
        "operator": "give coords, or a table and a function of the variables, as for files",
        "ids": "their order keys the random numbers",
        "error_matrix": "give error_length, or a dictionary whose error_matrix names a file",
    }
    for key, advice in lacking.items():
        if getattr(given, key) is not None:
            raise InputError(f"Observations of a Dataset or DataArray take no {key}; {advice}")
    keys: dict[str, Any] = {"name": f"observations of {name}", "missing": [], "keep_duplicates": True}
    if given.radius is not None and (radii := np.unique(given.radius[np.isfinite(given.values)])).size:
        if radii.size > 1:
            raise InputError("Observations of a Dataset or DataArray take one radius; make a set for each")
        keys["radius"] = float(radii[0])
    if given.error_model is not None:
        keys |= {"error_length": given.error_model.length, "error_share": given.error_model.share}
    columns = [("value", given.values), ("error", given.errors), *_places(given, name, members)]
    return keys | given.labels | given.settings | {"variable": name, "columns": columns}


def _places(given: Observations, name: str, members: LabeledMembers) -> list[tuple[str, Array]]:
    if given.indices is not None:
        if given.coords is not None or given.depths is not None:
            raise InputError(
                "indices into a Dataset or DataArray have their own coords and depths; give either"
            )
        return [("element", _elements(given.indices, name, members) + 1.0)]
    assert given.coords is not None
    grid = members.space.variables[name].grid
    axes = ("lon", "lat") if grid.metric.spherical else ("x", "y")[: members.space.dimensions]
    if not grid.located:
        raise InputError(
            f"found no coordinates for {name}, so observations cannot be placed by coords; name them with "
            "lon and lat, or x and y, or give indices"
        )
    if given.coords.shape[1] != len(axes):
        raise InputError(
            f"the coords of the observations must have a column for each of {', '.join(axes)}, "
            f"not {given.coords.shape[1]}"
        )
    depths = [] if given.depths is None else [("depth", given.depths)]
    return [*zip(axes, given.coords.T, strict=True), *depths]


def _elements(indices: Array, name: str, members: LabeledMembers) -> Array:
    """Flat indices into one member of a variable, in its own order of dimensions, as those of the state."""
    arrays, layout = members.arrays, members.fields[name].first.layout
    sizes = {dim: n for dim, n in arrays.dataset.variables[name].sizes.items() if dim != arrays.member_dim}
    size = int(np.prod(list(sizes.values())))
    if (outside := (indices < 0) | (indices >= size)).any():
        raise InputError(f"indices has {indices[outside][0]}, but a member of {name} has {size} values")
    along = dict(zip(sizes, np.unravel_index(indices, tuple(sizes.values())), strict=True)) if sizes else {}
    for dim, role in zip(arrays.pieces[name].dims, layout.roles, strict=True):
        if isinstance(role, int) and (along[dim] != role).any():
            raise InputError(f"indices points at other records of {dim} than {role}, which is analyzed")
    elements = np.zeros(indices.size, np.int64)
    for dim, length in layout.frame.sizes.items():
        elements = elements * length + along[dim]
    return elements
