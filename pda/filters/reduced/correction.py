"""The correction basis L of the SEEK family, as it lies in an `Ensemble`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from pda.arrays import Array
from pda.bases import passes
from pda.bases.cells import TileCover
from pda.bases.eofs import blocks
from pda.bases.local import LocalModes
from pda.bases.observed import ObservedModes
from pda.filters.base import Ensemble
from pda.filters.static import observe_local, observe_modes
from pda.grids.space import Space
from pda.observations.operators.base import Operator


def keep_fixed_modes(ensemble: Ensemble, fixed: Array, local: LocalModes | None) -> None:
    """Put the modes that the model does not advance where `CorrectionBasis.of` finds them."""
    if len(fixed):
        ensemble.fields["fixed"] = fixed
    if local is not None:
        ensemble.fields |= {"local": local.values, "cells": local.cells.index[None]}
        ensemble.memory |= {"tiles": local.cells.tiles, "tile_modes": local.counts}


def kept_local_modes(ensemble: Ensemble) -> LocalModes | None:
    fields, memory = ensemble.fields, ensemble.memory
    if "local" not in fields:
        return None
    return LocalModes(fields["local"], TileCover(fields["cells"][0], memory["tiles"]), memory["tile_modes"])


@dataclass(frozen=True, eq=False)
class CorrectionBasis:
    """L (r, size), never formed: e evolving modes D X, then f fixed global modes, then l local ones."""

    states: Array
    """X, (N, size)."""
    differences: Array
    """D, (e, N); each row sums to zero."""
    fixed: Array
    """(f, size)."""
    local: LocalModes | None

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self:
        fixed = ensemble.fields.get("fixed", ensemble.states[:0])
        return cls(ensemble.states, ensemble.memory["differences"], fixed, kept_local_modes(ensemble))

    @property
    def evolving(self) -> int:
        return len(self.differences)

    @property
    def dense(self) -> int:
        """The number of modes that are not local."""
        return len(self.differences) + len(self.fixed)

    def _pieces(self, span: slice) -> Iterator[tuple[Array, slice | Array, Array]]:
        """The numbers of the modes that reach some places, those places, and the modes there in float64."""
        dense = np.arange(self.dense)
        if self.local is None:
            for part in blocks(span):
                yield dense, part, self._dense_at(part)
            return
        for cell, places in self.local.cells.pieces(span):
            numbers = self.local.numbers[cell]
            values = self.local.values.take(places, axis=1)[numbers >= 0]
            modes = np.concatenate([dense, self.dense + numbers[numbers >= 0]])
            yield modes, places, np.concatenate([self._dense_at(places), values])

    def _dense_at(self, places: slice | Array) -> Array:
        states = self.states[:, places]
        evolving = self.differences @ np.subtract(states, states[0], dtype=np.float64)
        return np.concatenate([evolving, self.fixed[:, places]]) if len(self.fixed) else evolving

    def _by_cell(self, local: LocalModes) -> tuple[Array, Array]:
        """For each cell, the modes (cells, m) in it, and what makes them of the rows of `passes`, (m, rows).

        An empty slot counts as mode 0. Its values are zero, so that adds nothing.
        """
        dense = np.broadcast_to(np.arange(self.dense), (len(local.numbers), self.dense))
        modes = np.hstack([dense, np.where(local.numbers >= 0, self.dense + local.numbers, 0)])
        return modes, block_diag(self.differences, np.eye(len(self.fixed) + len(local.values)))

    def variance(self, covariance: Array) -> Array:
        """The diagonal (size,) of L' U L."""
        if (local := self.local) is not None:
            modes, making = self._by_cell(local)
            matrices = making.T @ covariance[modes[:, :, None], modes[:, None, :]] @ making
            return passes.quadratic_forms(self.states, self.fixed, local.values, local.cells.index, matrices)
        variance = np.empty(self.states.shape[1])
        for _, part, piece in self._pieces(slice(0, variance.size)):
            variance[part] = np.einsum("mi,mi->i", covariance @ piece, piece)
        return variance

    def grams(self, space: Space, covariance: Array, noise: Array | None = None) -> tuple[Array, Array]:
        """L S L' and L S Q S L' over all ranks, for a diagonal Q given as `noise`.

        S scales each variable to unit total variance under L' U L, so that their units do not matter.
        """
        total = np.zeros((2, *covariance.shape))
        for name in space.variables:
            grams = np.zeros((1 if noise is None else 2, *covariance.shape))
            for modes, places, piece in self._pieces(space.span(name)):
                grams[0, modes[:, None], modes] += piece @ piece.T
                if noise is not None:
                    grams[1, modes[:, None], modes] += (piece * noise[places]) @ piece.T
            grams = space.comm.sum(grams)
            if (variance := np.vdot(covariance, grams[0])) > 0:
                for power, gram in enumerate(grams):
                    total[power] += gram / variance ** (power + 1)
        return total[0], total[1]

    def observe(self, predicted: Array, operator: Operator, weights: Array) -> ObservedModes:
        """HL, given H(X) as `predicted` (N, p). Collective.

        An operator that is not a matrix is linearized about the estimate, `weights @ X`, for the fixed modes.
        """
        evolving = self.differences @ (predicted - predicted[0])
        fixed = observe_modes(operator, self.states, weights, self.fixed) if len(self.fixed) else evolving[:0]
        seen = None if self.local is None else observe_local(operator, self.states, weights, self.local)
        return ObservedModes(np.concatenate([evolving, fixed]).T, seen)

    def replace(self, weights: Array, for_states: Array, for_fixed: Array | None = None) -> None:
        """In place, X <- weights @ X + `for_states` (N, r) @ L, and fixed <- `for_fixed` (f, r) @ L.

        The first state is taken out and put back, so a value that no mode reaches stays exactly as it is.
        """
        count, evolving = len(self.states), self.evolving
        if (local := self.local) is not None:
            assert for_fixed is None
            modes, making = self._by_cell(local)
            matrices = for_states[:, modes].transpose(1, 0, 2) @ making
            matrices[:, :, :count] += weights
            passes.mix(self.states, self.fixed, local.values, local.cells.index, matrices)
            return
        rows = for_states if for_fixed is None else np.concatenate([for_states, for_fixed])
        mixing = np.hstack([rows[:, :evolving] @ self.differences, rows[:, evolving:]])
        mixing[:count, :count] += weights
        for part in blocks(slice(0, self.states.shape[1])):
            first = self.states[0, part].astype(np.float64)
            result = mixing @ np.concatenate([self.states[:, part] - first, self.fixed[:, part]])
            self.states[:, part] = result[:count] + first
            if for_fixed is not None:
                self.fixed[:, part] = result[count:]
