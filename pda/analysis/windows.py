"""Windows q_j whose squares sum to one, so that the sum of q_j(x) q_j(y) is a correlation of short reach."""

import numpy as np
from scipy import sparse

from pda.analysis.local.lattice import stencils
from pda.analysis.local.reach import SearchGeometry
from pda.analysis.localization import Localization
from pda.analysis.step import Step


def normalized(functions: sparse.csr_array) -> sparse.csr_array:
    """Windows (p, count) from functions that are not negative. An empty row stays so."""
    functions.sum_duplicates()
    functions.eliminate_zeros()
    norms = np.sqrt(functions.multiply(functions).sum(axis=1))
    functions.data /= np.repeat(norms, np.diff(functions.indptr))
    return functions


def lattice_windows(step: Step, radius: float) -> sparse.csr_array:
    """(p, nodes): at the observations, those of hat functions half a radius apart. Collective.

    Their correlation ends at the radius, and is on average close to that of Gaspari and Cohn.
    """
    space, spacing = step.space, radius / 2
    dimensions = 3 if space.metric.spherical else space.dimensions
    geometry = SearchGeometry(space.metric, Localization(radius=radius, weight_spacing=spacing), dimensions)
    with space.comm.together():
        points = geometry.places(step)[:, :dimensions]
    nodes, corners, shares = points, np.empty((0, 1), np.intp), np.empty((0, 1))
    if len(points):
        nodes, corners, shares = stencils(points, geometry)
    nodes = np.where(nodes > geometry.periods * (1 - 1e-12), 0, nodes)
    found = space.comm.allgather(np.rint(nodes * (1e6 / spacing)) + 0.0)
    distinct, numbers = np.unique(np.concatenate(found), axis=0, return_inverse=True)
    numbers = numbers.reshape(-1)[sum(map(len, found[: space.comm.rank])) + corners]
    rows = shares.ravel(), numbers.ravel(), np.arange(len(points) + 1) * shares.shape[1]
    return normalized(sparse.csr_array(rows, shape=(len(points), len(distinct))))
