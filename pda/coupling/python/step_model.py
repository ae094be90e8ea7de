"""The simplest model: a function from a state to the state one step later."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.python.model import Model, Span
from pda.coupling.settings import StepSettings
from pda.errors import InputError
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Variable
from pda.parallel.subdomain import Subdomain


class StepFunction:
    """A user's function, which gets an array, or a dictionary of them if the state has several variables.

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
        self.initial = None if job.ensemble.files else _numbers(settings.initial, job)

    def step(self, fields: dict[str, Array], step: int) -> None:
        """Advance the fields in place."""
        only = next(iter(fields)) if len(fields) == 1 else None
        given = fields[only] if only else dict(fields)
        result = self._function(given, **({**self._keys, "step": step} if self._timed else self._keys))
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


class StepModel(Model):
    """A step function of one array, `x`, whose positions are indices."""

    def __init__(self, function: StepFunction, first: Array, periods: tuple[float, ...]) -> None:
        self._function, self._first = function, first
        self.spin_up, self.snapshot_steps = function.spin_up, function.snapshot_steps
        axes = [np.arange(float(size)) for size in first.shape[:-3:-1]]
        grid = RectilinearGrid(*axes, periods=periods, dims=("j", "i")[2 - len(axes) :])
        self.variables = [Variable("x", grid, first.size // grid.size)]

    def initial(self, part: Subdomain) -> Array:
        return self._first.reshape(-1, *part.shape)

    def advance(self, states: Array, part: Subdomain, span: Span) -> None:
        fields = {"x": states[0].reshape(self._first.shape)}
        for step in range(span.step, span.step + span.steps):
            self._function.step(fields, step)


def _numbers(initial: Any, job: JobContext) -> Array:
    try:
        first = np.load(job.folder / initial) if isinstance(initial, str) else np.array(initial, float)
        first = np.atleast_1d(first).astype(np.float32 if first.dtype == np.float32 else np.float64)
    except (OSError, ValueError, TypeError, EOFError, AttributeError) as error:
        raise InputError(f"{job.where} initial must be a list of numbers or a .npy file: {error}") from None
    if not first.size or not np.isfinite(first).all():
        raise InputError(f"{job.where} initial must hold numbers, all finite")
    return first
