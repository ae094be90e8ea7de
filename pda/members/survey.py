"""Works out from the members' files what the state is: its variables, grids, depths and land."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, suggest, warn_of_mistake
from pda.files.netcdf import Encoding, attribute, open_dataset
from pda.grids.axis import round_off
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.grid import Grid
from pda.grids.space import Block, Space, Variable
from pda.grids.unstructured import UnstructuredGrid
from pda.members.catalog import Catalog, Fit, signature, sizes_of
from pda.members.horizontal import GridFinder
from pda.members.land import declared_water
from pda.members.layout import Frame, Layout
from pda.members.naming import Naming
from pda.members.roster import MemberFile
from pda.members.settings import COMMON, MemberSettings
from pda.members.vertical import DepthFinder, Depths
from pda.parallel.comm import Comm
from pda.parallel.routing import share_of, shares
from pda.parallel.turns import each_in_turn


@dataclass
class StoredField:
    """A variable of the state as the first member has it, in this rank's run of columns."""

    variable: Variable
    layout: Layout
    path: Path
    columns: range
    depths: Depths | None
    coordinates: dict[str, tuple[tuple[Any, ...], Array]]
    """The roles and values of the coordinates that every member's file repeats."""
    land: float | None
    common: bool
    """Whether a point that only some members have is left out, rather than an error."""
    declared: Array | None
    """(levels, columns): where masks allow water; None for everywhere."""
    rules: list[str]
    """Words for what marks land, besides fill."""
    date: Any
    """The first member's, if the members do not differ by their time and the file has one."""
    wet_points: int
    """On all ranks."""

    def variable_in(self, dataset: Any, path: Path, single: bool = False) -> tuple[Any, Layout]:
        """The variable in any member's file, which must have it on the same grid.

        A file of a `single` state may lack the dimensions of time and members, as `mean.nc` does.
        """
        name, layout = self.layout.name, self.layout
        if name not in dataset.variables:
            raise InputError(f"{path} has no variable {name}; {suggest(name, dataset.variables)}")
        variable, sizes = dataset.variables[name], layout.frame.sizes
        if single and variable.ndim == len(sizes):
            layout = replace(layout, roles=tuple(role for role in layout.roles if isinstance(role, str)))
        if variable.ndim != len(layout.roles) or not all(
            (dim, size) == (role, sizes[role]) if isinstance(role, str) else size > (role or 0)
            for role, dim, size in zip(layout.roles, variable.dimensions, variable.shape, strict=True)
        ):
            expected = ", ".join(f"{role}={sizes[role]}" for role in layout.roles if isinstance(role, str))
            raise InputError(
                f"{path} is on another grid: {signature(variable)}, but {self.path} has {expected}"
            )
        return variable, layout


