"""The observations in reach of a rank's columns: how they get there, and what they reach."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pda.analysis.local import products, search
from pda.analysis.local.strata import Stratum, crowded_depths
from pda.analysis.localization import Localization
from pda.analysis.step import Step
from pda.analysis.tree import Tree, build_tree, cover
from pda.arrays import Array
from pda.errors import InputError
from pda.grids.metric import EARTH_RADIUS, Metric, on_sphere
from pda.kernels.simd import LANES, aligned
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing

BOXES = 8
"""How many boxes describe where a rank's columns are."""
_LISTED = 136
"""The observations that are listed at once. Their rows of a table then stay in the level 1 cache."""
_CHUNK = 1 << 14
_LEVELS_A_STRATUM = 16
"""A guess at how many share the cost of a stratum's sums."""


@dataclass(frozen=True)
class SearchGeometry:
    """Positions as Cartesian points, between which the search measures straight lines."""

    metric: Metric
    localization: Localization
    dimensions: int
    """Of the points: 3 on the sphere."""

    @property
    def periods(self) -> Array:
        periods = np.full(self.dimensions, np.inf)
        if not self.metric.spherical:
            periods[: len(self.metric.periods)] = [period or np.inf for period in self.metric.periods]
        return periods

    @property
    def margin(self) -> float:
        """How far from a column its weights may be solved."""
        spacing = self.localization.weight_spacing or 0.0
        return 1.001 * spacing * (2.0 if self.metric.spherical else float(np.sqrt(self.dimensions)))

    def points(self, positions: Array, of: str = "columns") -> Array:
        expected = 2 if self.metric.spherical else self.dimensions
        if positions.shape[1] != expected:
            raise InputError(f"radius: the {of} have {positions.shape[1]} coordinates each, not {expected}")
        if not np.isfinite(positions).all():
            raise InputError(f"radius: some of the {of} have a position that is missing or not finite")
        if self.metric.spherical:
            return EARTH_RADIUS * on_sphere(positions)
        points = np.array(positions, np.float64)
        for axis, period in enumerate(self.metric.periods):
            if period:
                points[:, axis] %= period
        return points

    def boxes(self, groups: list[Array]) -> Array:
        """At most BOXES boxes around tiles, given in groups (tiles, dimensions, LANES)."""
        lanes = np.concatenate([np.empty((0, self.dimensions, LANES)), *groups]).transpose(2, 0, 1).copy()
        return cover(lanes.min(axis=0), lanes.max(axis=0), BOXES)

    def places(self, step: Step) -> Array:
        """This rank's observations as `Index.places` has them."""
        places = np.empty((step.values.size, self.dimensions + 3))
        if not len(places):
            return places
        if step.positions is None:
            raise InputError("radius needs the positions of the observations")
        radii = np.array(self.localization.radius)
        if step.radii is not None:
            radii = np.where(np.isnan(step.radii), radii, step.radii)
        lines = radii
        if self.metric.spherical:
            lines = 2 * EARTH_RADIUS * np.sin(np.minimum(radii / (2 * EARTH_RADIUS), np.pi / 2))
        for part in (slice(start, start + _CHUNK) for start in range(0, len(places), _CHUNK)):
            places[part, :-3] = self.points(step.positions[part], "observations")
        places[:, -3] = np.nan if step.depths is None else step.depths
        places[:, -2], places[:, -1] = radii, lines * (1 + 10 * search.EDGE)
        return places


