"""Places the records of one source on the state: their rank, their row of the operator, their fate."""

from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space
from pda.observations.loading import OpenSource
from pda.observations.operators.interpolation import nearest_owner
from pda.observations.operators.rule import Rule
from pda.observations.operators.sampler import Placement, Sampler
from pda.observations.operators.terms import Terms
from pda.observations.records import HELD, reject, vertical
from pda.observations.table import Fate
from pda.parallel.routing import Routing


@dataclass(frozen=True)
class Samples:
    """What a source's rule reads of the state. Each has a row for every record, empty if that is rejected."""

    parts: list[Terms]
    own: Terms
    """The observed variable alone, whose weights say which grid point and level are nearest."""

    @property
    def doubtful(self) -> Array:
        """Which records lie under the nominal sea floor, so that the members may yet reject them."""
        return np.asarray(np.any([part.doubtful for part in self.parts], axis=0))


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
        by_element, by_level, self._unit_circle = ways.pop() if ways else (False,) * 3
        self.by: Placement = "element" if by_element else "level" if by_level else "depth"
        self.rule = Rule()
        if self._unit_circle and not any(self.variable.grid.metric.periods):
            raise source.readers[0].fault(f"its positions are on a ring, but {self.variable.name} is not")

    def prepare(self, records: Array) -> None:
        """Give positions in the grid's terms, and reject those that no grid has. Collective."""
        grid = self.variable.grid
        if self._unit_circle:
            start = grid.positions(np.zeros(1, np.int64))[0, 0]
            records["position"][:, 0] = start + records["position"][:, 0] * grid.metric.periods[0]
        if self.by == "element":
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
        routing, words = Routing(comm, destinations), records.view(np.int64).reshape(-1, HELD.itemsize // 8)
        order = np.argsort(routing.send(records["id"]), kind="stable")
        arrived = np.empty((order.size, words.shape[1]), np.int64)
        for start in range(0, words.shape[1], 2):  # in parts, so that there are never three copies
            arrived[:, start : start + 2] = routing.send(words[:, start : start + 2])[order]
        return arrived.reshape(-1).view(HELD)

    def locate(self, records: Array) -> Samples:
        """Sets the fate of the records that it cannot place. Collective."""
        rows = np.flatnonzero(records["status"] == Fate.USED)
        sampler = Sampler(self.space, self.variable, records, rows, self.by, self._near_land)
        parts = self.rule.samples(sampler, self.variable.name)
        records["status"][rows] = sampler.fates
        if self.by != "depth":
            records["depth"][rows] = sampler.depths_seen()
        used = sampler.fates == Fate.USED

        def placed(terms: Terms) -> Terms:
            """One sample may succeed where another has failed."""
            stray = np.diff(terms.matrix.indptr)[~used].any()
            return (terms.scaled(used * 1.0) if stray else terms).spread(rows, records.size)

        assert sampler.own is not None
        found = [placed(each) for each in parts]
        return Samples(found, found[0] if sampler.own is parts[0] else placed(sampler.own))
