"""Copies of netCDF files that only the library can make."""

import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pda.files.extents import blocks_of, box_within, common_box, whole_box
from pda.files.netcdf import Encoding, listed_names, open_dataset, read_raw
from pda.members.formats.base import StoredFile
from pda.members.formats.tilings import PLACING

_CODECS = ("zlib", "zstd", "bzip2")


def rebuild(original: StoredFile, target: Path, changed: StoredFile) -> None:
    """A compressed chunk that grows cannot stay in its place, so a file that has some is written afresh."""
    with open_dataset(original.path) as source:
        source.set_auto_chartostring(False)
        if _is_compressed(source) and _can_be_described(source):
            with netCDF4.Dataset(target.absolute(), "w", format=source.data_model) as copy:
                _describe(source, copy, _string_attributes(original.path))
                _fill(source, copy, changed)
            return
    shutil.copyfile(original.path, target)
    with netCDF4.Dataset(target.absolute(), "r+") as copy:
        copy.set_auto_maskandscale(False)
        for name, excerpt in changed.excerpts():
            for block in blocks_of(excerpt.box, changed.pieces[name].chunk, excerpt.dtype.itemsize):
                copy.variables[name][block or ...] = changed.read(name, block)


def _is_compressed(dataset: Any) -> bool:
    return any((each.filters() or {}).get(key) for each in dataset.variables.values() for key in _CODECS)


def _can_be_described(group: Any) -> bool:
    """Whether `_describe` knows all that a group has."""
    if group.cmptypes or group.vltypes or group.enumtypes:
        return False
    for variable in group.variables.values():
        if variable.filters().get("szip") or variable.filters().get("blosc") or variable.quantization():
            return False
    return all(map(_can_be_described, group.groups.values()))


def _string_attributes(path: Path) -> set[tuple[str, str]]:
    """The attributes, each with the path of its holder, that are strings and not characters."""
    import h5py

    found: set[tuple[str, str]] = set()

    def note(name: str, holder: Any) -> None:
        keys = (key for key in holder.attrs if h5py.check_vlen_dtype(holder.attrs.get_id(key).dtype) is str)
        found.update((f"/{name}".replace("_nc4_non_coord_", ""), key) for key in keys)

    with open(path, "rb", buffering=0) as file, h5py.File(file, "r") as inner:
        note("", inner)
        inner.visititems(note)
    return found


def _describe(source: Any, copy: Any, strings: set[tuple[str, str]]) -> None:
    for name, dim in source.dimensions.items():
        copy.createDimension(name, None if dim.isunlimited() else len(dim))
    _copy_attributes(source, copy, {key for holder, key in strings if holder == source.path})
    for name, variable in source.variables.items():
        filters, chunking = variable.filters(), variable.chunking()
        fill = variable.getncattr("_FillValue") if "_FillValue" in variable.ncattrs() else None
        unfilled = fill is None and variable.dtype is not str and variable.get_fill_value() is None
        made = copy.createVariable(
            name,
            variable.dtype,
            variable.dimensions,
            compression=next((key for key in _CODECS if filters.get(key)), None),
            complevel=filters["complevel"],
            shuffle=filters["shuffle"],
            fletcher32=filters["fletcher32"],
            contiguous=chunking == "contiguous",
            chunksizes=chunking if isinstance(chunking, list) else None,
            endian={"<": "little", ">": "big"}.get(np.dtype(variable.dtype).byteorder, "native"),
            fill_value=False if unfilled else fill,
        )
        path = f"{source.path.rstrip('/')}/{name}"
        _copy_attributes(variable, made, {key for holder, key in strings if holder == path})
    for name, group in source.groups.items():
        _describe(group, copy.createGroup(name), strings)


def _copy_attributes(source: Any, copy: Any, strings: Collection[str]) -> None:
    for key in source.ncattrs():
        if key == "_FillValue" and key in copy.ncattrs():
            continue
        if key in strings:
            copy.setncattr_string(key, source.getncattr(key))
        else:
            value = source.getncattr(key, encoding="latin-1")  # which keeps the bytes, whatever they mean
            copy.setncatts({key: value.encode("latin-1") if isinstance(value, str) else value})


def _fill(source: Any, copy: Any, changed: StoredFile | None) -> None:
    excerpts = dict(changed.excerpts()) if changed else {}
    for name, variable in source.variables.items():
        made, chunking = copy.variables[name], variable.chunking()
        made.set_auto_maskandscale(False)
        made.set_auto_chartostring(False)
        chunk = tuple(chunking) if isinstance(chunking, list) else None
        for block in blocks_of(whole_box(variable.shape), chunk, np.dtype(variable.dtype).itemsize or 64):
            part = common_box(block, excerpts[name].box) if name in excerpts else None
            if changed is None or part is None:
                values = variable[block or ...]
            elif part == block:
                values = changed.read(name, block)
            else:
                values = read_raw(variable, block)
                values[box_within(part, block)] = changed.read(name, part)
            made[block or ...] = values
    for name, group in source.groups.items():
        _fill(group, copy.groups[name], None)


def write_blank(path: Path, target: Path, names: Collection[str]) -> None:
    """A file with a member's coordinates, and its variables of the state as zeros that are not packed."""
    with open_dataset(path) as source, netCDF4.Dataset(target.absolute(), "w") as blank:
        variables = [source.variables[name] for name in names]
        others = {name for each in variables for name in (*each.dimensions, *listed_names(each))}
        variables += [each for name, each in source.variables.items() if name in others - set(names)]
        blank.setncatts({key: source.getncattr(key) for key in source.ncattrs() if PLACING.fullmatch(key)})
        for name, dim in source.dimensions.items():
            if blank.ncattrs() or any(name in variable.dimensions for variable in variables):
                blank.createDimension(name, len(dim))
        for variable in variables:
            attributes = {key: variable.getncattr(key) for key in variable.ncattrs() if key != "bounds"}
            if variable.name in names:
                dtype = Encoding.of(variable).value_type
                copy = blank.createVariable(variable.name, dtype, variable.dimensions)
                copy.setncatts(
                    {key: attributes[key] for key in ("units", "coordinates") if key in attributes}
                )
                copy.long_name = f"analysis minus forecast of {variable.name}"
                for block in blocks_of(whole_box(variable.shape), None, dtype.itemsize):
                    copy[block or ...] = 0
            else:
                fill = attributes.pop("_FillValue", None)
                copy = blank.createVariable(
                    variable.name, variable.dtype, variable.dimensions, fill_value=fill
                )
                copy.set_auto_maskandscale(False)
                copy.setncatts(attributes)
                copy[...] = variable[...]
