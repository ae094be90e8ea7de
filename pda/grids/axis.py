"""Linear interpolation along one axis, which may fall, be out of order, or repeat."""

import numpy as np

from pda.arrays import Array

_DEGREES = 6e-5
"""Covers a longitude stored in float32 or printed with four decimals; about 7 m."""


def round_off(values: Array, spherical: bool) -> tuple[float, float]:
    """How near to a grid line a position must be to lie on it: in the coordinates' unit, and in cells.

    Both limits apply. The second keeps very fine grids from losing their resolution.
    """
    largest = 0.0 if spherical else float(np.abs(values[np.isfinite(values)]).max(initial=0))
    distance = _DEGREES if spherical else largest * float(np.finfo(np.float32).eps)
    return distance, 0.05 if values.dtype == np.float32 else 0.001


class Axis:
    """The points of an axis in rising order. With a `period`, positions count modulo that length."""

    def __init__(self, values: Array, period: float = 0.0, spherical: bool = False) -> None:
        self.period = period
        self._distance, self._fraction = round_off(values, spherical)
        points = values.astype(np.float64)
        if period:
            points = points[0] + (points - points[0]) % period
        self._points, self._indices = np.unique(points, return_index=True)
        self.closed = False
        """Whether the points go all the way round."""
        if period:
            self._close(spherical)
        self.repeats = self._points.size - self.closed < values.size

    def _close(self, may_be_open: bool) -> None:
        """Join the ends; or, for the longitudes of a region, cut the circle at the gap that it leaves."""
        gaps = np.diff(self._points, append=self._points[0] + self.period)
        distinct = gaps > min(self._distance, self._fraction * np.median(gaps))
        points, indices = self._points[distinct], self._indices[distinct]
        gaps = np.diff(points, append=points[0] + self.period)
        widest = int(gaps.argmax())
        beside = max(gaps[widest - 1], gaps[(widest + 1) % gaps.size])
        self.closed = not may_be_open or bool(gaps.size > 1 and gaps[widest] <= 1.5 * beside)
        turns = np.arange(gaps.size + 1) if self.closed else np.arange(gaps.size) + widest + 1
        self._points = points[turns % gaps.size] + self.period * (turns // gaps.size)
        self._indices = indices[turns % gaps.size]

    def bracket(self, positions: Array) -> tuple[Array, Array]:
        """The indices of the points on either side and their weights, (positions, 2); zero outside."""
        points = self._points
        positions = np.where(np.isfinite(positions), positions, np.nan)
        if self.period:
            origin = (points[0] + points[-1] - self.period) / 2
            positions = positions - self.period * np.floor((positions - origin) / self.period)
        if points.size == 1:
            on_point = np.abs(positions - points[0]) <= self._distance
            return np.zeros((positions.size, 2), np.int64), on_point[:, None] * np.array([1.0, 0.0])
        cell = np.clip(np.searchsorted(points, positions) - 1, 0, points.size - 2)
        width = np.diff(points)[cell]
        share = (positions - points[cell]) / width
        slack = np.minimum(self._distance / width, self._fraction)
        share[np.abs(share) <= slack] = 0.0
        share[np.abs(share - 1) <= slack] = 1.0
        weights = np.stack([1 - share, share], axis=1)
        weights[~((share >= 0) & (share <= 1))] = 0.0
        return np.stack([self._indices[cell], self._indices[cell + 1]], axis=1), weights

    def widths(self, count: int) -> Array:
        """The length that each of the axis's `count` points stands for; zero for a repeat."""
        if self._points.size == 1:
            return np.ones(count)
        gaps = np.diff(self._points)
        ends = (0.0, 0.0) if self.closed else (gaps[0], gaps[-1])
        lengths = (np.append(ends[0], gaps) + np.append(gaps, ends[1])) / 2
        return np.bincount(self._indices, lengths, count)
