"""Copies of members' netCDF files with less in them: one member of several, or only the analyzed fields."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pda.files.atomic import replacing
from pda.files.netcdf import attribute, listed_names, open_dataset
from pda.members.clocks import record_dimension


def cut_out(source: Path, dim: str, index: int, target: Path) -> None:
    """Copy a file with one record along a dimension."""
    with open_dataset(source) as dataset:
        _copy(dataset, target, dataset.variables, {dim: index}, {})


def cut_down(
    path: Path, fields: Collection[str], described_by: Collection[str], stale: Collection[str]
) -> None:
    """Leave in a file only some fields and what describes them, and say so in it. `stale` clocks go too."""
    with open_dataset(path) as dataset:
        kept = _describing(dataset, fields, described_by) - set(stale)
        gone = [name for name in dataset.variables if name not in kept]
        if not gone and not set(stale) & set(dataset.ncattrs()):
            return
        note = f"Not a restart. pda has the analyzed fields only, and left out: {', '.join(gone or stale)}"
        with replacing(path) as draft:
            _copy(dataset, draft, kept, {}, dict.fromkeys(stale) | {"pda_note": note})


def _describing(dataset: Any, fields: Collection[str], named: Collection[str]) -> set[str]:
    """The fields, their coordinates and masks, and if they have a time, all arrays that have none."""
    variables = dataset.variables
    kept = [name for name in variables if name in fields or name in named or "mask" in name]
    if any(record_dimension(dataset, variables[name]) for name in variables if name in fields):
        kept += [
            name for name, each in variables.items() if each.ndim and not record_dimension(dataset, each)
        ]
    for name in kept:
        each = variables[name]
        terms = re.findall(
            r"[^\s:]+(?=\s|$)", f"{attribute(each, 'formula_terms')} {attribute(each, 'bounds')}"
        )
        kept += [
            n for n in (*each.dimensions, *listed_names(each), *terms) if n in variables and n not in kept
        ]
    return set(kept)


def _copy(
    source: Any, target: Path, names: Collection[str], cuts: Mapping[str, int], notes: Mapping[str, Any]
) -> None:
    """`notes` are global attributes to add, or with None, to leave out."""
    source.set_auto_chartostring(False)
    with netCDF4.Dataset(target.absolute(), "w", format=source.data_model) as copy:
        copy.setncatts({key: value for key, value in (source.__dict__ | notes).items() if value is not None})
        for name, each in source.dimensions.items():
            copy.createDimension(name, None if each.isunlimited() else 1 if name in cuts else len(each))
        for variable in (each for name, each in source.variables.items() if name in names):
            attributes, packing = dict(variable.__dict__), variable.filters() or {}
            options = {key: packing[key] for key in ("zlib", "complevel", "shuffle") if key in packing}
            fill = attributes.pop("_FillValue", None)
            made = copy.createVariable(
                variable.name, variable.dtype, variable.dimensions, fill_value=fill, **options
            )
            made.set_auto_maskandscale(False)
            made.set_auto_chartostring(False)
            made.setncatts(attributes)
            cut = tuple(np.s_[cuts[d] : cuts[d] + 1] if d in cuts else np.s_[:] for d in variable.dimensions)
            made[...] = variable[cut or ...]
