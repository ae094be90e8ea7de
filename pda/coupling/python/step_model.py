"""The simplest model: a function from a state to the state one step later."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.python.model import Model, Span
from pda.coupling.settings import StepSettings
from pda.errors import InputError
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Variable
from pda.parallel.comm import Comm
from pda.parallel.subdomain import Subdomain


class StepModel(Model):
    """The function gets an array, or a dictionary of them if the state has several variables.

    It returns the same, or changes them in place. If `timed`, it is also given the steps taken so far.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        keys: Mapping[str, Any],
        timed: bool,
        settings: StepSettings,
        job: JobContext,
    ) -> None:
        self._function, self._keys, self._timed, self._name = function, keys, timed, settings.name
        self.spin_up, self.snapshot_steps = settings.spin_up, settings.snapshot_steps or job.steps
        if (settings.initial is None) == (not job.ensemble.files):
            raise InputError(f"{job.where} a step function needs either initial or [ensemble] files")
        self._shapes: dict[str, tuple[int, ...]] = {}
        if job.ensemble.files:
            self._from_files(job)
        else:
            self._from_array(_numbers(settings.initial, job), tuple(job.ensemble.periods))

    def _from_array(self, first: Array, periods: tuple[float, ...]) -> None:
        axes = [np.arange(float(size)) for size in first.shape[:-3:-1]]
        grid = RectilinearGrid(*axes, periods=periods, dims=("j", "i")[2 - len(axes) :])
        self.variables = [Variable("x", grid, first.size // grid.size)]
        self._first, self._shapes["x"] = first, first.shape

    def _from_files(self, job: JobContext) -> None:
        from pda.members.files import MemberFiles

        files = MemberFiles(job.ensemble.model_copy(update={"members": None}), Comm())
        space, variables = files.space, []
        for name, field in files.fields.items():
            variable = space.variables[name]
            wet = space.view(space.wet, name).reshape(variable.levels, *variable.grid.shape)
            variables.append(replace(variable, wet=None if wet.all() else wet))
            self._shapes[name] = tuple(field.layout.frame.sizes.values())
        self.variables = variables
        self._first = np.zeros(space.global_size, space.dtype)

    def initial(self, part: Subdomain) -> Array:
        return self._first.reshape(-1, *part.shape)

    def advance(self, states: Array, part: Subdomain, span: Span) -> None:
        edges = np.cumsum([variable.levels for variable in self.variables])[:-1]
        rows = np.split(states[0], edges)
        fields = {
            name: each.reshape(shape) for each, (name, shape) in zip(rows, self._shapes.items(), strict=True)
        }
        for step in range(span.step, span.step + span.steps):
            self._step(fields, {**self._keys, "step": step} if self._timed else self._keys)
        for variable, each in zip(self.variables, rows, strict=True):
            if variable.wet is not None:
                each[~variable.wet] = 0

    def _step(self, fields: dict[str, Array], keys: Mapping[str, Any]) -> None:
        only = next(iter(fields)) if len(fields) == 1 else None
        given = fields[only] if only else dict(fields)
        result = self._function(given, **keys)
        result = given if result is None else result
        result = {only: result} if only else result
        if not isinstance(result, Mapping) or set(result) != set(fields):
            raise InputError(f"{self._name} must return a dictionary of {', '.join(fields)}")
        for name, values in {name: np.array(values) for name, values in result.items()}.items():
            if values.shape != fields[name].shape:
                raise InputError(
                    f"{self._name} was given {name} as {fields[name].shape}, but returned {values.shape}"
                )
            fields[name][...] = values


def _numbers(initial: Any, job: JobContext) -> Array:
    try:
        first = np.load(job.folder / initial) if isinstance(initial, str) else np.array(initial, float)
        first = np.atleast_1d(first).astype(np.float32 if first.dtype == np.float32 else np.float64)
    except (OSError, ValueError, TypeError, EOFError, AttributeError) as error:
        raise InputError(f"{job.where} initial must be a list of numbers or a .npy file: {error}") from None
    if not first.size or not np.isfinite(first).all():
        raise InputError(f"{job.where} initial must hold numbers, all finite")
    return first
