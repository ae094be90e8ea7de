"""The state of a model in memory: as member files describe it, or else as its own fields do."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pda.arrays import Array
from pda.coupling.memory.conveyor import Conveyor
from pda.coupling.memory.pieces import Dimension, FieldRegistry, Share
from pda.errors import InputError
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.depths import check_verticals, drivers_of, nominal_depths
from pda.grids.grid import Grid
from pda.grids.points.scattered import Scattered
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.grids.vertical import Layered, Stretched, Tabulated, Vertical
from pda.members.settings import MemberSettings
from pda.parallel.comm import Comm
from pda.parallel.model_link import ModelLink
from pda.parallel.routing import share_of, shares

if TYPE_CHECKING:
    from pda.members.files import MemberFiles

_GEOMETRY = ("lon", "lat", "x", "y", "depth", "floor", "mask")
_NEED_FILES = ("member_dim", "select", "grid", "triangles", "wet_levels", "land")
_ON_THE_SPHERE = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def _share(space: Space, name: str, vertical: list[Dimension], axes: Sequence[int | None]) -> Share:
    block, grid = space.block_of(name), space.variables[name].grid
    horizontal = [Dimension(*each) for each in zip(grid.shape, axes, grid.periodic, strict=True)]
    wet = None if block.wet is None else block.wet[block.rows_of(name)]
    return Share(name, vertical, horizontal, block.columns, space.span(name).start, wet)


def only_collected(shares: list[Share], state: Space) -> list[Share]:
    """Shares of the carried space, placed after the state."""
    return [replace(share, start=state.size + share.start, loaded=False) for share in shares]


def shares_in_files(files: "MemberFiles", catalog: FieldRegistry, but: Sequence[str] = ()) -> list[Share]:
    """A field has the dimensions of its variable in the files, in their order. Those of length 1 may lack."""
    found = []
    for name, field in files.fields.items():
        if name in but:
            continue
        frame, extent = field.layout.frame, catalog.extent(name)
        dims = [role for role in field.layout.roles if isinstance(role, str)]
        axes = list(range(len(extent)))
        if len(dims) != len(axes):
            dims, axes = [d for d in dims if frame.sizes[d] > 1], [a for a in axes if extent[a] > 1]
        sizes = tuple(frame.sizes[dim] for dim in dims)
        if len(dims) != len(axes) or any(extent[a] > size for a, size in zip(axes, sizes, strict=True)):
            raise InputError(mismatch(name, catalog, files))
        axis = dict(zip(dims, axes, strict=True))
        vertical = [Dimension(size, axis.get(dim)) for dim, size in frame.vertical.items()]
        found.append(_share(files.space, name, vertical, [axis.get(dim) for dim in frame.horizontal]))
    return found


def mismatch(name: str, catalog: FieldRegistry, files: "MemberFiles") -> str:
    field = files.fields[name]
    sizes = field.layout.frame.sizes
    expected = ", ".join(f"{role}={sizes[role]}" for role in field.layout.roles if isinstance(role, str))
    return (
        f"the model's {name} has the shape {catalog.extent(name)} without halos, but {field.path} has "
        f"({expected}); both are given slowest first, the reverse of Fortran's order"
    )


class FieldSpace:
    """A space of registered fields, each (x), (y, x) or (levels..., y, x). Making one is collective.

    The settings may name other fields as coordinates, depths and masks. Without them, a point's position is
    its index.
    """

    def __init__(self, link: ModelLink, catalog: FieldRegistry, settings: MemberSettings, comm: Comm) -> None:
        self._link, self._catalog, self._settings, self._comm = link, catalog, settings, comm
        self._like: dict[str, str] = {}
        """For a field that is carried, the variable whose coordinates and mask it has."""
        for key in _NEED_FILES:
            if getattr(settings, key) not in (None, [], {}):
                raise InputError(f"[ensemble] {key} describes files, and there are none")
        geometry = {each for name in catalog.names for key in _GEOMETRY for each in self._named(key, name)}
        names = settings.variables or [name for name in catalog.names if name not in geometry]
        if not names:
            raise InputError("the model registered coordinates, but no field of the state")
        by_grid: dict[tuple[object, ...], list[str]] = {}
        for name in names:
            coordinates = (tuple(self._named(key, name)) for key in _GEOMETRY[:4])
            by_grid.setdefault((catalog.extent(name)[-2:], *coordinates), []).append(name)
        blocks = [self._block(group, f"{index or ''}") for index, group in enumerate(by_grid.values())]
        if len({len(block.variables[0].grid.shape) for block in blocks} - {0}) > 1:
            raise InputError("some fields are lines and some are not; choose with [ensemble] variables")
        widest = max(piece.itemsize for name in names for piece in catalog.pieces(name))
        self.space = Space(comm, blocks, f"f{widest}")
        self.shares, self.carried_shares = self._shares(self.space), list[Share]()
        variables = list(self.space.variables.values())
        if drivers := [name for name in drivers_of(variables) if name not in names]:
            for name in drivers:
                alike = (each for each in names if catalog.extent(each)[-2:] == catalog.extent(name)[-2:])
                self._like[name] = next(alike, name)
            carried = Space(comm, [self._block([name], f"_{name}") for name in drivers], self.space.dtype)
            self.space.carried, self.carried_shares = (
                carried,
                only_collected(self._shares(carried), self.space),
            )
        check_verticals(variables, [*self.space.carried.variables.values()] if self.space.carried else [])

    def _shares(self, space: Space) -> list[Share]:
        found = []
        for name in space.variables:
            vertical, horizontal = self._dimensions(name)
            found.append(_share(space, name, vertical, [each.axis for each in horizontal]))
        return found

    def _named(self, key: str, variable: str) -> list[str]:
        value = self._settings.of(key, self._like.get(variable, variable)) or []
        return [value] if isinstance(value, str) else value

    def _dimensions(self, name: str) -> tuple[list[Dimension], list[Dimension]]:
        dimensions = [Dimension(size, axis) for axis, size in enumerate(self._catalog.extent(name))]
        return dimensions[:-2], dimensions[-2:]

    def _fetch(self, name: str, columns: Array | None = None, complete: bool = False) -> Array:
        """A whole field, or (levels, columns) of it. Unless it is whole or `complete`, gaps give zero."""
        extent = self._catalog.extent(name)
        wanted = np.arange(math.prod(extent[-2:])) if columns is None else columns
        share = Share(name, *self._dimensions(name), wanted, 0)
        conveyor = Conveyor(self._link, self._catalog, [share], np.dtype(np.float64))
        values = conveyor.fetch(1)[0].reshape(extent if columns is None else (share.levels, columns.size))
        if columns is not None and not complete:
            return values
        if self._comm.any(not conveyor.covered.all() or not np.isfinite(values).all()):
            raise InputError(f"the model's {name} has gaps, or values that are not finite")
        return values.astype(f"f{self._catalog.pieces(name)[0].itemsize}")

    def _grid(self, name: str, suffix: str, edges: Array) -> Grid:
        """The ranks hold the runs of columns between the `edges`."""
        shape, periods = self._catalog.extent(name)[-2:], tuple(self._settings.periods)
        dims = (f"j{suffix}", f"i{suffix}")[2 - len(shape) :]
        if not shape:
            return Grid((), ())
        named = [each for key in _GEOMETRY[:4] for each in self._named(key, name)]
        spherical, shapes = self._settings.lon is not None, [self._catalog.extent(each) for each in named]
        if shapes in ([], [(size,) for size in shape[::-1]]):
            axes = [self._fetch(each) for each in named] or [np.arange(float(size)) for size in shape[::-1]]
            return RectilinearGrid(*axes, spherical=spherical, periods=periods, dims=dims)
        if shapes == [shape] * 2 and len(shape) == 2:
            columns = np.arange(*edges[self._comm.rank : self._comm.rank + 2])
            own = np.stack([self._fetch(each, columns, complete=True)[0] for each in named], axis=1)
            grid = CurvilinearGrid.shared(Scattered.in_runs(self._comm, shape, edges, own), spherical, dims)
            grid.name_axes(named, _ON_THE_SPHERE if spherical else ({"axis": "X"}, {"axis": "Y"}))
            return grid
        raise InputError(
            f"the coordinates {', '.join(named)} have the shapes {shapes}, but {name} has {shape}"
        )

    def _block(self, names: list[str], suffix: str) -> Block:
        edges = shares(math.prod(self._catalog.extent(names[0])[-2:]), self._comm.size)
        grid = self._grid(names[0], suffix, edges)
        columns = np.arange(*edges[self._comm.rank : self._comm.rank + 2])
        variables = tuple(self._variable(name, grid, columns) for name in names)
        wet, depths = None, nominal_depths(variables, columns)
        if grid.located and any(self._named("mask", name) for name in names):
            wet = np.concatenate([self._wet(variable, columns) for variable in variables])
        positions = grid.positions(columns) if grid.located else None
        return Block(variables, columns, partial(share_of, edges), positions, wet, depths)

    def _variable(self, name: str, grid: Grid, columns: Array) -> Variable:
        vertical = self._catalog.extent(name)[:-2]
        levels = math.prod(vertical)
        depths, rule = self._levels(name, columns) if vertical and name not in self._like else (None, None)
        return Variable(
            name, grid, levels, depths=depths, vertical=rule, level_dim=f"{name}_level" if vertical else None
        )

    def _levels(self, name: str, columns: Array) -> tuple[Array | None, Vertical | None]:
        """A variable's depths, if all columns share them, and how they move."""
        depth, thickness, sea_level, floor = (
            next(iter(self._named(key, name)), None) for key in ("depth", "thickness", "sea_level", "floor")
        )
        if depth is None:
            if sea_level and not thickness:
                raise InputError(f"[ensemble] sea_level needs depth, the depths of {name} at rest")
            return None, Layered(thickness) if thickness else None
        shape, extent = self._catalog.extent(depth), self._catalog.extent(name)
        if shape not in (extent, (math.prod(extent[:-2]),)):
            raise InputError(f"the depths {depth} have the shape {shape}, but {name} has {extent}")
        values = self._fetch(depth, columns) if shape == extent else self._fetch(depth)[:, None]
        if shape == extent and not sea_level:
            return None, Tabulated(depth, np.where(np.nansum(values, axis=0) < 0, -1, 1), columns=columns)
        rest, rule = np.abs(values).astype(np.float64), None
        if sea_level:
            if floor and self._catalog.extent(floor) != extent[-2:]:
                raise InputError(
                    f"the floor {floor} does not lie on the grid of {name}; give a table by variable"
                )
            bottom = np.abs(self._fetch(floor, columns)[0]) if floor else None
            rule = Stretched(rest, bottom, sea_level, columns=columns)
        return None if shape == extent else rest[:, 0], rule

    def _wet(self, variable: Variable, columns: Array) -> Array:
        wet, extent = np.ones((variable.levels, columns.size), bool), self._catalog.extent(variable.name)
        for name in self._named("mask", variable.name):
            shape = self._catalog.extent(name)
            if shape not in (extent, extent[-2:]) and shape[-2:] != extent:
                raise InputError(f"the mask {name} has the shape {shape}, but {variable.name} has {extent}")
            wet &= self._fetch(name, columns)[: variable.levels] != 0
        return wet
