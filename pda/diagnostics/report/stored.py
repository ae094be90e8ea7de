"""A field in one of pda's files, read a level or a few columns at a time."""

from typing import Any

import numpy as np

from pda.arrays import Array
from pda.observations.units import spelled

_MOST_POINTS = 700
"""Along each side of a map. A larger grid is thinned."""


def numbers(variable: Any, key: Any = ...) -> Array:
    """In float64, with NaN for fill."""
    return np.ma.filled(np.ma.asarray(variable[key], np.float64), np.nan)


def plain_units(units: str) -> str:
    """Beside an axis, 1e-3 would look like a factor."""
    return (
        "\N{DEGREE SIGN}C" if spelled(units) == "degC" else "\N{PER MILLE SIGN}" if units == "1e-3" else units
    )


def labeled(name: str, units: str) -> str:
    """An axis label."""
    return f"{name} ({units})" if units not in ("", "1") else name


def axis_label(coordinate: Any) -> str:
    standard = getattr(coordinate, "standard_name", "")
    if standard in ("longitude", "latitude"):
        return standard
    return labeled(coordinate.name, getattr(coordinate, "units", ""))


def _axis(coordinate: Any) -> str:
    names = {
        "longitude": "X",
        "latitude": "Y",
        "projection_x_coordinate": "X",
        "projection_y_coordinate": "Y",
    }
    return names.get(getattr(coordinate, "standard_name", ""), getattr(coordinate, "axis", ""))


def analyzed_names(dataset: Any) -> list[str]:
    """The state's variables in `mean.nc` or in a file of the series."""
    return [name for name in dataset.variables if f"{name}_spread" in dataset.variables]


class ResultField:
    """Where a variable of an open file lies. Its methods also read others that lie as it does.

    `leading` picks one field along the dimensions that come before the state's own.
    """

    def __init__(self, dataset: Any, name: str, leading: tuple[int, ...] = ()) -> None:
        self.name, self._leading, variable = name, leading, dataset[name]
        self.units = plain_units(getattr(variable, "model_units", getattr(variable, "units", "")))
        self.standard_name: str = getattr(variable, "standard_name", "")
        self.long_name: str = getattr(variable, "long_name", name)
        self._vertical = getattr(variable, "vertical_dimension", None)
        self._own = variable.dimensions[len(leading) :]
        self.dims = tuple(dim for dim in self._own if dim != self._vertical)
        sizes = [len(dataset.dimensions[dim]) for dim in self.dims]
        self._strides = [-(-size // _MOST_POINTS) if len(sizes) > 1 else 1 for size in sizes]
        self.shape = tuple(-(-size // stride) for size, stride in zip(sizes, self._strides, strict=True))
        self.levels = len(dataset.dimensions[self._vertical]) if self._vertical else 1
        listed = [*variable.dimensions, *getattr(variable, "coordinates", "").split()]
        known = [dataset[each] for each in listed if each in dataset.variables]
        depths = [each for each in known if getattr(each, "standard_name", "") == "depth"]
        self._depth = max(depths, key=lambda each: each.ndim).name if depths else None
        found = {_axis(each): each for each in known if _axis(each) in ("X", "Y")}
        self.coordinates = [(axis_label(found[axis]), self._spread(found[axis])) for axis in sorted(found)]
        """A label and positions of `shape`, for x and then y, as far as there are any."""
        self.place = (self.dims, *(found[axis].name for axis in sorted(found)))
        """The same for fields on one grid."""
        self.top, self.top_words = self._find_top(dataset)

    def _thinned(self) -> dict[str, Any]:
        return {dim: slice(None, None, step) for dim, step in zip(self.dims, self._strides, strict=True)}

    def _spread(self, coordinate: Any) -> Array:
        key, own = self._thinned(), [dim for dim in self.dims if dim in coordinate.dimensions]
        positions = numbers(coordinate, tuple(key[dim] for dim in coordinate.dimensions) or ...)
        positions = positions.transpose([coordinate.dimensions.index(dim) for dim in own])
        positions = np.expand_dims(positions, [k for k, dim in enumerate(self.dims) if dim not in own])
        return np.broadcast_to(np.where(np.abs(positions) < 1e19, positions, np.nan), self.shape)

    def _find_top(self, dataset: Any) -> tuple[int, str]:
        if self._vertical is None or self._depth is None:
            return 0, "the first level" if self.levels > 1 else ""
        if dataset[self._depth].ndim == 1:
            depths = numbers(dataset[self._depth])
            return int(np.nanargmin(depths)), f"{np.nanmin(depths):.3g} m"
        first, last = (self.level(dataset, self._depth, level) for level in (0, self.levels - 1))
        rising = (last < first).any() or np.isfinite(last).sum() > np.isfinite(first).sum()
        return (self.levels - 1) * bool(rising), "the top level"

    def level(self, dataset: Any, name: str, level: int | None = None) -> Array:
        """One level of `shape`, by default the top one."""
        key = self._thinned() | {self._vertical or "": self.top if level is None else level}
        return numbers(dataset[name], (*self._leading, *(key[dim] for dim in self._own)) or ...)

    def columns(self, dataset: Any, name: str, points: Array) -> Array:
        """All levels at flat indices into `shape`, as (levels, points)."""
        unique, back = np.unique(points, return_inverse=True)
        result = np.empty((self.levels, unique.size))
        for number, index in enumerate(np.transpose(np.unravel_index(unique, self.shape)) * self._strides):
            key = dict(zip(self.dims, index, strict=True))
            where = (key.get(dim, slice(None)) for dim in self._own)
            result[:, number] = numbers(dataset[name], (*self._leading, *where))
        return result[:, back]

    def depths(self, dataset: Any, points: Array) -> Array | None:
        """Those of such columns, if the file has any."""
        if self._depth is None:
            return None
        if dataset[self._depth].ndim > 1:
            return self.columns(dataset, self._depth, points)
        return np.broadcast_to(numbers(dataset[self._depth])[:, None], (self.levels, points.size))
