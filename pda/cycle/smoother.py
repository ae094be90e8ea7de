"""The fixed-lag smoother: each analysis' weights also correct the members of the cycles before it."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.cycle.logarithm import Logarithms
from pda.cycle.slabs import clip
from pda.diagnostics.scores import FieldScores
from pda.errors import RunError
from pda.filters.ensemble.base import Correction
from pda.grids.space import Space
from pda.kernels.moments import combine
from pda.results.checkpoint import RunState

_PREFIX = "earlier-"


@dataclass(frozen=True)
class Smoother:
    """Keeps the last `lag` analyses among a run's extras. Methods are collective."""

    lag: int
    space: Space
    logarithms: Logarithms
    bounds: Mapping[str, tuple[float, float]]
    memory: int
    """Bytes a rank. Earlier members that take more are kept in files."""
    folder: Path
    """Where those files go."""

    def update(self, state: RunState, cycle: int, plan: Correction) -> dict[str, Any]:
        """Apply a cycle's analysis to the earlier members, hand over those that are done, and add its own.

        In a twin experiment, returns the error of the cycle that is done.
        """
        for members in self._earlier(state).values():
            with self.logarithms.taken(members, self.space):
                plan.carry(members, self.space)
        if (done := f"{_PREFIX}{cycle - self.lag}") in state.extras:
            members = state.extras.pop(done)
            state.smoothed[cycle - self.lag] = self._mean(members)
        else:
            with self.space.comm.together():
                members = self.room(_PREFIX, state.ensemble.states.shape, self.space.dtype)
        members[...] = state.ensemble.states
        state.extras[f"{_PREFIX}{cycle}"] = members
        if "truth" in state.extras:
            state.extras[f"truth-{cycle}"] = state.extras["truth"].copy()
        if (truth := state.extras.pop(f"truth-{cycle - self.lag}", None)) is None:
            return {}
        scores = FieldScores(self.space.comm)
        scores.add_difference("rmse_smoothed", state.smoothed[cycle - self.lag], truth[0], self.space)
        return scores.scores()

    def finish(self, state: RunState) -> None:
        """Hand over the last cycles, smoothed with the observations that there are."""
        state.smoothed |= {cycle: self._mean(members) for cycle, members in self._earlier(state).items()}

    def room(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Zeros for the extra of that name; on disk, for earlier members that need it. Not collective."""
        size = int(np.prod(shape)) * dtype.itemsize
        if _PREFIX not in name or self.lag * size <= self.memory:
            return np.zeros(shape, dtype)
        try:
            with tempfile.TemporaryFile(dir=self.folder) as file:
                # A page that finds no room on disk later would end the process without a word.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
        except OSError as error:
            raise RunError(
                f"{self.folder} cannot take the smoother's earlier members: {error.strerror}. Make room, or "
                "raise [ensemble] memory, and run again with --resume"
            ) from None

    def _earlier(self, state: RunState) -> dict[int, Array]:
        found = {name.removeprefix(_PREFIX): each for name, each in state.extras.items() if _PREFIX in name}
        return {int(cycle): found[cycle] for cycle in sorted(found, key=int)}

    def _mean(self, members: Array) -> Array:
        mean = combine(np.full(len(members), 1 / len(members)), members)
        clip(mean[None], self.space, self.bounds)
        return mean
