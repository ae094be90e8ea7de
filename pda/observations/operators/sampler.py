"""Samples of the state's variables at the places of one source's observations."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Block, Space, Variable
from pda.observations.operators.base import SparseOperator
from pda.observations.operators.interpolation import interpolate
from pda.observations.operators.terms import Terms, sample
from pda.observations.table import Fate

Placement = Literal["depth", "level", "element"]
"""Observations are placed by position and depth, by position and model level, or by element."""


class Sampler:
    """For some `rows` of the records. Its methods are collective."""

    def __init__(
        self, space: Space, variable: Variable, records: Array, rows: Array, by: Placement, near_land: bool
    ) -> None:
        self.space, self._variable, self._records, self._rows = space, variable, records, rows
        self._by, self._near_land = by, near_land
        self.fates = np.full(rows.size, Fate.USED, np.int8)
        """The first reason for which a sample that is needed could not be taken."""
        self.own: Terms | None = None
        """The sample of the observed variable, which a rule must take."""
        self._plain: Terms | None = None

    def column(self, name: str) -> Array:
        return self._records[name][self._rows]

    def take(self, name: str, *, needed: Array | bool = True, over: str | None = None) -> Terms:
        """A variable, or its sum `over` a dimension. A row that cannot be sampled is empty.

        That rejects the observation if the sample is `needed` there.
        """
        variable = self.space.variables[name]
        if self._plain and not over and (twin := self._plain.of_twin(self.space, self._variable.name, name)):
            return twin
        terms, fates = self._sum(variable, over) if over else self._sample(variable)
        np.copyto(self.fates, fates, where=needed & (self.fates == Fate.USED), casting="unsafe")
        if variable is self._variable:
            self.own, self._plain = terms, None if over else terms
        return terms

    def _sample(self, variable: Variable) -> tuple[Terms, Array]:
        beside = variable.levels == 1 and variable is not self._variable
        if self._by == "element":
            return self._elements(variable)
        positions = self.column("position")
        if self._by == "level" and not beside:
            numbered = replace(variable, depths=np.arange(1.0, variable.levels + 1), vertical=None)
            space, levels = self._space_with(numbered), self.column("index")
            matrix, fates = interpolate(space, variable.name, positions, levels, near_land=self._near_land)
            return Terms(matrix), fates
        depths = None if beside else self.column("depth")
        return sample(self.space, variable.name, positions, depths, near_land=self._near_land)

    def _space_with(self, stand_in: Variable) -> Space:
        blocks = [
            replace(
                block, variables=tuple(stand_in if v.name == stand_in.name else v for v in block.variables)
            )
            for block in self.space.blocks
        ]
        return Space(self.space.comm, blocks, self.space.dtype)

    def _elements(self, variable: Variable) -> tuple[Terms, Array]:
        own = self._variable
        if variable.size > 1 and (variable.levels, variable.grid.shape) != (own.levels, own.grid.shape):
            raise InputError(
                f"observations that number the elements of {own.name} cannot be placed on {variable.name}, "
                "which has another shape; give them positions"
            )
        elements = (self.column("index").astype(np.int64) - 1) % variable.size
        parts = (
            np.ones(elements.size),
            elements + self.space.offset(variable.name),
            np.arange(elements.size + 1),
        )
        matrix = sparse.csr_array(parts, shape=(elements.size, self.space.global_size))
        matrix.data = self._seen(matrix, variable, self.space.view(self.space.wet, variable.name)).copy()
        fates = np.where(matrix.data > 0, Fate.USED, Fate.ON_LAND)
        matrix.eliminate_zeros()
        return Terms(matrix), fates

    def _sum(self, variable: Variable, over: str) -> tuple[Terms, Array]:
        """Interpolates in a variable that lacks the dimension, each of whose values stands for a sum."""
        groups, block = level_groups(variable, over), self.space.block_of(variable.name)
        rows, deep = block.rows_of(variable.name), len(groups) > 1
        if deep and variable.driver:
            raise InputError(f"sum_over: {variable.name} cannot be summed at a depth, since its levels move")
        uniform = variable.depths[groups[:, 0]] if deep and variable.depths is not None else None
        flat = Block(
            (Variable(variable.name, variable.grid, len(groups), depths=uniform),),
            block.columns,
            block.owner,
            block.positions,
            None if block.wet is None else block.wet[rows][groups].max(axis=1),
            block.depths[rows][groups[:, 0]] if deep and block.depths is not None else None,
        )
        matrix, fates = interpolate(
            Space(self.space.comm, [flat]),
            variable.name,
            self.column("position"),
            self.column("depth") if deep else None,
            near_land=self._near_land,
        )
        level, column = np.divmod(matrix.indices.astype(np.int64), variable.grid.size)
        indices = self.space.offset(variable.name) + groups[level] * variable.grid.size + column[:, None]
        count = groups.shape[1]
        parts = np.repeat(matrix.data, count), indices.ravel(), matrix.indptr.astype(np.int64) * count
        return Terms(sparse.csr_array(parts, shape=(matrix.shape[0], self.space.global_size))), fates

    def depths_seen(self) -> Array:
        """Of observations that are placed by level or element."""
        assert self.own is not None
        variable, block = self._variable, self.space.block_of(self._variable.name)
        depths = np.array(np.nan) if block.depths is None else block.depths[block.rows_of(variable.name)]
        depths = depths if variable.depths is None else variable.depths[:, None]
        return np.where(self.fates == Fate.USED, self._seen(self.own.matrix, variable, depths), np.nan)

    def _seen(self, matrix: sparse.csr_array, variable: Variable, field: Array) -> Array:
        """What each row sees of a field that broadcasts to a variable's (levels, columns)."""
        state = np.zeros((1, self.space.size))
        self.space.view(state, variable.name)[...] = field
        return SparseOperator.from_global(matrix, self.space)(state)[0]


def level_sizes(variable: Variable) -> dict[str, int]:
    """A variable's dimensions besides the horizontal ones. A model may leave its only one without a name."""
    if variable.level_sizes:
        return dict(variable.level_sizes)
    return {variable.level_dim or "": variable.levels} if variable.levels > 1 or variable.level_dim else {}


def has_dimension(variable: Variable, name: str) -> bool:
    return bool({name, ""} & level_sizes(variable).keys())


def level_groups(variable: Variable, over: str) -> Array:
    """(sums, terms): the levels that add to each sum along a dimension that the variable has."""
    sizes = level_sizes(variable)
    levels = np.arange(variable.levels).reshape(*sizes.values())
    groups = np.moveaxis(levels, list(sizes).index(over) if over in sizes else 0, -1)
    return groups.reshape(-1, groups.shape[-1])
