"""Linear interpolation from a distributed state to observations, in up to three dimensions.

Land and depths are known only to the rank that holds a column, so that rank is asked which levels to take.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space, Variable
from pda.grids.vertical import Layered, Stretched
from pda.kernels.compiled import kernel
from pda.observations.table import Fate
from pda.parallel.routing import Routing

SINGLE_LEVEL_REACH = 10.0
"""Metres within which an observation sees a field of one level, such as sea surface temperature."""

TIDE = 20.0
"""Metres. No sea level brings water to a sensor that is further than this under the floor at rest."""

_CHUNK = 1 << 15
_ON_LAND, _OUTSIDE, _TOO_DEEP = int(Fate.ON_LAND), int(Fate.OUTSIDE), int(Fate.TOO_DEEP)
_DOUBTFUL = -1
"""Under the nominal floor, but the members may have water there."""
_ANSWER = np.dtype([("upper", "i4"), ("lower", "i4"), ("share", "f8"), ("fate", "i1")], align=True)

CORNER = np.dtype([("index", "i8"), ("depth", "f8"), ("doubtful", "?")])
"""A column, as the global index of the value that is nominally nearest to a depth in it, and that depth."""


def interpolate(
    space: Space, name: str, positions: Array, depths: Array | None = None, *, near_land: bool = False
) -> tuple[sparse.csr_array, Array]:
    """A matrix (p, global size) that gives a variable at positions (p, 2) and depths (p,), and each `Fate`.

    Collective; a rank may pass any observations, or none. Without a depth (NaN), or above the top level, an
    observation sees the top level. One that would give weight to land or to a point under the sea floor is
    rejected, and its row is empty. With `near_land` it is kept if the wet columns have at least half of the
    weight, and they then share all of it. Levels that move are taken at their nominal depths.
    """
    _require_depths(space, space.variable(name), depths)
    weights, indices, starts, fates = _in_chunks(_rows, space, name, positions, depths, near_land)
    return sparse.csr_array((weights, indices, starts), shape=(len(positions), space.global_size)), fates


def corners(
    space: Space, name: str, positions: Array, depths: Array | None = None, *, near_land: bool = False
) -> list[Array]:
    """The horizontal part of `interpolate`, for levels that move: weights, a `CORNER` each, starts, fates.

    An observation's weights begin at its start. Near the floor, the members decide what is too deep.
    """
    return _in_chunks(_corners, space, name, positions, depths, near_land)


def _in_chunks(
    rows: Callable[..., tuple[Array, ...]],
    space: Space,
    name: str,
    positions: Array,
    depths: Array | None,
    near_land: bool,
) -> list[Array]:
    variable = space.variable(name)
    depths = np.full(len(positions), np.nan) if depths is None else np.asarray(depths, np.float64)
    longest = max(int(space.comm.max(len(positions))), 1)
    index = np.dtype(np.int32 if max(space.global_size, 32 * len(positions)) < 2**31 else np.int64)
    whole: list[Array] = []
    for span in (slice(start, start + _CHUNK) for start in range(0, longest, _CHUNK)):
        found = rows(space, variable, positions[span], depths[span], near_land)
        whole = whole or [np.empty(0, index if part.dtype == np.int64 else part.dtype) for part in found]
        for column, part in zip(whole, found, strict=True):  # grown in place, since joining needs it twice
            column.resize(column.size + part.size, refcheck=False)
            column[column.size - part.size :] = part
    weights, entries, counts, fates = whole
    return [weights, entries, np.concatenate([[0], np.cumsum(counts, dtype=index)], dtype=index), fates]


def nearest_owner(space: Space, name: str, positions: Array) -> Array:
    """The rank that holds the column nearest to each position. Collective.

    Outside the grid it is this rank, or one whose columns are near.
    """
    variable = space.variable(name)
    ranks = np.full(len(positions), space.comm.rank, np.int64)
    for start in range(0, space.comm.max(len(positions)) if space.comm.size > 1 else 0, _CHUNK):
        some, found = positions[start : start + _CHUNK], ranks[start : start + _CHUNK]
        known = variable.grid.holders(some)
        np.copyto(found, known, where=known >= 0)
        doubtful = np.flatnonzero(known < 0)
        columns, weights = _stencil(variable, some[doubtful])
        inside = np.flatnonzero(weights.any(axis=1))
        found[doubtful[inside]] = space.block_of(name).owner(columns[inside, weights[inside].argmax(axis=1)])
    return ranks


def _stencil(variable: Variable, positions: Array) -> tuple[Array, Array]:
    if variable.grid.located:
        return variable.grid.stencil(np.asarray(positions, np.float64))
    if variable.grid.size > 1:
        raise InputError(
            f"{variable.name} has no coordinates, so observations cannot be placed on it; "
            "name them in [ensemble] with lon and lat, or x and y"
        )
    return np.zeros((len(positions), 1), np.int64), np.ones((len(positions), 1))


def _require_depths(space: Space, variable: Variable, depths: Array | None) -> None:
    if variable.levels == 1:
        return
    deep = depths is not None and (np.asarray(depths) > SINGLE_LEVEL_REACH).any()
    known, wanted = space.comm.max([int(np.isfinite(space.depths_of(variable.name)).any()), int(deep)])
    if wanted and not known:
        raise InputError(
            f"observations of {variable.name} have depths, but the depths of its {variable.levels} levels "
            "are not known; name them in [ensemble] with depth or thickness"
        )


def _weighed(
    space: Space, variable: Variable, positions: Array, depths: Array, near_land: bool, moving: bool
) -> tuple[Array, ...]:
    """For each corner: its observation, column, weight and answer. Then each observation's fate."""
    columns, weights = _stencil(variable, positions)
    row, corner = np.nonzero(weights)
    columns, weights = columns[row, corner].astype(np.int64), weights[row, corner]
    answers = _ask_owners(space, variable, columns, depths[row], moving)

    fates = np.full(len(positions), _OUTSIDE, np.int8)
    fates[row] = Fate.USED
    for fate in (_TOO_DEEP, _OUTSIDE, _ON_LAND):
        fates[row[answers["fate"] == fate]] = fate
    if near_land:
        wet = answers["fate"] == Fate.USED
        if moving:
            wet |= (answers["fate"] == _DOUBTFUL) & (np.bincount(row, weights * wet, fates.size) < 0.5)[row]
        weights = weights * wet
        wet_share = np.bincount(row, weights, fates.size)
        fates[wet_share >= 0.5] = Fate.USED
        weights /= np.maximum(wet_share, 0.5)[row]
    return row, columns, weights * (fates[row] == Fate.USED), answers, fates


