"""Runs a Python model on the two-level layout: G groups of members, each split into D subdomains."""

import hashlib
import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import FREE_RUN, Forecaster, ForecastSpan, member_name
from pda.coupling.python.model import Model, Span
from pda.errors import InputError, RunError
from pda.grids.depths import check_verticals, nominal_depths, with_nominal_depths
from pda.grids.space import Block, Space, Variable
from pda.kernels.finite import first_non_finite
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws
from pda.parallel.routing import share_of, shares
from pda.parallel.subdomain import Subdomain

_ROUND_BYTES = 1 << 24
"""The states that a group takes in one round of the transpose, unless a single one is larger."""


class InProcess(Forecaster):
    """Rank g * D + d advances subdomain d of group g's members, and analyzes the g-th share of its columns.

    The ensemble stays in the analysis layout. Members go to their groups and come back a few at a time, by
    an all-to-all among the G ranks of one subdomain, so the transpose needs no second ensemble.
    """

    def __init__(self, model: Model, comm: Comm, subdomains: int, seed: int, keys: Mapping[str, Any]) -> None:
        _check(model, comm.size, subdomains)
        self.model, self._draws, self._keys = model, Draws(seed), keys
        self.time_step, self.spin_up, self.snapshot_steps = (
            model.time_step,
            model.spin_up,
            model.snapshot_steps,
        )
        grid = model.variables[0].grid
        self._peers = comm.split(comm.rank % subdomains)
        self._part = Subdomain(
            comm.split(comm.rank // subdomains), grid.shape, grid.periodic, model.halo or 0
        )
        columns = self._part.columns()
        edges = shares(columns.size, self._peers.size)
        self._shares = [slice(*edges[group : group + 2]) for group in range(self._peers.size)]
        block = self._block(columns[self._shares[self._peers.rank]])
        self._shape = (block.rows, *self._part.shape)
        with comm.together():
            first = np.asarray(model.initial(self._part))
            if first.size != block.rows * columns.size:
                raise InputError(f"the model's initial state has shape {first.shape}, not {self._shape}")
        dtype = np.float32 if first.dtype == np.float32 else np.float64
        own = first.reshape(block.rows, -1)[:, self._shares[self._peers.rank]]
        self.space = with_nominal_depths(Space(comm, [block], dtype), own.reshape(-1))
        self._batch = max(1, int(comm.min(_ROUND_BYTES // first.nbytes)))
        self.identity = _identity(model)
        self._first_step = 0

    def count_from(self, step: int) -> None:
        """Tell the model that it had taken so many steps in its initial state."""
        self._first_step = step
        if step and self.identity:
            self.identity += f"-from-{step}"

    def _owner(self, columns: Array) -> Array:
        subdomain, inside, size = self._part.locate(columns)
        group = np.zeros_like(inside)
        for each in np.unique(size):
            group[size == each] = share_of(shares(int(each), self._peers.size), inside[size == each])
        return group * self._part.comm.size + subdomain

    def _block(self, columns: Array) -> Block:
        variables = tuple(self.model.variables)
        grid = variables[0].grid
        wet, depths = None, nominal_depths(variables, columns)
        if any(variable.wet is not None for variable in variables):
            wet = np.concatenate([_wet(variable, columns) for variable in variables])
        return Block(
            variables, columns, self._owner, grid.positions(columns) if grid.located else None, wet, depths
        )

    def initial(self) -> Array:
        first = np.reshape(self.model.initial(self._part), (self._shape[0], -1))
        return first[:, self._shares[self._peers.rank]].astype(self.space.dtype).reshape(-1)

    def lasting_settings(self) -> Mapping[str, Any]:
        settings = self.model.settings
        defaults = {} if settings is None else type(settings).model_fields
        given = {key: getattr(settings, key, value) for key, value in self._keys.items()}
        return {k: v for k, v in given.items() if k not in defaults or v != defaults[k].default}

    def constrain(self, states: Array) -> int:
        ((block, view),) = self.space.split(states)
        return int(self.model.constrain(view, block.columns)) if block.columns.size else 0

    def advance(self, states: Sequence[Array], numbers: Sequence[int], leg: ForecastSpan) -> None:
        edges = shares(len(states), self._peers.size)
        for done in range(0, int(edges[1]), self._batch):
            batches = [
                range(first + done, min(first + done + self._batch, last)) for first, last in pairwise(edges)
            ]
            self._round(states, batches, [numbers[index] for index in batches[self._peers.rank]], leg)

    def _round(
        self, states: Sequence[Array], batches: list[range], numbers: list[int], leg: ForecastSpan
    ) -> None:
        rows, dtype = self._shape[0], self.space.dtype
        pieces = {g: np.stack([states[index] for index in batch]) for g, batch in enumerate(batches) if batch}
        parts = {
            group: np.empty((len(numbers), rows, share.stop - share.start), dtype)
            for group, share in enumerate(self._shares)
            if numbers
        }
        self._peers.exchange(pieces, parts)
        if numbers:
            work = np.concatenate(list(parts.values()), axis=2)
            self._forecast(work.reshape(-1, *self._shape), numbers, leg)
            self._check_finite(work, parts, numbers, leg)
            for group, part in parts.items():
                part[...] = work[:, :, self._shares[group]]
        self._peers.barrier()  # groups that finish early wait here without holding a core
        self._peers.exchange(parts, pieces)
        for group, piece in pieces.items():
            for index, state in zip(batches[group], piece, strict=True):
                states[index][...] = state

    def _forecast(self, work: Array, numbers: list[int], leg: ForecastSpan) -> None:
        draws = (
            Draws(0) if leg.cycle == 0 and numbers == [FREE_RUN] else self._draws
        )  # one spin-up for all seeds
        together = len(numbers) if self.model.vectorized else 1
        for start in range(0, len(numbers), together):
            chosen = numbers[start : start + together]
            span = Span(self._first_step + leg.step, leg.steps, np.array(chosen), draws)
            try:
                self.model.advance(work[start : start + together], self._part, span)
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                who = member_name(chosen[0]) + (f" to {member_name(chosen[-1])}" if len(chosen) > 1 else "")
                raise RunError(
                    f"the model failed on {who} {leg.when}: {type(error).__name__}: {error}"
                ) from error

    def _check_finite(
        self, work: Array, parts: dict[int, Array], numbers: list[int], leg: ForecastSpan
    ) -> None:
        bad = first_non_finite(work.reshape(len(work), -1))
        index = int(self._part.comm.min(len(numbers) if bad is None else bad[0]))
        if index < len(numbers):
            before = np.concatenate([part[index] for part in parts.values()], axis=1)
            step, place = self._trace(before.reshape(1, *self._shape), work[index], numbers[index], leg)
            raise RunError(
                f"{member_name(numbers[index])} blew up {leg.when}: {place} is not finite after step {step} "
                f"of {leg.steps}. A shorter time step or smaller increments may help"
            )

    def _trace(self, good: Array, bad: Array, number: int, leg: ForecastSpan) -> tuple[int, str]:
        """Where a blow-up began, by bisection: by the end of a cycle it has spread everywhere."""
        comm, low, high = self._part.comm, 0, leg.steps
        while high - low > 1:
            middle, trial = (low + high) // 2, good.copy()
            self._forecast(trial, [number], replace(leg, step=leg.step + low, steps=middle - low))
            if comm.any(not np.isfinite(trial).all()):
                high, bad = middle, trial
            else:
                low, good = middle, trial
        place = first_non_finite(bad.reshape(1, -1))
        whole = Space(comm, [self._block(self._part.columns())])
        found = comm.allgather(None if place is None else whole.describe(place[1]))
        return high, next(words for words in found if words)

    def close(self) -> None:
        self._peers.free()
        self._part.comm.free()


def _check(model: Model, ranks: int, subdomains: int) -> None:
    if ranks % subdomains:
        raise InputError(
            f"[parallel] subdomains = {subdomains} must divide the number of ranks, {ranks}; "
            f"start pda with mpiexec -n {subdomains} or a multiple of it"
        )
    if subdomains > 1 and model.halo is None:
        raise InputError(f"[parallel] subdomains = {subdomains}, but {type(model).__name__} cannot be split")
    if len({variable.grid.shape for variable in model.variables}) != 1:
        raise InputError(f"the variables of {type(model).__name__} must lie on grids of one shape")
    check_verticals(model.variables)


def _wet(variable: Variable, columns: Array) -> Array:
    mask = np.broadcast_to(
        True if variable.wet is None else variable.wet, (variable.levels, *variable.grid.shape)
    )
    return np.stack([level.flat[columns] for level in mask]).astype(bool)


def _identity(model: Model) -> str | None:
    """A digest of the settings and the code of a model that its settings describe in full."""
    if model.settings is None:
        return None
    digest = hashlib.sha256(f"{type(model).__qualname__} {model.settings.model_dump_json()}".encode())
    source = Path(inspect.getfile(type(model)))
    if (source.parent / "__init__.py").exists():
        code = sorted(source.parent.glob("*.py"))
    else:  # a lone file, with whatever it has imported from beside it
        loaded = (Path(getattr(module, "__file__", None) or "/") for module in list(sys.modules.values()))
        code = sorted({path for path in loaded if path.parent == source.parent})
    for path in [*code, *(value for _, value in model.settings if isinstance(value, Path))]:
        digest.update(path.read_bytes() if path.is_file() else b"")
    return digest.hexdigest()[:24]
