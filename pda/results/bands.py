"""Brings a distributed field into the order of a file, a band at a time, so that no rank holds all of it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.mapped import let_go
from pda.grids.space import Variable
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing

_MOST_VALUES = 1 << 22
_FEWEST_VALUES = 1 << 18
"""A band is not cut smaller than this for the sake of one more writer."""


def level_dim(variable: Variable) -> str | None:
    """The name of a variable's vertical dimension, if it has one."""
    return variable.level_dim or (f"{variable.name}_level" if variable.levels > 1 else None)


def natural_dims(variable: Variable) -> tuple[str, ...]:
    """The dimensions of a variable in the order in which pda holds it."""
    vertical = level_dim(variable)
    return (vertical, *variable.grid.dims) if vertical else variable.grid.dims


def _as_slice(indices: Array) -> Any:
    """The same selection, which costs no copy if the indices run on without a gap."""
    if indices.size and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


class Bands:
    """Cuts a variable along its first horizontal dimension in the file, and deals the bands to the ranks."""

    def __init__(self, comm: Comm, variable: Variable, columns: Array, wet: Array | None = None) -> None:
        """`columns` are this rank's, and `wet` is its water (levels, columns) if there is land."""
        grid, self._comm, self._wet = variable.grid, comm, wet
        dims = variable.dims or natural_dims(variable)
        order = [grid.dims.index(dim) for dim in dims if dim in grid.dims]
        self._levels, self._shape = variable.levels, [grid.shape[axis] for axis in order] or [1]
        self._level_axis = dims.index(vertical) if (vertical := level_dim(variable)) else 0
        self._places = columns
        if order != sorted(order):
            indices = np.unravel_index(columns, grid.shape)
            self._places = np.ravel_multi_index([indices[axis] for axis in order], self._shape)
        writers = int(np.clip(variable.size // _FEWEST_VALUES, 1, self._comm.size))
        self._rounds = math.ceil(variable.size / (writers * _MOST_VALUES))
        self._span = math.ceil(self._shape[0] / (writers * self._rounds)) * math.prod(self._shape[1:])
        """The columns of a band."""

    def runs(self, values: Array, dtype: np.dtype[Any], fill: Any) -> Iterator[list[tuple[int, Array]]]:
        """For each band of `values` (levels, columns), the runs that this rank is to write. Collective.

        A run is its first flat index in the file's variable, and the numbers from there on.
        """
        total = math.prod(self._shape)
        rounds = (self._places // self._span % self._rounds).astype(np.min_scalar_type(self._rounds))
        for turn in range(self._rounds):
            mine = _as_slice(np.flatnonzero(rounds == turn))
            routing = Routing(self._comm, self._places[mine] // (self._span * self._rounds))
            start = min((self._comm.rank * self._rounds + turn) * self._span, total)
            width = min(self._span, total - start)
            places = _as_slice(routing.send(self._places[mine]) - start)
            part = values[:, mine].astype(dtype, copy=False)
            if self._wet is not None:
                part = np.where(self._wet[:, mine], part, dtype.type(fill))
            band = np.full((self._levels, width), fill, dtype)
            band[:, places] = routing.send(part.T).T
            let_go(values)
            if self._level_axis == 0:
                yield [(level * total + start, row) for level, row in enumerate(band)]
            else:
                band = band.reshape(self._levels, width // math.prod(self._shape[1:]), *self._shape[1:])
                yield [(start * self._levels, np.moveaxis(band, 0, self._level_axis))]
