"""SEPLK whose evolving part is localized, by a radius or by the tiles of its basis: pda's own form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from pda.analysis.plan import Weighting, resolvable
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
from pda.filters.static import observe_modes
from pda.grids.space import Space
from pda.kernels.moments import combine
from pda.observations.operators.base import Operator, SparseOperator
from pda.parallel.draws import Draws
from pda.settings import Fraction, Natural


@dataclass(frozen=True, kw_only=True)
class _SeenWithFixed(ObservedForecast):
    operator: Operator
    """Linearized about the forecast."""
    fixed: list[SeenBlocks]
    fixed_variance: Array


@dataclass(frozen=True)
class _ByRadius:
    """The members' local analysis; then the fixed modes' increment, which depends on how their mean moved."""

    members: Weighting
    increment: Callable[[Array], Array]

    def apply(self, states: Array, space: Space) -> None:
        equal = np.full(len(states), 1 / len(states))
        forecast = combine(equal, states)
        self.members.apply(states, space)
        states += self.increment(combine(equal, states) - forecast)


@dataclass(frozen=True)
class _ByTiles:
    """The arguments of `by_tile.blend`, and the fixed modes' increment (size,)."""

    windows: LocalModes
    changes: Array
    shifts: Array
    increment: Array

    def apply(self, states: Array, space: Space) -> None:
        by_tile.blend(states, self.windows.values, self.windows.cells, self.changes, self.shifts)
        states += self.increment


class LocalizedSEPLK(ETKF, FixedVariance):
    """N = g + 1 members start from the g global modes and are never redrawn. The whole basis F stays fixed.

    With the anomalies Z (N, size), windows q_j whose squares sum to one, and C(x, y) = sum q_j(x) q_j(y):

        V <- rho_l V + (1 - rho_l) I / alpha,  from V = I
        P  = C o Z' Z / (rho (N - ddof)) + F' V^-1 F
        F' c + sum q_j Z' e_j = P H' (H P H' + R)^-1 (y - H xf)
        V <- V + HF R^-1 (HF)', within each tile and among the global modes

    Each q_j Z_k is a local mode like those of F, so c and e solve one sparse system.

    With a radius, the windows are hat functions half of it apart, and only share the innovation out. The
    members take the local ETKF's analysis of what F' c leaves of it, and then all take the Kalman correction
    along F of what that analysis leaves. By tiles, the windows are those of the basis, the mean takes the
    increment above, and for Y = H Z:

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
        operator = step.operator.linearized(step.space, ensemble.states, weights)
        groups = fixed.observe(operator, weights)
        variance = fixed.variance_at(groups, step.values.size)
        both = _SeenWithFixed(
            seen.anomalies, seen.innovation, operator=operator, fixed=groups, fixed_variance=variance
        )
        return both, variance

    def prepare(self, ensemble: Ensemble, step: Step, seen: ObservedForecast, rho: float) -> Any:
        assert isinstance(seen, _SeenWithFixed)
        fixed, count, comm = FixedModes.of(ensemble), len(step.predicted), step.space.comm
        basis = algebra.fixed_omega(count) / np.sqrt(count - self.ddof)
        modes, tiles = seen.anomalies @ basis, None if self.radius else _windows(ensemble)
        precision = resolvable(
            step.errors**-2.0, np.square(modes).sum(axis=1) / rho + seen.fixed_variance, step
        )
        step = replace(step, errors=precision**-0.5)
        windows = _at_observations(tiles, step) if tiles else lattice_windows(step, self.radius or 0.0)
        evolving = SeenBlocks.windowed(windows, modes)
        priors = [self._forgotten(ensemble, each, rho) for each in fixed.precisions()]
        own = np.broadcast_to(rho * np.eye(count - 1), (evolving.count, count - 1, count - 1))
        (*along_fixed, along_windows), (*narrowed, _) = analyze_blocks(
            [*seen.fixed, evolving], [*priors, own], precision, seen.innovation, comm
        )
        fixed.keep(narrowed)
        if tiles:
            changes, everywhere = self._tile_changes(step, seen, windows, rho)
            shifts = np.vstack([along_windows @ basis.T, everywhere])
            return _ByTiles(tiles, changes, shifts, fixed.increment(along_fixed))

        def increment(moved: Array) -> Array:
            if not seen.fixed:
                return np.zeros_like(moved)
            taken = observe_modes(seen.operator, ensemble.states, self.weights(ensemble), moved[None])[0]
            return fixed.increment(
                analyze_blocks(seen.fixed, priors, precision, seen.innovation - taken, comm)[0]
            )

        left = seen.innovation - sum(each.seen(c) for each, c in zip(seen.fixed, along_fixed, strict=True))
        return _ByRadius(super().prepare(ensemble, step, replace(seen, innovation=left), rho), increment)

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
