"""An xarray Dataset, seen as the files that its members would be. xarray itself is never imported."""

import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cftime
import numpy as np

from pda.arrays import Array
from pda.files.extents import Box
from pda.members.formats.base import Piece, StoredFile
from pda.members.formats.joined import FileSet

_MOVED = ("coordinates", "grid_mapping", "formula_terms", "bounds")
"""Attributes that xarray moves to `encoding`. Those of fill and packing no longer apply there."""
_EPOCH = "seconds since 1970-01-01"
_AXES = {
    "Y": (r"deg(rees?)?_?n(orth)?", r"n?[yj]([_\d].*|[chqtuvg]|p1)?|n?lat.*|eta_.*|south_north.*"),
    "X": (r"deg(rees?)?_?e(ast)?", r"n?[xi]([_\d].*|[chqtuvg]|p1)?|n?lon.*|xi_.*|west_east.*"),
}
"""The units and the names that mark a dimension as one of the grid's."""


def axis_of(labeled: Any, dim: str) -> int:
    """1 for the y of a Dataset's or DataArray's grid, 2 for its x, and 0 for any other dimension."""
    told = labeled.coords[dim].attrs if dim in labeled.coords else {}
    for rank, (letter, (units, _)) in enumerate(_AXES.items(), 1):
        if str(told.get("axis")).upper() == letter or re.fullmatch(units, str(told.get("units")).lower()):
            return rank
    named = (re.fullmatch(names, str(dim).lower()) for _, names in _AXES.values())
    return next((rank for rank, found in enumerate(named, 1) if found), 0)


def places_among(labels: Array, others: Array) -> Array | None:
    """Where each label is among the others, to the precision of float32; None unless each is there once."""
    if others.dtype.kind not in "fiu" or not others.size or not labels.size:
        return None
    order = np.argsort(others)
    rising = others[order].astype(np.float64)
    places = order[np.searchsorted((rising[1:] + rising[:-1]) / 2, labels)]
    found = np.allclose(others[places], labels, 1e-6, 0) and np.unique(places).size == places.size
    return places if found and np.diff(rising).all() else None


