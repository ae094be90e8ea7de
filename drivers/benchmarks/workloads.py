"""The standard workloads: one analysis of members with unit spread, observed with error 0.5."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import pda
from pda.arrays import Array
from pda.filters.base import Filter

RADIUS = 10.0


@dataclass(frozen=True)
class Workload:
    """States of `rows` values on each of ny x nx points; the first is observed at every `stride`-th."""

    nx: int
    ny: int
    rows: int
    members: int
    stride: int
    dtype: str = "float64"
    corner: int = 0
    """If set, the northern half is land, and the observations are the first corner^2 / 4 rows at every point
    of a south-western corner with 1 / corner of each side: for 2 or 4, as many as W3 has."""

    def build(self, comm: Any = None) -> "Case":
        """This rank's band of the grid, if an mpi4py communicator is given."""
        rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
        y, x = np.divmod(np.array_split(np.arange(self.nx * self.ny), size)[rank], self.nx)
        rng = np.random.default_rng(rank)
        states = np.empty((self.members, self.rows, x.size), self.dtype)
        for member in states:  # uniform numbers are quick to draw, and the time does not depend on them
            rng.random(out=member, dtype=member.dtype)
            member -= 0.5
            member *= 12**0.5
        seen = (x % self.stride == 0) & (y % self.stride == 0)
        if self.corner:
            seen = np.tile((x < self.nx // self.corner) & (y < self.ny // self.corner), self.corner**2 // 4)
            states[..., y >= self.ny // 2] = np.nan
        indices = np.flatnonzero(seen)
        observations = pda.Observations(rng.normal(0, 1.1, indices.size), 0.5, indices)
        return Case(states, observations, np.column_stack([x, y]).astype(float), comm)


@dataclass
class Case:
    states: Array
    observations: pda.Observations
    coords: Array
    comm: Any = None

    def __post_init__(self) -> None:
        self._flat, self._seen = self.states.reshape(len(self.states), -1), self.observations.indices
        self._observed = self._flat[:, self._seen]

    def reset(self) -> None:
        """Give the observed values their spread back, so that each repeat solves the same problem."""
        self._flat[:, self._seen] = self._observed

    def analysis(self, method: Filter) -> Callable[[], object]:
        """The call to time: `pda.analyze` in place."""
        coords = self.coords if getattr(method, "radius", None) else None
        x = self.states
        return lambda: pda.analyze(x, self.observations, method, coords=coords, comm=self.comm, out=x)


def reset(*cases: Case) -> None:
    for case in cases:
        case.reset()


W1 = Workload(171, 59, rows=100, members=31, stride=1)
W2 = Workload(400, 250, rows=100, members=50, stride=1)
W3 = W4 = Workload(140, 180, rows=12, members=40, stride=2)
