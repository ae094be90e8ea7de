"""Shares the work of a vertical radius among the levels of a column.

A *stratum* is many observations at one depth, such as a satellite's. Their vertical taper is one factor at
each level, so a column's sum of their outer products is formed once and serves all its levels.
"""

import numpy as np

from pda.analysis.local import products, search
from pda.arrays import Array
from pda.kernels.simd import LANES, aligned

_LEAST_SHARE = 1 / 8
"""Of the observations, for a stratum."""
_KEPT_BYTES = 1 << 24
"""Of sums, for each stratum."""


def crowded_depths(depths: Array) -> list[Array]:
    """For each stratum, which observations are in it. Those without a depth may make one too."""
    depths = np.nan_to_num(depths, nan=np.inf)
    distinct, counts = np.unique(depths, return_counts=True)
    return [depths == depth for depth in distinct[counts >= _LEAST_SHARE * depths.size]]


def tiles_kept(width: int) -> int:
    """How many tiles may pass before their next level does, for rows of the table of this width."""
    return max(_KEPT_BYTES // (8 * LANES * width**2), 1)


class Stratum:
    def __init__(self, index: search.Index) -> None:
        self._depth, self._vertical_radius = float(index.places[0, -3]), index.vertical_radius
        self.index = index._replace(vertical_radius=np.inf)
        """For the horizontal taper alone."""
        self._slots: dict[bytes, int] = {}
        self._sums = np.empty(0)

    def factors(self, sites: Array, uniform: bool) -> Array:
        """The vertical taper (tiles, LANES)."""
        factors, squared = np.empty((len(sites), LANES)), self.index.squared
        search.vertical_tapers(sites, self._depth, self._vertical_radius, uniform, squared, factors)
        return factors

    def add_to(self, matrices: Array, sites: Array, table: Array, scratch: tuple[Array, Array]) -> None:
        """Add what `products.form_matrices` would for these observations."""
        factors = self.factors(sites, self.index.uniform)
        if not (reached := np.flatnonzero(factors.any(axis=1))).size:
            return
        keys = [site.tobytes() for site in sites[reached, :-1]]
        fresh = {key: tile for key, tile in zip(keys, reached, strict=True) if key not in self._slots}
        if len(self._slots) + len(fresh) > len(self._sums):
            self._slots, fresh = {}, dict(zip(keys, reached, strict=True))
            if len(self._sums) < (room := tiles_kept(table.shape[1]) + len(sites)):
                self._sums = aligned((room, *matrices.shape[1:]))
        if fresh:
            slots = range(len(self._slots), len(self._slots) + len(fresh))
            sums, nothing = self._sums[slots.start : slots.stop], np.zeros(matrices.shape[1:3])
            products.form_matrices(self.index, table, nothing, sites[list(fresh.values())], sums, *scratch)
            self._slots.update(zip(fresh, slots, strict=True))
        products.add_scaled(
            self._sums, np.array([self._slots[key] for key in keys]), factors, reached, matrices
        )
