"""Second-order exact sampling with linear constraints: the appendix of Pham (1998). N counts the members."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from pda.arrays import Array
from pda.errors import InputError

_ROUND_OFF = 1e-13


def constrained_sample(
    mean: ArrayLike,
    covariance: ArrayLike | None,
    count: int,
    constraints: ArrayLike | None = None,
    *,
    root: ArrayLike | None = None,
    ddof: int = 1,
    seed: int | np.random.Generator = 0,
) -> Array:
    """`count` members (N, n) whose mean (n,) and covariance (n, n) are exactly those given.

    Their anomalies Z also satisfy C' Z = 0 for `constraints` C (N, k). With another ensemble as C, the two
    have no sample correlation. This takes N >= 1 + rank C + rank of the covariance. Among such samples the
    draw is uniform, as a Gaussian one would be under these conditions.

    For a large state give None and a `root` (r, n), whose covariance is root' root; r then counts as its
    rank. Ranks that each hold some of its columns, and pass the same C and seed, draw parts of one sample.
    The sample covariance is divided by N - ddof.
    """
    if not isinstance(count, Integral) or count < 2 or ddof not in (0, 1):
        raise InputError(f"count must be a whole number of at least 2 and ddof 0 or 1, not {count}, {ddof}")
    if (covariance is None) == (root is None):
        raise InputError("give a covariance or its root, and None for the other")
    center = _finite(mean, "mean").reshape(-1)
    if covariance is not None:
        root = _root(_finite(covariance, "covariance"), center.size)
    modes = np.atleast_2d(_finite(root, "root"))
    if modes.ndim != 2 or modes.shape[1] != center.size:
        raise InputError(f"root has shape {modes.shape}, but needs a column for each of {center.size} values")
    avoided = _span(np.zeros((count, 0)) if constraints is None else constraints, count)
    if count < (needed := 1 + avoided.shape[1] + len(modes)):
        raise InputError(
            f"a covariance of rank {len(modes)} under constraints of rank {avoided.shape[1]} needs at least "
            f"{needed} members, not {count}"
        )
    gaussian = np.random.default_rng(seed).standard_normal((count, len(modes)))
    return center + np.sqrt(count - ddof) * constrained_omega(avoided, gaussian) @ modes


def constrained_omega(avoided: Array, gaussian: Array) -> Array:
    """Orthonormal columns (N, r) that sum to zero and are orthogonal to the orthonormal `avoided` (N, k).

    They are the polar factor of the projection of a standard normal matrix (N, r). That is uniformly
    distributed, like the result of Pham's recursion (A.5), but it depends on the span of `avoided` alone and
    not on its basis, which round-off can change. The second round removes the first one's round-off.
    """
    omega = gaussian
    for _ in range(2):
        omega = omega - avoided @ (avoided.T @ omega)
        left, _, right = np.linalg.svd(omega - omega.mean(axis=0), full_matrices=False)
        omega = left @ right
    return omega


def _finite(values: ArrayLike | None, name: str) -> Array:
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return array


def _root(covariance: Array, size: int) -> Array:
    """L (rank, n) with L' L = covariance. The rank is that of the correlations, whatever the units."""
    covariance = np.atleast_2d(covariance)
    if covariance.shape != (size, size):
        raise InputError(f"covariance has shape {covariance.shape}, but the mean has {size} values")
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    scales = np.where(deviations > 0, deviations, 1.0)
    correlation = covariance / np.outer(scales, scales)
    values, vectors = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max(initial=0) > 1e-6 or values.min(initial=0) < -1e-6 * size:
        raise InputError("covariance must be symmetric and positive semi-definite")
    kept = values > 16 * np.finfo(float).eps * np.sqrt(size) * values.max(initial=0)
    return (vectors[:, kept] * np.sqrt(values[kept])).T * deviations


def _span(constraints: ArrayLike, count: int) -> Array:
    """An orthonormal basis (N, rank) of what the constraints ask beyond a zero mean."""
    matrix = _finite(constraints, "constraints")
    if matrix.ndim not in (1, 2) or len(matrix) != count:
        raise InputError(f"constraints has shape {matrix.shape}, but needs a row for each of {count} members")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    sizes = np.linalg.norm(matrix, axis=0)
    matrix = (matrix - matrix[0]) / np.where(sizes > 0, sizes, 1.0)
    vectors, values, _ = np.linalg.svd(matrix - matrix.mean(axis=0), full_matrices=False)
    return vectors[:, values > _ROUND_OFF * max(1.0, np.sqrt(matrix.shape[1]) / 4)]
