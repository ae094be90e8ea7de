"""Carries vectors between the ranks of pda and the groups of a model in memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.memory.pieces import FieldRegistry, Share, SubdomainRoutes
from pda.parallel.model_link import ModelLink


class Conveyor:
    """The plan for vectors made of some shares; it replaces the link's last one. All calls are collective."""

    def __init__(
        self, link: ModelLink, catalog: FieldRegistry, shares: Sequence[Share], dtype: np.dtype[Any]
    ) -> None:
        traffic = SubdomainRoutes(catalog, shares)
        self._link, self._dtype, self.covered = link, dtype, traffic.covered
        link.plan([(a.runs, b.runs) for a, b in zip(traffic.outward, traffic.inward, strict=True)], dtype)
        self._outward = [_simplest(route.places) for route in traffic.outward]
        self._inward = [_simplest(route.places) for route in traffic.inward]
        self._buffer = np.empty(
            max(route.places.size for route in (*traffic.outward, *traffic.inward)), dtype
        )
        self._arriving = [self._buffer[: route.places.size] for route in traffic.inward]

    def load(self, group: int, number: int, vector: Array) -> None:
        self._link.load(group, number + 1, self._parts(vector))

    def _parts(self, vector: Array) -> Iterator[Array]:
        for places in self._outward:
            if isinstance(places, slice):
                yield vector[places]
            else:  # the places are in range, and any mode but the default spares a copy
                yield np.take(vector, places, out=self._buffer[: places.size], mode="clip")

    def collect(self, vectors: Sequence[Array], task: str) -> None:
        """Fill a vector from each of the first groups, once it has done what it was told."""
        for group, subdomain in self._link.collect(len(vectors), self._arriving, task):
            vectors[group][self._inward[subdomain]] = self._arriving[subdomain]

    def fetch(self, groups: int) -> Array:
        """What the first groups hold now, as (groups, size)."""
        vectors = np.zeros((groups, self.covered.size), self._dtype)
        for group in range(groups):
            self._link.advance(group, 0, 0)
        self.collect(list(vectors), "hand over its fields")
        return vectors


def _simplest(places: Array) -> Array | slice:
    if places.size and (np.diff(places) == 1).all():
        return slice(int(places[0]), int(places[-1]) + 1)
    return places
