"""The model left to itself: its spin-up and snapshots, which are kept in a cache."""

import os
import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from pda.arrays import Array
from pda.coupling.forecaster import FREE_RUN, Forecaster, ForecastSpan
from pda.errors import RunError, warn
from pda.parallel.progress import Progress
from pda.parallel.stopping import Stopped, StopRequests
from pda.results.shards import DamagedError, Shards, write_shards

_SMALLEST_CACHED = 10_000
"""A smaller state is computed faster than it is read."""
_SECONDS_BETWEEN_SAVES, _SECONDS_WORTH_SAVING = 30.0, 2.0


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "pda"
    return Path(os.environ.get("PDA_CACHE") or default)


class FreeRun:
    """One trajectory from the model's initial state. Its states are the same on any layout."""

    def __init__(self, forecaster: Forecaster, stop: StopRequests, scratch: Path | None = None) -> None:
        """A Python model that cannot be cached for all runs keeps its progress in this run's `scratch`."""
        self._forecaster, self._stop, self._space = forecaster, stop, forecaster.space
        self._comm = self._space.comm
        self._shared = bool(forecaster.identity) and self._space.global_size >= _SMALLEST_CACHED
        self._folder = scratch if forecaster.model is not None else None
        if self._shared:
            self._folder = cache_folder() / f"free-run-{forecaster.identity}"
        self._saved_at = time.monotonic()
        self._step = -1
        self._state: Array
        self._stride = 1 if forecaster.divisible else forecaster.snapshot_steps

    def states(self, steps: Sequence[int]) -> Iterator[Array]:
        """The state (size,) after each of these rising numbers of steps; each is valid until the next."""
        stored = self._stored()
        missing = [step for step in steps if step not in stored]
        begin = max([0, *(step for step in stored if missing and step < missing[0])])
        with Progress(self._comm, "spin-up step", max(missing, default=0), begin) as progress:
            for step in steps:
                self._rewind(step, stored)
                if self._step < step:
                    self._advance(step, progress)
                yield self._state

    def _stored(self) -> set[int]:
        if self._folder is None:
            return set()
        names = [each.name for each in self._folder.glob("step-*")] if self._comm.rank == 0 else []
        return {int(name[5:]) for name in self._comm.broadcast(names)}

    def _rewind(self, target: int, stored: set[int]) -> None:
        """Go to the latest known state that is not after the target."""
        reached = self._step if self._step <= target else -1
        for step in sorted((each for each in stored if reached < each <= target), reverse=True):
            try:
                shards = Shards(self._path(step), self._comm)
                with self._comm.together():
                    state = shards.arrays(self._space)["state"][0]
            except (DamagedError, OSError) as error:
                warn(f"{error}; that part of the spin-up is computed again")
                self._drop(step)
                continue
            self._step, self._state = step, state
            return
        if reached < 0:
            self._step, self._state = 0, self._forecaster.initial()

    def _advance(self, target: int, progress: Progress) -> None:
        """In strides of about a second, so that progress shows and a signal is heard."""
        waypoint = None
        while self._step < target:
            began, steps = time.monotonic(), min(self._stride, target - self._step)
            self._forecaster.advance([self._state], [FREE_RUN], ForecastSpan(0, self._step, steps))
            self._step += steps
            progress.update(self._step)
            took, unsaved = self._comm.max([time.monotonic() - began, time.monotonic() - self._saved_at])
            if took < 0.5 and steps == self._stride and self._forecaster.divisible:
                self._stride *= 2
            reason = self._stop.reason(2 * took)
            wanted = self._step == target and (self._shared or unsaved > _SECONDS_WORTH_SAVING)
            if (wanted or reason or unsaved > _SECONDS_BETWEEN_SAVES) and self._save():
                if waypoint is not None:
                    self._drop(waypoint)
                waypoint = self._step
            if reason and waypoint == self._step:
                raise Stopped(f"stopped by {reason} in the spin-up, at step {self._step}")
            if reason:
                raise RunError(
                    f"stopped by {reason} in a spin-up that cannot be saved; it must run in one go"
                )

    def _path(self, step: int) -> Path:
        assert self._folder is not None
        return self._folder / f"step-{step:09d}"

    def _save(self) -> bool:
        """Whether the present state is now on disk."""
        if self._folder is None:
            return False
        self._saved_at = time.monotonic()
        try:
            write_shards(self._path(self._step), self._space, {"state": self._state[None]})
        except OSError as error:
            if not self._comm.broadcast(self._path(self._step).is_dir()):  # else another run got there first
                message = f"the spin-up cannot be kept in {self._folder}: {error.strerror}"
                warn(message + "; set PDA_CACHE" * self._shared)
                return False
        return True

    def _drop(self, step: int) -> None:
        if self._folder is not None and self._comm.rank == 0:
            shutil.rmtree(self._path(step), ignore_errors=True)
