"""A method of the SEEK family that some settings turn into a local form of itself."""

from typing import Any

from pda.analysis.plan import Plan
from pda.analysis.step import Step
from pda.arrays import Array
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws


class TwoForms(Filter):
    """Leaves all the work to `local_form()`, if there is one, and else to the next base class."""

    def local_form(self) -> Filter | None:
        raise NotImplementedError

    def as_form(self, kind: type[Filter]) -> Filter:
        """A filter of that kind, with those of these settings that it has."""
        return kind.model_construct(**{key: value for key, value in self if key in kind.model_fields})

    def _form(self) -> Any:
        return self.local_form() or super()

    def abilities(self, space: Space | None = None) -> Abilities:
        return self._form().abilities(space)

    def start(self, start: Start) -> Ensemble:
        return self._form().start(start)

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        self._form().forecast(ensemble, space, draws)

    def plan(self, ensemble: Ensemble, step: Step) -> Plan:
        return self._form().plan(ensemble, step)

    def apply_plan(self, plan: Plan, part: Ensemble, slab: Space) -> None:
        self._form().apply_plan(plan, part, slab)

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        self._form().analyze(ensemble, step)

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        return self._form().variance(ensemble, states, operator)