class Reach:
    """Observations that can be searched by place, each with a row of `table`. It takes over `places`."""

    def __init__(self, geometry: SearchGeometry, places: Array, table: Array) -> None:
        tree = build_tree(places, search.LEAF, geometry.dimensions)
        for column in places.T:
            column[:] = column[tree.order]
        self.geometry, self.places, self.table = geometry, places, table
        reaches = np.empty(len(tree.skips))
        search.spread_reaches(tree.spans, tree.skips, self.places, reaches)
        localization = geometry.localization
        self.index = search.Index(
            *tree,
            reaches,
            self.places,
            geometry.periods,
            bool(geometry.metric.spherical),
            localization.taper == "uniform",
            localization.taper == "gaspari-cohn-squared",
            float(localization.vertical_radius or np.inf),
        )
        self.scratch = np.empty(_LISTED, np.intp), aligned((_LISTED, LANES))
        """For `search.collect`."""
        self._rooms: dict[str, Array] = {}

    def _index_of(self, chosen: Array) -> search.Index:
        """That of some rows of `places`, which still names the rows of the whole table."""
        index = Reach(self.geometry, self.places[chosen], self.table).index
        return index._replace(order=self.index.order[chosen][index.order])

    @cached_property
    def _parted(self) -> tuple[search.Index, list[Stratum]]:
        """The observations that are in no stratum, and the strata."""
        crowds = crowded_depths(self.places[:, -3]) if self.index.vertical_radius < np.inf else []
        if not crowds:
            return self.index, []
        return self._index_of(~np.any(crowds, axis=0)), [Stratum(self._index_of(each)) for each in crowds]

    def form_matrices(self, prior: Array, sites: Array, matrices: Array) -> None:
        """`prior` plus the tapered outer products of the rows of the table, as `products` lays them out."""
        rest, strata = self._parted
        products.form_matrices(rest, self.table, prior, sites, matrices, *self.scratch)
        for stratum in strata:
            stratum.add_to(matrices, sites, self.table, self.scratch)

    def keep_reached(self, sites: Array, wanted: Array, *, rim: bool) -> None:
        """Clear the `wanted` lanes (tiles, LANES) that have no observation of positive weight.

        With `rim`, one exactly at the radius also counts, even if the taper is zero there.
        """
        (rest, strata), uniform = self._parted, rim or self.index.uniform
        scratch, found = [each[: 2 * search.LEAF] for each in self.scratch], np.zeros_like(wanted)
        for stratum in strata:
            lanes = wanted & ~found & (stratum.factors(sites, uniform) > 0)
            search.mark_reached(stratum.index._replace(uniform=uniform), sites, lanes, *scratch)
            found |= lanes
        wanted &= ~found
        search.mark_reached(rest._replace(uniform=uniform), sites, wanted, *scratch)
        wanted |= found

    def counts(self, sites: Array) -> Array:
        """About how many observations each tile must sum."""
        (rest, strata), counts, more = self._parted, np.empty(len(sites)), np.empty(len(sites))
        search.estimate_counts(rest, sites, counts, *self.scratch)
        for stratum in strata:
            search.estimate_counts(stratum.index, sites, more, *self.scratch)
            counts += more / _LEVELS_A_STRATUM
        return counts

    def near(self, boxes: Array) -> Array:
        """The observations that may count for a column in any of the boxes of `SearchGeometry.boxes`."""
        found, point = np.empty(len(self.places), np.intp), np.zeros(self.geometry.dimensions)
        return found[: search.near_boxes(self.index, boxes, self.geometry.margin, point, found)].copy()

    def records(self, chosen: Array) -> tuple[Array, Array]:
        """The places and the rows of the table of some observations, as `near` names them."""
        return self.places[chosen], self.table[self.index.order[chosen]]

    def _candidates(self, boxes: Array) -> Array:
        """The ranks whose boxes (ranks, BOXES, 2, dimensions) are in reach of the one around our tree."""
        if not len(self.places):
            return np.empty(0, np.intp)
        index = self.index
        gaps = abs(boxes[:, :, 0] - index.centers[0])
        gaps = np.maximum(np.minimum(gaps, index.periods - gaps) - boxes[:, :, 1] - index.halves[0], 0)
        close = np.linalg.norm(gaps, axis=-1) <= index.reaches[0] + self.geometry.margin
        return np.flatnonzero(close.any(axis=1))

    def exchange(self, comm: Comm, boxes: Array) -> "Reach":
        """This rank's observations, and those of the others that reach its boxes. Collective.

        Each rank learns where the others' columns are, and sends an observation only where it is needed.
        """
        mine = np.full((BOXES, 2, self.geometry.dimensions), np.nan)
        if len(boxes):
            mine[:], mine[: len(boxes)] = boxes[0], boxes
        everyones = comm.stack(mine)
        ranks = self._candidates(everyones)
        ranks = ranks[ranks != comm.rank]
        lists = [self.near(everyones[rank]) for rank in ranks]
        routing = Routing(comm, np.repeat(ranks, [len(each) for each in lists]))
        places, table = map(routing.send, self.records(np.concatenate([np.empty(0, np.intp), *lists])))
        return self._joined(Reach(self.geometry, places, table)) if len(places) else self

    def _joined(self, other: "Reach") -> "Reach":
        """Both, with one tree after the other. It shares our memory, and so serves until the next is made."""
        added = {"order": len(self.table), "spans": len(self.places), "skips": len(self.index.skips)}
        theirs, arrays = other.index, dict[str, Any]()
        for name in (*Tree._fields, "reaches", "places"):
            more = getattr(theirs, name) + added[name] if name in added else getattr(theirs, name)
            ours = self.index._asdict()
            ours[name], arrays[name] = self._extended(name, ours[name], more)
            self.index = search.Index(**ours)
        self.places = self.index.places
        self.table, table = self._extended("table", self.table, other.table)
        other.index, other.places, other.table = theirs._replace(**arrays), arrays["places"], table
        return other

    def _extended(self, name: str, own: Array, more: Array) -> tuple[Array, Array]:
        """One of our arrays, which may have moved to where there is room after it; and it with more rows."""
        count, room = len(own), self._rooms.get(name)
        if room is None or len(room) < count + len(more):
            room = self._rooms[name] = np.empty((count + len(more) * 5 // 4, *own.shape[1:]), own.dtype)
            room[:count] = own
        room[count : count + len(more)] = more
        return room[:count], room[: count + len(more)]
