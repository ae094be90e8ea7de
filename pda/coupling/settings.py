"""The keys of `[model]` for programs, for models in memory, and for step functions."""

import shlex
from typing import Annotated, Any, Literal, cast

from pydantic import BeforeValidator, Field

from pda.settings import Count, Names, Natural, NonNegative, Positive, Settings


def _words(command: Any) -> Any:
    if isinstance(command, str):
        return shlex.split(command)
    if isinstance(command, list):
        return [str(word) if type(word) in (int, float) else word for word in command]
    return command


class FreeRunSettings(Settings):
    """How the first members are taken from a free run, where no files give them."""

    spin_up: Natural = 0
    """The model steps from the initial state to a typical one."""
    snapshot_steps: Count | None = None
    """The steps between states of the free run that count as different. The default is one cycle."""


class CommandSettings(FreeRunSettings):
    """`[model]` for a program that reads one member's restart files and writes that member a cycle later."""

    command: Annotated[list[str], BeforeValidator(_words), Field(min_length=1)]
    """The program and its arguments, run without a shell in the member's own folder. It may hold `{input}`,
    `{output}`, `{member}`, `{cycle}`, `{start}`, `{end}`, `{step}`, `{steps}`, `{first_step}`, `{last_step}`,
    `{seconds}`, `{hours}` and `{days}`. A word that names a file beside the configuration stands for that
    file."""
    input: Names = Field(default=cast(Any, "input.nc"), validate_default=True, min_length=1)
    """The name under which the program finds its state, or a list of them. A `*` stands for a tile's
    number."""
    output: Names = Field(default=cast(Any, "output.nc"), validate_default=True, min_length=1)
    """The names under which it leaves the forecast, in the same order; the same as `input` if it changes
    those files."""
    stdin: str | None = None
    """A file that the program reads as its standard input. Unless it is among the links, it is a template."""
    log: Names = Field(default_factory=list)
    """Files or patterns in which the program says why it failed, besides what it prints. They are removed
    before each forecast."""
    failure_text: Names = Field(default_factory=list)
    """Words that the program prints or logs only when it has failed, for one that may then still exit with
    status 0 and leave an output."""
    history: Names = Field(default_factory=list)
    """netCDF files or patterns in which the program leaves states from within the cycle. Observations are
    then compared with the state of their own time."""
    history_names: dict[str, str] = Field(default_factory=dict)
    """The names of the state's variables in those files, where they differ, as in `{ tn = "toce" }`."""
    increments: str | None = None
    """With `[cycle] gradual`: the netCDF file in which pda puts each increment, for the program to add. Its
    input is then the forecast as it was."""
    increment_names: dict[str, str] = Field(default_factory=dict)
    """The names of the variables in that file, as in `{ tn = "bckint" }`; by default the state's own."""
    increment_scalars: dict[str, float | str] = Field(default_factory=dict)
    """Further numbers for that file, which may be placeholders, as in `{ time = "{start:%Y%m%d}" }`."""
    exact_restart: bool = True
    """With `false`, `pda check` accepts that two short runs differ from one long one."""
    output_wait: NonNegative | None = None
    """The seconds to wait for an output to show, once the program has ended well. The default is 60 on a
    network file system, and else 5."""
    links: Names | dict[str, str] = Field(default_factory=list)
    """Files, folders or patterns to link into each member's folder; or a table from new names to files."""
    templates: Names | dict[str, str] = Field(default_factory=list)
    """Text files, given as `links` are, that are copied there with their placeholders filled in."""
    jobs: Count | None = None
    """How many members run at once. By default, as many as fit on the cores."""
    timeout: Positive | None = None
    """The seconds after which a member's program is ended and counts as failed."""
    retries: Natural = 0
    """How often a failed member is tried again."""
    on_failure: Literal["stop", "replace"] = "stop"
    """After the retries: `stop` with a checkpoint, or `replace` the member by a draw from the rest."""


class MemorySettings(FreeRunSettings):
    """`[model]` for a C or Fortran program that is launched beside pda."""

    in_memory: Literal[True]
    """The model calls `pda_start`, `pda_field`, `pda_assimilate` and `pda_finish`."""
    timeout: Positive | None = None
    """The seconds to wait for the model's set-up, or for one forecast, before the job is ended."""


class StepSettings(FreeRunSettings):
    """`[model]` for a Python function that takes one step. Other keys are passed to the function."""

    name: str
    """As in `mymodel:step`."""
    initial: list[Any] | str | None = None
    """The initial state, where `[ensemble]` has no files: a list of numbers, or a `.npy` file."""
