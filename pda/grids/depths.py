"""The depths of a state's levels: nominal ones, and those that some state gives."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, suggest
from pda.grids.space import Block, Space, Variable
from pda.grids.staggering import Carrier
from pda.grids.vertical import Layered, Levels, Stretched


def nominal_depths(variables: Sequence[Variable], columns: Array) -> Array | None:
    """The `depths` of a block of these variables."""
    found = [_nominal(variable, columns) for variable in variables]
    if all(each is None for each in found):
        return None
    width = 1 if all(each is None or each.shape[1] == 1 for each in found) else columns.size
    rows = [
        np.broadcast_to(np.nan if each is None else each, (variable.levels, width))
        for variable, each in zip(variables, found, strict=True)
    ]
    return np.concatenate(rows).astype(np.float64, copy=False)


def _nominal(variable: Variable, columns: Array) -> Array | None:
    if variable.depths is not None:
        return np.asarray(variable.depths, np.float64)[:, None]
    return None if variable.vertical is None else variable.vertical.nominal(columns)


def drivers_of(variables: Iterable[Variable]) -> list[str]:
    """The variables with which the levels of these move."""
    return list(dict.fromkeys(variable.driver for variable in variables if variable.driver))


def thicknesses_in(space: Space) -> list[str]:
    """The variables of the state that are thicknesses of layers."""
    layered = (variable for variable in space.variables.values() if isinstance(variable.vertical, Layered))
    return [name for name in drivers_of(layered) if name in space.variables]


def check_verticals(variables: Sequence[Variable], carried: Sequence[Variable] = ()) -> None:
    """Refuse a vertical coordinate that does not fit its variable or its driver."""
    known = {variable.name: variable for variable in (*variables, *carried)}
    for variable in variables:
        name, vertical = variable.name, variable.vertical
        if isinstance(vertical, Stretched) and vertical.columns is None:
            shape = variable.grid.shape
            if np.shape(vertical.depths) not in ((variable.levels,), (variable.levels, *shape)):
                raise InputError(
                    f"the depths of {name} have the shape {np.shape(vertical.depths)}, "
                    f"not {(variable.levels,)} or {(variable.levels, *shape)}"
                )
            if np.shape(vertical.floor) not in ((), shape):  # type: ignore[arg-type]
                raise InputError(f"the floor of {name} must be a number, or have the shape {shape}")
        if variable.driver is None:
            continue
        if (driver := known.get(variable.driver)) is None:
            advice = suggest(variable.driver, known)
            raise InputError(f"the depths of {name} follow {variable.driver}, which is no variable; {advice}")
        if isinstance(vertical, Layered) and driver.levels != variable.levels:
            raise InputError(
                f"{name} has {variable.levels} levels, but its thickness {driver.name} has {driver.levels}"
            )


class CycleDepths:
    """The depths of all moving levels in one state, such as a forecast's mean. Making it is collective.

    `drivers` has this rank's (levels, columns) of each, as the space that holds it lays them out.
    """

    def __init__(self, space: Space, drivers: Mapping[str, Array]) -> None:
        self._space = space
        self._levels: dict[str, Levels] = {}
        brought: dict[tuple[object, ...], Array] = {}
        for name, variable in space.variables.items():
            if variable.vertical and (driver := variable.driver):
                block, key = space.block_of(name), (driver, variable.grid, space.block_of(name))
                if key not in brought:
                    brought[key] = drivers[driver].astype(np.float64, copy=False)
                    if not space.beside_driver(name):
                        carrier = Carrier(space.home_of(driver), driver, variable.grid, block.columns)
                        brought[key] = carrier(drivers[driver][:, carrier.places])
                wet = space.wet_at(name, slice(None))
                self._levels[name] = variable.vertical.levels(brought[key], block.columns, wet)

    def on(self, part: Space) -> Space:
        """The space, or a slab of it, with these depths. Not collective."""
        blocks = [self._block(*pair) for pair in zip(self._space.blocks, part.blocks, strict=True)]
        return Space(part.comm, blocks, part.dtype, part.carried)

    def _block(self, whole: Block, part: Block) -> Block:
        names = [variable.name for variable in whole.variables if variable.name in self._levels]
        if not names:
            return part
        places = slice(None) if part.columns is whole.columns else whole.find(part.columns)[0]
        depths = np.full((part.rows, part.columns.size), np.nan)
        if part.depths is not None:
            depths[...] = part.depths
        vanished = np.zeros(depths.shape, bool)
        for name in names:
            depths[part.rows_of(name)] = self._levels[name].depths[:, places]
            vanished[part.rows_of(name)] = ~self._levels[name].water[:, places]
        return replace(part, depths=depths, vanished=vanished)


def at_depths(space: Space, state: Array, carried: Array | None = None) -> Space:
    """The space with the depths of one state (size,) in its blocks. Collective.

    `carried` goes with the state, where `space.carried` has variables.
    """
    names = drivers_of(space.variables.values())
    if not names:
        return space
    drivers = {}
    for name in names:
        values = state if name in space.variables else carried
        assert values is not None
        drivers[name] = space.home_of(name).view(values, name)
    return CycleDepths(space, drivers).on(space)


def depth_field(space: Space) -> Array:
    """The depth of each of this rank's values, (size,); NaN where it has none."""
    field = np.full(space.size, np.nan)
    for block, part in space.split(field):
        if block.depths is not None:
            part[...] = block.depths
    return field


def top_level(space: Space, name: str) -> int:
    """Which end of a variable's vertical axis is the surface, as far as this rank's columns show."""
    depths = space.depths_of(name)
    if space.variables[name].depths is not None:
        return int(np.argmin(depths))
    return len(depths) - 1 if np.nansum(np.sign(np.diff(depths, axis=0))) < 0 else 0


def with_nominal_depths(space: Space, state: Array, carried: Array | None = None) -> Space:
    """The space in which moving levels that have no nominal depths get those of a state. Collective."""
    moving = [name for name, each in space.variables.items() if each.driver]
    if all(_nominal(space.variables[name], np.arange(0)) is not None for name in moving):
        return space
    blocks = [replace(block, vanished=None) for block in at_depths(space, state, carried).blocks]
    return Space(space.comm, blocks, space.dtype, space.carried)
