"""Models in Python: a `Model` by its name, or a plain function that takes one step."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster
from pda.coupling.python.in_process import InProcess
from pda.coupling.python.model import Model
from pda.coupling.python.step_model import StepFunction, StepModel
from pda.coupling.settings import StepSettings
from pda.errors import InputError, suggest
from pda.parallel.routing import Routing
from pda.settings import relative_to
from pda.user_code import load


def python_model(keys: Mapping[str, Any], job: JobContext) -> Forecaster:
    """Collective."""
    with job.comm.together():
        found = _find(str(keys["name"]), job)
        if inspect.isclass(found) and issubclass(found, Model):
            model: Model | StepFunction = _make(
                found, {key: value for key, value in keys.items() if key != "name"}, job
            )
        elif callable(found) and not inspect.isclass(found):
            model = _from_function(found, keys, job)
        else:
            raise InputError(
                f"{job.where} name {keys['name']} is neither a subclass of pda.Model nor a function"
            )
    if isinstance(model, StepFunction):
        if model.initial is None:
            from pda.coupling.python.function_on_files import FunctionOnFiles

            return FunctionOnFiles(model, job, keys)
        model = StepModel(model, model.initial, tuple(job.ensemble.periods))
    if job.ensemble.files:
        return InProcessFromFiles(model, job, keys)
    forecaster = InProcess(model, job.comm, job.subdomains, job.seed, keys)
    forecaster.count_from(job.steps_before())
    return forecaster


def _find(name: str, job: JobContext) -> Any:
    if ":" not in name:
        known = entry_points(group="pda.models")
        if name not in known.names:
            raise InputError(
                f'{job.where} name {name} is unknown; {suggest(name, known.names)} or "module:Class"'
            )
        return known[name].load()
    try:
        return load(name.replace(".py:", ":"), job.folder)
    except InputError as error:
        raise InputError(f"{job.where} name {error}") from None


def _require_fit(target: Any, first: Sequence[Any], keys: Mapping[str, Any], job: JobContext) -> None:
    signature = inspect.signature(target)
    try:
        signature.bind(*first, **keys)
    except TypeError as error:
        known = list(signature.parameters)[len(first) :]
        advice = "".join(f"; {suggest(key, known)}" for key in keys if known and repr(key) in str(error))
        raise InputError(
            f"{job.where} does not fit {getattr(target, '__name__', target)}: {error}{advice}"
        ) from None


def _make(kind: type[Model], keys: Mapping[str, Any], job: JobContext) -> Model:
    _require_fit(kind, (), keys, job)
    try:
        with relative_to(job.folder):
            model = kind(**keys)
    except InputError as error:
        raise InputError(f"{job.where} {error}") from None
    if not getattr(model, "variables", None):
        raise InputError(f"{job.where} {kind.__name__} must set self.variables, a list of pda.Variable")
    for method in ("initial", "advance"):
        if getattr(kind, method) is getattr(Model, method):
            raise InputError(f"{job.where} {kind.__name__} must define {method}")
    return model


def _from_function(function: Callable[..., Any], keys: Mapping[str, Any], job: JobContext) -> StepFunction:
    own = {key: value for key, value in keys.items() if key in StepSettings.model_fields}
    passed = {key: value for key, value in keys.items() if key not in own}
    timed = "step" in list(inspect.signature(function).parameters)[1:]
    _require_fit(function, [None], passed | {"step": 0} if timed else passed, job)
    return StepFunction(function, passed, timed, StepSettings.parse(own, job.where), job)


class InProcessFromFiles(InProcess):
    """A Python model whose first members are in files, which hold the same variables in the same shapes."""

    def __init__(self, model: Model, job: JobContext, keys: Mapping[str, Any]) -> None:
        from pda.coupling.given import GivenStates
        from pda.coupling.python.from_files import described_by_files

        names = [variable.name for variable in model.variables]
        if job.ensemble.variables and set(job.ensemble.variables) != set(names):
            raise InputError(
                f"{job.where} has the variables {', '.join(names)}; [ensemble] must name the same"
            )
        self._given = GivenStates(replace(job, ensemble=job.ensemble.model_copy(update={"variables": names})))
        model.variables = described_by_files(model, self._given.files)
        super().__init__(model, job.comm, job.subdomains, job.seed, keys)
        self.identity = None  # the free run starts from a file
        self.count_from(self._given.dates.start_step(0) or 0)
        stored = self._given.space
        indices = stored.global_indices()
        for name, variable in self.space.variables.items():
            ours, theirs = ((each.levels, *each.grid.shape) for each in (variable, stored.variables[name]))
            if ours != theirs and not (variable.size == stored.variables[name].size == max(ours)):
                raise InputError(
                    f"{self._given.files.paths[0]} has {name} as {theirs}, but the model as {ours}"
                )
            indices[stored.span(name)] += self.space.offset(name) - stored.offset(name)
        self._routing = Routing(job.comm, self.space.owners(indices))
        self._places = self.space.local_indices(self._routing.send(indices))

    def _adopt(self, stored: Array) -> Array:
        state = np.empty(self.space.size, self.space.dtype)
        state[self._places] = self._routing.send(stored)
        return state * self.space.wet

    def initial(self) -> Array:
        return self._adopt(self._given.initial())

    def own_start(self) -> Array:
        return self._adopt(self._given.state(0))

    def first_members(self) -> Array | None:
        stored = self._given.first_members()
        return None if stored is None else np.stack([self._adopt(state) for state in stored])

    def read(self, path: Path | Sequence[Path]) -> Array:
        return self._adopt(self._given.files.read_file(path))

    def finish(self, states: Array) -> None:
        stored = np.empty((len(states), self._given.space.size), self._given.space.dtype)
        for index, state in enumerate(states):
            stored[index] = self._routing.reply(state[self._places])
        self._given.write(stored, whole=True, time_step=self.time_step)
