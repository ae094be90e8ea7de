"""The sections of a configuration that belong to no one part of pda."""

import re
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import cftime
from pydantic import AllowInfNan, BeforeValidator, Field, model_validator

from pda.errors import InputError
from pda.filters.base import ModelError
from pda.limits import Cycles, Members
from pda.members.settings import MemberSettings
from pda.observations.networks import NetworkSettings
from pda.observations.times import TimeAxis
from pda.settings import Count, Location, Names, Natural, Positive, Settings, as_list

Bound = Annotated[float, AllowInfNan(True)]


def _date_text(value: Any) -> Any:
    """TOML has dates of its own, with or without a zone."""
    if isinstance(value, datetime) and (shift := value.utcoffset()) is not None:
        value = value.replace(tzinfo=None) - shift
    return re.sub(r"(?<=\d)T(?=\d)|Z$", " ", str(value)).strip() if isinstance(value, date | str) else value


class EnsembleSettings(MemberSettings):
    """`[ensemble]`: the members, and where the first ones come from."""

    start: Literal["snapshots", "truth", "basis", "smooth"] = "snapshots"
    """The first members of a run: `snapshots` takes the files, or states of a free run; `truth` adds noise to
    a twin's true state; `basis` draws them second-order exactly from the leading global modes of `[basis]`;
    `smooth` adds smooth random fields to the snapshots' mean or the `background`."""
    spread: ModelError | None = None
    """With `truth` or `smooth`, the standard deviation of that noise: one number, or a table by variable."""
    length: Positive | None = None
    """With `smooth`, the correlation length, in the unit of `radius`; by default a tenth of the domain."""
    background: Location | Annotated[list[Location], Field(min_length=1)] | None = None
    """A file like a member's, or a pattern or a list for several, that is the first guess of SFEK and its
    kin, in place of the members' mean. `pda analyze` writes the analysis in its form, into `estimate/`."""
    bounds: dict[str, tuple[Bound, Bound]] = Field(default_factory=dict)
    """The lowest and highest value of variables, as in `{ salt = [0, inf] }`. Analyzed values beyond are
    clipped and counted. `{ "sum(aicen)" = [0, 1] }` bounds a sum over categories."""
    logarithm: Names | None = None
    """Positive variables, such as chlorophyll, to analyze as logarithms. A lower bound is their floor."""

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if (self.start in ("truth", "smooth")) != (self.spread is not None):
            raise ValueError('spread goes with start = "truth" or "smooth": give both or neither')
        if self.length is not None and self.start != "smooth":
            raise ValueError('length needs start = "smooth"')
        for name, (low, high) in self.bounds.items():
            if not low < high:
                raise ValueError(f"bounds of {name} must rise, as in [0, 1], not [{low}, {high}]")
        return self


class CycleSettings(Settings):
    """`[cycle]`: how long a run is."""

    count: Cycles
    """The number of cycles."""
    steps: Count = 1
    """Model steps between analyses."""
    length: Positive | None = None
    """The time that a cycle covers, in seconds if there is a `start`, for a model that does not tell its time
    step. Observations with a time need it."""
    start: Annotated[str, BeforeValidator(_date_text)] | None = None
    """The date of the first members, such as `2020-01-31 12:00:00`. Observations with dates need it."""
    calendar: str = "standard"
    """The CF calendar of that date."""
    start_step: Natural | str | None = None
    """The model steps taken before the first members, from which a model's steps are counted on: a number, or
    the variable that holds it in their files, such as `kt`."""
    gradual: Count | None = None
    """Add each increment in equal parts after each of so many steps of the next forecast, against the shock
    of an analysis."""

    @model_validator(mode="after")
    def _check_gradual(self) -> Self:
        if self.gradual and self.gradual > self.steps:
            raise ValueError(f"gradual = {self.gradual} needs as many steps in a cycle, not {self.steps}")
        return self

    @model_validator(mode="after")
    def _check_date(self) -> Self:
        try:
            cftime.num2date(0, "seconds since 2000-01-01", self.calendar)  # results name it as it is spelled
            TimeAxis.parse(f"seconds since {self.start or '2000-01-01'}", self.calendar, "start")
        except (InputError, ValueError, KeyError):
            raise ValueError(
                f'start and calendar give no date like 2020-01-31 12:00:00: "{self.start or "2000-01-01"}" '
                f'is not understood in the calendar "{self.calendar}"'
            ) from None
        return self


class TwinSettings(Settings):
    """`[twin]`: a hidden true run supplies the observations, and a free run is scored beside the filter."""

    error: Positive | None = None
    """The standard deviation of the observation error, for networks that give none."""
    stride: Count = 1
    """Without `networks`: observe every so many points of the grid along each axis."""
    variables: Names | None = None
    """Without `networks`: the variables observed, at their top level. The default is `ssh` if there is one,
    else the first."""
    networks: Annotated[list[NetworkSettings], BeforeValidator(as_list)] = Field(default_factory=list)
    """Tables `[[twin.networks]]`, each an observing system."""
    burn_in: Natural = 0
    """Cycles left out of the scores."""
    spin_up: Natural | None = None
    """Model steps before the first snapshot; by default the model says."""
    snapshots: Members | None = None
    """The states of the free run from which members and bases are taken. The true run starts after them. The
    default is the number of members, or twice that and at least 100 where there is a `[basis]`."""
    snapshot_steps: Count | None = None
    """Model steps between snapshots; by default the model says."""
    model: dict[str, Any] = Field(default_factory=dict)
    """Keys of `[model]` that differ in the true run, which makes the filter's model a wrong one."""
    model_error: ModelError | None = None
    """Noise added to the true run each cycle, given as `[filter] model_error` is."""

    @model_validator(mode="after")
    def _check_networks(self) -> Self:
        if self.networks and (self.stride > 1 or self.variables):
            raise ValueError("stride and variables belong in each [[twin.networks]] table once there is one")
        return self


class ParallelSettings(Settings):
    """`[parallel]`: how ranks share a Python model's forecasts."""

    subdomains: Count = 1
    """The ranks that advance one member together. It must divide the number of ranks."""


class CheckpointSettings(Settings):
    """`[checkpoint]`: when a run saves itself. It also does so at its end, and when told to stop."""

    every: Count | None = None
    """Cycles between checkpoints."""
    minutes: Positive = 30.0
    """The longest time between checkpoints."""
    stop_after: Positive | None = None
    """A wall-time budget in minutes: stop, to be resumed, before a cycle that would overrun it."""


class OutputSettings(Settings):
    """`[output]`: where results go."""

    dir: Location = Field(default=Path("out"), validate_default=True)
    """The folder, which is made if need be."""
    increments: bool = False
    """In `pda analyze`, also write analysis minus forecast for each member, into `increments/`."""
    members: bool = True
    """In `pda analyze` with a `background`, false leaves out the members, which would only be centered on the
    analysis. `increments` is then the background's."""
    every: Count | None = None
    """In `pda run`, keep the mean, spread and increment of every so many cycles, in `series/`. By default
    only the last analysis is kept, or with a `lag` every one."""
    variables: Annotated[Names, Field(min_length=1)] | None = None
    """The variables in that series; by default all."""
    impact: bool | None = None
    """In a run, estimate each source's impact on the next forecast. By default this is done where there are
    several sources and the filter can."""
