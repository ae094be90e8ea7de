"""Which record of a file is meant. `select` is resolved in each file, since their records may differ."""

import re
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.files.netcdf import attribute, read_values
from pda.members.settings import LATEST, MemberSettings


def is_numeric(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "fiu"


def selected(dataset: Any, dim: str, settings: MemberSettings) -> int:
    """The index to take along a dimension; the first, if `select` does not say."""
    rule, size = settings.select.get(dim, 0), len(dataset.dimensions[dim])
    if isinstance(rule, int):
        if not -size <= rule < size:
            raise InputError(f"[ensemble] select: {dim} has length {size} in {dataset.path}; no index {rule}")
        return rule % size
    if (dim, rule) not in dataset.picks:
        dataset.picks[dim, rule] = _latest(dataset, dim) if rule == LATEST else _told(dataset, dim, settings)
    return dataset.picks[dim, rule]


def resolve(dataset: Any, settings: MemberSettings) -> dict[tuple[str, str], int]:
    """All of a file's indices that depend on its values, so that one rank can find them for the others."""
    for dim in settings.select.keys() & dataset.dimensions.keys():
        selected(dataset, dim, settings)
    return dataset.picks


def _latest(dataset: Any, dim: str) -> int:
    """Of records with one time, the last."""
    if len(dataset.dimensions[dim]) == 1:
        return 0
    along = [each for each in dataset.variables.values() if each.dimensions == (dim,) and is_numeric(each)]
    signs = (
        lambda each: each.name == dim,
        lambda each: " since " in attribute(each, "units") or attribute(each, "axis").upper() == "T",
        lambda each: re.search("time", each.name, re.IGNORECASE),
    )
    time = next((each for sign in signs for each in along if sign(each)), None)
    if time is None or np.isnan(times := read_values(time)).all():
        raise InputError(
            f'[ensemble] select: {dataset.path} has no times along {dim} by which to find the "{LATEST}"; '
            "give an index, such as -1 for the last record"
        )
    return int(np.flatnonzero(times == np.nanmax(times))[-1])


def _told(dataset: Any, dim: str, settings: MemberSettings) -> int:
    name, size = str(settings.select[dim]), len(dataset.dimensions[dim])
    variable = dataset.variables.get(name)
    if variable is None or not is_numeric(variable) or dim in variable.dimensions:
        if size == 1:
            return 0
        raise InputError(
            f'[ensemble] select: {dim} = "{name}" is neither "{LATEST}" nor an index that {dataset.path} '
            f"holds; {suggest(name, [LATEST, *dataset.variables])}"
        )
    others = settings.model_copy(update={"select": {d: at for d, at in settings.select.items() if d != dim}})
    number = float(
        read_values(variable, tuple(selected(dataset, each, others) for each in variable.dimensions))
    )
    if number not in range(1, size + 1):
        raise InputError(
            f"[ensemble] select: {name} is {number:g} in {dataset.path}, but {dim} has 1 to {size}"
        )
    return int(number) - 1
