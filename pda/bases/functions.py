"""Reads a user's partition of unity from a netCDF file."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.bases.partition import Partition, from_functions
from pda.errors import InputError
from pda.files.netcdf import open_dataset, read_values
from pda.grids.space import Block, Space


def read_columns(source: Any, where: dict[str, int], dims: Sequence[str], columns: Array) -> Array:
    """Some columns of one horizontal field of a netCDF variable, with NaN for fill.

    `where` has an index for each other dimension, and `dims` are the variable's names for the grid's. Only
    the band of the grid that holds the columns is read.
    """
    if not columns.size:
        return np.empty(0)
    width = math.prod(source.shape[source.dimensions.index(dim)] for dim in dims[1:])
    first, last = int(columns[0]) // width, int(columns[-1]) // width
    chosen = where | {dim: slice(first, last + 1) for dim in dims[:1]}
    band = read_values(source, tuple(chosen.get(dim, slice(None)) for dim in source.dimensions) or ...)
    stored = [dim for dim in source.dimensions if dim in dims]
    return band.transpose([stored.index(dim) for dim in dims]).reshape(-1)[columns - first * width]


def _grid_dims(source: Any, block: Block) -> tuple[str, ...] | None:
    """A variable's names for the grid's dimensions, if it has those and one more."""
    grid = block.variables[0].grid
    if source.ndim != len(grid.shape) + 1 or not np.issubdtype(source.dtype, np.number):
        return None
    dims = grid.dims if set(grid.dims) <= set(source.dimensions) else source.dimensions[1:]
    return dims if tuple(source.shape[source.dimensions.index(dim)] for dim in dims) == grid.shape else None


def _functions(dataset: Any, block: Block, name: str) -> Iterator[Array]:
    bounds = {getattr(each, "bounds", None) for each in dataset.variables.values()}
    found = [
        (each, _grid_dims(each, block)) for each in dataset.variables.values() if each.name not in bounds
    ]
    fitting = [(source, dims) for source, dims in found if dims]
    if len(fitting) != 1:
        shape = ", ".join(map(str, block.variables[0].grid.shape))
        raise InputError(
            f"{name} must have one variable of shape (functions, {shape}) for the grid of "
            f"{block.variables[0].name}, but has {', '.join(each.name for each, _ in fitting) or 'none'}"
        )
    ((source, dims),) = fitting
    (along,) = (dim for dim in source.dimensions if dim not in dims)
    for number in range(len(dataset.dimensions[along])):
        yield read_columns(source, {along: number}, dims, block.columns)


def read_functions(path: Path, space: Space) -> Partition:
    """The functions in a file, which has a variable (function, *grid) for each shape of grid. Collective."""
    name = f"[basis] functions: {path}"
    placed = any(block.positions is not None for block in space.blocks)
    with ExitStack() as stack:
        with space.comm.together():
            dataset = stack.enter_context(open_dataset(path))
        functions = [
            None if placed and block.positions is None else _functions(dataset, block, name)
            for block in space.blocks
        ]
        return from_functions(space, functions, name)
