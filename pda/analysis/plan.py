"""Turns an `Update` into changes of the states, globally or column by column."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pda.analysis.local.balance import run_shared
from pda.analysis.local.lattice import LatticeSolver
from pda.analysis.local.products import tapered_sums
from pda.analysis.local.reach import Reach, SearchGeometry
from pda.analysis.local.solver import TileSolver, table_of
from pda.analysis.local.tiles import Layer, Tiling, layers, sites_of
from pda.analysis.localization import Localization
from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.arrays import Array
from pda.errors import InputError, warn
from pda.grids.space import Space
from pda.kernels.simd import LANES
from pda.kernels.transform import transform
from pda.parallel.comm import Comm

_CHUNK = 1024
_MOST_CONTRAST = 1e6
"""Between spread and error. Its square is A's condition number, so beyond this round-off drowns the prior."""


class Plan(Protocol):
    """An analysis that is ready to be applied to any columns."""

    def apply(self, states: Array, space: Space) -> None:
        """Update states (N, space.size) in place. Collective; `space` may be any part of the columns."""


class Weighting(Protocol):
    """A plan that replaces the members by combinations of themselves, and of any static modes."""

    def apply(self, states: Array, space: Space, static: Array | None = None) -> None:
        """As `Plan.apply`, given the update's static modes (k, space.size). It may have to replace those."""

    def shrunk(self, factor: float) -> "Weighting":
        """The plan that takes the members only this share of the way from their mean, where it acts."""


@dataclass(frozen=True)
class GlobalPlan:
    weights: Array | None
    """As `Update.weights` has them; None where there is no observation, which leaves the states alone."""

    def apply(self, states: Array, space: Space, static: Array | None = None) -> None:
        if self.weights is not None:
            _combine(self.weights, states, static)

    def shrunk(self, factor: float) -> "GlobalPlan":
        if self.weights is None:
            return self
        return GlobalPlan(factor * self.weights + (1 - factor) / len(self.weights))


def _combine(weights: Array, states: Array, static: Array | None) -> None:
    """Apply `Update.weights` to states (N, n) and static modes (k, n)."""
    if static is None:
        transform(weights, states)
        return
    count = len(states)
    for start in range(0, states.shape[1], _CHUNK):
        part = slice(start, start + _CHUNK)
        first = states[0, part].astype(np.float64)
        offsets = weights @ np.concatenate([states[:, part] - first, static[:, part]])
        states[:, part] = first + offsets[:count]
        if len(offsets) > count:
            static[:, part] = offsets[count:] - offsets[0]


def _global_weights(update: Update, tables: Iterable[Array], comm: Comm) -> Array:
    """W for all observations at full weight, from one reduction. `tables` are parts of `table_of`."""
    rank, width = update.basis.shape[1], update.basis.shape[1] + update.innovations.shape[1]
    sums = np.zeros((rank, width))
    for table in tables:
        sums += (table.T @ table)[:rank, :width]
        del table  # before the next is made
    return update.weights(*np.hsplit(comm.sum(sums), [rank]))


def check_positions(step: Step, localization: Localization) -> None:
    """Refuse a radius that has no distances to measure."""
    if localization.radius is None:
        return
    if all(block.positions is None for block in step.space.blocks):
        raise InputError("radius needs coordinates for the state, and there are none")
    if step.total and step.positions is None:
        raise InputError("radius needs coords for the observations, since they have no indices")


def _locate(step: Step, localization: Localization) -> tuple[SearchGeometry, Array]:
    """The geometry, and the places of this rank's observations in it. Collective."""
    space = step.space
    located = [block for block in space.blocks if block.positions is not None]
    with space.comm.together():
        if not located:
            raise InputError("radius needs the positions of the state's values; leave it out, or give them")
        if localization.vertical_radius is not None and all(block.depths is None for block in located):
            raise InputError("vertical_radius needs the depths of the state's levels, and it has none")
        assert located[0].positions is not None
        dimensions = 3 if space.metric.spherical else located[0].positions.shape[1]
        geometry = SearchGeometry(space.metric, localization, dimensions)
        places = geometry.places(step)
    return geometry, places


def _tile_and_fetch(own: Reach, space: Space) -> tuple[list[Tiling | None], Reach]:
    """The tiling of each block that has positions, and the observations in their reach. Collective."""
    geometry, localization = own.geometry, own.geometry.localization
    with space.comm.together():
        if localization.weight_spacing and localization.vertical_radius:
            for block in space.blocks:
                if block.depths is not None and block.depths.shape[1] > 1:
                    raise InputError(
                        "weight_spacing cannot go with vertical_radius where depths vary by column, as those "
                        f"of {block.variables[0].name} do; leave one of them out"
                    )
        tilings = [None if block.positions is None else Tiling.of(block, geometry) for block in space.blocks]
    if space.comm.size == 1:
        return tilings, own
    boxes = geometry.boxes([tiling.points.transpose(0, 2, 1) for tiling in tilings if tiling])
    return tilings, own.exchange(space.comm, boxes)


def _acts_without_weight(update: Update) -> bool:
    """Whether the update inflates or rotates, and so changes a column whose observations weigh nothing."""
    rank = update.basis.shape[1]
    weights = update.weights(np.zeros((rank, rank)), np.zeros((rank, 1)))
    return bool(abs(weights - np.eye(*weights.shape)).max() > 1e-12)


