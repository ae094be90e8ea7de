"""The settings of one source of observations: an `[[observations]]` table."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from pda.errors import suggest
from pda.observations.correlation import CorrelatedErrors
from pda.settings import Location, Natural, Number, Positive, Settings, as_list
from pda.user_code import Function

ROLES = (
    *("value", "error", "lon", "lat", "x", "y", "depth"),
    *("time", "time_offset", "cycle", "element", "bearing", "height"),
)
CALENDARS = (
    *("standard", "gregorian", "proleptic_gregorian", "julian"),
    *("noleap", "365_day", "all_leap", "366_day", "360_day"),
)


class Surface(Settings):
    """A field on a grid of its own, such as a mean sea surface."""

    file: Location
    """A netCDF file."""
    variable: str
    """A variable in it with one value at each horizontal point."""


class ErrorProfile(Settings):
    """An error that changes linearly between depths, and stays as it is beyond the first and the last."""

    depths: Annotated[list[Number], Field(min_length=1)]
    """In metres, rising."""
    values: list[Positive]
    """The standard deviation at each."""

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.depths) != len(self.values) or self.depths != sorted(set(self.depths)):
            raise ValueError("needs rising depths, and as many values")
        return self


def _error(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return Surface(**value) if value.keys() & {"file", "variable"} else ErrorProfile(**value)


def _corrections(value: Any) -> Any:
    return [Surface(**item) if isinstance(item, dict) else item for item in as_list(value)]


Corrections = Annotated[list[Number | str | Surface], BeforeValidator(_corrections)]
Accepted = Annotated[list[float | str], BeforeValidator(as_list)]
Bits = Annotated[list[Annotated[Natural, Field(lt=53)]], BeforeValidator(as_list)]


class SourceSettings(CorrelatedErrors):
    """Observations of one variable, from one file or several."""

    file: Annotated[list[Location], BeforeValidator(as_list), Field(min_length=1)]
    """A file in one of the formats of observations.md; a pattern such as `argo/*.nc`; or a list of these."""
    variable: str
    """The variable of the state that is observed."""
    error: Annotated[Positive | ErrorProfile | Surface | None, BeforeValidator(_error)] = None
    """The standard deviation where the file gives none, in the units of the state's variable: a number, a
    profile as in `{ depths = [0, 500], values = [0.8, 0.1] }`, or a map as in
    `{ file = "errors.nc", variable = "sst_error" }`."""
    error_is: Literal["deviation", "variance", "weight"] | None = None
    """What the file's errors are, where its format does not say: standard deviations, their squares, or the
    inverses of those."""
    error_floor: Positive | None = None
    """The least error of an observation, or with `superob` of a superobservation."""
    error_matrix: Location | None = None
    """The correlations of the errors, in place of `error_length`: a Matrix Market file, or an `.npz` from
    scipy's `save_npz`, with a row and a column for each observation of the source in the order read. Only
    global filters take it."""
    name: str | None = None
    """What results call this source. The default is the file's name."""
    names: dict[str, str] = Field(default={})
    """The file's own names, as in `{ value = "ssha" }`, for `value`, `error`, `lon`, `lat`, `x`, `y`,
    `depth`, `time`, `time_offset`, `cycle`, `element`, `bearing` and `height`. An empty name ignores
    what the file has."""
    standard_name: str | None = None
    """The CF standard name of the file's values, such as `sea_water_temperature`, where it gives none or a
    wrong one."""
    sum_over: str | None = None
    """Observe the sum of the variable along this dimension, such as the categories of sea ice."""
    operator: Function | None = None
    """A function, as `module:function`, of the state's variables at the observations' places."""
    units: str | None = None
    """The units of the file's values, where it states none or wrong ones."""
    missing: Annotated[list[Number | str], BeforeValidator(as_list)] | None = None
    """Numbers or words that stand for no value, besides those that the file declares."""
    flags: dict[str, Accepted] = Field(default={})
    """The values to accept of each flag, as in `{ quality_level = [4, 5] }`, or `"any"`. A flag that is not
    named here rejects what the file calls bad."""
    reject_bits: dict[str, Bits] = Field(default={})
    """The bits of each flag, counted from 0, that reject an observation, as in `{ l2p_flags = [1, 2] }`."""
    subtract: Corrections = Field(default=[])
    """A bias or a mean surface to remove: a number in the state's units, a name in the file,
    `{ file = "mean.nc", variable = "mss" }`, or a list of these."""
    add: Corrections = Field(default=[])
    """Like `subtract`, but added: a mean dynamic topography to sea level anomalies, for example."""
    lon: Annotated[Number, Field(ge=-360, le=360)] | None = None
    """A station's longitude, where the file gives none."""
    lat: Annotated[Number, Field(ge=-90, le=90)] | None = None
    """Its latitude."""
    depth: Number | None = None
    """The depth in metres where the file gives none. The default is the surface."""
    vertical: Literal["depth", "height", "pressure", "level"] | None = None
    """What the file's vertical coordinate is, where it does not say or says wrongly. A `height` is positive
    up; a `level` is a level of the model, counted from 1, and may have a fraction."""
    time_units: str | None = None
    """The units of times that are numbers, as in `days since 1950-01-01`."""
    calendar: str | None = None
    """The CF calendar of the file's times, where it states none and it is not the standard one."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read dates such as 01/02/2024, where no date in the file settles it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of a CSV file, where no number in the file settles it."""
    window: tuple[float | str, float | str] | None = None
    """Two dates, or two numbers like the file's: only times after the first and up to the second are used."""
    near_land: bool = False
    """Keep an observation between wet points and land if it is nearer the water, and interpolate from the
    wet points alone. By default it is rejected as on land."""
    keep_duplicates: bool = False
    """Use an observation again that an earlier row, file or source has already given."""
    superob: StrictBool | Positive = False
    """Average the observations of a cycle that share a model level and their nearest grid point (`true`),
    or a level and a box of this size, in the unit of `radius`."""
    thin: StrictBool | Positive = False
    """Like `superob`, but keep only the observation with the smallest error."""
    estimate_bias: Positive | None = None
    """Estimate a bias of these observations with the state; this is its prior standard deviation."""
    passive: bool = False
    """Score these observations against forecast and analysis without assimilating them."""
    optional: bool = False
    """Warn and go on if a file is not there."""
    radius: Positive | None = None
    """The localization radius of this source, in place of the filter's."""
    gate: Positive | None = None
    """Reject an observation further from the forecast than this many times sqrt(spread² + error²)."""
    k_factor: Positive | None = None
    """Inflate each error smoothly, so that its observation alone would move the forecast by no more than this
    many times the spread (Sakov and Sandery 2017)."""
    guard: bool = True
    """Stop if most values are tens of times further from the forecast than spread and error allow. With
    `false`, only warn."""

    @field_validator("names")
    @classmethod
    def _known_roles(cls, names: dict[str, str]) -> dict[str, str]:
        spellings = {"longitude": "lon", "latitude": "lat"}
        names = {spellings.get(role, role): name for role, name in names.items()}
        for role in names:
            if role not in ROLES:
                raise ValueError(
                    f'maps a role to the file\'s name, and "{role}" is none; {suggest(role, ROLES)}'
                )
        if names.get("value") == "":
            raise ValueError("cannot ignore the value")
        return names

    @field_validator("calendar")
    @classmethod
    def _known_calendar(cls, name: str | None) -> str | None:
        if name is not None and name.lower() not in CALENDARS:
            raise ValueError(f"{name} is unknown; {suggest(name, CALENDARS)}")
        return name

    @field_validator("window", mode="before")
    @classmethod
    def _two_ends(cls, window: Any) -> Any:
        if window is None:
            return None
        if not isinstance(window, list | tuple) or len(window) != 2:
            raise ValueError('must be a start and an end, as in ["2022-01-16", "2022-01-17"]')
        ends = [end.isoformat() if isinstance(end, datetime.date) else end for end in window]
        if isinstance(ends[0], str) != isinstance(ends[1], str):
            raise ValueError("must be two dates or two numbers")
        return ends

    @field_validator("superob", "thin", mode="before")
    @classmethod
    def _switch_or_size(cls, value: Any) -> Any:
        if not isinstance(value, bool) and not (isinstance(value, int | float) and value > 0):
            raise ValueError(f"must be true, false or a size above 0, not {value!r}")
        return value

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.superob and self.thin:
            raise ValueError("superob and thin exclude each other; keep one")
        if (self.lon is None) != (self.lat is None):
            raise ValueError("lon and lat go together; give both")
        if self.error_matrix and (self.error_length or self.superob):
            raise ValueError("error_matrix goes with neither error_length nor superob; keep one")
        return self

    @property
    def other_files(self) -> list[Path]:
        """What is read besides the observations."""
        maps = [term.file for term in (*self.subtract, *self.add, self.error) if isinstance(term, Surface)]
        return [*maps, self.error_matrix] if self.error_matrix else maps

    @property
    def label(self) -> str:
        return self.name or Path(self.file[0]).name