class Survey:
    """Every rank reads the horizontal grid, and its own columns of the rest. Making one is collective."""

    def __init__(self, settings: MemberSettings, files: list[MemberFile], comm: Comm) -> None:
        self._settings, self._files, self._comm = settings, files, comm
        self._grids: list[Grid] = []
        with comm.together():
            found = [field for first in files if first.members.start == 0 for field in self._fields(first)]
        order = settings.variables or []
        self.fields = {f.layout.name: f for f in sorted(found, key=lambda f: order.index(f.layout.name))}
        naming = Naming()
        for field in self.fields.values():
            field.variable = naming.apart(field.variable)
        dtype = np.result_type(*set(each_in_turn(comm, files, self._compare)))
        by_grid = [[f for f in self.fields.values() if f.variable.grid is grid] for grid in self._grids]
        by_grid.sort(key=lambda fields: order.index(fields[0].layout.name))
        self.space = Space(comm, [self._block(fields) for fields in by_grid], dtype)
        _review_coordinates(self.space)

    def _fields(self, file: MemberFile) -> list[StoredField]:
        with ExitStack() as stack:
            paths = [file.path, *self._settings.grid]
            member, *grids = (stack.enter_context(open_dataset(path)) for path in paths)
            held = {name for dataset in (member, *grids) for name in dataset.variables}
            catalog = Catalog(file.path, member, grids, self._settings.within(held))
            if lacking := {each: name for name in file.names for each in catalog.settings.unmet(name)}:
                warn_of_mistake(
                    f"the convention {self._settings.convention} describes {next(iter(lacking.values()))} by "
                    f"{', '.join(lacking)}, which the files lack; name their file in [ensemble] grid"
                )
            finder = GridFinder(catalog)
            return [self._field(catalog, finder, catalog.state(name)) for name in file.names]

    def _field(self, catalog: Catalog, finder: GridFinder, state: Fit) -> StoredField:
        settings, name, sizes = catalog.settings, state.name, sizes_of(state)
        grid = self._shared(finder.grid(state))
        frame = Frame(
            {d: n for d, n in sizes.items() if d not in grid.dims}, {d: sizes[d] for d in grid.dims}
        )
        columns = range(*shares(grid.size, self._comm.size)[self._comm.rank : self._comm.rank + 2])
        depths, declared, land = None, None, None
        rules: list[str] = []
        if grid.located:
            average = partial(self._average, name)
            depths = DepthFinder(catalog, finder, state, frame, columns, average).find()
            declared, rules = declared_water(
                catalog, state, frame, columns, depths.values if depths else None
            )
            land = settings.of("land", name)
        variable = Variable(
            name,
            grid,
            frame.levels,
            attribute(state.variable, "units"),
            attribute(state.variable, "long_name"),
            depths.values[:, 0] if depths and depths.uniform else None,
            level_dim="_".join(frame.vertical) or None,
            dims=state.dims if len(frame.vertical) < 2 else None,
            standard_name=settings.of("standard_names", name) or attribute(state.variable, "standard_name"),
            vector=settings.vector_of(name),
        )
        coordinates = {key: (fit.roles, fit.whole()) for key, fit in catalog.used.items()}
        catalog.used.clear()
        common = COMMON in (settings.of("mask", name) or [])
        rules += [f"the value {land:g}"] if land is not None else []
        layout = Layout(name, state.roles, frame)
        return StoredField(
            variable,
            layout,
            catalog.path,
            columns,
            depths,
            coordinates,
            land,
            common,
            declared,
            rules,
            catalog.date(state),
            variable.size,
        )

    def _shared(self, grid: Grid) -> Grid:
        """An equal grid from another file, if there is one, so that their columns are analyzed once."""
        for known in self._grids:
            if known is grid or (
                (type(known), known.dims, known.shape) == (type(grid), grid.dims, grid.shape)
                and all(
                    np.array_equal(first.values, second.values, equal_nan=True)
                    for first, second in zip(known.labels, grid.labels, strict=True)
                )
            ):
                return known
        self._grids.append(grid)
        return grid

    def _series(self, name: str) -> list[MemberFile]:
        return [file for file in self._files if name in file.names]

    def _average(self, name: str, fit: Fit, frame: Frame, columns: range) -> Array:
        """The members' mean of a field that is in the files of the variable `name`."""
        total, count = np.zeros((frame.levels, len(columns))), 0
        for file in self._series(name):
            with open_dataset(file.path) as dataset:
                variable = dataset.variables.get(fit.name)
                if variable is None or variable.dimensions != fit.variable.dimensions:
                    raise InputError(f"{file.path} has no {signature(fit.variable)}")
                if None not in fit.roles and variable.shape != fit.variable.shape:
                    raise InputError(f"{file.path} is on another grid: it has {signature(variable)}")
                for record in range(len(file.members) if None in fit.roles else 1):
                    total += replace(fit, variable=variable).values(frame, columns, record)
                    count += 1
        return np.divide(total, count, out=total)

    def _compare(self, file: MemberFile) -> np.dtype[Any]:
        """Require a file to be like the first member's, and give the type that its values need."""
        with open_dataset(file.path) as dataset:
            types = []
            for field in (self.fields[name] for name in file.names):
                variable, _ = field.variable_in(dataset, file.path)
                types.append(Encoding.of(variable).value_type)
                if (units := attribute(variable, "units")) != field.variable.units:
                    raise InputError(
                        f"{file.path} has {variable.name} in {units!r}, "
                        f"but {field.path} has it in {field.variable.units!r}"
                    )
                for name, (roles, values) in field.coordinates.items():
                    other = dataset.variables.get(name)
                    if other is not None and not _agree(other, roles, values):
                        raise InputError(f"{file.path} is on another grid: its {name} is not {field.path}'s")
            return np.result_type(*types)

    def _block(self, fields: list[StoredField]) -> Block:
        grid, run = fields[0].variable.grid, fields[0].columns
        columns = np.arange(run.start, run.stop)
        block = Block(
            tuple(field.variable for field in fields),
            columns,
            partial(share_of, shares(grid.size, self._comm.size)),
            grid.positions(columns) if grid.located else None,
            depths=_stack_depths(fields, len(run)),
        )
        if not grid.located:
            return block
        wet = np.empty((block.rows, len(run)), bool)
        for field in fields:
            self._find_water(field, wet[block.rows_of(field.layout.name)])
        if isinstance(grid, UnstructuredGrid):
            self._match_positions(grid, fields[0], wet.max(axis=0))
        return replace(block, wet=wet if self._comm.any(not wet.all()) else None)

    def _find_water(self, field: StoredField, wet: Array) -> None:
        """Fill in `wet`: where the first member has values, or with a common mask, where all have."""
        wet[...], zeros, name = True if field.declared is None else field.declared, 0, field.layout.name
        with self._comm.together():
            for file in self._series(name)[: None if field.common else 1]:
                with open_dataset(file.path) as dataset:
                    variable, layout = field.variable_in(dataset, file.path)
                    encoding = Encoding.of(variable, field.land)
                    for record in range(len(file.members) if field.common else 1):
                        for piece, place in layout.frame.pieces(field.columns):
                            raw = layout.read(variable, piece, record)
                            wet[:, place] &= ~encoding.missing(raw)
                            if file.members[record] == 0:
                                zeros += int(np.count_nonzero(raw == 0))
        count, zeros = self._comm.sum([int(np.count_nonzero(wet)), zeros])
        field.wet_points = int(count)
        if not count:
            marks = ", ".join(["fill", *field.rules])
            raise InputError(f"{field.path}: {name} has no wet point; land is marked by {marks}")
        if count == field.variable.size and not field.rules and max(10, count / 50) < zeros < count:
            warn_of_mistake(
                f"{name} has no land, but {zeros / count:.0%} of it is exactly 0 in {field.path}; "
                "if that is land, say so in [ensemble] with mask, wet_levels or land = 0"
            )

    def _match_positions(self, grid: UnstructuredGrid, field: StoredField, wet: Array) -> None:
        run = field.columns
        with self._comm.together():
            for column in np.flatnonzero(wet & ~grid.placed[run.start : run.stop])[:1]:
                where = field.layout.describe(0, run[column])
                raise InputError(f"{field.path}: {where} is not land, but its coordinates are missing")
        if isinstance(grid, CurvilinearGrid):
            rim = grid.rim()
            mine = (rim >= run.start) & (rim < run.stop)
            flags = np.zeros(rim.size, np.int8)
            flags[mine] = wet[rim[mine] - run.start]
            grid.replace_dry_repeats(rim, self._comm.max(flags) > 0)


