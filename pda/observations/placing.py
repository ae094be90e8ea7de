"""Places the records of one source on the state: their rank, their row of the operator, their fate."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space
from pda.observations.loading import OpenSource, raw
from pda.observations.operators.base import SparseOperator
from pda.observations.operators.interpolation import interpolate, nearest_owner
from pda.observations.records import HELD, reject, vertical
from pda.observations.table import Fate
from pda.parallel.routing import Routing


class Placer:
    """Observations are placed by position and depth, by position and model level, or by element."""

    def __init__(self, space: Space, source: OpenSource) -> None:
        self.space, self.variable = space, space.variables[source.request.settings.variable]
        self._near_land = source.request.settings.near_land
        ways = {
            ("element" in reader.roles, vertical(reader) == "level", reader.unit_circle)
            for reader in source.readers
        }
        if len(ways) > 1:
            raise InputError(
                f"the files of {source.request.settings.label} give positions in different ways; "
                "make a source for each kind"
            )
        self._by_element, self._by_level, self._unit_circle = ways.pop() if ways else (False,) * 3
        if self._unit_circle and not any(self.variable.grid.metric.periods):
            raise source.readers[0].fault(f"its positions are on a ring, but {self.variable.name} is not")

    def prepare(self, records: Array) -> None:
        """Give positions in the grid's terms, and reject those that no grid has."""
        grid = self.variable.grid
        if self._unit_circle:
            start = grid.positions(np.zeros(1, np.int64))[0, 0]
            records["position"][:, 0] = start + records["position"][:, 0] * grid.metric.periods[0]
        if self._by_element:
            index = records["index"]
            known = (index >= 1) & (index <= self.variable.size) & (index % 1 == 0)
            reject(records, ~known, Fate.OUTSIDE)
            if grid.located:
                positions = grid.positions((index[known].astype(np.int64) - 1) % grid.size)
                records["position"][known] = np.pad(positions, ((0, 0), (0, 2 - positions.shape[1])))
        elif grid.metric.spherical:
            lon, lat = records["position"].T
            reject(records, (np.abs(lon) > 720) | (np.abs(lat) > 90), Fate.OUTSIDE)

    def owners(self, positions: Array) -> Array:
        if not self.variable.grid.located:
            return np.full(len(positions), self.space.comm.rank)
        return nearest_owner(self.space, self.variable.name, positions)

    def send(self, records: Array, rows: Array, ranks: Array) -> Array:
        """Send some records to other ranks. Each rank's come out in the order of reading. Collective."""
        comm = self.space.comm
        destinations = np.full(records.size, comm.rank)
        destinations[rows] = ranks
        arrived = Routing(comm, destinations).send(raw(records))
        ids = arrived.view(HELD)["id"]
        return (arrived[np.argsort(ids, kind="stable")] if (np.diff(ids) < 0).any() else arrived).view(HELD)

    def locate(self, records: Array) -> sparse.csr_array:
        """A matrix (records, global size). Sets the fate of the records that it cannot place. Collective."""
        rows = np.flatnonzero(records["status"] == Fate.USED)
        if self._by_element:
            matrix, fates = self._elements(records["index"][rows].astype(np.int64) - 1)
        else:
            space = self._numbered() if self._by_level else self.space
            depths = records["index" if self._by_level else "depth"][rows]
            matrix, fates = interpolate(
                space, self.variable.name, records["position"][rows], depths, near_land=self._near_land
            )
        records["status"][rows] = fates
        if self._by_element or self._by_level:
            records["depth"][rows] = np.where(fates == Fate.USED, self._seen(matrix, self._depths()), np.nan)
        return _spread_rows(matrix, rows, records.size)

    def _elements(self, elements: Array) -> tuple[sparse.csr_array, Array]:
        indices = elements + self.space.offset(self.variable.name)
        shape = elements.size, self.space.global_size
        matrix = sparse.csr_array(
            (np.ones(elements.size), indices, np.arange(elements.size + 1)), shape=shape
        )
        matrix.data = self._seen(matrix, self.space.view(self.space.wet, self.variable.name)).copy()
        fates = np.where(matrix.data > 0, Fate.USED, Fate.ON_LAND)
        matrix.eliminate_zeros()
        return matrix, fates

    def _numbered(self) -> Space:
        """The same space, in which the depth of each of the variable's levels is its number."""
        numbered = replace(self.variable, depths=np.arange(1.0, self.variable.levels + 1))
        blocks = [
            replace(block, variables=tuple(numbered if v is self.variable else v for v in block.variables))
            for block in self.space.blocks
        ]
        return Space(self.space.comm, blocks, self.space.dtype)

    def _depths(self) -> Array:
        block = self.space.block_of(self.variable.name)
        if self.variable.depths is not None:
            return self.variable.depths[:, None]
        return np.array(np.nan) if block.depths is None else block.depths[block.rows_of(self.variable.name)]

    def _seen(self, matrix: sparse.csr_array, field: Array) -> Array:
        """What each row sees of a field that broadcasts to the variable's (levels, columns)."""
        state = np.zeros((1, self.space.size))
        self.space.view(state, self.variable.name)[...] = field
        return SparseOperator.from_global(matrix, self.space)(state)[0]


def _spread_rows(matrix: sparse.csr_array, rows: Array, count: int) -> sparse.csr_array:
    """A matrix of `count` rows that has those of `matrix` at the rising `rows`, and is empty elsewhere."""
    starts = np.zeros(count + 1, np.int64)
    starts[rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_array((matrix.data, matrix.indices, starts.cumsum()), shape=(count, matrix.shape[1]))
