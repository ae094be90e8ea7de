"""Reads observations without a model or a grid."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.observations.loading import load, open_source
from pda.observations.quality.duplicates import mark_duplicates
from pda.observations.readers.base import Request
from pda.observations.sources import SourceSettings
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


def read_observations(
    file: str | PathLike[str] | list[Any], *, to_units: str = "", **settings: Any
) -> ObservationTable:
    """Read a file, a pattern or a list, with any of the keys of an `[[observations]]` table.

    Values stay in the file's units unless `to_units` names others.
    """
    chosen = SourceSettings(**{"file": file, "variable": "", **settings})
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
