"""What a coupling is told about its job."""

from dataclasses import dataclass
from pathlib import Path

from pda.errors import InputError
from pda.members.settings import MemberSettings
from pda.observations.clock import Clock
from pda.parallel.comm import Comm


@dataclass(frozen=True)
class JobContext:
    """What a model's coupling may need to know of the job."""

    comm: Comm
    where: str
    """Starts messages, as in `run.toml: [model]`."""
    folder: Path
    """That of the configuration."""
    output: Path
    seed: int
    subdomains: int
    ensemble: MemberSettings
    clock: Clock | None
    """From `[cycle]`; its length is the cycle's steps where the section gives none."""
    steps: int = 1
    """The model steps in a cycle."""
    twin: bool = False
    sampled: bool = True
    """Whether the filter's states are a sample, in which one member can stand in for another."""
    gradual: int = 0
    start_step: int | str | None = None
    """Both from `[cycle]`."""

    def steps_before(self) -> int:
        """`start_step`, for a model without files."""
        if isinstance(self.start_step, str):
            raise InputError(
                f"[cycle] start_step names {self.start_step}, but [ensemble] has no files; give a number"
            )
        return self.start_step or 0
