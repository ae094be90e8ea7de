"""The fixed modes of a localized SEPLK, whose errors are kept as one small matrix for each tile."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pda.analysis.sparse_modes import SeenBlocks
from pda.arrays import Array
from pda.bases import by_tile
from pda.bases.eofs import blocks
from pda.bases.local import LocalModes
from pda.filters.base import Ensemble
from pda.filters.reduced.correction import kept_local_modes
from pda.filters.static import observe_local, observe_modes
from pda.kernels.moments import combine
from pda.observations.operators.base import Operator


@dataclass(frozen=True, eq=False)
class FixedModes:
    """F, in up to two groups: the global modes, then the local ones. Lists have an item for each group."""

    ensemble: Ensemble
    dense: Array | None
    """(g, size). They stand in for what the evolving modes lose, so they count from the first forecast on."""
    local: LocalModes | None

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self:
        dense = ensemble.fields["fixed"] if "cycling" in ensemble.memory else None
        return cls(ensemble, dense, kept_local_modes(ensemble))

    @property
    def _groups(self) -> list[tuple[str, int, int]]:
        """The name of each one's V in the memory, its blocks, and the modes of a block."""
        dense = [] if self.dense is None else [("global_precision", 1, len(self.dense))]
        if self.local is None:
            return dense
        return [*dense, ("tile_precision", self.local.counts.size, self.local.per_tile)]

    def precisions(self) -> list[Array]:
        """The blocks of V, (blocks, m, m), which starts as the identity."""
        memory = self.ensemble.memory
        return [
            memory.get(name, np.broadcast_to(np.eye(m), (count, m, m))) for name, count, m in self._groups
        ]

    def keep(self, precisions: list[Array]) -> None:
        self.ensemble.memory |= {
            name: each for (name, *_), each in zip(self._groups, precisions, strict=True)
        }

    def roots(self) -> list[Array]:
        """Lower triangular C with C' C = V^-1."""
        return [np.linalg.inv(np.linalg.cholesky(each)) for each in self.precisions()]

    def observe(self, operator: Operator, weights: Array) -> list[SeenBlocks]:
        """HF. Collective."""
        states, seen = self.ensemble.states, []
        if self.dense is not None:
            seen.append(SeenBlocks.dense(observe_modes(operator, states, weights, self.dense).T))
        if (local := self.local) is not None:
            filled = replace(local, counts=np.full_like(local.counts, local.per_tile))
            seen.append(SeenBlocks.of(observe_local(operator, states, weights, filled), local.per_tile))
        return seen

    def variance_at(self, seen: list[SeenBlocks], count: int) -> Array:
        """The diagonal of HF V^-1 (HF)' at so many observations."""
        return sum(
            (each.variance(root) for each, root in zip(seen, self.roots(), strict=True)), np.zeros(count)
        )

    def variance(self) -> Array:
        """The diagonal (size,) of F' V^-1 F."""
        total, roots = np.zeros(self.ensemble.states.shape[1]), self.roots()
        if self.dense is not None:
            for part in blocks(slice(0, total.size)):
                total[part] = np.square(roots[0][0] @ self.dense[:, part]).sum(axis=0)
        if self.local is not None:
            by_tile.add_variance(self.local.values, self.local.cells, roots[-1], total)
        return total

    def increment(self, coefficients: list[Array]) -> Array:
        """F' c, (size,)."""
        total = np.zeros(self.ensemble.states.shape[1])
        if self.dense is not None:
            total = combine(coefficients[0][0], self.dense)
        if self.local is not None:
            by_tile.add_modes(self.local.values, self.local.cells, coefficients[-1], total)
        return total
