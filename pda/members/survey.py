"""Works out from the members' files what the state is: its variables, grids, depths and land."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, warn_of_mistake
from pda.files.handles import kept_open
from pda.files.netcdf import attribute
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.grid import Grid
from pda.grids.points.base import PointGrid
from pda.grids.points.scattered import even_rows, places_among
from pda.grids.space import Block, Space, Variable
from pda.grids.unstructured import UnstructuredGrid
from pda.members.catalog import Catalog, Fit, sizes_of
from pda.members.formats.joined import FileSet
from pda.members.horizontal.finder import GridFinder
from pda.members.land import declared_water, mask_fits
from pda.members.layout import Frame, Layout
from pda.members.naming import Naming
from pda.members.roster import MemberFile
from pda.members.settings import COMMON, MemberSettings
from pda.members.transfer.gaps import require_dry_gaps, require_whole_masks
from pda.members.transfer.likeness import compare_members
from pda.members.transfer.patches import Patches, strip_count, work_of
from pda.members.transfer.seams import joined_axes
from pda.members.transfer.slots import MemberField, Slot, slot_in, slots_of
from pda.members.vertical import DepthFinder
from pda.parallel.comm import Comm


def catalog_of(
    file: MemberFile, files: Sequence[MemberFile], grids: Sequence[FileSet], settings: MemberSettings
) -> Catalog:
    """That of one of a member's files."""
    others = [each.dataset for each in files if each is not file and each.members == file.members]
    held = {name for dataset in (file.dataset, *others, *grids) for name in dataset.variables}
    return Catalog(file.path, file.dataset, list(grids), settings.within(held), others)


@dataclass(frozen=True)
class _Found:
    """What is known of a variable before the ranks have their shares."""

    catalog: Catalog
    finder: GridFinder
    state: Fit
    grid: Grid
    first: Slot
    coordinates: dict[str, Fit]


