"""Mean surfaces: fields on a grid of their own that are added to observations or subtracted from them."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import attribute, open_dataset, read_values
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.grid import Grid
from pda.grids.points.scattered import Scattered, even_rows, row_edges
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
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing, share_of

_RUN = 1 << 20


def apply_surface(
    records: Array, surface: Surface, sign: int, request: Request, units: str, comm: Comm
) -> None:
    """Add with a sign. Where the surface has no value, neither has the record. Collective."""
    for run, heights in surface_at(records, surface, request, units, comm):
        run["value"] += sign * heights
        reject(run, np.isnan(heights), Fate.MISSING)


def surface_at(
    records: Array, surface: Surface, request: Request, units: str, comm: Comm
) -> Iterator[tuple[Array, Array]]:
    """Runs of the records, each with the surface interpolated linearly, or NaN. Every step is collective.

    Each rank reads some of the surface's rows, and answers for those.
    """
    with ExitStack() as stack:
        with comm.together():
            variables = all_variables(stack.enter_context(open_dataset(surface.file)))
            if surface.variable not in variables:
                raise InputError(f"{surface.file}: {names.not_found(surface.variable, list(variables))}")
            field = variables[surface.variable]
            own = attribute(field, "units")
            if (change := conversion(own, units, names.is_salinity(request, field.name))) is None:
                raise InputError(
                    f'{surface.file}: {field.name} is in "{own}", which cannot be converted to "{units}"'
                )
            grid = _coordinates(surface, variables, request, comm)
        if isinstance(grid, Scattered):
            kind = CurvilinearGrid if len(grid.shape) == 2 else UnstructuredGrid
            grid = kind.shared(grid, request.spherical is not False, ("",) * len(grid.shape))
        edges = row_edges(tuple(size for size in field.shape if size > 1), comm.size)
        for start in range(0, comm.max(records.size), _RUN):
            run = records[start : start + _RUN]
            columns, weights = grid.stencil(run["position"])
            routing = Routing(comm, share_of(edges, wanted := columns[weights != 0]))
            asked, values = routing.send(wanted), np.zeros(weights.shape)
            with comm.together():
                answers = _take(field, asked)
            values[weights != 0] = routing.reply(answers)
            heights = np.where(weights.any(axis=1), (weights * values).sum(axis=1), np.nan)
            yield run, change.factor * heights


def _coordinates(
    surface: Surface, variables: dict[str, Any], request: Request, comm: Comm
) -> Grid | Scattered:
    """A grid whose columns are the surface's values in C order, or this rank's rows of its points."""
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
    shape, box = tuple(size for size in field.shape if size > 1), [slice(0, size) for size in field.shape]
    rows = even_rows(shape[:1], comm)
    box[int(np.argmax(np.array(field.shape) > 1))] = slice(rows.start, rows.stop)
    axes = [features.read(axis, tuple(box)) if rows else np.empty(0) for axis in (x, y)]
    return Scattered.in_rows(comm, shape, np.stack(axes, axis=1))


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
