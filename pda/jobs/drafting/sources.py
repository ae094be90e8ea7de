"""Finds what observation files say of a state's variables, and writes their `[[observations]]`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pda.errors import InputError, warn
from pda.files.netcdf import attribute, open_dataset
from pda.grids.space import Space, Variable
from pda.jobs.drafting.inventory import CURRENT, SALINITY, SEA_LEVEL, TEMPERATURE, kind_of
from pda.jobs.drafting.patterns import alike, one_or_list, patterns
from pda.jobs.drafting.toml_text import comment, setting, switched_off
from pda.observations.feed import request_for
from pda.observations.readers import open_reader
from pda.observations.readers.base import Reader
from pda.observations.readers.names import key
from pda.observations.sources import SourceSettings
from pda.observations.units import scale

_ERRORS = {TEMPERATURE: (0.5, "K"), SALINITY: (0.1, "1e-3"), SEA_LEVEL: (0.05, "m"), CURRENT: (0.1, "m/s")}
"""Usual sizes of an observation's error, with what the model cannot resolve."""
_FILES_TRIED = 5
"""Of those that are named alike. One float may lack a sensor that the next has."""
_ANOMALY = re.compile(r"(?i)ssha.*|sla.*|.*above_(mean_)?sea_level")
_MEAN_TOPOGRAPHY = ("mdt", "mean_topography")
_HEADING = "[[observations]]"


def source_tables(paths: Sequence[Path], space: Space) -> Iterator[list[str]]:
    """The lines of a table for each variable that each group of files observes."""
    variables = _observable(space)
    if not paths:
        table = [_HEADING, *setting("file", "observations.csv"), *setting("variable", variables[0].name)]
        table += _error(variables[0])
        warn("no file holds observations; name some with --from, or fill in [[observations]]")
        yield switched_off([*comment("One such table for each file or pattern, and variable."), *table])
    for group in alike(paths):
        head = [_HEADING, *setting("file", one_or_list(patterns(group)))]
        faults: list[InputError] = []
        tables = list(_tables(group[:: -(-len(group) // _FILES_TRIED)], variables, faults))
        yield from ([*head, *table] for table in tables)
        if not tables:
            words = f"{faults[0]}" if faults else f"{group[0]} observes none of the variables"
            warn(f"{words}. Its [[observations]] is switched off")
            table = [*head, *setting("variable", variables[0].name), *_error(variables[0])]
            yield switched_off([*comment(words), *table])


def _kind(variable: Variable) -> str | None:
    return CURRENT if variable.vector else kind_of(variable.name, variable.standard_name)


def _observable(space: Space) -> list[Variable]:
    """The first variable of each quantity, temperature first, with both components of a current."""
    variables = list(space.variables.values())
    firsts = [next((each for each in variables if _kind(each) == kind), None) for kind in _ERRORS]
    found = [each for each in firsts if each is not None]
    seconds = [each for each in variables if found and each.name in (found[-1].vector or ())[1:]]
    unknown = [each for each in variables if _kind(each) not in _ERRORS]
    return list({each.name: each for each in (*found, *seconds, *unknown)}.values())


def _tables(
    paths: Sequence[Path], variables: list[Variable], faults: list[InputError]
) -> Iterator[list[str]]:
    """No column serves two variables: a bare `value` is the first one's, and a radial one component's."""
    taken: set[object] = set()
    for variable in variables:
        for reader, keys in _readings(paths, variable, faults):
            column = reader.roles["value"].name
            kind = kind_of(column, reader.standard_name)
            if (kind and _kind(variable) and kind != _kind(variable)) or (
                column,
                reader.standard_name,
            ) in taken:
                continue
            taken.add((column, reader.standard_name))
            certain = kind is not None or key(column) == key(variable.name)
            doubt = "" if certain else f"The file does not say what {column} is. Is it this variable?"
            table = setting("variable", variable.name, doubt)
            table += [line for name, value in keys.items() for line in setting(name, value)]
            table += _error(variable, "error" in reader.roles)
            anomaly = _ANOMALY.fullmatch(column) or _ANOMALY.fullmatch(reader.standard_name)
            if _kind(variable) == SEA_LEVEL and anomaly and "add" not in keys:
                remark = 'Anomalies: only scored, until you add the mean, as in add = { file = "mean.nc", '
                table += setting("passive", True, remark + 'variable = "mdt" }.')
            yield table
            break


def _readings(
    paths: Sequence[Path], variable: Variable, faults: list[InputError]
) -> Iterator[tuple[Reader, dict[str, Any]]]:
    """Each way in which a file opens for the variable, with the keys that it takes."""
    for path in paths:
        for keys in (*_sea_levels(path, variable), {}):
            settings = SourceSettings(file=path.absolute(), variable=variable.name, **keys)
            try:
                yield open_reader(settings.file[0], request_for(settings, variable, None)), keys
            except InputError as error:
                faults.append(error)


def _sea_levels(path: Path, variable: Variable) -> list[dict[str, Any]]:
    """An altimeter's file has several. One that counts from the geoid is best, as the model's does."""
    with suppress(InputError), open_dataset(path) as dataset:
        labels = {name: attribute(each, "standard_name") for name, each in dataset.variables.items()}
        means = [name for name in labels if name.lower() in _MEAN_TOPOGRAPHY]
        levels = [
            n for n in labels if n not in means and _kind(variable) == kind_of(n, labels[n]) == SEA_LEVEL
        ]
        anomalies = [name for name in levels if any(map(_ANOMALY.fullmatch, (name, labels[name])))]
        absolute = [name for name in levels if kind_of(name) and name not in anomalies]
        added = {"add": means[0]} if means else {}
        return [{"names": {"value": n}} for n in absolute] + [
            {"names": {"value": n}} | added for n in anomalies
        ]
    return []


def _error(variable: Variable, stated: bool = False) -> list[str]:
    size, units = _ERRORS.get(_kind(variable) or "", (1.0, ""))
    size *= (units != "K" and variable.units != "1" and scale(units, variable.units)) or 1.0
    where = "for values that have none in the file" if stated else "with what the model cannot resolve"
    return setting("error", float(f"{size:.2g}"), f"A guess at the standard deviation, {where}.")
