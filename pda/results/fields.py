"""Writes distributed fields to one CF file, from all ranks at once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import DTypeLike

from pda.arrays import Array
from pda.grids.grid import Coordinate
from pda.grids.points.scattered import Scattered
from pda.grids.space import Space, Variable
from pda.results import cf, netcdf
from pda.results.bands import Bands, level_dim, natural_dims


@dataclass(frozen=True)
class _Field:
    variable: Variable
    values: Array
    """(*leading, levels, columns)."""
    leading: tuple[str, ...]
    labels: Mapping[str, Any]
    dtype: np.dtype[Any]

    @property
    def fill(self) -> Any:
        return netCDF4.default_fillvals[self.dtype.str[1:]]


class FieldWriter:
    """Collects what a file is to hold, alike on all ranks. Values are read only when the file is written."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._fields: dict[str, _Field] = {}
        self._lists: dict[str, Coordinate] = {}

    def write(
        self, pattern: str, values: Array, long_name: str = "{}", leading: tuple[str, ...] = (), **labels: Any
    ) -> None:
        """Add every variable of `values` (*leading, size), with land as fill.

        In `pattern` and `long_name`, `{}` stands for the variable. `labels` are further attributes.
        """
        for variable in self._space.variables.values():
            part = self._space.view(values, variable.name)
            attributes = cf.described(variable, long_name) | labels
            self.write_one(pattern.format(variable.name), variable, part, leading, attributes)

    def write_one(
        self,
        name: str,
        variable: Variable,
        values: Array,
        leading: tuple[str, ...],
        labels: Mapping[str, Any],
        dtype: DTypeLike | None = None,
    ) -> None:
        """Add `values` (*leading, levels, columns) on the dimensions of `variable`."""
        self._fields[name] = _Field(variable, values, leading, labels, np.dtype(dtype or values.dtype))

    def write_list(self, name: str, dims: tuple[str, ...], values: Array, **labels: Any) -> None:
        """Add a small array that every rank has."""
        self._lists[name] = Coordinate(name, dims, values, labels)

    def lay_out(self, dataset: Any) -> None:
        """Define everything, and write all but the fields. Not collective."""
        for each in self._lists.values():
            _add(dataset, each)
        for name, field in self._fields.items():
            variable, grid, vertical = field.variable, field.variable.grid, level_dim(field.variable)
            _define(dataset, field.leading + grid.dims, field.values.shape[:-2] + grid.shape)
            coordinates = [cf.horizontal(each) for each in grid.coordinates()]
            labels = dict(field.labels)
            if vertical:
                _define(dataset, [vertical], [variable.levels])
                labels["vertical_dimension"] = vertical
                if variable.depths is not None:
                    coordinates.append(cf.vertical(vertical, variable.depths))
            for coordinate in coordinates:
                if coordinate.name not in dataset.variables:
                    _add(dataset, coordinate)
            auxiliary = [each.name for each in coordinates if each.dims != (each.name,)]
            labels["coordinates"] = " ".join([*auxiliary, *labels.get("coordinates", "").split()])
            dims = field.leading + (variable.dims or natural_dims(variable))
            netcdf.reserve(dataset, name, field.dtype, dims, field.fill).setncatts(cf.stated(labels))

    def pour(self, file: netcdf.SharedFile, lists: bool = False) -> None:
        """Store the fields where the file has room for them. Collective.

        With them go the coordinates that the ranks share, or with `lists`, the small arrays instead.
        """
        comm, grids = self._space.comm, dict.fromkeys(each.variable.grid for each in self._fields.values())
        shared = {
            each.name: (grid, each.values)
            for grid in ({} if lists else grids)
            for each in grid.coordinates()
            if isinstance(each.values, Scattered)
        }
        file.open([*self._fields, *shared, *(self._lists if lists else ())])
        with comm.together():
            for each in self._lists.values() if lists and comm.rank == 0 else ():
                file.put(each.name, 0, np.asarray(each.values))
        for name, (grid, axis) in shared.items():
            bands = Bands(comm, Variable(name, grid), axis.columns)
            self._store(file, name, 0, bands.runs(axis.values[None], axis.values.dtype, np.nan))
        for name, field in self._fields.items():
            variable, block = field.variable, self._space.block_of(field.variable.name)
            wet = None if block.wet is None else block.wet[block.rows_of(variable.name)]
            bands = Bands(comm, variable, block.columns, wet)
            for number, index in enumerate(np.ndindex(field.values.shape[:-2])):
                runs = bands.runs(field.values[index], field.dtype, field.fill)
                self._store(file, name, number * variable.size, runs)

    def _store(
        self, file: netcdf.SharedFile, name: str, start: int, bands: Iterator[list[tuple[int, Array]]]
    ) -> None:
        for runs in bands:
            with self._space.comm.together():
                for first, values in runs:
                    file.put(name, start + first, values)


def _define(dataset: Any, dims: Sequence[str], sizes: Sequence[int]) -> None:
    for dim, size in zip(dims, sizes, strict=True):
        if dim not in dataset.dimensions:
            dataset.createDimension(dim, size)


def _add(dataset: Any, array: Coordinate) -> None:
    """What the ranks share only gets its room."""
    _define(dataset, array.dims, array.values.shape)
    if isinstance(array.values, Scattered):
        created = netcdf.reserve(dataset, array.name, array.values.values.dtype, array.dims)
    else:
        created = dataset.createVariable(array.name, array.values.dtype, array.dims)
        created[...] = array.values
    created.setncatts(cf.stated(array.attributes))


@contextmanager
def field_file(path: Path, space: Space, title: str, configuration: str) -> Iterator[FieldWriter]:
    """A new file of fields, which has appeared for all ranks when the block ends. Collective."""
    writer, comm = FieldWriter(space), space.comm
    yield writer
    with netcdf.shared_file(path, comm) as file:
        with comm.together():
            if comm.rank == 0:
                with file.laying_out(title, configuration) as dataset:
                    writer.lay_out(dataset)
        writer.pour(file)


@contextmanager
def revised_file(path: Path, space: Space) -> Iterator[FieldWriter]:
    """New values for some variables of such a file. A copy takes them, and then its place. Collective."""
    writer = FieldWriter(space)
    yield writer
    with netcdf.shared_file(path, space.comm) as file:
        file.copy()
        writer.pour(file, lists=True)
