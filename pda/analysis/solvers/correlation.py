"""Correlation functions of distance that are positive definite in three dimensions, and their kernels.

Kernels take Cartesian points, in units of the support. On the sphere the distance is therefore
the chord, which keeps every shape positive definite there.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.metric import EARTH_RADIUS, Metric, on_sphere
from pda.kernels.compiled import kernel, subroutine
from pda.kernels.simd import LANES, PACK, larger, load_pack, padded, smaller, store

Shape = Literal["gaspari-cohn", "askey", "exponential"]

_CUT = 36.0
"""The exponential is below round-off after so many lengths."""
SUPPORTS = {"gaspari-cohn": 2.472896460278, "askey": 1 / (1 - math.exp(-0.25)), "exponential": _CUT}
"""Each shape's support over its e-folding distance."""
_TAYLOR = tuple(1 / math.factorial(k) for k in reversed(range(13)))
TILE = PACK * LANES
"""The points that a kernel treats at once."""


@dataclass(frozen=True)
class Correlation:
    """Of r, the distance over `support`: (4.10) of Gaspari and Cohn (1999), (1 - r)^4, or exp(-36 r)."""

    shape: Shape
    support: float

    @classmethod
    def of_length(cls, shape: Shape, length: float) -> "Correlation":
        """The correlation that is 1/e at this distance."""
        return cls(shape, SUPPORTS[shape] * length)

    @classmethod
    def of_radius(cls, radius: float, metric: Metric) -> "Correlation":
        """The Gaspari-Cohn taper that ends at a localization radius, which on the sphere is an arc."""
        if metric.spherical and radius < np.pi * EARTH_RADIUS:
            return cls("gaspari-cohn", 2 * EARTH_RADIUS * math.sin(radius / (2 * EARTH_RADIUS)))
        return cls("gaspari-cohn", radius * (2 / np.pi if metric.spherical else 1))

    @property
    def code(self) -> int:
        """The shape, for the kernels."""
        return list(SUPPORTS).index(self.shape)

    def __call__(self, distances: Array) -> Array:
        points = np.zeros((3, padded(distances.size, TILE)))
        points[0, : distances.size], values = distances.reshape(-1) / self.support, np.empty(points.shape[1])
        _from_origin(self.code, points, values)
        return values[: distances.size].reshape(distances.shape)


def cartesian(positions: Array, metric: Metric) -> Array:
    """Positions (count, dimensions) as (count, 3), within the first period of any axis that repeats."""
    if positions.shape[1] > 3:
        raise InputError(f"a correlation of distance takes at most 3 coordinates, not {positions.shape[1]}")
    if metric.spherical:
        return EARTH_RADIUS * on_sphere(positions)
    points = np.zeros((len(positions), 3))
    points[:, : positions.shape[1]] = positions
    for axis, period in enumerate(metric.periods):
        if period:
            points[:, axis] %= period
    return points


@subroutine
def correlate(code: int, site: Array, start: int, x: float, y: float, z: float) -> Any:
    """A pack of the correlations of one point with the TILE points of `site` (3, count) from `start` on."""
    dx, dy, dz = (
        load_pack(site, (0, start)) - x,
        load_pack(site, (1, start)) - y,
        load_pack(site, (2, start)) - z,
    )
    r = math.sqrt(smaller(dx * dx + dy * dy + dz * dz, 1.0))
    rest = (1.0 - r) * (1.0 - r)
    if code == 0:
        s = 2.0 * r
        inner = 1.0 + s * s * (-5 / 3 + s * (5 / 8 + s * (1 / 2 - s * 0.25)))
        rim = rest * rest * (s * (s + 2.0) - 0.5) / (0.75 * larger(s, 1.0))
        return rim + (s <= 1.0) * (inner - rim)
    if code == 1:
        return rest * rest
    value = r * 0.0  # a series and six squarings, since there is no vector exp
    for coefficient in _TAYLOR:
        value = value * (r * (-_CUT / 64)) + coefficient
    for _ in range(6):
        value = value * value
    return value * (1.0 - (rest <= 0.0))


@kernel
def _from_origin(code: int, points: Array, values: Array) -> None:
    for start in range(0, len(values), TILE):
        store(values, (start,), correlate(code, points, start, 0.0, 0.0, 0.0))
