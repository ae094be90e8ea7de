"""Reads coordinates. An axis is read whole, and of anything larger each rank reads its own rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.netcdf import attribute, read_values
from pda.grids.points.scattered import Scattered, even_rows
from pda.members.catalog import Catalog, Fit, across_gaps, sizes_of
from pda.members.layout import Frame
from pda.parallel.comm import Comm


class CoordinateReader:
    """Methods are collective. Longitudes and latitudes come in degrees."""

    def __init__(self, catalog: Catalog, comm: Comm) -> None:
        self._catalog, self.comm = catalog, comm
        self._blank: dict[Fit, bool] = {}

    def axis(self, fit: Fit, spherical: bool) -> Array:
        with self.comm.together():
            values = fit.whole()
        return self._adopted(fit, values, np.isfinite(values).any(), spherical)

    def points(self, fits: Sequence[Fit], spherical: bool) -> Scattered:
        """Positions from two coordinates with the same dimensions, in the first one's order."""
        planes = [self.stored(fit, fits[0].dims) for fit in fits]
        axes = [
            self._adopted(fit, plane.values, self.comm.any(np.isfinite(plane.values).any()), spherical)
            for fit, plane in zip(fits, planes, strict=True)
        ]
        return planes[0].with_values(np.stack(axes, axis=1))

    def _adopted(self, fit: Fit, values: Array, known: Any, spherical: bool) -> Array:
        if not known:
            raise InputError(f"{self._catalog.path}: the coordinate {fit.name} holds no values")
        self._catalog.use(fit)
        units = attribute(fit.variable, "units").lower()
        radians = units.startswith("rad") or (not units and fit.name.endswith(("Cell", "Edge", "Vertex")))
        return np.degrees(values) if spherical and radians else values

    def stored(self, fit: Fit, dims: tuple[str, ...] | None = None) -> Scattered:
        """The numbers as they are. Those of a regular grid are continued over absent tiles."""
        sizes = sizes_of(fit)
        frame = Frame({}, {dim: sizes[dim] for dim in dims or fit.dims})
        shape, gaps = tuple(frame.horizontal.values()), fit.variable.has_gaps
        run = even_rows(shape, self.comm)
        with self.comm.together():
            values = (
                fit.whole()[run.start : run.stop] if gaps and len(shape) == 1 else fit.values(frame, run)[0]
            )
        plane = Scattered.in_rows(self.comm, shape, values)
        return _continued(plane) if gaps and len(shape) == 2 else plane

    def is_blank(self, fit: Fit) -> bool:
        """Whether it is only zeros, as FVCOM and MPAS write the longitudes of a mesh on a plane."""
        if fit not in self._blank:
            self._blank[fit] = fit.variable.size > 1 and not self.comm.any(self.stored(fit).values.any())
        return self._blank[fit]

    def differ(self, first: Fit, second: Fit) -> bool:
        one, other = self.stored(first), self.stored(second)
        return one.shape != other.shape or self.comm.any(not np.array_equal(one.values, other.values, True))

    def corners(self, variable: Any) -> Array:
        """(cells, 3) for this rank's run of the triangles that a variable lists, either way round."""
        along = int(variable.shape[1] != 3)
        run = even_rows(variable.shape[along : along + 1], self.comm)
        index = [slice(None), slice(None)]
        index[along] = slice(run.start, run.stop)
        with self.comm.together():
            return np.moveaxis(read_values(variable, tuple(index)), along, 0) if run else np.empty((0, 3))


def _continued(plane: Scattered) -> Scattered:
    """A coordinate that is constant along one dimension, with its gaps filled. Any other is left as it is."""
    rows, comm, dtype = plane.values.reshape(-1, plane.shape[1]), plane.comm, plane.values.dtype
    low, high = comm.max([np.fmax.reduce(each, 0, initial=-np.inf) for each in (-rows, rows)])
    if ((-low == high) | np.isinf(high)).all():
        line = across_gaps(np.where(np.isinf(high), np.nan, high).astype(dtype))
        return plane.with_values(np.tile(line, len(rows)))
    low, high = np.fmin.reduce(rows, 1), np.fmax.reduce(rows, 1)
    if comm.any(not np.array_equal(low, high, equal_nan=True)):
        return plane
    return plane.with_values(
        across_gaps(np.concatenate(comm.allgather(low)))[plane.columns // plane.shape[1]]
    )


def is_rectilinear(points: Scattered, transposed: bool = False) -> bool:
    """Whether x changes only along the rows and y only across them, or if `transposed` the reverse."""
    if len(points.shape) != 2:
        return False
    x, y = points.values.T.reshape(2, -1, points.shape[1])
    along, across = (y, x) if transposed else (x, y)
    first = points.comm.broadcast(along[:1])
    return not points.comm.any(not ((along == first).all() and (across == across[:, :1]).all()))


def axes_of(points: Scattered) -> tuple[Array, Array]:
    """x along the first row, and y along the first column."""
    width = points.shape[1]
    row, column = points.everywhere(np.arange(width)), points.everywhere(np.arange(0, points.size, width))
    return row[:, 0], column[:, 1]
