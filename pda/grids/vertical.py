"""Vertical coordinates: how the depths of a variable's levels follow from a member's own fields.

Depths are metres below the member's surface, to the middle of each level.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from pda.arrays import Array

VANISHED = 0.002
"""Metres. Models keep a film of up to a millimetre in a layer that has vanished; it is not water."""


class Levels(NamedTuple):
    """The levels of some columns in one state."""

    depths: Array
    """(levels, columns)."""
    water: Array
    """(levels, columns): false on land, and where a layer has vanished."""
    floor: Array
    """(columns,): the depth of the sea floor; NaN where it is not known."""


@dataclass(frozen=True, eq=False)
class Vertical:
    """A rule for depths. Its arrays hold for `columns`, and are looked up by their flat index in the grid."""

    _: KW_ONLY
    scale: float = 1.0
    """Metres in a unit of the driver."""
    columns: Array | None = None
    """Rising; None for the whole grid."""

    @property
    def driver(self) -> str | None:
        """The variable with which the levels move, if they do."""
        raise NotImplementedError

    def nominal(self, columns: Array) -> Array | None:
        """Depths (levels, 1 or columns) to go by before any member is seen, if it knows any."""
        return None

    def levels(self, driver: Array, columns: Array, wet: Array) -> Levels:
        """From the driver's values (its levels, columns) in float64, and the mask (levels, columns)."""
        raise NotImplementedError

    def slopes(self, level: Array, columns: Array, wet: Array, rows: int) -> Array:
        """How the depth of one level in each column changes with the driver, (columns, its `rows` levels)."""
        raise NotImplementedError

    def only(self, columns: Array) -> Self:
        """The rule with its arrays cut down to some of the columns."""
        if self.columns is None or self.columns.size == columns.size:
            return self
        places, count = np.searchsorted(self.columns, columns), self.columns.size
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        cut: dict[str, Any] = {
            name: each[..., places] for name, each in arrays.items() if each.shape[-1] == count > 1
        }
        cut["columns"] = columns
        return replace(self, **cut)

    def _at(self, values: ArrayLike, columns: Array) -> Array:
        """(rows, 1 or columns), from (rows,) or (rows, ...)."""
        rows = np.asarray(values)
        rows = rows.reshape(len(rows), rows.size // len(rows))
        if rows.shape[1] != 1:
            rows = rows[:, columns if self.columns is None else np.searchsorted(self.columns, columns)]
        return rows.astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class Layered(Vertical):
    """Layers whose thicknesses, top first, are the variable `thickness`, on this grid or a staggered one."""

    thickness: str

    @property
    def driver(self) -> str:
        return self.thickness

    def levels(self, driver: Array, columns: Array, wet: Array) -> Levels:
        return layers_of(driver * self.scale, wet)

    def slopes(self, level: Array, columns: Array, wet: Array, rows: int) -> Array:
        return self.scale * (np.sign(level[:, None] - np.arange(rows)) + 1) / 2


def layers_of(thickness: Array, wet: Array) -> Levels:
    """The levels of layers (levels, columns) that are so many metres thick; one that is NaN has none."""
    thickness = np.fmax(thickness, 0.0)
    depths, bottom, floor = np.empty(thickness.shape), np.zeros(thickness.shape[1]), np.zeros(1)
    for level, layer in enumerate(thickness):
        depths[level] = bottom + layer / 2
        bottom = bottom + layer
        floor = np.where(wet[level], bottom, floor)
    return Levels(depths, wet & (thickness > VANISHED), floor)


@dataclass(frozen=True, eq=False)
class Stretched(Vertical):
    """Levels that stretch with the water column: sigma and s coordinates, and z*.

    A level's depth is `depths * (1 + sea level / floor)`.
    """

    depths: ArrayLike
    """At rest: (levels,), or (levels, *grid.shape)."""
    floor: ArrayLike | None = None
    """The depth of the sea floor at rest: a number, or one for each column. Without it, the column ends half
    a spacing below its last wet level, and no observation below that level is used."""
    sea_level: str | None = None
    """The variable with the height of the surface above its rest. Without it the levels stay."""
    shares: ArrayLike | None = field(default=None, kw_only=True)
    """The part of a rise in sea level that each level's depth gains, where that is not `depths / floor`."""

    @property
    def driver(self) -> str | None:
        return self.sea_level

    def nominal(self, columns: Array) -> Array:
        return self._at(self.depths, columns)

    def floor_at(self, columns: Array) -> Array:
        """(columns,) at rest; NaN where it is not known."""
        floor = np.nan if self.floor is None else self._at(np.reshape(self.floor, (1, -1)), columns)[0]
        return np.broadcast_to(floor, columns.shape)

    def _shares(self, columns: Array, wet: Array) -> Array:
        if self.shares is not None:
            return self._at(self.shares, columns)
        rest = self.nominal(columns)
        if np.isnan(floor := self.floor_at(columns)).any():
            floor = np.where(np.isnan(floor), _below_last(rest, wet), floor)
        return rest / np.where(floor > 0, floor, np.inf)

    def levels(self, driver: Array, columns: Array, wet: Array) -> Levels:
        rise = driver[0] * self.scale
        depths = self.nominal(columns) + self._shares(columns, wet) * rise
        return Levels(depths, wet & np.isfinite(depths), self.floor_at(columns) + rise)

    def slopes(self, level: Array, columns: Array, wet: Array, rows: int) -> Array:
        slopes = np.zeros((level.size, rows))
        shares = np.broadcast_to(self._shares(columns, wet), wet.shape)
        slopes[:, 0] = self.scale * shares[level, np.arange(level.size)]
        return slopes


def _below_last(depths: Array, wet: Array) -> Array:
    """The depth half a spacing below each column's last wet level; twice its own below a lone one."""
    last = np.where(wet & (depths > 0), depths, 0.0).max(axis=0)
    above = np.where(depths < last, depths, -last).max(axis=0)
    return last + (last - above) / 2


@dataclass(frozen=True, eq=False)
class Tabulated(Vertical):
    """Levels whose depths or heights each member has as the variable `name`."""

    name: str
    signs: Array
    """For each column: 1 for depths, and -1 for heights."""

    @property
    def driver(self) -> str:
        return self.name

    def _factors(self, columns: Array) -> Array:
        return self.scale * self._at(self.signs[None], columns)

    def levels(self, driver: Array, columns: Array, wet: Array) -> Levels:
        return Levels(driver * self._factors(columns), wet, np.full(columns.size, np.nan))

    def slopes(self, level: Array, columns: Array, wet: Array, rows: int) -> Array:
        return self._factors(columns).T * (level[:, None] == np.arange(rows))