class Survey:
    """Every rank reads its own rows of the grid, and its own strip of the rest. Making one is collective.

    A survey `beside` that of the state is of other variables: it shares grids, and seeks no land or depths.
    With `whole`, every rank holds all positions.
    """

    def __init__(
        self,
        settings: MemberSettings,
        files: list[MemberFile],
        grids: list[FileSet],
        comm: Comm,
        beside: "Survey | None" = None,
        whole: bool = False,
    ) -> None:
        self._holders: Comm = beside._holders if beside else Comm() if whole else comm
        self._settings, self._comm, self.bare = settings, comm, beside is not None
        self._patches: dict[Grid, Patches] = dict(beside._patches) if beside else {}
        self._grids, self._masks = list(self._patches), dict[str, list[Slot]]()
        order, firsts = settings.variables or [], [file for file in files if file.members.start == 0]
        with kept_open():
            found = [each for file in firsts if file.names for each in self._find(file, firsts, grids)]
            found.sort(key=lambda each: order.index(each.state.name))
            for each in found:
                if each.grid not in self._patches:
                    self._share([other for other in found if other.grid is each.grid])
            self.fields = {each.state.name: self._field(each) for each in found}
            del found
            naming = Naming()
            for field in () if self.bare else self.fields.values():
                field.variable = naming.apart(field.variable)
            with comm.together():
                self.slots = slots_of(files, self.fields, settings)
            by_grid: dict[Grid, list[MemberField]] = {}
            for field in self.fields.values():
                by_grid.setdefault(field.variable.grid, []).append(field)
            blocks = [self._block(fields) for fields in by_grid.values()]
        self.space = Space(comm, blocks, compare_members(comm, files, self.fields, self.slots))
        if not self.bare:
            _review_coordinates(self.space)

    def _find(self, file: MemberFile, firsts: list[MemberFile], grids: list[FileSet]) -> Iterator[_Found]:
        catalog = catalog_of(file, firsts, grids, self._settings)
        finder, lacking = (
            GridFinder(catalog, self._holders),
            {e: name for name in file.names for e in catalog.settings.unmet(name)},
        )
        if lacking and not self.bare:
            warn_of_mistake(
                f"the convention {self._settings.convention} describes {next(iter(lacking.values()))} by "
                f"{', '.join(lacking)}, which the files lack; name their file in [ensemble] grid"
            )
        for name in file.names:
            state = catalog.state(name)
            grid, sizes = self._shared(finder.grid(state)), sizes_of(state)
            frame = Frame(
                {d: n for d, n in sizes.items() if d not in grid.dims}, {d: sizes[d] for d in grid.dims}
            )
            first = slot_in(file, name, frame, self._settings, 0, file.path)
            first.land = catalog.settings.of("land", name) if grid.located and not self.bare else None
            yield _Found(catalog, finder, state, grid, first, dict(catalog.used))
            catalog.used.clear()

    def _shared(self, grid: Grid) -> Grid:
        """An equal grid from another file, if there is one, so that their columns are analyzed once."""
        for known in self._grids:
            if known is grid or (
                (type(known), known.dims, known.shape) == (type(grid), grid.dims, grid.shape)
                and [each.digest for each in known.labels] == [each.digest for each in grid.labels]
            ):
                return known
        self._grids.append(grid)
        return grid

    def _share(self, found: list[_Found]) -> None:
        """Cut a grid into patches of equal work, judged by the first member's water. Collective."""
        comm, deepest = self._comm, max(found, key=lambda each: each.first.layout.frame.levels)
        first, shape, work = deepest.first, deepest.grid.shape, None
        if comm.size > 1 and deepest.grid.located and not self.bare:
            run, frame = even_rows(shape, comm), first.layout.frame
            work = np.empty(len(run), np.int64)
            with comm.together():
                for piece, place in frame.pieces(run):
                    declared, _ = declared_water(deepest.catalog, deepest.state, frame, piece, None)
                    wet = ~first.encoding.missing(first.read(piece))
                    work[place] = work_of(wet if declared is None else wet & declared)
        wide = [each.strips for each in self._patches.values() if each.width > 1 < np.prod(shape[1:])]
        patches = Patches.cut(comm, shape, wide[0] if wide else strip_count(shape, comm.size), work)
        self._patches[deepest.grid] = patches
        deepest.grid.hold(patches.columns, patches.owner)

    def _field(self, found: _Found) -> MemberField:
        catalog, state, grid, first = found.catalog, found.state, found.grid, found.first
        settings, name, frame, patches = catalog.settings, state.name, first.layout.frame, self._patches[grid]
        depths, declared, rules = None, None, list[str]()
        if grid.located and not self.bare:
            depths = DepthFinder(catalog, found.finder, state, frame, patches.run, self._comm).find()
            with self._comm.together():
                declared, rules = declared_water(
                    catalog, state, frame, patches.run, depths.values if depths else None
                )
            masks = mask_fits(catalog, state, frame)
            self._masks[name] = [Slot(fit.variable, Layout(fit.name, fit.roles, own)) for fit, own in masks]
        variable = Variable(
            name,
            grid,
            frame.levels,
            settings.of("units", name) or attribute(state.variable, "units"),
            attribute(state.variable, "long_name"),
            depths.values[:, 0] if depths and depths.uniform else None,
            level_dim="_".join(frame.vertical) or None,
            dims=state.dims if len(frame.vertical) < 2 else None,
            standard_name=settings.of("standard_names", name) or attribute(state.variable, "standard_name"),
            vector=settings.vector_of(name),
            vertical=depths.vertical.only(patches.columns) if depths and depths.vertical else None,
            level_sizes=tuple(frame.vertical.items()),
        )
        coordinates = found.coordinates | catalog.used
        catalog.used.clear()
        return MemberField(
            variable,
            Layout(name, state.roles, frame),
            first,
            patches,
            depths,
            coordinates,
            common=COMMON in (settings.of("mask", name) or []),
            declared=declared,
            rules=rules + ([] if first.land is None else [f"the value {first.land:g}"]),
            date=catalog.date(state),
            wet_points=variable.size,
        )

    def _block(self, fields: list[MemberField]) -> Block:
        grid, patches, run = fields[0].variable.grid, fields[0].patches, fields[0].columns
        if not self.bare:
            grid.joined = self._comm.on_first(joined_axes, fields, self.slots, self._grids)
        columns = patches.columns
        mine = slice(None) if columns.size == len(run) else columns - run.start
        block = Block(
            tuple(field.variable for field in fields),
            columns,
            patches.owner,
            _positions(grid, columns) if grid.located else None,
            depths=_stack_depths(fields, mine, columns.size),
        )
        if not grid.located or self.bare:
            return block
        wet = np.empty((block.rows, len(run)), bool)
        for field in fields:
            self._find_water(field, wet[block.rows_of(field.layout.name)], mine)
        if isinstance(grid, UnstructuredGrid):
            self._match_positions(grid, fields[0], columns, wet.max(axis=0)[mine])
        if not self._comm.any(not wet.all()):
            return block
        for field in fields:
            field.wet = wet[block.rows_of(field.layout.name)]
        return replace(block, wet=wet if isinstance(mine, slice) else wet.take(mine, axis=1))

    def _find_water(self, field: MemberField, wet: Array, mine: Array | slice) -> None:
        """Fill in `wet`: where the first member has values, or with a common mask, where all have."""
        wet[...], name = True if field.declared is None else field.declared, field.layout.name
        zeros, masks = np.zeros(wet.shape[1], np.int64), self._masks[name]
        with self._comm.together():
            for member, slots in enumerate(self.slots if field.common else self.slots[:1]):
                slot, own = slots[name], np.empty_like(wet) if member else wet
                for piece, place in field.layout.frame.pieces(field.columns):
                    raw = slot.read(piece)
                    if member:
                        own[:, place] = ~slot.encoding.missing(raw)
                        continue
                    wet[:, place] &= ~slot.encoding.missing(raw)
                    zeros[place] = 0 if field.rules else np.count_nonzero(raw == 0, axis=0)
                    require_whole_masks(field, masks, piece, raw)
                require_dry_gaps(field, slot, own, masks)
                if member:
                    wet &= own
        count, naughts = self._comm.sum([int(np.count_nonzero(wet[:, mine])), int(zeros[mine].sum())])
        field.wet_points = int(count)
        if not count:
            marks = ", ".join(["fill", *field.rules])
            raise InputError(f"{field.path}: {name} has no wet point; land is marked by {marks}")
        if count == field.variable.size and max(10, count / 50) < naughts < count:
            warn_of_mistake(
                f"{name} has no land, but {naughts / count:.0%} of it is exactly 0 in {field.path}; "
                "if that is land, say so in [ensemble] with mask, wet_levels or land = 0"
            )

    def _match_positions(
        self, grid: UnstructuredGrid, field: MemberField, columns: Array, wet: Array
    ) -> None:
        placed = grid.placed if grid.placed.size == columns.size else grid.placed[columns]
        first = self._comm.min(columns[wet & ~placed].min(initial=grid.size))
        if first < grid.size:
            where = field.layout.describe(0, first)
            raise InputError(f"{field.path}: {where} is not land, but its coordinates are missing")
        if isinstance(grid, CurvilinearGrid):
            rim = grid.rim()
            places, mine = places_among(columns, rim)
            flags = np.zeros(rim.size, np.int8)
            flags[mine] = wet[places[mine]]
            grid.replace_dry_repeats(rim, self._comm.max(flags) > 0)


def _positions(grid: Grid, columns: Array) -> Array:
    """Of this rank's columns. Those that the grid keeps in float64 need no copy. Collective."""
    ready = isinstance(grid, PointGrid) and grid.placed.size == columns.size and grid.placed.all()
    if isinstance(grid, PointGrid) and not (grid.joined or grid.comm.any(not ready)):
        return np.asarray(grid.nodes, np.float64)
    return grid.positions(grid.originals(columns))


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


def _stack_depths(fields: list[MemberField], mine: Array | slice, columns: int) -> Array | None:
    """The depths of a block's rows. Each field then refers to its part, not to a copy."""
    known = [field.depths for field in fields if field.depths]
    if not known:
        return None
    rows = np.cumsum([0, *(field.variable.levels for field in fields)])
    depths = np.full((rows[-1], 1 if all(each.uniform for each in known) else columns), np.nan)
    for field, start, stop in zip(fields, rows, rows[1:], strict=False):
        if field.depths:
            values = field.depths.values
            depths[start:stop] = (
                values if values.shape[1] != len(field.columns) or field.depths.uniform else values[:, mine]
            )
            field.depths = replace(field.depths, values=depths[start:stop], vertical=None)
    return depths
