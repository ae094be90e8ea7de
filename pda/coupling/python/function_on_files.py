"""A step function whose state is that of member files: any grids, depths and parameters, as for a program."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster, ForecastSpan, member_name
from pda.coupling.given import GivenStates
from pda.coupling.python.step_model import StepFunction
from pda.errors import InputError, RunError


class FunctionOnFiles(Forecaster):
    """In each round, rank r gathers the r-th state whole, advances it, and hands the shares back."""

    def __init__(self, function: StepFunction, job: JobContext, keys: Mapping[str, Any]) -> None:
        if job.subdomains > 1:
            raise InputError(f"[parallel] subdomains = {job.subdomains}, but a step function cannot be split")
        self.model, self._keys, self._comm = function, keys, job.comm
        self.spin_up, self.snapshot_steps = function.spin_up, function.snapshot_steps
        self._given = GivenStates(job)
        self.space, self._first_step = self._given.space, self._given.dates.start_step(0) or 0
        self._places = job.comm.allgather(self.space.global_indices())
        self._dry = np.ones(self.space.global_size, bool)
        for places, wet in zip(self._places, job.comm.allgather(self.space.wet), strict=True):
            self._dry[places] = ~wet

    def initial(self) -> Array:
        return self._given.initial()

    def own_start(self) -> Array:
        return self._given.state(0)

    def first_members(self) -> Array | None:
        return self._given.first_members()

    def read(self, path: Path | Sequence[Path]) -> Array:
        return self._given.files.read_file(path)

    def carried(self, numbers: Sequence[int]) -> Sequence[Array]:
        return self._given.carried(numbers)

    def advance(self, states: Sequence[Array], numbers: Sequence[int], span: ForecastSpan) -> None:
        comm, dtype = self._comm, self.space.dtype
        for first in range(0, len(states), comm.size):
            shares, mine = dict(enumerate(states[first : first + comm.size])), first + comm.rank
            parts = {
                k: np.empty(len(each), dtype) for k, each in enumerate(self._places) if mine < len(states)
            }
            comm.exchange(shares, parts)
            with comm.together():
                if parts:
                    whole = np.empty(self.space.global_size, dtype)
                    for rank, part in parts.items():
                        whole[self._places[rank]] = part
                    whole = self._forecast(whole, numbers[mine], span)
                    parts = {rank: whole[places] for rank, places in enumerate(self._places)}
            comm.exchange(parts, shares)

    def _forecast(self, start: Array, number: int, span: ForecastSpan) -> Array:
        whole = self._stepped(start, number, span, range(span.steps))
        if not np.isfinite(whole).all():
            place, step = self._first_fault(whole), span.steps
            for each in range(span.steps):  # by the end of a cycle it has spread everywhere
                if not np.isfinite(start := self._stepped(start, number, span, range(each, each + 1))).all():
                    place, step = self._first_fault(start), each + 1
                    break
            raise RunError(
                f"{member_name(number)} blew up {span.when}: {place} is not finite after step {step} "
                f"of {span.steps}. A shorter time step or smaller increments may help"
            )
        return whole

    def _stepped(self, start: Array, number: int, span: ForecastSpan, steps: range) -> Array:
        fields = self._fields(whole := start.copy())
        try:
            for step in steps:
                self.model.step(fields, self._first_step + span.step + step)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise RunError(
                f"the model failed on {member_name(number)} {span.when}: {type(error).__name__}: {error}"
            ) from error
        whole[self._dry] = 0
        return whole

    def _fields(self, whole: Array) -> dict[str, Array]:
        """Views of the variables, each (levels..., grid...)."""
        space, fields = self.space, {}
        for name, field in self._given.files.fields.items():
            values = whole[space.offset(name) :][: space.variables[name].size]
            fields[name] = values.reshape(tuple(field.layout.frame.sizes.values()))
        return fields

    def _first_fault(self, whole: Array) -> str:
        name, values = next(each for each in self._fields(whole).items() if not np.isfinite(each[1]).all())
        index = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        return f"{name}[{', '.join(map(str, index))}]" if index else name

    def lasting_settings(self) -> Mapping[str, Any]:
        return self._keys

    def finish(self, states: Array) -> None:
        self._given.write(states, whole=True)
