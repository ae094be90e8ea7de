"""Distances between positions."""

from dataclasses import dataclass

import numpy as np

from pda.arrays import Array

EARTH_RADIUS = 6371.0
"""In km."""


@dataclass(frozen=True)
class Metric:
    """How positions, shaped (..., dimensions) with x or longitude first, are compared.

    On the sphere they are degrees, and distances are km along great circles. On a plane, `periods` has the
    length after which each dimension repeats, or 0 where it does not; it may be empty.
    """

    spherical: bool = False
    periods: tuple[float, ...] = ()

    def distance(self, first: Array, second: Array) -> Array:
        """The distance between positions, which broadcast against each other."""
        if self.spherical:
            chord = np.linalg.norm(on_sphere(first) - on_sphere(second), axis=-1)
            return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1.0))
        gap = np.abs(np.asarray(first, np.float64) - second)
        for axis, period in enumerate(self.periods):
            if period:
                gap[..., axis] = np.minimum(gap[..., axis] % period, period - gap[..., axis] % period)
        return np.linalg.norm(gap, axis=-1)


def on_sphere(positions: Array) -> Array:
    """Unit vectors (..., 3) for longitudes and latitudes (..., 2) in degrees."""
    radians = np.radians(np.asarray(positions, np.float64))
    lon, lat = radians[..., 0], radians[..., 1]
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
