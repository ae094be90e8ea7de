"""How the variables of a netCDF file line up with its observations.

The observed variable's values are taken in C order. Any other variable is broadcast over them by the names
of its dimensions, or reached through the ragged arrays of CF's discrete sampling geometries (chapter 9).
That one rule covers points, tracks, swaths, grids, time series and profiles.
"""

import math
from collections.abc import Iterator
from typing import Any

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import Encoding, attribute, read_raw, read_values

PIECE = 1 << 18
"""Observations that are read at once, unless the file's chunks are larger."""
MAX_VALUES = 10**10
"""In one variable."""


def all_variables(group: Any, prefix: str = "") -> dict[str, Any]:
    """By name; those in groups as `group/name`."""
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, child in group.groups.items():
        found |= all_variables(child, f"{prefix}{name}/")
    return found


def is_text(variable: Any) -> bool:
    return variable.dtype is str or variable.dtype.kind == "S"


def slabs(variable: Any) -> Iterator[tuple[slice, ...]]:
    """Runs of a variable in C order that cover it."""
    shape = variable.shape
    if not shape or 0 in shape:
        yield from [] if shape else [()]
        return
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= PIECE)
    inner, chunks = math.prod(shape[axis + 1 :]), variable.chunking()
    step = PIECE // inner
    if isinstance(chunks, list) and chunks[axis] * inner <= 16 * PIECE:  # unpack no chunk twice
        step = max(step // chunks[axis], 1) * chunks[axis]
    whole = [slice(0, size) for size in shape[axis + 1 :]]
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*(slice(i, i + 1) for i in outer), slice(start, min(start + step, shape[axis])), *whole)


