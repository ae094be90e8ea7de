"""The observing systems of a twin experiment: where each one looks in a cycle."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from pda.arrays import Array
from pda.errors import InputError, suggest
from pda.grids.depths import top_level
from pda.grids.space import Space
from pda.observations.correlation import CorrelatedErrors
from pda.observations.operators.interpolation import interpolate
from pda.observations.operators.terms import Terms, may_outcrop, sample
from pda.observations.table import Fate, new_table
from pda.parallel.draws import Draws
from pda.parallel.routing import shares
from pda.settings import Count, NonNegative, Positive


class Network(CorrelatedErrors):
    """What every `[[twin.networks]]` table has besides its `kind`."""

    kind: ClassVar[str]
    moves: ClassVar[bool] = False

    variable: str
    """The variable observed."""
    error: Positive | None = None
    """The standard deviation of the noise, and the error stated to the filter; by default `[twin] error`."""
    true_error: NonNegative | None = None
    """The noise that is really added, where the stated error is meant to be wrong."""
    bias: float = 0.0
    """An offset that is added and not told to the filter."""
    estimate_bias: Positive | None = None
    """Estimate a bias of these observations with the state; this is its prior standard deviation."""
    passive: bool = False
    """Score these observations without assimilating them."""

    def observe(self, space: Space, draws: Draws) -> tuple[Array, Terms]:
        """This rank's records, with `id` and position, and what they see. Collective."""
        raise NotImplementedError


class GridNetwork(Network):
    """`kind = "grid"`: every so many wet points of the model's grid."""

    kind = "grid"

    stride: Count = 1
    """The step along each axis, starting from the first point."""
    all_levels: bool = False
    """Observe every level rather than the top one."""

    def observe(self, space: Space, draws: Draws) -> tuple[Array, Terms]:
        variable, block = space.variables[self.variable], space.block_of(self.variable)
        grid = variable.grid
        chosen = space.view(space.wet, self.variable).copy()
        for index in np.unravel_index(block.columns, grid.shape) if grid.shape else ():
            chosen &= index % self.stride == 0
        if not self.all_levels:
            chosen[np.arange(variable.levels) != top_level(space, self.variable)] = False
        levels, places = np.nonzero(chosen)
        table = new_table(places.size)
        table["id"] = levels * grid.size + block.columns[places]
        if grid.located:
            positions = grid.positions(block.columns[places])
            table["position"] = np.pad(positions, ((0, 0), (0, 2 - positions.shape[1])))
        indices = space.offset(self.variable) + table["id"]
        if may_outcrop(variable) and not self.all_levels:
            return table, Terms.at_surface(indices, space)
        table["depth"] = np.broadcast_to(space.depths_of(self.variable), chosen.shape)[levels, places]
        return table, Terms.picking(indices, space)


class _Scattered(Network):
    """Stations at any positions, interpolated to. Those on land make no observation."""

    def _stations(self) -> int:
        raise NotImplementedError

    def _place(self, stations: Array, low: Array, high: Array, draws: Draws) -> Array:
        """Positions (stations, 2) in the box between the corners `low` and `high`."""
        raise NotImplementedError

    def _depths(self, space: Space) -> Array:
        return np.array([np.nan])

    def observe(self, space: Space, draws: Draws) -> tuple[Array, Terms]:
        comm, held = space.comm, space.block_of(self.variable).positions
        if held is None or held.shape[1] != 2:
            raise InputError(f"[twin] a network of {self.kind} needs {self.variable} to lie on a 2-D grid")
        low, high = comm.min(held.min(axis=0, initial=np.inf)), comm.max(held.max(axis=0, initial=-np.inf))
        stations = np.arange(*shares(self._stations(), comm.size)[comm.rank : comm.rank + 2])
        depths = self._depths(space)
        table = new_table(stations.size * depths.size)
        table["id"] = (stations[:, None] * depths.size + np.arange(depths.size)).reshape(-1)
        table["position"] = np.repeat(self._place(stations, low, high, draws), depths.size, axis=0)
        table["depth"] = np.tile(depths, stations.size)
        terms, fate = self._sample(space, table)
        kept = np.flatnonzero(fate == Fate.USED)
        return table[kept], terms[kept]

    def _sample(self, space: Space, table: Array) -> tuple[Terms, Array]:
        return sample(space, self.variable, table["position"], table["depth"])


