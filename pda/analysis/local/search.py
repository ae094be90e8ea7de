"""Kernels that find the observations in reach of a tile, and their tapers.

A tile is LANES neighboring columns, one in each lane. Its *site* is (dimensions + 1, LANES): the columns'
Cartesian coordinates, in km in three dimensions for the sphere, and then their depths.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pda.arrays import Array
from pda.grids.metric import EARTH_RADIUS
from pda.kernels.compiled import kernel, subroutine
from pda.kernels.simd import LANES, larger, load, positive_lanes, smaller, splat, store, zeros

LEAF = 8
"""The observations in a leaf of the tree."""
EDGE = 1e-10
"""A distance within this fraction of a radius counts as equal to it, whatever the round-off."""

_ARCSINE = tuple(math.comb(2 * k, k) / 4**k / (2 * k + 1) for k in reversed(range(17)))
_SHORT, _SHORT_ARCSINE = 1500.0, _ARCSINE[-8:]
"""Up to this chord in km, these terms give the arc to round-off."""


class Index(NamedTuple):
    """Observations in the order of their tree, whose fields come first."""

    order: Array
    spans: Array
    skips: Array
    centers: Array
    halves: Array
    reaches: Array
    """(nodes,): the longest straight line from an observation of the node to a column that it reaches."""
    places: Array
    """(p, dimensions + 3): coordinates, depth, radius, and that straight line."""
    periods: Array
    """(dimensions,); infinite where space does not repeat."""
    spherical: bool
    uniform: bool
    squared: bool
    vertical_radius: float
    """Infinite for none."""


@kernel
def spread_reaches(spans: Array, skips: Array, places: Array, reaches: Array) -> None:
    for node in range(len(spans) - 1, -1, -1):
        if skips[node] > node + 1:
            reaches[node] = max(reaches[node + 1], reaches[skips[node + 1]])
        else:
            reaches[node] = 0.0
            for each in range(spans[node, 0], spans[node, 1]):
                reaches[node] = max(reaches[node], places[each, -1])


@subroutine
def _arc(chord: Any) -> Any:
    """The great-circle distance: the angle is halved twice, which brings the arcsine's series in range."""
    sine = smaller(chord * (0.5 / EARTH_RADIUS), 1.0)
    for _ in range(2):
        sine = sine / math.sqrt(2.0 + 2.0 * math.sqrt(1.0 - sine * sine))
    series = sine * 0.0
    for coefficient in _ARCSINE:
        series = series * (sine * sine) + coefficient
    return (8 * EARTH_RADIUS) * sine * series


@subroutine
def _short_arc(chord: Any) -> Any:
    """As `_arc` up to `_SHORT`. Beyond that it still rises."""
    square = chord * chord * (0.5 / EARTH_RADIUS) ** 2
    series = chord * 0.0
    for coefficient in _SHORT_ARCSINE:
        series = series * square + coefficient
    return chord * series


@subroutine
def _taper(fraction: Any, uniform: bool) -> Any:
    """The weight at a fraction of the radius: Gaspari and Cohn (1999), equation 4.10.

    Its outer piece is factored, so that round-off cannot make it negative.
    """
    if uniform:
        return fraction <= 1.0 + EDGE
    z = smaller(2.0 * fraction, 2.0)
    inner = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * 0.25)))
    rest = (2.0 - z) * (2.0 - z)
    rim = rest * rest * (z * (z + 2.0) - 0.5) / (12.0 * larger(z, 1.0))
    inside = z <= 1.0
    return (inside * inner + (1.0 - inside) * rim) * (fraction <= 1.0 - EDGE)


@subroutine
def _vertical_taper(site: Array, depth: float, radius: float, uniform: bool) -> Any:
    apart = larger(abs(load(site, (len(site) - 1,)) - depth), 0.0)  # NaN: 0
    return _taper(apart * (1.0 / radius), uniform)


@kernel
def vertical_tapers(
    sites: Array, depth: float, radius: float, uniform: bool, squared: bool, tapers: Array
) -> None:
    """Fill in `tapers` (tiles, LANES) for an observation at this depth."""
    for tile in range(len(sites)):
        taper = _vertical_taper(sites[tile], depth, radius, uniform)
        store(tapers, (tile,), taper * taper if squared else taper)


