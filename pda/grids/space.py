"""The variables of a state, and this rank's share of them in the analysis layout.

A rank holds whole columns. Its share of one state is a flat vector: block after block, each block being
(rows, columns) in C order, where the rows are the levels of the block's variables. An ensemble is then a
plain (members, size) matrix. Land holds zero in every member, so any combination of members keeps it so.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from pda.arrays import Array
from pda.errors import InputError, suggest
from pda.grids.grid import Grid
from pda.grids.metric import Metric
from pda.grids.points.scattered import places_among
from pda.grids.vertical import Vertical
from pda.parallel.comm import Comm


@dataclass(frozen=True, eq=False)
class Variable:
    """One field of the state: `levels` values on each column of `grid`."""

    name: str
    grid: Grid
    levels: int = 1
    units: str = ""
    long_name: str = ""
    depths: Array | None = None
    """(levels,) in metres, positive down, where they are the same in every column."""
    wet: Array | None = None
    """A model's mask, which broadcasts to (levels, *grid.shape); None for no land."""
    level_dim: str | None = None
    """The name of the vertical dimension in results."""
    dims: tuple[str, ...] | None = None
    """The order of dimensions in results, where it is not the vertical one and then the grid's."""
    standard_name: str = ""
    """The quantity that it holds, as the CF conventions name it."""
    vector: tuple[str, str] | None = None
    """For a component of a vector along the grid's axes: the names of both components, that along x first."""
    vertical: Vertical | None = None
    """How the depths differ by column, member and cycle. `depths` are then only nominal."""
    level_sizes: tuple[tuple[str, int], ...] = ()
    """The dimensions that `levels` runs through in C order, with their lengths, where they are known."""

    @property
    def driver(self) -> str | None:
        """The variable with which its levels move, if they do."""
        return None if self.vertical is None else self.vertical.driver

    @property
    def size(self) -> int:
        return self.levels * self.grid.size


@dataclass(frozen=True, eq=False)
class Block:
    """Variables whose grids have one shape, and the columns of them that this rank holds."""

    variables: tuple[Variable, ...]
    columns: Array
    """Rising flat indices into the grid."""
    owner: Callable[[Array], Array]
    """The rank that holds each of any columns."""
    positions: Array | None
    """(columns, dimensions) for localization; None for values without a place, such as parameters."""
    wet: Array | None = None
    """(rows, columns); None for no land."""
    depths: Array | None = None
    """(rows, 1) or (rows, columns) in metres, positive down; NaN for a row without a depth.

    Where levels move these are nominal, unless the block comes from `grids.depths.CycleDepths`."""
    vanished: Array | None = None
    """(rows, columns): the moving levels that hold no water, in a block from `CycleDepths`."""

    @property
    def rows(self) -> int:
        return sum(variable.levels for variable in self.variables)

    @property
    def size(self) -> int:
        return self.rows * self.columns.size

    def find(self, columns: Array) -> tuple[Array, Array]:
        """The places of any columns among this rank's, and whether it holds them at all."""
        return places_among(self.columns, columns)

    def rows_of(self, name: str) -> slice:
        start = 0
        for variable in self.variables:
            if variable.name == name:
                return slice(start, start + variable.levels)
            start += variable.levels
        raise KeyError(name)