def _review_coordinates(space: Space) -> None:
    kinds = {}
    for variable in space.variables.values():
        if variable.grid.located:
            kinds[variable.grid.metric, len(variable.grid.labels)] = variable.name
        elif len(variable.grid.shape) > 1:
            warn_of_mistake(
                f"found no coordinates for {variable.name}, so it is taken as parameters without a place; "
                "if it has some, name their file in [ensemble] with grid, or them with lon and lat"
            )
    if len(kinds) > 1:
        raise InputError(
            f"{' and '.join(kinds.values())} have different kinds of coordinates; "
            "name them in [ensemble] with lon and lat, or x and y"
        )


def _agree(variable: Any, roles: tuple[Any, ...], values: Array) -> bool:
    if variable.ndim != len(roles):
        return False
    other = Fit(variable, roles).whole()
    slack = 2 * round_off(values, False)[0]
    return other.shape == values.shape and np.allclose(other, values, rtol=0, atol=slack, equal_nan=True)


def _stack_depths(fields: list[StoredField], columns: int) -> Array | None:
    """The depths of a block's rows. Each field then refers to its part, not to a copy."""
    known = [field.depths for field in fields if field.depths]
    if not known:
        return None
    rows = np.cumsum([0, *(field.variable.levels for field in fields)])
    depths = np.full((rows[-1], 1 if all(each.uniform for each in known) else columns), np.nan)
    for field, start, stop in zip(fields, rows, rows[1:], strict=False):
        if field.depths:
            depths[start:stop] = field.depths.values
            field.depths = replace(field.depths, values=depths[start:stop])
    return depths