class LocalPlan:
    def __init__(self, update: Update, step: Step, localization: Localization) -> None:
        self._located = _locate(step, localization)
        self._solver = (LatticeSolver if localization.weight_spacing else TileSolver)(update)
        self._comm = step.space.comm
        self._rim = localization.taper == "uniform" or _acts_without_weight(update)

    @cached_property
    def _own(self) -> Reach:
        """This rank's observations. Made late, once the filter has let go of its own arrays of them."""
        update = self._solver.update
        self._solver.update = replace(
            update, observed=update.observed[:0].copy(), innovations=update.innovations[:0].copy()
        )
        table = table_of(update)
        del update  # with its arrays, before the search takes its memory
        own = Reach(*self._located, table)
        del self._located
        return own

    @cached_property
    def _everywhere(self) -> Array:
        """The global weights. Collective."""
        return _global_weights(self._solver.update, [self._own.table], self._comm)

    def shrunk(self, factor: float) -> "LocalPlan":
        own, other = self._own, copy(self)
        vars(other).pop("_everywhere", None)
        other._own, other._solver = own, type(self._solver)(self._solver.update.shrunk(factor))
        return other

    def apply(self, states: Array, space: Space, static: Array | None = None) -> None:
        members, modes = self._solver.update.members, self._solver.update.static
        if states.shape != (members, space.size):
            raise ValueError(f"states {states.shape} are not {members} of {space.size} values")
        if (modes, space.size) != ((0, space.size) if static is None else static.shape):
            raise ValueError(f"the analysis needs {modes} static modes of {space.size} values")
        tilings, reach = _tile_and_fetch(self._own, space)
        if space.comm.any(None in tilings):
            weights = self._everywhere
        work: list[Layer] = []
        for number, (tiling, (block, part)) in enumerate(zip(tilings, space.split(states), strict=True)):
            fixed = None if static is None else space.split(static)[number][1]
            if tiling:
                work += layers(tiling, part, reach, rim=self._rim, static=fixed)
            else:
                fixed = None if fixed is None else fixed.reshape(modes, block.size)
                _combine(weights, part.reshape(members, block.size), fixed)
        if space.comm.size > 1:
            run_shared(space.comm, self._solver, work, reach)
        else:
            for layer in work:
                self._solver.run(layer, reach)


def resolvable(precision: Array, variance: Array, step: Step) -> Array:
    """R^-1 (p,), lowered where round-off beside the forecast's variance would drown the prior. Collective."""
    excess = variance * precision / _MOST_CONTRAST**2
    if not (too_exact := step.sum(int(np.count_nonzero(excess > 1)))):
        return precision
    warn(
        f"{too_exact} observations have an error under a millionth of the members' spread, which the "
        "analysis cannot resolve; it uses that much. Are their errors in the right unit?"
    )
    return precision / np.maximum(excess, 1)


def plan(update: Update, step: Step, localization: Localization) -> Weighting:
    """Prepare an analysis. Collective. In a local one, values without a position get the global weights."""
    if not step.total:
        return GlobalPlan(None)
    variance = np.einsum("pr,pr->p", update.observed, update.observed) / np.diagonal(update.prior).mean()
    update = replace(update, precision=resolvable(update.precision, variance, step))
    del variance
    if localization.radius is not None:
        return LocalPlan(update, step, localization)
    if step.space.comm.any(step.radii is not None and not np.isnan(step.radii).all()):
        raise InputError("some observations have a radius, but the filter has none: give it a radius too")
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(update.precision), _CHUNK))
    return GlobalPlan(_global_weights(update, (table_of(update, each) for each in chunks), step.space.comm))


def local_sums(values: Array, step: Step, localization: Localization, space: Space) -> list[Array]:
    """For each block, (columns, k): the taper-weighted sums of values (p, k) over the observations.

    Collective. Only the horizontal taper counts. Land gets zero, and values without a position the plain sum.
    """
    values = np.asarray(values, np.float64)
    total = step.sum(values.sum(axis=0))
    sums = [np.tile(total, (block.columns.size, 1)) for block in space.blocks]
    if localization.radius is None or not step.total:
        return sums
    own = Reach(*_locate(step, localization.horizontal()), np.ascontiguousarray(values))
    tilings, reach = _tile_and_fetch(own, space)
    for tiling, result in zip(tilings, sums, strict=True):
        if tiling:
            found = np.zeros((len(tiling.columns), values.shape[1], LANES))
            tapered_sums(reach.index, reach.table, sites_of(tiling.points, np.nan), found, *reach.scratch)
            result[...] = 0
            result[tiling.columns] = found.transpose(0, 2, 1)
    return sums


def sums_by_value(values: Array, step: Step, localization: Localization) -> Array:
    """(k, size): the sums of `local_sums` for each value of the state, under the vertical taper too."""
    space, exact = step.space, localization.model_copy(update={"weight_spacing": None})
    values = np.ascontiguousarray(values, np.float64)
    sums, total = np.zeros((values.shape[1], space.size)), step.sum(values.sum(axis=0))
    tilings, reach = _tile_and_fetch(Reach(*_locate(step, exact), values), space)
    for tiling, (_, part) in zip(tilings, space.split(sums), strict=True):
        if not tiling:
            part[...] = total[:, None, None]
            continue
        for layer in layers(tiling, part, reach, rim=False):
            found = np.zeros((len(layer), len(sums), LANES))
            tapered_sums(reach.index, reach.table, layer.sites(), found, *reach.scratch)
            part[:, layer.rows[:, None, None], layer.columns()] = found.transpose(1, 0, 2)[:, None]
    return sums
