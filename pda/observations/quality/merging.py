"""Superobservations and thinning: one observation for each group of neighbors."""

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.grids.metric import EARTH_RADIUS, Metric
from pda.observations.operators.terms import Terms
from pda.observations.placing import Placer, Samples
from pda.observations.sources import SourceSettings
from pda.observations.table import Fate

_SECTOR = 10.0
"""Degrees. Radials are grouped only within such a sector: those in other directions see other things."""


def reduce(
    records: Array, samples: Samples, placer: Placer, settings: SourceSettings
) -> tuple[Array, list[Terms]]:
    """The records of one cycle, with one of each group left in use, and their samples. Collective.

    A group is first brought to one rank, in the order of reading, so no layout changes its sums.
    """
    size = settings.superob or settings.thin
    rows, cells, homes = _cells(records, samples.own.matrix, placer, size)
    if placer.space.comm.size > 1:
        records = placer.send(records, rows, homes)
        samples = placer.locate(records)
        rows, cells, _ = _cells(records, samples.own.matrix, placer, size)
    preference = (
        () if settings.superob else (_off_center(records[rows], placer, size), records["error"][rows])
    )
    if not rows.size:
        return records, samples.parts
    if (doubtful := samples.doubtful[rows]).any():  # each stays alone, lest it sink a whole group
        cells.append(np.where(doubtful, rows, -1))
    order = np.lexsort((*preference, *cells))
    rows = rows[order]
    first = np.append(True, np.any([np.diff(each[order]) != 0 for each in cells], axis=0))
    records["status"][rows[~first]] = Fate.MERGED if settings.superob else Fate.THINNED
    if settings.superob:
        shares = _average(records, rows, first, placer.variable.grid.metric)
        leaders = rows[first]
        records["error"][leaders] = np.maximum(records["error"][leaders], settings.error_floor or 0.0)
    else:
        shares = sparse.csr_array(
            (np.ones(first.sum()), (rows[first], rows[first])), shape=(records.size,) * 2
        )
    return records, [part.mixed(shares) for part in samples.parts]


def _cells(
    records: Array, matrix: sparse.csr_array, placer: Placer, size: float | bool
) -> tuple[Array, list[Array], Array]:
    """The rows in use, numbers that together name each one's group, and a rank for that group."""
    rows = np.flatnonzero(records["status"] == Fate.USED)
    nearest = _heaviest(matrix, rows)
    space, grid = placer.space, placer.variable.grid
    bearings = records["bearing"][rows]
    sectors = [] if np.isnan(bearings).all() else [np.nan_to_num(bearings + _SECTOR / 2) % 360 // _SECTOR]
    if size is True or not grid.located:
        return rows, [nearest, *sectors], space.owners(nearest)
    boxes, centers = _boxes(records["position"][rows], grid.metric, size)
    levels = (nearest - space.offset(placer.variable.name)) // grid.size
    homes = placer.owners(centers)
    if space.comm.size > 1:  # a box whose center is off the grid has no owner, so any agreed rank will do
        off = ~grid.stencil(centers)[1].any(axis=1)
        homes[off] = boxes[off].sum(axis=1) % space.comm.size
    return rows, [*boxes.T, levels, *sectors], homes


def _heaviest(matrix: sparse.csr_array, rows: Array) -> Array:
    """The column with the largest weight in each of the rows, which are all that are not empty."""
    if not rows.size:
        return np.zeros(0, np.int64)
    starts = matrix.indptr[rows]
    largest = np.repeat(np.maximum.reduceat(matrix.data, starts), np.diff(matrix.indptr)[rows])
    candidates = np.where(matrix.data == largest, matrix.indices, -1)
    return np.maximum.reduceat(candidates, starts).astype(np.int64)


def _boxes(positions: Array, metric: Metric, size: float) -> tuple[Array, Array]:
    """The numbers (p, 2) and centers (p, 2) of boxes of about `size`, one of which is centered on (0, 0)."""
    widths, counts = np.full(positions.shape, float(size)), np.zeros(positions.shape)
    if metric.spherical:
        widths[:, 1] = step = np.degrees(size / EARTH_RADIUS)
        band = np.clip(np.floor(positions[:, 1] / step + 0.5) * step, -90, 90)
        counts[:, 0] = np.maximum(np.rint(360 * np.cos(np.radians(band)) / step), 1)
        widths[:, 0] = 360 / counts[:, 0]
    for axis, period in enumerate(metric.periods):
        if period:
            counts[:, axis] = max(round(period / size), 1)
            widths[:, axis] = period / counts[:, axis]
    boxes = np.floor(positions / widths + 0.5)
    np.mod(boxes, counts, out=boxes, where=counts > 0)
    return boxes.astype(np.int64), boxes * widths


def _off_center(records: Array, placer: Placer, size: float | bool) -> Array:
    """How far each record is from the middle of its box, or from its nearest grid point. Collective."""
    grid, positions = placer.variable.grid, records["position"]
    if not grid.located:
        return np.zeros(records.size)
    if size is True:
        return -grid.stencil(positions)[1].max(axis=1)
    return grid.metric.distance(positions, _boxes(positions, grid.metric, size)[1])


def _average(records: Array, rows: Array, first: Array, metric: Metric) -> sparse.csr_array:
    """Write each group's mean, weighted by inverse variance, into its first record. Returns the weights."""
    group, leaders = np.cumsum(first) - 1, rows[first]
    relative = (records["error"][leaders][group] / records["error"][rows]) ** 2
    totals = np.bincount(group, relative)
    weights = relative / totals[group]
    several = np.bincount(group) > 1
    periods = (360.0, 0.0) if metric.spherical else (*metric.periods, 0.0, 0.0)[:2]
    columns = [
        *records["position"].T,
        records["depth"],
        records["time"],
        records["value"],
        records["bearing"],
    ]
    for column, period in zip(columns, (*periods, 0.0, 0.0, 0.0, 360.0), strict=True):
        gaps = np.nan_to_num(column[rows] - column[leaders][group])
        if period:
            gaps -= period * np.rint(gaps / period)
        means = column[leaders] + np.bincount(group, weights * gaps)
        if period:
            means = np.round(np.where(means > period * (1 - 1e-13), means - period, means), 11) + 0.0
        column[leaders[several]] = means[several]
    records["error"][leaders] /= np.sqrt(totals)
    return sparse.csr_array((weights, (leaders[group], rows)), shape=(records.size,) * 2)