class Features:
    """An open file, seen from its observed variable."""

    def __init__(self, variables: dict[str, Any], observed: Any) -> None:
        self.dims: tuple[str, ...] = observed.dimensions
        self._sizes = dict(zip(self.dims, observed.shape, strict=True))
        self._links: dict[str, tuple[str, Any]] = {}
        """For each dimension that ragged arrays lead to: the one before it, and what joins the two."""
        joins = []
        for variable in variables.values():
            if variable.ndim == 1 and (samples := attribute(variable, "sample_dimension")):
                joins.append((samples, variable.dimensions[0], variable))
            elif variable.ndim == 1 and (instances := attribute(variable, "instance_dimension")):
                joins.append((variable.dimensions[0], instances, variable))
        for _ in range(2):  # from samples to profiles, and on to their stations
            for samples, instances, link in joins:
                if self._root(samples) and not self._root(instances):
                    self._links[instances] = samples, link
        # The World Ocean Database has a ragged array for each variable of its casts, depth among them.
        for samples, instances, link in joins:
            first = self._links.get(instances, ("", link))[1]
            contiguous = all(attribute(each, "sample_dimension") for each in (first, link))
            if contiguous and instances in self._links and not self._root(samples):
                self._links[samples] = instances, link

    def _root(self, dim: str) -> str | None:
        """The dimension of the observations from which `dim` can be reached."""
        while dim in self._links:
            dim = self._links[dim][0]
        return dim if dim in self.dims else None

    def _axes(self, variable: Any) -> list[tuple[str, int]]:
        """A variable's dimensions and lengths, without the one along which it spells words."""
        axes = list(zip(variable.dimensions, variable.shape, strict=True))
        spelled = variable.dtype is not str and is_text(variable) and axes and not self._root(axes[-1][0])
        return axes[:-1] if spelled and not self._twin(axes[-1:], variable) else axes

    def _twin(self, axes: list[tuple[str, int]], variable: Any) -> str | None:
        """OceanSITES gives the positions of a track dimensions of their own, as long as that of time."""
        if len(axes) == variable.ndim == 1 and axes[0][0].upper() in ("LATITUDE", "LONGITUDE", "POSITION"):
            return next((d for d, n in self._sizes.items() if d.upper() == "TIME" and n == axes[0][1]), None)
        return None

    def roots(self, variable: Any) -> list[str | None]:
        """The dimension of the observations along which each of a variable's own runs."""
        axes = self._axes(variable)
        return [self._root(dim) or self._twin(axes, variable) for dim, _ in axes]

    def fits(self, variable: Any) -> bool:
        """Whether a variable has a value for each observation."""
        if variable.dtype is not str and not isinstance(variable.datatype, np.dtype | netCDF4.EnumType):
            return False
        roots = self.roots(variable)
        return len(set(filter(None, roots))) == len(list(filter(None, roots))) and all(
            size == 1 if root is None else size == self._sizes.get(dim, size)
            for root, (dim, size) in zip(roots, self._axes(variable), strict=True)
        )

    def _instances(self, dim: str, slab: tuple[slice, ...]) -> Array:
        """The index along `dim` of each step along its root; -1 for a sample that belongs to nothing."""
        if dim in self.dims:
            span = slab[self.dims.index(dim)]
            return np.arange(span.start, span.stop)
        below, link = self._links[dim]
        samples = self._instances(below, slab)
        if attribute(link, "sample_dimension") == dim:
            own_dim, own_link = self._links[below]
            own, other = self._edges(own_link), self._edges(link)
            alike = np.append(np.diff(own) == np.diff(other), False)
            found = np.where(alike[samples], self._instances(own_dim, slab) + (other - own)[samples], -1)
        elif attribute(link, "sample_dimension"):
            found = np.searchsorted(self._edges(link)[1:], samples, side="right")
        else:
            low = max(samples.min(), 0)
            indices = np.nan_to_num(read_values(link, slice(low, max(samples.max(), 0) + 1)), nan=-1)
            found = indices[np.maximum(samples, 0) - low].astype(np.int64)
            if found.max() >= self._length(link, dim):
                raise InputError(f"{link.group().filepath()}: {link.name} points beyond the end of {dim}")
        return np.where((samples >= 0) & (found < self._length(link, dim)), found, -1)

    def _edges(self, link: Any) -> Array:
        """Where each instance of a contiguous ragged array starts, and where the last one ends."""
        counts, dim = np.nan_to_num(read_values(link)).astype(np.int64), attribute(link, "sample_dimension")
        if (counts < 0).any() or counts.sum() > self._length(link, dim):
            raise InputError(
                f"{link.group().filepath()}: the counts in {link.name} do not fit the length of {dim}"
            )
        return np.append(0, counts.cumsum())

    def _length(self, link: Any, dim: str) -> int:
        group = link.group()
        while dim not in group.dimensions and group.parent is not None:
            group = group.parent
        return len(group.dimensions.get(dim, ()))

    def read(self, variable: Any, slab: tuple[slice, ...]) -> Array:
        """A variable's value for each observation of a slab: float64 with NaN for missing, or words."""
        index, picks, roots = [], {}, self.roots(variable)
        for axis, ((dim, _), root) in enumerate(zip(self._axes(variable), roots, strict=True)):
            if root is None or dim in self.dims or dim not in self._links:
                index.append(slice(0, 1) if root is None else slab[self.dims.index(root)])
            else:
                picks[axis] = self._instances(dim, slab)
                known = picks[axis][picks[axis] >= 0]
                index.append(slice(known.min(), known.max() + 1) if known.size else slice(0, 1))
        values = _decoded(variable, tuple(index))
        for axis, pick in picks.items():
            values = values.take(np.maximum(pick - index[axis].start, 0), axis)
            np.moveaxis(values, axis, 0)[pick < 0] = "" if values.dtype == object else np.nan
        kept = [root for root in roots if root is not None]
        values = values.reshape([size for size, root in zip(values.shape, roots, strict=True) if root])
        values = values.transpose([kept.index(dim) for dim in self.dims if dim in kept])
        values = np.expand_dims(values, [axis for axis, dim in enumerate(self.dims) if dim not in kept])
        return np.broadcast_to(values, [span.stop - span.start for span in slab]).flatten()


def _decoded(variable: Any, index: tuple[slice, ...]) -> Array:
    if not is_text(variable):
        return np.asarray(Encoding.of(variable).decode(read_raw(variable, index or ...)), np.float64)
    variable.set_auto_chartostring(False)
    raw = read_raw(variable, index or ...)
    if variable.dtype is str:
        return raw.astype(object)
    if raw.ndim > len(index):
        raw = np.ascontiguousarray(raw).view(f"S{raw.shape[-1]}")[..., 0]
    words, which = np.unique(raw, return_inverse=True)
    return np.array([word.decode("latin-1").strip(" \0") for word in words], object)[which.ravel()].reshape(
        raw.shape
    )