def _rows(
    space: Space, variable: Variable, positions: Array, depths: Array, near_land: bool
) -> tuple[Array, ...]:
    """Weights and global indices, the number of them for each observation, and its fate."""
    row, columns, weights, answers, fates = _weighed(space, variable, positions, depths, near_land, False)
    weights = np.stack([weights * (1 - answers["share"]), weights * answers["share"]], axis=1)
    levels = np.stack([answers["upper"], answers["lower"]], axis=1).astype(np.int64)
    indices = space.offset(variable.name) + levels * variable.grid.size + columns[:, None]
    kept = weights != 0
    counts = np.bincount(row[kept[:, 0]], minlength=fates.size)
    counts += np.bincount(row[kept[:, 1]], minlength=fates.size)
    return weights[kept], indices[kept], counts, fates


def _corners(
    space: Space, variable: Variable, positions: Array, depths: Array, near_land: bool
) -> tuple[Array, ...]:
    """As `_rows`, with a `CORNER` for each weight."""
    row, columns, weights, answers, fates = _weighed(space, variable, positions, depths, near_land, True)
    levels = np.where(answers["share"] > 0.5, answers["lower"], answers["upper"]).astype(np.int64)
    found, kept = np.empty(row.size, CORNER), weights != 0
    found["index"] = space.offset(variable.name) + levels * variable.grid.size + columns
    found["depth"], found["doubtful"] = depths[row], answers["fate"] == _DOUBTFUL
    return weights[kept], found[kept], np.bincount(row[kept], minlength=fates.size), fates


