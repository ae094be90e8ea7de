"""The gain K = P Lambda Ke of a fixed covariance M = P P': Hoang and Baraille (2017), 3.7 to 3.9.

P (k, size) holds the modes, Ke = (HP)' (H M H' + R)^-1, and Lambda is a diagonal of k parameters. A gain
keeps all that it needs in the `Ensemble`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pda.analysis.solvers.correlation import Correlation
from pda.analysis.solvers.localized import solve_innovations
from pda.analysis.solvers.pairs import Pairs
from pda.analysis.solvers.system import Solver
from pda.analysis.step import Step
from pda.arrays import Array
from pda.bases.eofs import blocks
from pda.errors import warn
from pda.filters.algebra import matrix_power
from pda.filters.base import Ensemble
from pda.filters.static import observe_modes
from pda.grids.space import Space
from pda.observations.operators.base import Operator

_NULL = 1e-13


def _observe(operator: Operator, ensemble: Ensemble, modes: Array) -> Array:
    """HP, (k, p), linearized about the estimate."""
    return observe_modes(operator, ensemble.states[:1], np.ones(1), modes)


def _tangent(step: Step, ensemble: Ensemble) -> Operator:
    return step.operator.linearized(step.space, ensemble.states[:1], np.ones(1))


def _warn_of_blind_spots(step: Step, observed: Array) -> None:
    if step.space.comm.any(not observed.any(axis=0).all()):
        warn("the covariance has no spread at some observations, which therefore correct nothing")


@dataclass(frozen=True)
class LowRankGain:
    """The modes are those of the samples. Ke = (I + HP R^-1 (HP)')^-1 HP R^-1 takes only a k x k solve."""

    ensemble: Ensemble

    def increments(self, step: Step, innovation: Array, parameters: Array) -> Array:
        """K times the innovation (p,), for each row of parameters (m, k): (m, size). Collective."""
        modes = self.ensemble.fields["modes"]
        observed = _observe(_tangent(step, self.ensemble), self.ensemble, modes)
        _warn_of_blind_spots(step, observed)
        both = step.gram(observed, np.vstack([observed, innovation]))
        root = self.ensemble.memory["root"] = matrix_power(np.eye(len(modes)) + both[:, :-1], -0.5)
        return (parameters * (root @ (root @ both[:, -1]))).astype(modes.dtype) @ modes

    def variance(self, operator: Operator | None) -> Array:
        modes, root = self.ensemble.fields["modes"], self.ensemble.memory["root"]
        if operator is not None:
            modes = _observe(operator, self.ensemble, modes)
        variance = np.empty(modes.shape[1])
        for part in blocks(slice(0, variance.size)):
            variance[part] = np.square(root @ modes[:, part]).sum(axis=0)
        return variance


@dataclass(frozen=True)
class SeparableGain:
    """M = Mv x Mh, (7.2): the modes are those of Mv, each times a field of unit variance and correlation Mh.

    This is (7.10) and (7.11). The system in observation space is solved by `solver`.
    """

    ensemble: Ensemble
    correlation: Correlation
    solver: Solver

    def _modes(self) -> Iterator[Array]:
        """Each vertical mode in every column, (1, size)."""
        rows = self.ensemble.fields["rows"]
        return (np.append(mode, 0.0)[rows] for mode in self.ensemble.memory["vertical"])

    def _observed(self, operator: Operator) -> Array:
        return np.concatenate([_observe(operator, self.ensemble, mode) for mode in self._modes()])

    def increments(self, step: Step, innovation: Array, parameters: Array) -> Array:
        """K times the innovation (p,), for each row of parameters (m, k): (m, size). Collective."""
        space, memory = step.space, self.ensemble.memory
        observed = self._observed(_tangent(step, self.ensemble))
        _warn_of_blind_spots(step, observed)
        turns = _seen_directions(step, observed)
        observed = turns.T @ observed
        y = solve_innovations(step, self.correlation, observed.T, innovation[None], self.solver)
        increments = np.zeros((len(parameters), space.size))
        block, part = space.split(increments)[int(memory["block"])]
        assert block.positions is not None and step.positions is not None
        pairs = Pairs.kept(space, "increments", self.correlation, block.positions, step.positions)
        np.matmul(
            (memory["vertical"].T * parameters[:, None]) @ turns, pairs.multiply(observed * y), out=part
        )
        increments *= space.wet
        step.record["correlation_length"] = float(memory["length"])
        return increments

    def variance(self, operator: Operator | None) -> Array:
        """That of M. The analysis variance is not known: at the observations it is given as NaN."""
        memory = self.ensemble.memory
        if operator is None:
            return np.append(np.square(memory["vertical"]).sum(axis=0), 0.0)[self.ensemble.fields["rows"][0]]
        variance = np.square(self._observed(operator)).sum(axis=0)
        return np.full_like(variance, np.nan) if memory["analyzed"] else variance


def keep_separable(ensemble: Ensemble, space: Space, name: str, vertical: Array, length: float) -> None:
    """Put what `SeparableGain` needs into an ensemble, for the block of the variable `name`."""
    index, rows = space.blocks.index(space.block_of(name)), np.full((1, space.size), -1, np.int32)
    block, part = space.split(rows)[index]
    part[0] = np.arange(block.rows)[:, None]
    ensemble.fields["rows"] = np.where(space.wet, rows, np.int32(-1))
    ensemble.memory |= {"vertical": vertical, "length": np.array(length), "block": np.array(index)}


def _seen_directions(step: Step, observed: Array) -> Array:
    """Orthonormal blends (k, j) of the modes that span what the observations see; for sea level, j is 1."""
    scaled = observed / step.errors
    values, vectors = np.linalg.eigh(step.sum(scaled @ scaled.T))
    return vectors[:, values >= min(_NULL * values[-1], values[-1])]
