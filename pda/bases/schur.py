"""Prediction-error samples that grow along the dominant Schur vectors (Hoang and Baraille 2017, 4.2.2).

Orthogonal iteration through the model F, for L perturbations X (L, size) of a reference run x:

    S = F(x + X) - F(x)        (4.10)
    X <- the rows of S, made orthonormal in their order

No tangent or adjoint model is needed. The L + 1 forecasts of an iteration are made together.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.eofs import blocks, fix_signs
from pda.errors import InputError
from pda.grids.space import Space
from pda.parallel.progress import Progress

_DEPENDENT = 1e-11
"""A perturbation that keeps less than this share of its size beside the earlier ones is round-off."""
_NULL = 1e-13


@dataclass(frozen=True, eq=False)
class Norm:
    """The root mean square of the values that count, each over its typical size."""

    space: Space
    weights: Array
    """(size,): the factor of each square."""

    @classmethod
    def of(cls, space: Space, sizes: Array) -> "Norm":
        """From sizes (size,) that are zero for the values that do not count. Collective."""
        counted = int(space.comm.sum(np.count_nonzero(sizes)))
        if not counted:
            raise InputError("[filter] perturbation is zero everywhere; give a size for some variable")
        return cls(space, np.divide(1 / counted, np.square(sizes), out=np.zeros(space.size), where=sizes > 0))

    def products(self, rows: Array, vector: Array) -> Array:
        return self.space.comm.sum(rows @ (self.weights * vector))

    def __call__(self, vector: Array) -> float:
        return float(np.sqrt(self.products(vector, vector)))


def orthonormalize(rows: Array, norm: Norm) -> Array:
    """Gram-Schmidt, twice over, in place. Returns the size of each row beside the earlier ones."""
    sizes = np.empty(len(rows))
    for index, row in enumerate(rows):
        before = norm(row)
        for _ in range(2 if index else 0):
            row -= norm.products(rows[:index], row) @ rows[:index]
        sizes[index] = norm(row)
        if not sizes[index] > _DEPENDENT * before:
            raise InputError(
                f"only {index} of the {len(rows)} perturbations stay independent through the model; lower "
                "[filter] vectors, or give perturbation a larger size or more variables"
            )
        row /= sizes[index]
    return sizes


def orthogonal_iteration(
    advance: Callable[[Array, int], None], reference: Array, first: Array, norm: Norm
) -> Iterator[tuple[Array, Array, Array]]:
    """Cycle after cycle: the samples S, the next X, and the factors by which the Schur vectors grew.

    For a linear model with real eigenvalues, X tends to its leading Schur vectors and the factors to the
    moduli of those eigenvalues. `advance` is `Start.advance`. Collective.
    """
    vectors, states = first.astype(np.float64), np.repeat(reference[None], len(first) + 1, axis=0)
    orthonormalize(vectors, norm)
    for cycle in count(1):
        states[1:] = states[0] + vectors
        advance(states, cycle)
        samples = np.subtract(states[1:], states[0], dtype=np.float64)
        vectors = samples.copy()
        yield samples, vectors, orthonormalize(vectors, norm)


def schur_samples(
    advance: Callable[[Array, int], None], reference: Array, first: Array, norm: Norm, warm_up: int, kept: int
) -> Iterator[Array]:
    """The samples (L, size) of the `kept` iterations that follow the first `warm_up`."""
    iterations = islice(orthogonal_iteration(advance, reference, first, norm), warm_up + kept)
    with Progress(norm.space.comm, "sampling", warm_up + kept) as progress:
        for done, (samples, _, _) in enumerate(iterations, 1):
            progress.update(done)
            if done > warm_up:
                yield samples


def sample_basis(batches: Iterable[Array], mean: Array, norm: Norm, rank: int) -> Basis:
    """At most `rank` modes whose `modes.T @ modes` is the mean of s s' over all samples, (7.4). Collective.

    Samples come in batches (L, size). They are folded into the modes as they come, so that no more than about
    twice `rank` states are held.
    """
    space, held, seen, vectors, kept = norm.space, [], 0, 1, 1.0
    for batch in batches:
        held.append(batch.astype(space.dtype))
        seen, vectors = seen + len(batch), len(batch)
        if sum(map(len, held)) >= 2 * rank:
            modes, _, share = _principal(held, space, rank)
            held, kept = [modes], kept * share
    modes, values, share = _principal(held, space, rank)
    modes *= seen**-0.5
    growth = np.sqrt(vectors) * np.array([norm(mode) for mode in modes])
    return Basis(mean, modes, values, kept * values, growth=growth)


def _principal(batches: list[Array], space: Space, rank: int) -> tuple[Array, Array, float]:
    """The leading modes of some rows about zero, each one's share of the variance, and the sum of those.

    Every variable is given the same total variance.
    """
    size = sum(map(len, batches))
    grams = np.zeros((len(space.variables), size, size))
    for gram, name in zip(grams, space.variables, strict=True):
        for part in blocks(space.span(name)):
            piece = np.concatenate([batch[:, part] for batch in batches], dtype=np.float64)
            gram += piece @ piece.T
    whole = sum(gram / np.trace(gram) for gram in space.comm.sum(grams) if np.trace(gram) > 0)
    values, turns = np.linalg.eigh(whole / np.trace(whole))
    kept = min(rank, int(np.count_nonzero(values > _NULL)))
    values, turns = values[::-1][:kept], fix_signs(turns[:, ::-1][:, :kept])
    modes = np.empty((kept, space.size), space.dtype)
    for part in blocks(slice(0, space.size)):
        modes[:, part] = turns.T @ np.concatenate([batch[:, part] for batch in batches])
    return modes, values, float(values.sum())
