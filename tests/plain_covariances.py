"""Dense, plain versions of what the observation-space solver works with, and a small problem for it."""

import numpy as np
import pytest
from scipy.optimize import brentq

import pda
from pda.parallel.routing import shares

ANY_RANKS = pytest.mark.parametrize("ranks", ["one", pytest.param("several", marks=pytest.mark.mpi)])
SOLVERS = pytest.mark.parametrize(
    "solver",
    [pytest.param({}, id="direct"), pytest.param({"direct": 0}, id="petsc", marks=pytest.mark.cluster)],
)


def gaspari_cohn(r):
    """Equation 4.10 as printed, for r the distance over the support."""
    z = np.maximum(2 * np.asarray(r, float), 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def correlation(shape, distance, length):
    """The function that is 1/e at `length`."""
    if shape == "exponential":
        return np.exp(-distance / length)
    function = gaspari_cohn if shape == "gaspari-cohn" else lambda r: np.maximum(1 - r, 0) ** 4
    return function(distance / length * brentq(lambda r: function(r) - np.exp(-1), 0.01, 1, xtol=1e-15))


def distances(first, second):
    return np.linalg.norm(first[:, None] - second, axis=-1)


def share(comm, count):
    return slice(*shares(count, comm.size)[comm.rank : comm.rank + 2])


class Problem:
    """Members (N, rows, points) on scattered points, observed at some values. The last quarter has none."""

    def __init__(self, points=160, count=90, members=7, rows=3, seed=0):
        random = np.random.default_rng(seed)
        self.coords = random.uniform(0, 10, (points, 2))
        self.coords = self.coords[np.argsort(self.coords[:, 0])]
        self.apart = distances(self.coords, self.coords)
        smooth = np.exp(-self.apart) / 3
        self.members = (
            random.normal(size=(rows, rows)) @ random.normal(size=(members, rows, points)) @ smooth + 5
        )
        self.points = np.sort(random.choice(points * 3 // 4, count, replace=False))
        self.rows = random.integers(rows, size=count)
        self.values, self.errors = random.normal(5, 1, count), random.uniform(0.2, 0.6, count)
        self.flat = self.members.reshape(members, -1)
        self.operator = np.eye(rows * points)[self.rows * points + self.points]
        self.between = self.apart[np.ix_(self.points, self.points)]

    def gain(self, covariance, among=None):
        noise = np.outer(self.errors, self.errors) * (np.eye(self.errors.size) if among is None else among)
        seen = self.operator @ covariance
        return np.linalg.solve(seen @ self.operator.T + noise, seen).T

    def mean_after(self, covariance, among=None):
        mean = self.flat.mean(axis=0)
        return mean + self.gain(covariance, among) @ (self.values - self.operator @ mean)

    def analyzed(self, method, comm, error_matrix=None, **keys):
        """The analysis (N, values) of all ranks, each of which was given a share."""
        part = share(comm, len(self.coords))
        mine = np.flatnonzero((self.points >= part.start) & (self.points < part.stop))
        indices = self.rows[mine] * (part.stop - part.start) + self.points[mine] - part.start
        keys |= {} if error_matrix is None else {"error_matrix": error_matrix[mine]}
        observations = pda.Observations(self.values[mine], self.errors[mine], indices, ids=mine, **keys)
        result = pda.analyze(
            self.members[..., part], observations, method, coords=self.coords[part], comm=comm
        )
        return np.concatenate(comm.allgather(result), axis=-1).reshape(len(result), -1)
