"""Writes distributed fields to one CF file, a band at a time, so that no rank holds a whole state."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.grids.space import Space, Variable
from pda.parallel.routing import Routing
from pda.results import netcdf

_BAND_VALUES = 1 << 22


def level_dim(variable: Variable) -> str | None:
    """The name of a variable's vertical dimension, if it has one."""
    return variable.level_dim or (f"{variable.name}_level" if variable.levels > 1 else None)


def natural_dims(variable: Variable) -> tuple[str, ...]:
    """The dimensions of a variable in the order in which pda holds it."""
    vertical = level_dim(variable)
    return (vertical, *variable.grid.dims) if vertical else variable.grid.dims


class FieldWriter:
    """Adds fields to a file. Its methods are collective; `dataset` is the open file on rank 0, else None."""

    def __init__(self, dataset: Any, space: Space) -> None:
        self.dataset, self._space = dataset, space

    def write(
        self, pattern: str, values: Array, long_name: str = "{}", leading: tuple[str, ...] = (), **labels: Any
    ) -> None:
        """Write every variable of `values` (*leading, size), with land as fill.

        In `pattern` and `long_name`, `{}` stands for the variable. `labels` are further attributes.
        """
        for variable in self._space.variables.values():
            attributes = {"long_name": long_name.format(variable.long_name or variable.name)}
            attributes |= {"units": variable.units} if variable.units else {}
            part = self._space.view(values, variable.name)
            self.write_one(pattern.format(variable.name), variable, part, leading, attributes | labels)

    def write_one(
        self,
        name: str,
        variable: Variable,
        values: Array,
        leading: tuple[str, ...],
        labels: Mapping[str, Any],
    ) -> None:
        """Write `values` (*leading, levels, columns) on the dimensions of `variable`."""
        space, grid = self._space, variable.grid
        block = space.block_of(variable.name)
        fill = netCDF4.default_fillvals[values.dtype.str[1:]]
        natural = natural_dims(variable)
        dims = variable.dims or natural
        if self.dataset is not None:
            target = self._define(name, variable, values, leading, fill)
            target.setncatts(labels)
        length, rest = (grid.shape[0], grid.shape[1:]) if grid.shape else (1, ())
        width = math.prod(rest)
        height = max(1, _BAND_VALUES // (width * variable.levels))
        for start in range(0, length, height):
            stop = min(start + height, length)
            mine = slice(*np.searchsorted(block.columns, [start * width, stop * width]))
            routing = Routing(space.comm, np.zeros(mine.stop - mine.start, np.int64))
            places = routing.send(block.columns[mine]) - start * width
            wet = True if block.wet is None else block.wet[block.rows_of(variable.name), mine]
            where = {grid.dims[0]: slice(start, stop)} if grid.shape else {}
            for index in np.ndindex(values.shape[:-2]):
                arrived = routing.send(np.where(wet, values[index][:, mine], values.dtype.type(fill)).T)
                if self.dataset is not None:
                    band = np.full((variable.levels, (stop - start) * width), fill, values.dtype)
                    band[:, places] = arrived.T
                    shape = (variable.levels,) * bool(level_dim(variable))
                    band = band.reshape(shape + ((stop - start, *rest) if grid.shape else ()))
                    key = (*index, *(where.get(dim, slice(None)) for dim in dims))
                    target[key or ...] = band.transpose([natural.index(dim) for dim in dims])

    def _define(
        self, name: str, variable: Variable, values: Array, leading: tuple[str, ...], fill: Any
    ) -> Any:
        dataset, grid, vertical = self.dataset, variable.grid, level_dim(variable)
        sizes = dict(zip(leading + grid.dims, values.shape[:-2] + grid.shape, strict=True))
        for dim, size in (sizes | ({vertical: variable.levels} if vertical else {})).items():
            if dim not in dataset.dimensions:
                dataset.createDimension(dim, size)
        if vertical and variable.depths is not None and vertical not in dataset.variables:
            depth = dataset.createVariable(vertical, "f8", (vertical,))
            depth.setncatts({"standard_name": "depth", "units": "m", "positive": "down", "axis": "Z"})
            depth[:] = variable.depths
        coordinates = grid.coordinates()
        for coordinate in coordinates:
            if coordinate.name not in dataset.variables:
                created = dataset.createVariable(coordinate.name, coordinate.values.dtype, coordinate.dims)
                created.setncatts(coordinate.attributes)
                created[:] = coordinate.values
        dims = leading + (variable.dims or natural_dims(variable))
        target = dataset.createVariable(name, values.dtype, dims, fill_value=fill)
        if vertical:
            target.vertical_dimension = vertical
        if auxiliary := [each.name for each in coordinates if each.dims != (each.name,)]:
            target.coordinates = " ".join(auxiliary)
        return target


@contextmanager
def field_file(path: Path, space: Space, title: str, configuration: str) -> Iterator[FieldWriter]:
    """A new file of fields, which has appeared for all ranks when the block ends. Collective."""
    if space.comm.rank == 0:
        with netcdf.create(path, title, configuration) as dataset:
            yield FieldWriter(dataset, space)
    else:
        yield FieldWriter(None, space)
    space.comm.barrier()