class Tracks(_Scattered):
    """`kind = "tracks"`: an altimeter's slanted passes, half northward and half southward."""

    kind = "tracks"
    moves = True

    passes: Count = 10
    """Passes across the domain in a cycle."""
    points: Count = 100
    """Observations along a pass."""
    repeat: Count = 5
    """The passes shift each cycle, filling the gaps between them, and return after so many cycles."""
    slant: NonNegative = 0.4
    """How far a pass goes in x, as a share of the domain's width, while it crosses the domain in y."""

    def _stations(self) -> int:
        return self.passes * self.points

    def _place(self, stations: Array, low: Array, high: Array, draws: Draws) -> Array:
        number, point = np.divmod(stations, self.points)
        along = (point + 0.5) / self.points
        crossing = (number + 2 * (draws.cycle % self.repeat) / self.repeat) / self.passes
        across = (crossing + np.where(number % 2, -1, 1) * self.slant * (along - 0.5)) % 1
        return low + (high - low) * np.stack([across, along], axis=1)


class _Sounding(_Scattered):
    depths: list[NonNegative] | None = None
    """The depths measured, in metres; by default the variable's levels, wherever each member has them."""

    def _sample(self, space: Space, table: Array) -> tuple[Terms, Array]:
        if self.depths is not None or space.variables[self.variable].depths is None:
            return super()._sample(space, table)
        matrix, fate = interpolate(space, self.variable, table["position"], table["depth"])
        return Terms(matrix), fate

    def _depths(self, space: Space) -> Array:
        depths = space.variables[self.variable].depths if self.depths is None else self.depths
        return super()._depths(space) if depths is None else np.asarray(depths, float)


class Moorings(_Sounding):
    """`kind = "moorings"`: an array of fixed stations, one at each pair of `x` and `y`."""

    kind = "moorings"

    x: Annotated[list[float], Field(min_length=1)]
    """Longitudes, or x coordinates."""
    y: Annotated[list[float], Field(min_length=1)]
    """Latitudes, or y coordinates."""

    def _stations(self) -> int:
        return len(self.x) * len(self.y)

    def _place(self, stations: Array, low: Array, high: Array, draws: Draws) -> Array:
        row, column = np.divmod(stations, len(self.x))
        return np.stack([np.array(self.x)[column], np.array(self.y)[row]], axis=1)


class Profiles(_Sounding):
    """`kind = "profiles"`: floats that meander on paths of their own, not with the model's currents."""

    kind = "profiles"
    moves = True

    count: Count = 50
    """The number of floats."""
    drift: NonNegative = 0.02
    """How far a float typically goes in a cycle, as a share of the domain's width."""

    def _stations(self) -> int:
        return self.count

    def _place(self, stations: Array, low: Array, high: Array, draws: Draws) -> Array:
        x, y, heading, phase, turn = Draws(draws.seed).uniform("floats", np.arange(5), stations)
        rate = 0.2 + 0.4 * turn
        path = draws.cycle * np.exp(2j * np.pi * heading) / 2
        path += np.exp(1j * (2 * np.pi * phase + rate * draws.cycle)) / rate
        unfolded = np.stack([x + self.drift * path.real, y + self.drift * path.imag], axis=1)
        return low + (high - low) * (1 - np.abs(unfolded % 2 - 1))


KINDS = {each.kind: each for each in (GridNetwork, Tracks, Moorings, Profiles)}


def _network(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    keys = dict(table)
    kind = str(keys.pop("kind", "grid"))
    if kind not in KINDS:
        raise ValueError(f"kind {kind} is unknown; {suggest(kind, KINDS)}")
    return KINDS[kind](**keys)


NetworkSettings = Annotated[Network, BeforeValidator(_network)]
