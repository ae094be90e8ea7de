"""What a named operator is: a rule that says which samples a source needs, and how they are joined."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, warn
from pda.grids.space import Space, Variable
from pda.observations.operators.base import Operator
from pda.observations.operators.sampler import Placement, Sampler
from pda.observations.operators.terms import Terms
from pda.observations.sources import SourceSettings
from pda.observations.table import Fate

_NOTICEABLE = 0.1
"""The share of an observation's error from which a difference matters."""


@dataclass(frozen=True)
class Sides:
    """What is known of a source and of the state that it is compared with. Methods are collective."""

    name: str
    settings: SourceSettings
    observed: str
    """The standard name of the observations, if they have one."""
    file_units: str
    units: str
    """Those of the records, which are the state's where it has any."""
    by: Placement
    records: Array
    """This rank's, for all cycles. A rule that kept them would keep them in memory twice."""
    space: Space

    @property
    def variable(self) -> Variable:
        return self.space.variables[self.settings.variable]

    def usable(self, column: str) -> Array:
        return self.records[column][self.records["status"] == Fate.USED]

    def matters(self, difference: Array | float) -> bool:
        """Whether a difference, for each usable record, shows beside the error of any."""
        return self.space.comm.any(np.any(difference > _NOTICEABLE * self.usable("error")))

    def assume(self, text: str) -> None:
        warn(f"{self.name}: {text}")

    def refusal(self, text: str) -> InputError:
        return InputError(f"{self.name}: {text}")

    @property
    def ask_state(self) -> str:
        return f'say what it holds with [ensemble] standard_names = {{ {self.variable.name} = "..." }}'

    ask_source = "say what it holds with standard_name in its [[observations]]"


class Rule:
    """Plain interpolation of the observed variable, and the base of the other operators."""

    linear = True
    """Whether its one sample is the model equivalent."""

    @classmethod
    def choose(cls, sides: Sides) -> "Rule | None":
        """The rule for a source, or None to leave it to the others. It may refuse or warn. Collective."""
        return cls()

    @property
    def words(self) -> str:
        """What it does besides interpolation, for `pda check`."""
        return ""

    def samples(self, sampler: Sampler, name: str) -> list[Terms]:
        """What is read of the state for observations of the variable `name`. Collective."""
        return [sampler.take(name)]

    def operator(self, samples: Sequence[Terms], records: Array, space: Space) -> Operator:
        """Of a rule that is not `linear`, from samples with a row for each record. Collective."""
        raise NotImplementedError
