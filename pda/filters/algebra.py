"""The algebra that several filters share. N is the number of members."""

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.bases.eofs import blocks, fix_signs
from pda.grids.space import Space


def centering(count: int) -> Array:
    """Pham's T (N, N - 1): T' X is the first N - 1 members less the mean."""
    return np.eye(count, count - 1) - 1 / count


def fixed_omega(count: int) -> Array:
    """The matrix (N, N - 1) nearest to T whose columns are orthonormal and sum to zero."""
    omega = np.eye(count, count - 1) - 1 / (count + np.sqrt(count))
    omega[-1] = -1 / np.sqrt(count)
    return omega


def random_orthogonal(rows: int, columns: int, generator: np.random.Generator) -> Array:
    """Orthonormal columns, uniformly distributed. Without the signs of R's diagonal they would not be."""
    q, r = np.linalg.qr(generator.standard_normal((rows, columns)))
    return q * np.where(np.diag(r) < 0, -1.0, 1.0)


def random_omega(count: int, rank: int, generator: np.random.Generator) -> Array:
    """A uniform random matrix (N, rank) whose columns are orthonormal and sum to zero; rank < N."""
    return fixed_omega(count) @ random_orthogonal(count - 1, rank, generator)


def exact_sample(
    mean: Array, root: Array, count: int, generator: np.random.Generator, ddof: int = 1
) -> Array:
    """N members with exactly this mean (size,) and the covariance root' root, for a root (rank < N, size)."""
    omega = np.sqrt(count - ddof) * random_omega(count, len(root), generator)
    members = omega.astype(root.dtype) @ root
    members += mean.astype(root.dtype)
    return members


def leading_eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in falling order and eigenvectors as columns, with signs that round-off cannot flip."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], fix_signs(vectors[:, ::-1])


def matrix_power(matrix: Array, power: float) -> Array:
    """A power of a symmetric positive semi-definite matrix; its null space stays null."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values.max(initial=0.0)
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def observation_noise(step: Step) -> Array:
    """Standard normal numbers (N, p), centered over the members, with which to perturb the observations."""
    noise = step.draws.normal("perturbed observations", np.arange(len(step.predicted)), step.ids)
    noise -= noise.mean(axis=0)
    return noise


def assemble(rows: Array, space: Space) -> Array:
    """Each rank's rows (k, size) as (k, global size) on every rank. Only for a small state. Collective."""
    whole = np.zeros((len(rows), space.global_size))
    whole[:, space.global_indices()] = rows
    return space.comm.sum(whole)


def anomalies(states: Array) -> Array:
    """States (N, values) less their mean, in float64; exactly zero where they agree."""
    offsets = states - states[0].astype(np.float64)
    offsets -= offsets.mean(axis=0)
    return offsets


def stretch(states: Array, factors: Array) -> None:
    """Multiply each value's anomalies by its factor (size,). A factor of one changes no bit."""
    for part in blocks(slice(0, states.shape[1]), 8192):
        block = states[:, part]
        block += anomalies(block) * (factors[part] - 1)


def anomaly_grams(states: Array, space: Space, variance: Array | None = None) -> tuple[Array, Array]:
    """Z S Z' and Z S Q S Z', both (N, N), for the anomalies Z and a diagonal Q given as `variance`.

    S scales each variable to unit total variance, so that their units do not matter.
    """
    count = len(states)
    grams = np.zeros((len(space.variables), 2, count, count))
    for gram, name in zip(grams, space.variables, strict=True):
        for part in blocks(space.span(name)):
            block = anomalies(states[:, part])
            gram[0] += block @ block.T
            if variance is not None:
                gram[1] += (block * variance[part]) @ block.T
    grams = space.comm.sum(grams)
    totals = np.trace(grams[:, 0], axis1=1, axis2=2)
    scales = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
    return np.tensordot(scales, grams[:, 0], 1), np.tensordot(scales**2, grams[:, 1], 1)


def leading_blends(states: Array, space: Space, rank: int) -> Array:
    """Orthonormal columns (N, rank) that sum to zero and give the leading anomalies. Collective."""
    centered, (gram, _) = fixed_omega(len(states)), anomaly_grams(states, space)
    return centered @ leading_eigenvectors(centered.T @ gram @ centered)[1][:, :rank]
