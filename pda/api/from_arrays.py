"""From a script's arrays to the space and the step that filters work on."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError, warn
from pda.filters.base import Filter
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.grid import Grid
from pda.grids.metric import Metric
from pda.grids.space import Block, Space, Variable
from pda.grids.unstructured import UnstructuredGrid
from pda.kernels.finite import first_misplaced, first_non_finite
from pda.observations.correlation import ErrorModel, matrix_model
from pda.observations.given import Observations, positions_array
from pda.observations.operators.base import FunctionOperator, Operator, SparseOperator
from pda.observations.operators.interpolation import interpolate
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws, scramble
from pda.parallel.routing import Routing, share_of


def member_array(x: ArrayLike) -> Array:
    """`x` as float32 or float64, with NaN where it is masked; not a copy unless it must be."""
    array = np.asanyarray(x)
    if array.ndim < 2 or array.dtype.kind not in "fiub":
        raise InputError(
            f"x must be real numbers shaped (members, ..., points), not {array.dtype} {array.shape}"
        )
    if not len(array):
        raise InputError("x has no members")
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return np.asarray(np.ma.filled(array.astype(np.float32 if single else np.float64, copy=False), np.nan))


def array_space(
    x: Array,
    comm: Comm,
    coords: ArrayLike | None = None,
    *,
    spherical: bool = False,
    periods: Sequence[float] = (),
    grid: Grid | None = None,
    depths: ArrayLike | None = None,
    mark: int = 0,
) -> Space:
    """The space of members (members, ..., points), with one variable `x`. Collective.

    The ranks hold the points in order, and land is where the first member is NaN. They may not all have
    one `mark`, other than 0.
    """
    periods = tuple(np.ravel(periods).tolist())
    rows, points = math.prod(x.shape[1:-1]), x.shape[-1]
    with comm.together():
        positions = None if coords is None else positions_array(coords, points, "coords")
        levels = None if depths is None else np.asarray(depths, np.float64).reshape(-1)
        if levels is not None and levels.size != rows:
            raise InputError(f"depths has {levels.size} entries for {rows} rows")
    width = 0 if positions is None else positions.shape[1]
    facts = comm.stack([points, width, len(x), rows, x.itemsize, mark])
    if comm.size > 1 and mark and not np.ptp(facts[:, -1]):
        raise InputError(
            "every rank passes the same DataArray as its own points; give member_dim to share it out"
        )
    edges = np.concatenate([[0], np.cumsum(facts[:, 0])])
    width = _agree(facts)
    columns = np.arange(edges[comm.rank], edges[comm.rank + 1])
    if grid is None:
        _check_metric(width, spherical, periods)
        grid = Grid((int(edges[-1]),), ("point",), Metric(spherical, periods))
        positions = positions if points or not width else np.empty((0, width))
        with comm.together():
            if spherical and positions is not None and (np.abs(positions[:, 1]) > 90).any():
                raise InputError("coords has latitudes beyond 90 degrees; longitude comes first")
    elif not isinstance(grid, Grid):
        raise InputError(
            f"the grid of plain arrays must be one such as pda.RectilinearGrid, not {type(grid).__name__}"
        )
    elif width or spherical or periods:
        raise InputError("a grid has its own coordinates; leave out coords, spherical and periods")
    elif grid.size != edges[-1]:
        raise InputError(f"the grid has {grid.size} points, but x has {edges[-1]}")
    else:
        positions = grid.positions(columns)
    wet = None
    if x[0].size and np.isnan(x[0].min()):
        wet = ~np.isnan(x[0]).reshape(rows, points)
    if isinstance(grid, UnstructuredGrid):
        grid = _fitted(grid, columns, np.ones(points, bool) if wet is None else wet.any(axis=0), comm)
    variable = Variable("x", grid, rows, depths=levels)
    owner = partial(share_of, edges)
    block = Block((variable,), columns, owner, positions, wet, None if levels is None else levels[:, None])
    return Space(comm, [block], x.dtype)


def _fitted(grid: UnstructuredGrid, columns: Array, wet: Array, comm: Comm) -> UnstructuredGrid:
    """Water needs a position, and a masked halo is stood in for by the points that it repeats."""
    with comm.together():
        if grid.metric.spherical and (np.abs(grid.nodes[columns[wet], 1]) > 90.001).any():
            raise InputError("the grid has latitudes beyond 90 degrees; longitude comes first")
        for column in columns[wet & ~grid.placed[columns]][:1]:
            raise InputError(f"point {column} is not land, but the grid has no position for it")
    if not isinstance(grid, CurvilinearGrid):
        return grid
    rim = grid.rim()
    water = comm.max(np.isin(rim, columns[wet]).astype(np.int8)) > 0
    if not water.all():
        grid.cells  # noqa: B018 - built once, for the user's grid and all copies of it
        grid = copy(grid)
        grid.replace_dry_repeats(rim, water)
    return grid


def _agree(facts: Array) -> int:
    """Check that the ranks describe one ensemble; the number of its coordinates."""
    for what, values in zip(("members", "rows", "bytes a value"), facts[:, 2:5].T, strict=True):
        if np.ptp(values):
            raise InputError(f"x differs between ranks: {values.min()} or {values.max()} {what}")
    widths = facts[facts[:, 0] > 0, 1]
    if widths.size and np.ptp(widths):
        raise InputError("coords must be given, with the same dimensions, on every rank that has points")
    return int(widths.max(initial=0))


def _check_metric(width: int, spherical: bool, periods: Sequence[float]) -> None:
    if spherical and (width != 2 or len(periods)):
        raise InputError("spherical needs coords of longitude and latitude, and no periods")
    if len(periods) not in (0, width) or min(periods, default=0) < 0:
        raise InputError(f"periods needs a length, or 0, for each of the {width} dimensions of coords")


@contextmanager
def land_as_zero(members: Array, space: Space, *, needed: bool = True) -> Iterator[None]:
    """Within the block, land is zero in members (members, size) if `needed`, and all else is finite."""
    dry = space.blocks[0].wet is not None
    with space.comm.together():
        if found := first_misplaced(members, space.wet) if dry else first_non_finite(members):
            raise _not_finite(found[0] if space.wet[found[1]] else 0, found[1])
    land = ~space.wet if dry and needed else None
    if land is not None:
        np.copyto(members, 0, where=land)
    try:
        yield
    finally:
        if land is not None:
            np.copyto(members, np.nan, where=land)


def _not_finite(member: int, index: int) -> InputError:
    return InputError(
        f"x[{member}] is not finite at flat index {index}; only land may be NaN, in all members"
    )


def array_step(
    given: Observations, space: Space, states: Array, shape: tuple[int, ...], draws: Draws, method: Filter
) -> Step:
    """The step for observations of states (k, size), each of which is a member of this shape. Collective."""
    comm, block = space.comm, space.blocks[0]
    operator, fate = _operator(given, space, shape)
    with comm.together():
        positions = _positions(given, block)
        predicted = None if isinstance(operator, SparseOperator) else operator(states)
    predicted = operator(states) if predicted is None else predicted
    fate[~np.isfinite(given.values)] = Fate.MISSING
    with comm.together():
        if not np.isfinite(predicted).all(where=fate == Fate.USED):
            raise InputError("the operator gave values that are not finite")
    has = [
        given.ids is None and fate.size > 0,
        positions is None,
        given.depths is not None,
        given.radius is not None,
        given.error_model is not None or given.error_matrix is not None,
    ]
    *counts, unnamed, unplaced, deep, ranged, correlated = comm.sum(
        [*np.bincount(fate, minlength=len(Fate)), *has]
    )
    if rejected := [f"{counts[each]} {each.label}" for each in Fate if each != Fate.USED and counts[each]]:
        warn(f"observations rejected: {', '.join(rejected)}", 3)
    positions = None if unplaced else positions
    ids = _ids(given, space, positions) if unnamed else np.empty(0, int) if given.ids is None else given.ids
    rows = slice(None) if not fate.any() else np.flatnonzero(fate == Fate.USED)

    def optional(values: Array | None) -> Array:
        return (np.full(fate.size, np.nan) if values is None else values)[rows]

    step = Step(
        space=space,
        values=given.values[rows],
        errors=given.errors[rows],
        predicted=predicted[:, rows],
        operator=operator if isinstance(rows, slice) else operator.select(rows),
        ids=ids[rows],
        total=int(counts[Fate.USED]),
        draws=draws,
        positions=None if positions is None else positions[rows],
        depths=optional(_depths(given, block)) if deep or block.depths is not None else None,
        radii=optional(given.radius) if ranged else None,
    )
    model, numbers = _error_model(given, comm) if correlated else (None, ids)
    return method.admit(step, [model], np.zeros(step.ids.size, np.int64), numbers[rows])


def _error_model(given: Observations, comm: Comm) -> tuple[ErrorModel | None, Array]:
    """The correlations that the ranks agree on, and the number of each observation among those of all."""
    count = given.values.size
    first, total = comm.offset(count)
    model = given.error_model
    mine = "matrix" if given.error_matrix is not None else model and (model.length, model.share)
    kinds = {kind for kind, some in comm.allgather((mine, count)) if some}
    if len(kinds) > 1:
        raise InputError("the ranks state different correlations of the observation errors")
    kind = next(iter(kinds), None)
    if kind == "matrix":
        rows = sparse.csr_array((0, total)) if given.error_matrix is None else given.error_matrix
        with comm.together():
            model = matrix_model(rows, total, first, "error_matrix") if count else ErrorModel(matrix=rows)
    else:
        model = ErrorModel(*kind) if isinstance(kind, tuple) else None
    return model, first + np.arange(count)


def _operator(given: Observations, space: Space, shape: tuple[int, ...]) -> tuple[Operator, Array]:
    count, wet = given.values.size, space.blocks[0].wet
    fate = np.zeros(count, np.int8)
    if space.comm.any(given.indices is None and given.operator is None):
        with space.comm.together():
            if count and (given.indices is not None or given.operator is not None):
                raise InputError("observations must be interpolated on all ranks or on none")
            if not space.variables["x"].grid.located:
                raise InputError("observations given by coords alone need grid=, to interpolate on")
        coords = np.empty((0, 2)) if given.coords is None else given.coords
        depths = np.full(count, np.nan) if given.depths is None else given.depths
        matrix, fate = interpolate(space, "x", np.pad(coords, ((0, 0), (0, 2 - coords.shape[1]))), depths)
        return SparseOperator.from_global(matrix, space), fate
    with space.comm.together():
        matrix = None if callable(given.operator) else _local_matrix(given, space.size)
    if matrix is None:
        return FunctionOperator(given.operator, shape, count, wet), fate  # type: ignore[arg-type]
    operator = SparseOperator.from_local(matrix)
    if wet is not None:
        fate[abs(operator.matrix) @ ~wet.reshape(-1)[operator.places] > 0] = Fate.ON_LAND
    return operator, fate


def _local_matrix(given: Observations, size: int) -> sparse.csr_array:
    if given.indices is None:
        assert isinstance(given.operator, sparse.csr_array)
        if given.operator.shape[1] != size:
            raise InputError(f"the operator has {given.operator.shape[1]} columns for {size} values a member")
        return given.operator
    if (outside := (given.indices < 0) | (given.indices >= size)).any():
        raise InputError(
            f"indices has {given.indices[outside][0]}, but a member has {size} values on this rank"
        )
    count = given.indices.size
    return sparse.csr_array((np.ones(count), given.indices, np.arange(count + 1)), shape=(count, size))


def _positions(given: Observations, block: Block) -> Array | None:
    if block.positions is None:
        return None
    if not given.values.size:
        return block.positions[:0]
    if given.coords is None:
        return None if given.indices is None else block.positions[given.indices % block.columns.size]
    if given.coords.shape[1] != block.positions.shape[1]:
        raise InputError("the coords of the observations and of the state have different dimensions")
    return given.coords


def _depths(given: Observations, block: Block) -> Array | None:
    if given.depths is not None or block.depths is None:
        return given.depths
    if given.indices is None:
        return None if given.operator is not None else np.full(given.values.size, np.nanmin(block.depths))
    return block.depths[given.indices // max(block.columns.size, 1), 0]


def _ids(given: Observations, space: Space, positions: Array | None) -> Array:
    """A key for each observation from where it lies. Those that share a place are told apart by order."""
    comm, block = space.comm, space.blocks[0]
    keys = np.zeros(given.values.size, np.uint64)
    if given.indices is not None and given.indices.size:
        rows, points = np.divmod(given.indices, block.columns.size)
        keys += (rows if positions is not None else rows + block.rows * block.columns[points]).astype(
            np.uint64
        )
    for axis in () if positions is None else positions.T:
        keys = scramble(keys + np.uint64(1)) ^ (axis + 0.0).view(np.uint64)
    keys = scramble(keys)
    routing = Routing(comm, (keys % np.uint64(comm.size)).astype(np.int64))
    arrived = routing.send(keys)
    order = np.argsort(arrived, kind="stable")
    earlier = np.empty_like(arrived)
    earlier[order] = np.arange(arrived.size) - np.searchsorted(arrived[order], arrived[order])
    return keys + routing.reply(earlier)
