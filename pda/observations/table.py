"""The table of observations: one record for each observation read, whatever becomes of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Protocol

import numpy as np

from pda.arrays import Array
from pda.observations.correlation import ErrorModel
from pda.observations.operators.base import Operator


class Fate(IntEnum):
    """What became of an observation. The numbers are stored in results, so they never change."""

    USED = 0
    MISSING = 1
    FLAGGED = 2
    ON_LAND = 3
    OUTSIDE = 4
    TOO_DEEP = 5
    OUTSIDE_WINDOW = 6
    FAR_FROM_FORECAST = 7
    MERGED = 8
    THINNED = 9
    PASSIVE = 10
    DUPLICATE = 11
    NOT_POSITIVE = 12

    @property
    def label(self) -> str:
        return self.name.lower()


RECORD = np.dtype(
    [
        ("id", "<i8"),  # the row of observations.nc: 0, 1, ... over all sources, the same on any layout
        ("position", "<f8", (2,)),  # x or longitude, then y or latitude (0 on a line)
        ("depth", "<f8"),  # metres, positive down
        ("time", "<f8"),  # on the run's clock
        ("value", "<f8"),
        ("error", "<f8"),  # a standard deviation
        ("forecast", "<f8"),
        ("forecast_spread", "<f8"),
        ("analysis", "<f8"),
        ("analysis_spread", "<f8"),
        ("cycle", "<i4"),  # counted from 1; 0 where it belongs to none
        ("source", "<i2"),  # an index into the feed's sources
        ("status", "i1"),  # a Fate
    ]
)


def new_table(count: int) -> Array:
    """Records with NaN for every measurement and zero for the rest."""
    table = np.zeros(count, RECORD)
    for name in RECORD.names or ():
        if RECORD[name].base.kind == "f":
            table[name] = np.nan
    return table


def scored(table: Array) -> Array:
    """Which records are compared with the model: those that are used or passive."""
    return (table["status"] == Fate.USED) | (table["status"] == Fate.PASSIVE)


@dataclass(frozen=True)
class Source:
    """What the observations of one file or synthetic network have in common."""

    name: str
    variable: str
    units: str = ""
    radius: float | None = None
    """Replaces the filter's radius."""
    gate: float | None = None
    """Rejects innovations beyond so many times sqrt(spread**2 + error**2)."""
    errors: ErrorModel | None = None
    """How its errors are correlated, if they are."""
    estimate_bias: float | None = None
    """The prior standard deviation of a bias that is estimated with the state."""
    guard: bool = True
    """Whether a job stops if most of its values are absurdly far from the forecast."""
    operator: str = ""
    """Words for how the state is turned into what it observes, where that is more than interpolation."""
    k_factor: float | None = None
    """Inflates errors so that no increment much exceeds so many times the spread."""


@dataclass(frozen=True)
class Batch:
    """This rank's share of one cycle's observations, rejected ones too.

    The operator has a row for each record; that of a rejected record is empty. Records that are `USED` or
    `PASSIVE` have a finite value and a positive error.
    """

    table: Array
    operator: Operator


class Feed(Protocol):
    """Where a job's observations come from. Its methods are collective."""

    sources: list[Source]
    time_units: str | None
    """The CF units of the records' times; None where they are bare numbers."""
    calendar: str
    count: int
    """The records read from files, for all cycles and ranks."""
    paths: Sequence[Path] = ()
    """Every file that was read."""
    hints: Sequence[str] = ()
    """What was assumed about units, depths and flags."""
    first_cycles: Sequence[int] = ()
    """When each source from files is looked over for mistakes: its first cycle with any to use, else 1."""

    def notes(self) -> list[str]:
        """The hints as every command prints them, since a job may run without `pda check`."""
        return [f"Note: {hint}." for hint in self.hints]

    def batch(self, cycle: int) -> Batch:
        """The observations of a cycle, counted from 1, held as far as can be by the ranks they lie on."""

    def first_batch(self) -> Batch | None:
        """A sample of each source from files, from its cycle in `first_cycles`."""
        return None

    def leftovers(self) -> Array:
        """This rank's share of the records that belong to no cycle of the job, all of them rejected."""
