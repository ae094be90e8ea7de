"""Reads observations without a model or a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, warn
from pda.grids.grid import Grid
from pda.observations.given import Observations
from pda.observations.loading import load, open_source
from pda.observations.quality.duplicates import mark_duplicates
from pda.observations.readers.base import Request
from pda.observations.readers.held import is_table, source_settings
from pda.observations.table import Fate
from pda.observations.timeline import Timeline
from pda.parallel.comm import Comm

_NEED_A_STATE = (
    *("superob", "thin", "passive", "radius", "gate", "k_factor", "near_land"),
    *("error_length", "error_matrix", "sum_over", "operator", "estimate_bias"),
)


@dataclass(frozen=True)
class ObservationTable:
    """Every observation of a source, rejected ones too, as arrays in the order of reading."""

    x: Array
    """Or longitude."""
    y: Array
    """Or latitude."""
    depth: Array
    """In metres, positive down."""
    index: Array
    """The element or the level of the model, counted from 1, where the file gives that instead."""
    time: Array
    value: Array
    error: Array
    status: Array
    """0 for a good observation, else the reason against it, numbered as in `observations.nc`."""
    units: str
    time_units: str | None
    """None for bare numbers."""
    calendar: str
    standard_name: str = ""
    """What the values are, in CF's words, where that is known."""
    bearing: Array | None = None
    """Where a radial's positive values point, in degrees clockwise from north."""

    @property
    def good(self) -> Array:
        return self.status == Fate.USED

    @property
    def counts(self) -> dict[str, int]:
        """The number of observations of each fate that occurs."""
        return {Fate(fate).label: int(count) for fate, count in enumerate(np.bincount(self.status)) if count}


def read_observations(file: Any, *, to_units: str = "", **settings: Any) -> ObservationTable:
    """Read a file, a pattern, a list or a pandas table, with any of the keys of `[[observations]]`.

    Values stay in the file's units unless `to_units` names others.
    """
    chosen = source_settings(file, {"variable": "", **settings})
    for key in _NEED_A_STATE:
        if getattr(chosen, key):
            raise InputError(f"{key} needs a state to compare with, so read_observations does not take it")
    source = open_source(Request(chosen, to_units), Comm())
    timeline = Timeline(None, source.readers)
    records, _ = load(source, timeline, Comm())
    mark_duplicates([(source, records)], bool(timeline.units), Comm(), within_files=False)
    columns = {
        name: records[name] for name in ("depth", "index", "time", "value", "error", "status", "bearing")
    }
    x, y = records["position"].T
    return ObservationTable(
        x,
        y,
        **columns,
        units=source.units,
        time_units=timeline.units,
        calendar=timeline.calendar,
        standard_name=source.standard_name,
    )


def as_arrays(given: object, grid: object) -> Observations:
    """Observations for members that are plain arrays. Those of a table are interpolated on the `grid`."""
    given = Observations(given) if is_table(given) else given
    if not isinstance(given, Observations):
        raise InputError(f"observations must be pda.Observations, not {type(given).__name__}")
    if given.table is None:
        for key in [*given.settings, *["variable"] * (given.variable not in (None, "x"))]:
            raise InputError(f"Observations with {key} need the members as an xarray Dataset or DataArray")
        return given
    if not (isinstance(grid, Grid) and grid.located):
        raise InputError("a table of observations needs grid=, to interpolate on, or members with labels")
    keys = dict(given.settings)
    own = {key: keys.pop(key) for key in ("radius", "error_length", "error_share") if key in keys}
    if any(str(name).strip().lower() == "variable" for name in given.table.columns) and not keys.get("flags"):
        raise InputError(
            "a plain array is one variable; choose the table's rows, and drop its column variable"
        )
    table = read_observations(given.table, variable=given.variable or "", **keys)
    good, width = table.good, grid.positions(np.zeros(1, np.int64)).shape[1]
    if any(np.isfinite(each).any() for each in (table.index, table.bearing) if each is not None):
        raise InputError("a table with elements, levels or bearings needs the members as a Dataset")
    if np.isnan(table.error[good]).any():
        raise InputError("the table lacks errors; give a column error, or pda.Observations(table, 0.3)")
    if rejected := [f"{count} {fate}" for fate, count in table.counts.items() if fate != Fate.USED.label]:
        warn(f"observations rejected: {', '.join(rejected)}", 3)
    coords = np.stack([table.x, table.y], axis=1)[good, :width]
    depths = table.depth[good] if np.isfinite(table.depth).any() else None
    return Observations(table.value[good], table.error[good], coords=coords, depths=depths, **own)