@subroutine
def collect(index: Index, site: Array, node: int, every: int, found: Array, tapers: Array) -> tuple[int, int]:
    """List observations with a positive taper in some lane, from `node` on, until `found` is full.

    Returns how many, and the node to go on from. Looks at one in `every` observations of a leaf.
    """
    places, periods, near = index.places, index.periods, 0
    dimensions = len(periods)
    while node < len(index.skips) and near + LEAF <= len(found):
        square = zeros(site, 1)
        for axis in range(dimensions):
            gap = abs(load(site, (axis,)) - index.centers[node, axis])
            gap = larger(smaller(gap, periods[axis] - gap) - index.halves[node, axis], 0.0)
            square += gap * gap
        if not positive_lanes(index.reaches[node] * index.reaches[node] - square):
            node = index.skips[node]
            continue
        if index.skips[node] == node + 1:
            for each in range(index.spans[node, 0], index.spans[node, 1], every):
                square = zeros(site, 1)
                for axis in range(dimensions):
                    gap = abs(load(site, (axis,)) - places[each, axis])
                    gap = smaller(gap, periods[axis] - gap)
                    square += gap * gap
                line, found[near] = splat(places, (each, dimensions + 2), 1), each
                store(tapers, (near,), square)
                near += positive_lanes(line * line - square) != 0
        node += 1
    count = 0
    for place in range(near):  # apart from the search, whose branches would stall these long chains
        each, distance = found[place], math.sqrt(load(tapers, (place,)))
        if index.spherical:
            distance = _short_arc(distance) if places[each, dimensions + 2] <= _SHORT else _arc(distance)
        taper = _taper(distance * (1.0 / places[each, dimensions + 1]), index.uniform)
        if index.vertical_radius < np.inf:
            taper *= _vertical_taper(site, places[each, dimensions], index.vertical_radius, index.uniform)
        if index.squared:
            taper *= taper
        found[count] = index.order[each]
        store(tapers, (count,), taper)
        count += positive_lanes(taper) != 0
    return count, node


@kernel
def mark_reached(index: Index, sites: Array, wanted: Array, found: Array, tapers: Array) -> None:
    """Clear those of `wanted` (tiles, LANES) that no observation reaches."""
    for tile in range(len(sites)):
        missing = node = np.intp(0)
        for lane in range(LANES):
            missing |= wanted[tile, lane] << lane
        while missing and node < len(index.skips):
            count, node = collect(index, sites[tile], node, np.intp(1), found, tapers)
            for each in range(count):
                missing &= ~positive_lanes(load(tapers, (each,)))
        for lane in range(LANES):
            if missing >> lane & 1:
                wanted[tile, lane] = False


@kernel
def estimate_counts(index: Index, sites: Array, counts: Array, found: Array, tapers: Array) -> None:
    """About how many observations reach each tile, from one observation of each leaf."""
    for tile in range(len(sites)):
        counts[tile] = node = np.intp(0)
        while node < len(index.skips):
            count, node = collect(index, sites[tile], node, np.intp(LEAF), found, tapers)
            counts[tile] += count * LEAF


@subroutine
def _touches(boxes: Array, periods: Array, center: Array, half: Array, reach: float) -> bool:
    for box in range(len(boxes)):
        square = 0.0
        for axis in range(len(periods)):
            gap = abs(boxes[box, 0, axis] - center[axis])
            gap = max(min(gap, periods[axis] - gap) - boxes[box, 1, axis] - half[axis], 0.0)
            square += gap * gap
        if square <= reach * reach:
            return True
    return False


@kernel
def near_boxes(index: Index, boxes: Array, margin: float, point: Array, found: Array) -> int:
    """List the rows of `places` that reach to within `margin` of any box. `point` is (dimensions,) zeros."""
    count = node = 0
    while node < len(index.skips):
        reach = index.reaches[node] + margin
        if not _touches(boxes, index.periods, index.centers[node], index.halves[node], reach):
            node = index.skips[node]
            continue
        if index.skips[node] == node + 1:
            for each in range(index.spans[node, 0], index.spans[node, 1]):
                found[count] = each
                place = index.places[each]
                count += _touches(boxes, index.periods, place, point, place[-1] + margin)
        node += 1
    return count
