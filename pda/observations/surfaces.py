"""Mean surfaces: fields on a grid of their own that are added to observations or subtracted from them."""

from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import attribute, open_dataset, read_values
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.grid import Grid
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.unstructured import UnstructuredGrid
from pda.observations.readers import names
from pda.observations.readers.base import Request
from pda.observations.readers.coordinates import candidates
from pda.observations.readers.features import Features, all_variables, slabs
from pda.observations.records import reject
from pda.observations.sources import Surface
from pda.observations.table import Fate
from pda.observations.units import conversion

_RUN = 1 << 21


def apply_surface(records: Array, surface: Surface, sign: int, request: Request, units: str) -> None:
    """Interpolate linearly and add with a sign. Where the surface has no value, neither has the record."""
    with open_dataset(surface.file) as dataset:
        variables = all_variables(dataset)
        if surface.variable not in variables:
            raise InputError(f"{surface.file}: {names.not_found(surface.variable, list(variables))}")
        field = variables[surface.variable]
        own = attribute(field, "units")
        if (change := conversion(own, units, names.is_salinity(request, field.name))) is None:
            raise InputError(
                f'{surface.file}: {field.name} is in "{own}", which cannot be converted to "{units}"'
            )
        grid = _grid(surface, variables, request)
        for start in range(0, records.size, _RUN):
            run = records[start : start + _RUN]
            columns, weights = grid.stencil(run["position"])
            values = np.zeros(weights.shape)
            values[weights != 0] = _take(field, columns[weights != 0])
            heights = np.where(weights.any(axis=1), (weights * values).sum(axis=1), np.nan)
            run["value"] += sign * change.factor * heights
            reject(run, np.isnan(heights), Fate.MISSING)


def _grid(surface: Surface, variables: dict[str, Any], request: Request) -> Grid:
    """A grid whose columns are the surface's values in C order."""
    field = variables[surface.variable]
    features, spherical = Features(variables, field), request.spherical is not False
    roles = ("lon", "lat") if spherical else ("x", "y")
    found = [candidates(role, variables, features, field) for role in roles]
    if [len(each) for each in found] != [1, 1]:
        raise InputError(f"{surface.file}: found no single {roles[0]} and {roles[1]} for {field.name}")
    x, y = (variables[each[0]] for each in found)
    dims = [dim for dim, size in zip(field.dimensions, field.shape, strict=True) if size > 1]
    if extra := [dim for dim in dims if dim not in (*x.dimensions, *y.dimensions)]:
        raise InputError(f"{surface.file}: {field.name} is not one surface; it varies along {extra[0]}")
    if x.ndim == y.ndim == 1 and x.dimensions != y.dimensions:
        kind = _Transposed if dims[0] in x.dimensions else RectilinearGrid
        return kind(read_values(x), read_values(y), spherical=spherical)
    whole = tuple(slice(0, size) for size in field.shape)
    shape = [size for size in field.shape if size > 1]
    first, second = (features.read(axis, whole).reshape(shape) for axis in (x, y))
    if len(shape) == 2:
        return CurvilinearGrid(first, second, spherical=spherical)
    return UnstructuredGrid(first.ravel(), second.ravel(), spherical=spherical)


class _Transposed(RectilinearGrid):
    """Numbers its columns as a field of shape (x, y) does."""

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        columns, weights = super().stencil(positions)
        row, column = np.divmod(columns, self.shape[1])
        return column * self.shape[0] + row, weights


def _take(field: Any, indices: Array) -> Array:
    """Values at flat indices. A global surface can be gigabytes, so only the slabs needed are read."""
    order = np.argsort(indices)
    rising, values = indices[order], np.empty(indices.size)
    for slab in slabs(field):
        first = np.ravel_multi_index([span.start for span in slab], field.shape)
        last = np.ravel_multi_index([span.stop - 1 for span in slab], field.shape)
        start, stop = np.searchsorted(rising, [first, last + 1])
        if stop > start:
            values[order[start:stop]] = read_values(field, slab).ravel()[rising[start:stop] - first]
    return values
