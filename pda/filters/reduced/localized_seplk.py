"""SEPLK whose evolving part is localized, by a radius or by the tiles of its basis: pda's own form."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from pda.analysis.plan import Weighting
from pda.analysis.sparse_modes import SeenBlocks, analyze_blocks
from pda.analysis.step import Step
from pda.analysis.windows import lattice_windows, normalized
from pda.arrays import Array
from pda.bases import by_tile
from pda.bases.local import LocalModes
from pda.errors import InputError
from pda.filters import algebra
from pda.filters.base import Abilities, Ensemble, Start
from pda.filters.ensemble.base import ObservedForecast
from pda.filters.ensemble.etkf import ETKF
from pda.filters.reduced.base import FixedVariance
from pda.filters.reduced.correction import keep_fixed_modes, kept_local_modes
from pda.filters.reduced.fixed_modes import FixedModes
from pda.grids.space import Space
from pda.observations.operators.base import Operator, SparseOperator
from pda.parallel.draws import Draws
from pda.settings import Fraction, Natural


@dataclass(frozen=True)
class _SeenWithFixed(ObservedForecast):
    fixed: tuple[SeenBlocks, ...] = ()


@dataclass(frozen=True)
class _Shifted:
    """The analysis of the members, and then the same increment (size,) for all."""

    members: "Weighting | _TileWeights"
    increment: Array

    def apply(self, states: Array, space: Space) -> None:
        self.members.apply(states, space)
        for member in states:
            member += self.increment


@dataclass(frozen=True)
class _TileWeights:
    """The arguments of `by_tile.blend`."""

    windows: LocalModes
    changes: Array
    shifts: Array

    def apply(self, states: Array, space: Space) -> None:
        by_tile.blend(states, self.windows.values, self.windows.cells, self.changes, self.shifts)


class LocalizedSEPLK(ETKF, FixedVariance):
    """N = g + 1 members start from the g global modes and are never redrawn. The whole basis F stays fixed.

    With the anomalies Z (N, size), windows q_j whose squares sum to one, and C(x, y) = sum q_j(x) q_j(y):

        V <- rho_l V + (1 - rho_l) I / alpha,  from V = I
        P  = C o Z' Z / (rho (N - ddof)) + F' V^-1 F
        F' c + sum q_j Z' e_j = P H' (H P H' + R)^-1 (y - H xf)
        V <- V + HF R^-1 (HF)', within each tile and among the global modes

    Each q_j Z_k is a local mode like those of F, so c and e solve one sparse system. All members get F' c.

    With a radius, the windows are hat functions half of it apart, and serve only to find c: the members take
    the local ETKF's analysis of the innovation that F' c leaves. By tiles, they are those of the basis, the
    mean takes all of the increment above, and for Y = H Z:

        Za = sum q_j^2 [rho I + Y diag(q_j) R^-1 Y' / (N - ddof)]^-1/2 Z
    """

    method = "seplk"

    localization: Literal["tiles"] | None = None
    fixed_forgetting: Fraction = 0.6
    extra_members: Natural = 0

    def abilities(self, space: Space | None = None) -> Abilities:
        lost = ("sampled", "takes_correlations", "streams", "skips_land", "combines")
        return replace(super().abilities(space), **dict.fromkeys(lost, False))

    def start(self, start: Start) -> Ensemble:
        basis = start.basis()
        if not len(basis.modes):
            raise InputError(
                "a localized seplk needs global modes to evolve; set [basis] global, or use sfek"
            )
        count, modes = len(basis.modes) + 1 + self.extra_members, basis.modes.astype(start.space.dtype)
        generator = start.draws.shared("omega")
        ensemble = Ensemble(algebra.exact_sample(start.background(), modes, count, generator, self.ddof))
        keep_fixed_modes(ensemble, modes, basis.local)
        if self.localization == "tiles":
            if basis.local is None:
                raise InputError(
                    'localization = "tiles" needs [basis] local and tiles; give them, or a radius'
                )
            if basis.local.functions is None:
                raise InputError(
                    'localization = "tiles" needs the functions of the tiles, and [basis] file has none; '
                    "build it again with `pda eof`"
                )
            ensemble.fields["windows"] = by_tile.windows_of(basis.local.functions)
        return ensemble

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        ensemble.memory["cycling"] = np.array(True)
        self.add_model_error(ensemble, space, draws)

    def see_fixed_modes(
        self, ensemble: Ensemble, step: Step, seen: ObservedForecast
    ) -> tuple[ObservedForecast, Array]:
        fixed, weights = FixedModes.of(ensemble), self.weights(ensemble)
        groups = fixed.observe(step.operator.linearized(step.space, ensemble.states, weights), weights)
        seen = _SeenWithFixed(seen.anomalies, seen.innovation, fixed=tuple(groups))
        return seen, fixed.variance_at(groups, step.values.size)

    def prepare(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> _Shifted:  # type: ignore[override]
        assert isinstance(seen, _SeenWithFixed)
        fixed, count = FixedModes.of(ensemble), len(step.predicted)
        basis = algebra.fixed_omega(count) / np.sqrt(count - self.ddof)
        tiles = None if self.radius else _windows(ensemble)
        windows = _at_observations(tiles, step) if tiles else lattice_windows(step, self.radius or 0.0)
        evolving = SeenBlocks.windowed(windows, seen.anomalies @ basis)
        priors = [self._forgotten(ensemble, each, rho) for each in fixed.precisions()]
        priors.append(np.broadcast_to(rho * np.eye(count - 1), (evolving.count, count - 1, count - 1)))
        (*along_fixed, along_windows), (*narrowed, _) = analyze_blocks(
            [*seen.fixed, evolving], priors, step.errors**-2.0, seen.innovation, step.space.comm
        )
        fixed.keep(narrowed)
        if tiles:
            changes, everywhere = self._tile_changes(step, seen, windows, rho)
            shifts = np.vstack([along_windows @ basis.T, everywhere])
            return _Shifted(_TileWeights(tiles, changes, shifts), fixed.increment(along_fixed))
        left = seen.innovation - sum(each.seen(c) for each, c in zip(seen.fixed, along_fixed, strict=True))
        members = super().prepare(ensemble, step, replace(seen, innovation=left), rho)
        return _Shifted(members, fixed.increment(along_fixed))

    def _forgotten(self, ensemble: Ensemble, precision: Array, rho: float) -> Array:
        """A single analysis has no past to forget, and divides the whole covariance by rho."""
        if "cycling" not in ensemble.memory:
            return rho * precision
        pull = (1 - self.fixed_forgetting) / self.fixed_variance
        return self.fixed_forgetting * precision + pull * np.eye(precision.shape[1])

    def _tile_changes(
        self, step: Step, seen: ObservedForecast, windows: sparse.csr_array, rho: float
    ) -> tuple[Array, Array]:
        """What each tile adds to the anomalies, then the same for a global ETKF; and that one's gain (N,)."""
        count = len(step.predicted)
        basis, scale = algebra.fixed_omega(count), (count - self.ddof) ** -0.5
        weights = sparse.hstack([windows.sqrt(), np.ones((windows.shape[0], 1))], format="csr")
        observed = SeenBlocks.windowed(weights, scale * seen.anomalies @ basis)
        grams = observed.grams(step.errors**-2.0, step.space.comm)
        values, vectors = np.linalg.eigh(grams)
        values, vectors = rho + np.maximum(values, 0), basis @ vectors
        changes = (vectors * (values[:, None] ** -0.5 - 1)) @ vectors.transpose(0, 2, 1)
        changes[~grams.any(axis=(1, 2))] = 0
        projected = step.sum(observed.projected(seen.innovation * step.errors**-2.0)[-1])
        return changes, scale * (vectors[-1] / values[-1]) @ vectors[-1].T @ basis @ projected

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        fixed, variance = FixedModes.of(ensemble), super().variance(ensemble, states)
        if operator is None:
            return variance + fixed.variance()
        return variance + fixed.variance_at(fixed.observe(operator, self.weights(ensemble)), variance.size)


def _windows(ensemble: Ensemble) -> LocalModes:
    """The tiles' windows, as one local mode of each."""
    local = kept_local_modes(ensemble)
    assert local is not None
    return LocalModes(ensemble.fields["windows"], local.cells, np.ones_like(local.counts))


def _at_observations(windows: LocalModes, step: Step) -> sparse.csr_array:
    """(p, tiles): the windows of the values that each observation reads. Collective."""
    operator = step.operator.footprint(step.space).linearized(step.space, windows.values[:1], np.ones(1))
    if not isinstance(operator, SparseOperator):
        raise InputError(
            'localization = "tiles" must know what an observation reads, and a function does not say; '
            "give indices, coords or a matrix, or use a radius"
        )
    index = operator.gather(windows.cells.index[None])[:, 0]
    return normalized(abs(operator.matrix) @ windows.matrix(operator.gather(windows.values), index))