def _ask_owners(space: Space, variable: Variable, columns: Array, depths: Array, moving: bool) -> Array:
    """For each column and depth, the levels above and below, the lower one's share, and a fate."""
    block = space.block_of(variable.name)
    routing = Routing(space.comm, block.owner(columns))
    places, depths = block.find(routing.send(columns))[0], routing.send(depths)
    wet = np.ones((variable.levels, 1), bool)
    if block.wet is not None:
        wet = block.wet[block.rows_of(variable.name)]
    levels = space.depths_of(variable.name)
    answers = np.zeros(places.size, _ANSWER)
    if (variable.levels > 1 or moving) and np.isfinite(levels).any():
        rising = levels.shape[1] == 1 and bool((np.diff(levels[:, 0]) > 0).all())
        _bracket(np.ascontiguousarray(levels), np.ascontiguousarray(wet), rising, places, depths, answers)
        if moving or (variable.vertical and variable.depths is None):
            deep = np.flatnonzero(answers["fate"] == _TOO_DEEP)
            held = np.broadcast_to(levels, (variable.levels, block.columns.size))[:, places[deep]]
            last = held[answers["upper"][deep], np.arange(deep.size)]
            answers["fate"][deep] = _near_floor(
                variable, block.columns[places[deep]], held, last, depths[deep], moving
            )
    elif places.size:
        below = depths - np.nan_to_num(levels[0].take(places, mode="clip"))
        answers["fate"][below > SINGLE_LEVEL_REACH] = _TOO_DEEP
        answers["fate"][(below < -SINGLE_LEVEL_REACH) & (depths >= 0)] = _OUTSIDE
        answers["fate"][~wet[0].take(places, mode="clip")] = _ON_LAND
    return routing.reply(answers)


def _near_floor(
    variable: Variable, columns: Array, levels: Array, last: Array, depths: Array, moving: bool
) -> Array:
    """The fates of depths below the `last` wet one of their columns' nominal `levels`."""
    floor, limit = last, np.full(depths.size, np.inf)
    if isinstance(variable.vertical, Stretched):
        floor = np.fmax(variable.vertical.floor_at(columns), last)
        limit = floor + TIDE
    elif isinstance(variable.vertical, Layered):
        floor = np.zeros(depths.size)
        for middle in levels:
            floor = np.where(middle <= last, 2 * middle - floor, floor)
    beyond = np.where(moving & (depths <= limit), _DOUBTFUL, _TOO_DEEP)
    return np.where(depths <= floor * (1 + 2.4e-7), Fate.USED, beyond)


@kernel
def _bracket(levels: Array, wet: Array, rising: bool, places: Array, depths: Array, answers: Array) -> None:
    """Fill in the answers. `levels` and `wet` may have one column for all.

    The levels may be in any order; if they are `rising`, bisection narrows the search to two.
    """
    for item in range(places.size):
        column, mask = min(places[item], levels.shape[1] - 1), min(places[item], wet.shape[1] - 1)
        depth = -np.inf if np.isnan(depths[item]) else depths[item]
        slack = 2.4e-7 * max(depth, 1.0)
        first, last = 0, levels.shape[0] - 1
        while rising and last - first > 1:
            middle = (first + last) // 2
            first, last = (middle, last) if levels[middle, 0] <= depth + slack else (first, middle)
        upper, lower, top, bottom = -1, -1, -np.inf, np.inf
        for level in range(first, last + 1):
            here = levels[level, column]
            if here <= depth + slack:
                if here > top or (here == top and not wet[upper, mask]):
                    upper, top = level, here
            elif here < bottom:
                lower, bottom = level, here
        answer = answers[item]
        if upper < 0:
            upper = lower
        elif top >= depth - slack:
            lower = upper
        if lower >= 0 and wet[upper, mask] and wet[lower, mask]:
            answer["upper"], answer["lower"] = upper, lower
            answer["share"] = 0.0 if upper == lower else (depth - top) / (bottom - top)
            continue
        answer["fate"], top = _ON_LAND, -np.inf
        for level in range(levels.shape[0]):
            if top < levels[level, column] < depth and wet[level, mask]:
                answer["fate"], top = _TOO_DEEP, levels[level, column]
                answer["upper"] = answer["lower"] = level
