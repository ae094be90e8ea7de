"""The attributes by which a netCDF file says that it is one rank's tile of a larger grid."""

import re
from typing import Any

import numpy as np

from pda.members.formats.base import StoredFile, Tile, TileSpan

PLACING = re.compile(r"DOMAIN_.*|NumFilesInSet|partition(_ucla)?|global_[xy]")
"""The global ones among them."""


def _whole_numbers(attributes: Any, name: str) -> list[int]:
    values = np.ravel(attributes.get(name, []))
    return [int(each) for each in values] if values.dtype.kind in "iuf" and np.isfinite(values).all() else []


def _domain(file: StoredFile) -> Tile | None:
    """The `DOMAIN_*` of IOIPSL, which NEMO and XIOS write. Each lists x before y, and counts from 1."""
    keys = ("size_global", "position_first", "position_last", "dimensions_ids", "number", "number_total")
    whole, first, last, ids, number, total = (_whole_numbers(file.attributes, f"DOMAIN_{k}") for k in keys)
    if not whole or not len(whole) == len(first) == len(last):
        return None
    halos = [_whole_numbers(file.attributes, f"DOMAIN_halo_size_{end}") for end in ("start", "end")]
    names, reaches = list(file.dimensions), dict[str, TileSpan]()
    for axis, letter in enumerate("xy"[: len(whole)]):
        size = last[axis] - first[axis] + 1
        lead, trail = (each[axis] if axis < len(each) else 0 for each in halos)
        dims = [name for name in names if re.fullmatch(f"{letter}(_grid_.*)?", name)]
        dims = dims or [names[each - 1] for each in ids[axis : axis + 1] if 0 < each <= len(names)]
        if not dims or any(file.dimensions[dim] != size for dim in dims):
            return None  # the attributes are left from before the file was joined or cut
        reaches |= dict.fromkeys(dims, TileSpan(first[axis] - 1, size, whole[axis], (lead, trail)))
    return Tile(reaches, next(iter(number), None), next(iter(total), None)) if total != [1] else None


def _decomposition(file: StoredFile) -> Tile | None:
    """FMS gives each divided axis the first and last index of the whole, and then those of the tile."""
    reaches = {}
    for dim, size in file.dimensions.items():
        axis = file.pieces.get(dim)
        ends = _whole_numbers(axis.attributes, "domain_decomposition") if axis else []
        if len(ends) == 4 and ends[3] - ends[2] + 1 == size:
            reaches[dim] = TileSpan(ends[2] - ends[0], size, ends[1] - ends[0] + 1)
    total = _whole_numbers(file.attributes, "NumFilesInSet")
    return Tile(reaches, total=total[0] if total and total[0] > 1 else None) if reaches else None


def _partition(file: StoredFile) -> Tile | None:
    """UCLA's ROMS gives its rank, the number of ranks, and its first rho point, counted from 1. CROCO's
    `partition` is its place in the lattice of ranks, counted from 0, and the size of that lattice. Its
    `partition_ucla` is as UCLA's, followed by the numbers of inner points.
    """
    values = _whole_numbers(file.attributes, "partition_ucla") or _whole_numbers(file.attributes, "partition")
    axes = {
        dim: dim.startswith("eta_") for dim in file.dimensions if re.fullmatch(r"(xi|eta)_(rho|u|v|psi)", dim)
    }
    if len(values) < 4 or not axes:
        return None
    rank, ranks, *first = values[:4]
    if "partition_ucla" not in file.attributes and _is_lattice(values, file):
        reaches = {dim: TileSpan(0, file.dimensions[dim], None) for dim in axes}
        turns = {dim: values[axis] for dim, axis in axes.items()}
        return Tile(reaches, rank + ranks * first[0], first[0] * first[1], turns) if first != [1, 1] else None
    inner = [_whole_numbers(file.attributes, f"global_{letter}") for letter in "xy"]
    inner = [values[4:5], values[5:6]] if len(values) > 5 else inner
    reaches = {}
    for dim, axis in axes.items():
        between = dim in ("xi_u", "eta_v") or dim.endswith("psi")
        whole = inner[axis][0] + 2 - between if inner[axis] else None
        reaches[dim] = TileSpan(max(first[axis] - 1 - between, 0), file.dimensions[dim], whole)
    return Tile(reaches, rank, ranks) if ranks > 1 else None


def _is_lattice(values: list[int], file: StoredFile) -> bool:
    """Which meaning `partition` has. Where the numbers allow both, the rank in the file's name tells."""
    lattice = values[0] < values[2] and values[1] < values[3]
    if not (lattice and values[0] < values[1]):
        return lattice
    for number in map(int, re.findall(r"\d+", file.path.stem)[::-1]):
        if number in (values[0], values[0] + values[1] * values[2]):
            return number != values[0]
    return values[3] < file.dimensions.get("eta_rho", 0) / 2


def tile_of(file: StoredFile) -> Tile | None:
    """None for a file that holds a whole grid."""
    tile = _domain(file) or _decomposition(file) or _partition(file)
    return tile if tile and any(each.size != each.whole for each in tile.reaches.values()) else None