class Space:
    """This rank's share of a state.

    Every value also has a global index that no layout changes: the variables in order, each (levels,
    columns of the whole grid) in C order.
    """

    def __init__(
        self,
        comm: Comm,
        blocks: Sequence[Block],
        dtype: DTypeLike = np.float64,
        carried: "Space | None" = None,
    ) -> None:
        self.comm, self.blocks, self.dtype = comm, tuple(blocks), np.dtype(dtype)
        self.carried = carried
        """The variables that each member has, and that move its levels, but that are not analyzed."""
        self.variables = {variable.name: variable for block in blocks for variable in block.variables}
        self.size = sum(block.size for block in blocks)
        self.global_size = sum(variable.size for variable in self.variables.values())
        self._homes: dict[str, tuple[Block, slice, int]] = {}
        local = whole = 0
        for block in blocks:
            for variable in block.variables:
                count = variable.levels * block.columns.size
                self._homes[variable.name] = block, slice(local, local + count), whole
                local, whole = local + count, whole + variable.size

    @property
    def metric(self) -> Metric:
        grids = (block.variables[0].grid for block in self.blocks if block.positions is not None)
        return next((grid.metric for grid in grids), Metric())

    @property
    def dimensions(self) -> int:
        """The number of coordinates that a position has; 0 if the state has none."""
        return next((block.positions.shape[1] for block in self.blocks if block.positions is not None), 0)

    def variable(self, name: str, setting: str = "variable") -> Variable:
        """The variable of that name, or an error that starts with the setting that asked for it."""
        if name not in self.variables:
            raise InputError(f"{setting}: the state has no variable {name}; {suggest(name, self.variables)}")
        return self.variables[name]

    def block_of(self, name: str) -> Block:
        return self._homes[name][0]

    def home_of(self, driver: str) -> "Space":
        """The space that has a variable with which levels move: this one, or the carried one."""
        return self if driver in self.variables or self.carried is None else self.carried

    def beside_driver(self, name: str) -> bool:
        """Whether a variable's driver is in the state, and in the very same columns."""
        variable, block = self.variables[name], self.block_of(name)
        return any(each.name == variable.driver and each.grid is variable.grid for each in block.variables)

    def wet_at(self, name: str, places: Array | slice) -> Array:
        """A variable's mask, (levels, places), in some of this rank's columns."""
        block = self.block_of(name)
        if block.wet is None:
            return np.ones((self.variables[name].levels, block.columns[places].size), bool)
        return block.wet[block.rows_of(name)][:, places]

    def depths_of(self, name: str) -> Array:
        """A variable's rows of its block's depths: (levels, 1 or columns), with NaN where it has none."""
        variable, block = self.variables[name], self.block_of(name)
        if variable.depths is not None and (block.vanished is None or variable.driver is None):
            return np.asarray(variable.depths, np.float64)[:, None]
        if block.depths is not None:
            return block.depths[block.rows_of(name)]
        return np.full((variable.levels, 1), np.nan)

    def span(self, name: str) -> slice:
        """Where a variable lies in this rank's vector."""
        return self._homes[name][1]

    def offset(self, name: str) -> int:
        """The global index of a variable's first value."""
        return self._homes[name][2]

    def view(self, states: Array, name: str) -> Array:
        """One variable of (..., size) states, as a view (..., levels, columns)."""
        shape = (*states.shape[:-1], self.variables[name].levels, self.block_of(name).columns.size)
        return states[..., self.span(name)].reshape(shape)

    def split(self, states: Array) -> list[tuple[Block, Array]]:
        """Each block with its view (..., rows, columns) of (..., size) states."""
        parts, start = [], 0
        for block in self.blocks:
            shape = (*states.shape[:-1], block.rows, block.columns.size)
            parts.append((block, states[..., start : start + block.size].reshape(shape)))
            start += block.size
        return parts

    @cached_property
    def wet(self) -> Array:
        """Which of this rank's values are not land."""
        mask = np.ones(self.size, bool)
        for block, part in self.split(mask):
            if block.wet is not None:
                part[...] = block.wet
        return mask

    def global_indices(self) -> Array:
        """The global index of each of this rank's values; they rise."""
        indices = np.empty(self.size, np.int64)
        for name, variable in self.variables.items():
            levels = np.arange(variable.levels, dtype=np.int64)[:, None] * variable.grid.size
            self.view(indices, name)[...] = self.offset(name) + levels + self.block_of(name).columns
        return indices

    def places_of(self, slab: "Space") -> Array:
        """Where in this rank's vector the values of a slab of it lie."""
        places = np.empty(slab.size, np.int64)
        for name, variable in self.variables.items():
            columns = self.block_of(name).columns
            rows = self.span(name).start + np.arange(variable.levels)[:, None] * columns.size
            slab.view(places, name)[...] = rows + np.searchsorted(columns, slab.block_of(name).columns)
        return places

    def indices_at(self, places: Array) -> Array:
        """The global indices of some places in this rank's vector."""
        indices = np.zeros(places.size, np.int64)
        for name, variable in self.variables.items():
            span, held = self.span(name), self.block_of(name).columns
            chosen = np.flatnonzero((places >= span.start) & (places < span.stop))
            levels, columns = np.divmod(places[chosen] - span.start, max(held.size, 1))
            indices[chosen] = self.offset(name) + levels * variable.grid.size + held[columns]
        return indices

    def _by_variable(self, indices: Array) -> list[tuple[str, Array, Array, Array]]:
        found = []
        for name, variable in self.variables.items():
            start = self.offset(name)
            chosen = np.flatnonzero((indices >= start) & (indices < start + variable.size))
            found.append((name, chosen, *np.divmod(indices[chosen] - start, variable.grid.size)))
        return found

    def owners(self, indices: Array) -> Array:
        """The rank that holds each of any global indices."""
        ranks = np.zeros(indices.size, np.int64)
        for name, chosen, _, columns in self._by_variable(indices):
            ranks[chosen] = self.block_of(name).owner(columns)
        return ranks

    def local_indices(self, indices: Array) -> Array:
        """The place in this rank's vector of global indices that it holds."""
        places = np.zeros(indices.size, np.int64)
        for name, chosen, levels, columns in self._by_variable(indices):
            held = self.block_of(name).columns
            places[chosen] = self.span(name).start + levels * held.size + np.searchsorted(held, columns)
        return places

    def describe(self, index: int) -> str:
        """Words for the value at a place in this rank's vector, as in `h[2, 40, 17] at (226, 535)`."""
        name = next(name for name in self.variables if index < self.span(name).stop)
        variable, block = self.variables[name], self.block_of(name)
        level, column = divmod(index - self.span(name).start, block.columns.size)
        where = [level] * (variable.levels > 1) + [
            *np.unravel_index(block.columns[column], variable.grid.shape)
        ]
        text = f"{name}[{', '.join(map(str, where))}]"
        if block.positions is None:
            return text
        return f"{text} at ({', '.join(f'{value:g}' for value in block.positions[column])})"

    def per_value(self, values: float | Sequence[float] | Mapping[str, float], setting: str) -> Array:
        """A vector from one number, a number for each variable (zero for the rest), or one for each value.

        Land gets zero.
        """
        vector = np.zeros(self.size)
        if isinstance(values, Mapping):
            for name, value in values.items():
                vector[self.span(self.variable(name, setting).name)] = value
        elif isinstance(values, Sequence):
            if len(values) != self.global_size:
                raise InputError(f"{setting} has {len(values)} numbers for {self.global_size} values")
            vector[:] = np.asarray(values)[self.global_indices()]
        else:
            vector[:] = values
        return vector * self.wet
