"""A user's function of several variables of the state, each interpolated to the observations."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, RunError, suggest
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.observations.operators.category_sum import refuse_one_category, require_positions
from pda.observations.operators.composite import Pointwise
from pda.observations.operators.rule import Rule, Sides
from pda.observations.operators.sampler import Sampler, has_dimension
from pda.observations.operators.terms import Terms
from pda.observations.table import scored
from pda.parallel.comm import Comm
from pda.user_code import UserFunction

_PLACES = ("lon", "lat", "x", "y", "depth", "bearing")
_PLACE = np.dtype([("position", "f8", (2,)), ("depth", "f8"), ("bearing", "f8"), ("live", "?")], align=True)


@dataclass(frozen=True)
class OwnFunction(Rule):
    """Its arguments are named for variables, which are (members, p), or for `_PLACES`, which are (p,)."""

    function: UserFunction
    arguments: Sequence[str]
    variables: dict[str, str | None]
    """Those that are read, the observed one first, each with the dimension that it is summed over."""
    linear = False

    @classmethod
    def choose(cls, sides: Sides) -> Rule | None:
        if (function := sides.settings.operator) is None:
            return None
        state, over = sides.space.variables, sides.settings.sum_over
        arguments = _arguments(sides, function)
        names = dict.fromkeys([sides.variable.name, *(name for name in arguments if name in state)])
        variables = {name: over if over and has_dimension(state[name], over) else None for name in names}
        if over:
            require_positions(sides)
            if not any(variables.values()):
                raise sides.refusal(f"sum_over: none of {', '.join(names)} has a dimension {over}")
        for name in (name for name, summed in variables.items() if not summed):
            refuse_one_category(sides, state[name])
        return cls(function, arguments, variables)

    @property
    def words(self) -> str:
        sums = {name: f"{name} summed over {over}" for name, over in self.variables.items() if over}
        return f"{self.function}({', '.join(sums.get(name, name) for name in self.arguments)})"

    def samples(self, sampler: Sampler, name: str) -> list[Terms]:
        return [sampler.take(each, over=over) for each, over in self.variables.items()]

    def operator(self, samples: Sequence[Terms], records: Array, space: Space) -> Operator:
        places = np.zeros(records.size, _PLACE)
        places["position"], places["bearing"] = records["position"], records["bearing"]
        places["depth"], places["live"] = np.nan_to_num(records["depth"]), scored(records)
        return Pointwise([each.operator(space) for each in samples], partial(self._call, space.comm), places)

    def _call(self, comm: Comm, samples: Sequence[Array], places: Array) -> Array:
        result, rows = np.zeros_like(samples[0]), np.flatnonzero(places["live"])
        with comm.together():
            if rows.size:
                result[:, rows] = self._values([each[:, rows] for each in samples], places[rows])
        return result

    def _values(self, samples: Sequence[Array], places: Array) -> Array:
        x, y = places["position"].T
        known = {"lon": x, "lat": y, "x": x, "y": y, "depth": places["depth"], "bearing": places["bearing"]}
        known = {name: values.copy() for name, values in known.items()}
        known |= zip(self.variables, samples, strict=True)
        by_name = partial(self.function.function, **{name: known[name] for name in self.arguments})
        values, shape = np.asarray(UserFunction(by_name, self.function.name)()), samples[0].shape
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise InputError(
                f"operator {self.function} returned {values.dtype} of shape {values.shape}; it must return a "
                f"number for each member and observation, {shape}, as its variables have"
            )
        for member, row in np.argwhere(~np.isfinite(values))[:1]:
            raise RunError(
                f"operator {self.function} returned {values[member, row]} for the observation at "
                f"({x[row]:g}, {y[row]:g}) and {places['depth'][row]:g} m"
            )
        return values


def _arguments(sides: Sides, function: UserFunction) -> list[str]:
    state = sides.space.variables
    try:
        parameters = inspect.signature(function.function).parameters.values()
    except (TypeError, ValueError):
        raise sides.refusal(f"operator {function} does not tell its arguments; wrap it in a def") from None
    arguments = []
    for each in parameters:
        if each.kind is each.VAR_KEYWORD:
            arguments += [name for name in state if name not in arguments]
        elif each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL):
            raise sides.refusal(f"operator {function} must take its arguments by name, and {each} has none")
        elif each.name in state or each.name in _PLACES:
            arguments.append(each.name)
        elif each.default is each.empty:
            raise sides.refusal(
                f"operator {function} takes {each.name}, but its arguments must be named for variables of "
                f"the state or for the place; {suggest(each.name, {*state, *_PLACES})}"
            )
    if not state.keys() & arguments:
        raise sides.refusal(
            f"operator {function} takes no variable of the state; choose from {', '.join(state)}"
        )
    return arguments
