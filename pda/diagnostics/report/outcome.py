"""Reads back what a finished or a running job has left in its folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.results.netcdf import open_result

_MOST_POINTS = 400
_MOST_OBSERVATIONS = 20_000


def _values(variable: Any, key: Any = ...) -> Array:
    return np.ma.filled(np.ma.asarray(variable[key], np.float64), np.nan)


def labeled(name: str, units: str) -> str:
    """An axis label."""
    return f"{name} ({units})" if units not in ("", "1") else name


@dataclass(frozen=True)
class MapField:
    """The top level of a field, thinned to what a picture can show."""

    values: Array
    units: str
    level: str
    """Words for the level shown; empty if there is only one."""
    coordinates: list[tuple[str, Array]]
    """A label and positions shaped like the values, for x and then y, as far as there are any."""


def read_field(dataset: Any, name: str, leading: tuple[int, ...] = ()) -> MapField:
    variable = dataset[name]
    vertical = getattr(variable, "vertical_dimension", None)
    dims = [dim for dim in variable.dimensions[len(leading) :] if dim != vertical]
    most = _MOST_POINTS if len(dims) > 1 else _MOST_POINTS**2
    key: dict[str, Any] = {dim: slice(None, None, -(-len(dataset.dimensions[dim]) // most)) for dim in dims}
    level = ""
    if vertical is not None:
        depths = _values(dataset[vertical]) if vertical in dataset.variables else None
        key[vertical] = 0 if depths is None else int(np.argmin(depths))
        level = "first level" if depths is None else f"{depths.min():.3g} m"
    values = _values(variable, (*leading, *(key[dim] for dim in variable.dimensions[len(leading) :])) or ...)
    found = {}
    for each in (*dims, *getattr(variable, "coordinates", "").split()):
        if each in dataset.variables and (axis := _axis(dataset[each])):
            coordinate = dataset[each]
            own = [dim for dim in dims if dim in coordinate.dimensions]
            positions = _values(coordinate, tuple(key[dim] for dim in coordinate.dimensions))
            positions = positions.transpose([coordinate.dimensions.index(dim) for dim in own])
            positions = np.expand_dims(positions, [index for index, dim in enumerate(dims) if dim not in own])
            found[axis] = _axis_label(coordinate), np.broadcast_to(positions, values.shape)
    return MapField(values, getattr(variable, "units", ""), level, [found[axis] for axis in sorted(found)])


def _axis(coordinate: Any) -> str:
    names = {"longitude": "X", "latitude": "Y"}
    return names.get(getattr(coordinate, "standard_name", ""), getattr(coordinate, "axis", ""))


def _axis_label(coordinate: Any) -> str:
    labels = {"longitude": "longitude (\N{DEGREE SIGN}E)", "latitude": "latitude (\N{DEGREE SIGN}N)"}
    return labels.get(getattr(coordinate, "standard_name", "")) or labeled(
        coordinate.name, getattr(coordinate, "units", "")
    )


class Outcome:
    """An output folder. `history` is empty for a folder that holds only a basis."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        try:
            self.summary: dict[str, Any] = json.loads((folder / "summary.json").read_bytes())
        except FileNotFoundError:
            raise InputError(
                f"{folder} has no summary.json: it is no output folder, or its run has written nothing yet"
            ) from None
        except (OSError, ValueError) as error:
            raise InputError(f"{folder / 'summary.json'} cannot be read: {error}") from None
        self.history: dict[str, Array] = {}
        self.units: dict[str, str] = {}
        self.sources: list[tuple[str, str]] = []
        """Each one's name and units."""
        self.configuration: dict[str, Any] = {}
        if (path := self.file("history.nc")) is not None:
            with open_result(path) as dataset:
                numeric = {name: each for name, each in dataset.variables.items() if each.dtype is not str}
                self.history = {name: _values(each) for name, each in numeric.items()}
                self.units = {name: getattr(each, "units", "") for name, each in numeric.items()}
                self.sources = list(zip(dataset["source_name"][:], dataset["source_units"][:], strict=True))
                self.configuration = json.loads(dataset.configuration)

    def file(self, name: str) -> Path | None:
        return path if (path := self.folder / name).is_file() else None

    @property
    def cycles(self) -> int:
        return len(self.history.get("cycle", ()))

    def variables(self, score: str) -> list[str]:
        """The variables for which the history has a score such as `spread_analysis`."""
        names = [
            key.removeprefix("spread_analysis_") for key in self.history if key.startswith("spread_analysis_")
        ]
        return [name for name in names if f"{score}_{name}" in self.history]

    def observations(self) -> tuple[list[tuple[str, Array]], Array, list[str]] | None:
        """A sample of a finished job's observations: labeled coordinates, statuses, and their meanings."""
        if (path := self.file("observations.nc")) is None or self.summary["status"] != "finished":
            return None
        with open_result(path) as dataset:
            count = len(dataset.dimensions["obs"])
            step = max(1, count // _MOST_OBSERVATIONS) | 1
            axes = [dataset[name] for name in dataset["value"].coordinates.split()[:2]]
            coordinates = [(_axis_label(each), _values(each, slice(None, None, step))) for each in axes]
            return coordinates, dataset["status"][::step], dataset["status"].flag_meanings.split()
