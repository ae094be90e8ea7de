"""The settings of prediction-error samples, and how a filter comes by them."""

import numpy as np

from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.schur import Norm, sample_basis, schur_samples
from pda.errors import InputError, warn
from pda.filters.base import ModelError, Start, add_noise
from pda.kernels.moments import combine, scatter
from pda.settings import Count, Natural, Positive, Settings

SAMPLING_KEYS = frozenset({"vectors", "iterations", "warm_up", "perturbation", "rank"})
"""The settings that act only where samples are made."""

_DEFAULT_SHARE = 0.1
_TRACE = 1e-3
"""The noise in the first perturbations, which keeps them independent however few the snapshots are."""


class Sampling(Settings):
    """With a section `[basis]`, that basis stands in for the samples, and only `variance_factor` acts."""

    vectors: Count = 4
    """L, the number of Schur vectors. Each iteration of the sampling advances L + 1 states over a cycle."""
    iterations: Count = 12
    """T, the number of iterations whose samples are kept."""
    warm_up: Natural = 4
    """Iterations before those, in which the perturbations turn toward the Schur vectors."""
    perturbation: ModelError | None = None
    """The root mean square size of a perturbation, which should be that of the analysis errors: one number,
    or a table by variable. Variables left out are perturbed too, but not measured. The default is a tenth of
    each variable's spread in the snapshots."""
    rank: Count = 64
    """The most modes that are kept of the L T samples."""
    variance_factor: Positive = 1.0
    """Multiplies the covariance of the samples."""

    def samples(self, start: Start) -> Basis:
        """The basis that the user gave, or else new samples, which are left for the run to save."""
        if start.basis_given:
            basis = start.basis()
            if basis.local is not None or not len(basis.modes):
                raise InputError("[basis] must have global modes, and no local ones, to stand in for samples")
            self.warn_unsampled("a basis stands in for the samples")
            return basis
        space, snapshots = start.space, start.snapshots()
        sizes = self._sizes(start)
        norm = Norm.of(space, sizes)
        count = min(self.vectors, int(space.comm.sum(np.count_nonzero(sizes))))
        first = _first(start, count, sizes, norm)
        batches = schur_samples(start.advance, snapshots[0], first, norm, self.warm_up, self.iterations)
        start.made_basis = sample_basis(batches, start.background(), norm, self.rank)
        return start.made_basis

    def warn_unsampled(self, reason: str) -> None:
        """Name the settings that were given for samples that are not made."""
        if idle := sorted(self.model_fields_set & SAMPLING_KEYS):
            verb = "has" if len(idle) == 1 else "have"
            warn(f"[filter] {', '.join(idle)} {verb} no effect: {reason}")

    def _sizes(self, start: Start) -> Array:
        space = start.space
        if self.perturbation is not None:
            return space.per_value(self.perturbation, "[filter] perturbation")
        snapshots = start.snapshots()
        variance = scatter(np.full(len(snapshots), 1 / len(snapshots)), snapshots)
        spans = [space.span(name) for name in space.variables]
        sums = space.comm.sum([[variance[span].sum(), space.wet[span].sum()] for span in spans])
        if not sums[:, 0].any():
            raise InputError(
                "[filter] perturbation is missing, and the snapshots have no spread to take it from"
            )
        spreads = np.sqrt(sums[:, 0] / np.maximum(sums[:, 1], 1))
        return space.per_value(
            dict(zip(space.variables, _DEFAULT_SHARE * spreads, strict=True)), "perturbation"
        )


def _first(start: Start, count: int, sizes: Array, norm: Norm) -> Array:
    """Random blends of the snapshots' anomalies, which are in the model's balance as noise is not."""
    snapshots = start.snapshots()
    blends = start.draws.shared("first perturbations").standard_normal((count, len(snapshots)))
    first = np.zeros((count, start.space.size))
    for row, blend in zip(first, blends - blends.mean(axis=1, keepdims=True), strict=True):
        row[:] = combine(blend, snapshots)
        row /= norm(row) or 1.0
    add_noise(first, _TRACE * sizes, start.space, start.draws, "first perturbations")
    return first