class LabeledArrays:
    """The variables of a Dataset as numbers. Each is loaded when it is first read, and only once.

    Dimensions known as the grid's y and x come last, in that order, however the Dataset was transposed:
    components of vectors and staggered points are defined by it.
    """

    def __init__(self, dataset: Any, title: str, member_dim: str | None = None) -> None:
        self.dataset, self.title, self.member_dim = dataset, title, member_dim
        self.count: int = dataset.sizes[member_dim] if member_dim else 1
        self.copies: dict[str, Array] = {}
        """The variables that may be changed, in the Dataset's own type and order of dimensions."""
        self._loaded: dict[str, Array] = {}
        self.axes = {dim: np.asarray(each) for dim, each in dataset.indexes.items() if dim in dataset.dims}
        self.axes = {dim: each for dim, each in self.axes.items() if each.dtype.kind in "fiu"}
        """The numbers along each dimension that has some, which show it if a script has sorted or cut it."""
        self._ranks = {dim: axis_of(dataset, dim) for dim in dataset.sizes}
        variables = {n: v for n, v in dataset.variables.items() if isinstance(n, str) and n != member_dim}
        stated = {n for each in variables.values() for n in _attributes(each).get("coordinates", "").split()}
        self._unstated = {
            name: set(each.dims) - {member_dim}
            for name, each in variables.items()
            if name in dataset.coords and name not in stated and name not in each.dims
        }
        """Coordinates that a script has assigned, which a file would list with each variable they fit."""
        self.pieces = {name: self._piece(name, each) for name, each in variables.items()}

    def _piece(self, name: str, variable: Any) -> Piece:
        dims = [dim for dim in variable.dims if dim != self.member_dim]
        if sorted(filter(None, map(self._ranks.get, dims))) == [1, 2]:
            dims.sort(key=self._ranks.__getitem__)
        attributes, dtype = _attributes(variable), variable.dtype
        listed = [other for other, own in self._unstated.items() if own <= set(dims)]
        if listed and name in self.dataset.data_vars:
            attributes["coordinates"] = " ".join([attributes.get("coordinates", ""), *listed])
        kind = dtype.kind if isinstance(dtype, np.dtype) else ""
        if kind in ("M", "m") or (kind == "O" and variable.ndim <= 2):
            numbers, meaning = _times(np.asarray(variable[...].values))
            if numbers is not None:
                self._loaded[name], kind, dtype = numbers, "f", numbers.dtype
                attributes |= meaning
        if kind in ("f", "b"):
            dtype = np.dtype(np.int8 if kind == "b" else np.float32 if dtype.itemsize <= 4 else np.float64)
        numeric = dtype.newbyteorder("=") if kind in ("f", "i", "u", "b") else None
        return Piece(tuple(dims), tuple(variable.sizes[dim] for dim in dims), numeric, attributes, None)

    def whole(self, name: str) -> Array:
        """All members of a variable, in the Dataset's order of dimensions."""
        if name not in self._loaded:  # without the index, xarray would keep the values in the user's Dataset
            self._loaded[name] = np.asarray(self.dataset.variables[name][...].values)
        return self._loaded[name]

    def detach(self, name: str) -> None:
        """From now on, use a copy of a variable, which may be written to."""
        if name not in self.copies:
            self._loaded[name] = self.copies[name] = self.whole(name).copy(order="K")

    def release(self, name: str) -> None:
        """Let go of a variable of numbers that may not be needed again."""
        self._loaded.pop(name, None)

    def digest(self, names: Iterable[str]) -> dict[str, Any]:
        """What tells these variables, and the coordinates, from those of another Dataset."""
        coordinates = (
            name for name in self.dataset.coords if name in self.pieces and self.pieces[name].dtype
        )
        found: dict[str, Any] = {"dimensions": dict(self.dataset.sizes), "variables": list(self.pieces)}
        for name in dict.fromkeys([*names, *coordinates]):
            count = self.count if self.member_dim in self.dataset.variables[name].dims else 1
            found[name] = [zlib.crc32(self.of_member(name, k).tobytes()) for k in range(count)]
        return found

    def of_member(self, name: str, member: int) -> Array:
        """A view along the dimensions of the variable's piece."""
        dims = self.dataset.variables[name].dims
        values = self.whole(name)[(*(member if dim == self.member_dim else slice(None) for dim in dims), ...)]
        rest = [dim for dim in dims if dim != self.member_dim]
        order = self.pieces[name].dims
        return values if tuple(rest) == order else values.transpose([rest.index(dim) for dim in order])

    def part(self, name: str, member: int, box: Box) -> Array:
        """A view of a box, even of a scalar."""
        index: Any = (*box, ...)
        return self.of_member(name, member)[index]

    def file_sets(self) -> list[FileSet]:
        """One for each member."""
        sizes = {dim: size for dim, size in self.dataset.sizes.items() if dim != self.member_dim}
        unlimited = self.dataset.encoding.get("unlimited_dims") or ()
        unlimited = {unlimited} if isinstance(unlimited, str) else set(unlimited)
        found = []
        for k in range(self.count):
            path = Path(f"{self.title}[{self.member_dim}={k}]" if self.member_dim else self.title)
            header = LabeledFile(
                path, sizes, unlimited, self.dataset.attrs, self.pieces, arrays=self, member=k
            )
            found.append(FileSet(header))
        return found


@dataclass(frozen=True, kw_only=True)
class LabeledFile(StoredFile):
    """One member of a Dataset. Its path only names it in messages."""

    arrays: LabeledArrays
    member: int

    def read(self, name: str, box: Box, out: Array | None = None) -> Array:
        values = self.arrays.part(name, self.member, box)
        if out is None:
            return values.astype(self.pieces[name].dtype)
        out[...] = values
        return out

    def has_checksum(self, name: str) -> bool:
        return "checksum" in self.pieces[name].attributes


def _attributes(variable: Any) -> dict[str, Any]:
    moved = {key: variable.encoding.get(key) for key in _MOVED}
    return {key: value for key, value in (moved | dict(variable.attrs)).items() if value is not None}


def _times(values: Array) -> tuple[Array | None, Mapping[str, str]]:
    """Decoded dates or durations as seconds, with the attributes that say so; None for other objects."""
    second = np.timedelta64(1, "s")
    if values.dtype.kind == "m":
        return np.asarray(values / second), {"units": "seconds"}
    if values.dtype.kind == "M":
        seconds = (values - np.datetime64("1970-01-01")) / second
        return np.asarray(seconds), {"units": _EPOCH, "calendar": "proleptic_gregorian"}
    if not values.size or not all(isinstance(each, cftime.datetime) for each in values.flat):
        return None, {}
    calendar = values.flat[0].calendar
    seconds = np.asarray(cftime.date2num(values.ravel(), _EPOCH, calendar), np.float64)
    return seconds.reshape(values.shape), {"units": _EPOCH, "calendar": calendar}
