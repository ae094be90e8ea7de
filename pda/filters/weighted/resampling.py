"""From weighted members to equal ones. Every rank makes the same choices, and changes its own columns."""

import numpy as np

from pda.arrays import Array
from pda.filters.algebra import assemble, matrix_power
from pda.grids.space import Space
from pda.kernels.transform import transform

_SMALLEST_DIVISOR = 1e-3


def divisor(weights: Array, ddof: int) -> float:
    """1 - sum(w^2) of Mandel and Beezley (2006), (6), or 1 for Pham's (2.8). A collapse leaves no spread."""
    return max(1 - ddof * float(weights @ weights), _SMALLEST_DIVISOR)


def weighted_anomalies(weights: Array, values: Array, ddof: int) -> Array:
    """A root (N, k) of the weighted covariance of values (N, k)."""
    offsets = values - values[0].astype(np.float64)
    offsets -= weights @ offsets
    offsets *= np.sqrt(weights / divisor(weights, ddof))[:, None]
    return offsets


def select(weights: Array, generator: np.random.Generator) -> Array:
    """The parent of each new member, by systematic resampling. One that is chosen keeps its own place."""
    count = len(weights)
    edges = np.cumsum(weights)
    reached = np.ceil(edges / edges[-1] * count - generator.uniform()).astype(np.int64)
    children = np.diff(reached, prepend=0)
    parents = np.arange(count)
    parents[children == 0] = np.repeat(parents, np.maximum(children - 1, 0))
    return parents


def bootstrap(states: Array, parents: Array) -> None:
    """Make each of the states (N, size) a copy of its parent."""
    for child in np.flatnonzero(parents != np.arange(len(parents))):
        states[child] = states[parents[child]]


def kernel_matrix(weights: Array, bandwidth: float, ddof: int, generator: np.random.Generator) -> Array:
    """W (N, N) such that W X is drawn from sum_j w_j N(x_j, h^2 P), and shifted to have the mean w' X."""
    identity = np.eye(len(weights))
    matrix = identity[select(weights, generator)]
    matrix += (
        bandwidth * generator.standard_normal(matrix.shape) @ weighted_anomalies(weights, identity, ddof)
    )
    return matrix + (weights - matrix.mean(axis=0))


def kernel(
    states: Array, space: Space, weights: Array, bandwidth: float, ddof: int, generator: np.random.Generator
) -> None:
    """That draw in place. With more members than values, it takes no members x members matrix. Collective."""
    if space.global_size >= len(states):
        transform(kernel_matrix(weights, bandwidth, ddof, generator), states)
        return
    whole = assemble(states, space)
    anomalies = weighted_anomalies(weights, whole, ddof)
    deviations = np.linalg.norm(anomalies, axis=0)
    anomalies /= np.where(deviations > 0, deviations, 1.0)
    root = matrix_power(anomalies.T @ anomalies, 0.5) * deviations
    offsets = whole - whole[0]
    drawn = offsets[select(weights, generator)] + bandwidth * generator.standard_normal(whole.shape) @ root
    drawn += weights @ offsets - drawn.mean(axis=0)
    states[...] = (whole[0] + drawn)[:, space.global_indices()]
