"""The Kalman gain of a covariance M = (S' S) o C: a few modes S, tapered by a correlation C of distance.

With F = H S' and C taken at the observations' own positions, which is exact for those on grid points:

    (C o F F' + R) y = innovation,    increment = sum over modes k of S_k C (F_k y)
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pda.analysis.solvers import correlated
from pda.analysis.solvers.correlation import Correlation
from pda.analysis.solvers.kernel_matrix import KernelMatrix
from pda.analysis.solvers.pairs import Pairs
from pda.analysis.solvers.system import Solver, System
from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space

_MATRIX_FREE = 8
"""Up to so many modes times right-hand sides, computing C anew for each product beats storing the matrix."""


def solve_innovations(
    step: Step, correlation: Correlation, observed: Array, sides: Array, solver: Solver
) -> Array:
    """y (m, p), for F as `observed` (p, k) and innovations (m, p). Collective.

    The system is scaled by the errors, so that the tolerance treats observations of all units alike.
    """
    if step.positions is None:
        raise InputError("a covariance that falls with distance needs coords for the observations")
    comm, errors, among = step.space.comm, step.errors, step.correlation
    first, total = comm.offset(errors.size)
    numbers = first + np.arange(errors.size)
    own = KernelMatrix(
        step.space, correlation, step.positions, observed / errors[:, None], np.ones(errors.size)
    )

    def matrix() -> sparse.csr_array:
        if among is None:
            return own.rows(numbers, total)
        return own.rows(numbers, total) + among.rows - sparse.eye_array(errors.size, total, k=first)

    def product(vector: Array) -> Array:
        return own.product(vector) if among is None else own.product(vector) + among.product(vector) - vector

    system = System(
        "H M H' + R",
        comm,
        own.diagonal(),
        matrix,
        lambda: own.factor(step.ids, numbers, total),
        product if observed.shape[1] * len(sides) <= _MATRIX_FREE else None,
        correlated.ADVICE
        if among
        else "The observation errors are too small beside the forecast's; raise them",
    )
    return solver.solve(system, sides / errors, step.record) / errors


@dataclass(frozen=True)
class LocalizedPlan:
    """Inflates the members' anomalies Z by `keep`, and adds (Z' F' o C) y to them.

    A column out of every observation's reach stays as it is. Values without a position are not tapered.
    """

    correlation: Correlation
    positions: Array
    observed: Array
    """F, (p, N), and a column more for each static mode, which follows Z."""
    solutions: Array
    """y, (p, N): one for each member."""
    keep: float

    def shrunk(self, factor: float) -> "LocalizedPlan":
        return replace(self, solutions=factor * self.solutions, keep=factor * self.keep)

    def apply(self, states: Array, space: Space, static: Array | None = None) -> None:
        """Update states (N, space.size) in place. Collective; `space` may be any part of the columns."""
        fixed = space.split(states[:0] if static is None else static)
        for (block, part), (_, modes) in zip(space.split(states), fixed, strict=True):
            if block.positions is None:
                weights = space.comm.sum(self.solutions.T @ self.observed)
                weights += (self.keep - 1) * np.eye(*weights.shape)
                part += np.tensordot(weights, np.concatenate([_anomalies(part), modes]), 1)
            else:
                pairs = Pairs(space.comm, space.metric, self.correlation, block.positions, self.positions)
                self._correct(part, modes, pairs)

    def _correct(self, members: Array, static: Array, pairs: Pairs) -> None:
        observed, solutions = pairs.gather(self.observed), pairs.gather(self.solutions)
        for columns, near, taper in pairs.blocks():
            if not (reached := taper.any(axis=1)).any():
                continue
            anomalies = _anomalies(members[:, :, columns[reached]])
            modes = np.concatenate([anomalies, static[:, :, columns[reached]]]) if len(static) else anomalies
            covariance = modes.reshape(len(modes), -1).T @ observed[near].T
            covariance.reshape(members.shape[1], -1, near.size)[...] *= taper[reached]
            change = (covariance @ solutions[near]).T.reshape(anomalies.shape)
            members[:, :, columns[reached]] += change + (self.keep - 1) * anomalies


def _anomalies(members: Array) -> Array:
    anomalies = np.subtract(members, members[0], dtype=np.float64)
    return anomalies - anomalies.mean(axis=0)
