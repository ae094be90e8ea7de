"""The correlation matrix of the observation errors: products with it, with its inverse and with its root."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import sparse

from pda.analysis.solvers.correlation import Correlation
from pda.analysis.solvers.kernel_matrix import KernelMatrix
from pda.analysis.solvers.system import Solver, System
from pda.arrays import Array
from pda.errors import InputError
from pda.grids.space import Space
from pda.observations.correlation import ErrorModel
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing, share_of

_DEGREE = 80
"""Of the polynomial for the root. Its square is within 1e-4 of the matrix, relative to the norm."""
ADVICE = (
    "If two observations with an error_length lie at one position, set error_share below 1; "
    "an error_matrix must itself be positive definite"
)


class ErrorCorrelation:
    """This rank's rows of the matrix. Errors of different sources are independent. All is collective."""

    def __init__(
        self,
        space: Space,
        models: Sequence[ErrorModel | None],
        sources: Array,
        ids: Array,
        positions: Array | None,
        solver: Solver | None = None,
    ) -> None:
        """Observation i follows `models[sources[i]]`, in whose matrix, if it has one, it is `ids[i]`."""
        self._comm, self._solver, self._ids = space.comm, solver or Solver(), ids
        self._edges = np.concatenate([[0], np.cumsum(space.comm.stack(np.int64(ids.size)))])
        self._numbers, self._total = self._edges[space.comm.rank] + np.arange(ids.size), int(self._edges[-1])
        self._kernels: list[tuple[Array, KernelMatrix]] = []
        self._given: list[tuple[Array, sparse.csr_array]] = []
        for index, model in enumerate(models):
            rows = np.flatnonzero(sources == index)
            if model is not None and model.length is not None:
                if positions is None or all(block.positions is None for block in space.blocks):
                    raise InputError(
                        "error_length needs coordinates for the observations; or use error_matrix"
                    )
                shared = np.full((rows.size, 1), np.sqrt(model.share)), np.full(rows.size, 1 - model.share)
                correlation = Correlation.of_length("askey", model.length)
                self._kernels.append(
                    (rows, KernelMatrix(space, correlation, positions[rows], *shared, f"source {index}"))
                )
            elif model is not None:
                self._given.append(
                    (rows, _select(model, ids[rows], self._numbers[rows], self._total, space.comm))
                )
        if self._given:
            self._check_symmetry()

    def _join(self, parts: list[tuple[Array, sparse.csr_array]]) -> sparse.csr_array:
        """The rows that `parts` give, and those of the identity for the others."""
        if len(parts) == 1 and parts[0][0].size == self._ids.size:
            return parts[0][1]
        rest = np.setdiff1d(np.arange(self._ids.size), np.concatenate([rows for rows, _ in parts]))
        entries = np.ones(rest.size), self._numbers[rest], np.arange(rest.size + 1)
        parts = [*parts, (rest, sparse.csr_array(entries, (rest.size, self._total)))]
        stacked = sparse.vstack([matrix for _, matrix in parts], format="csr")
        return stacked[np.argsort(np.concatenate([rows for rows, _ in parts]))]

    @cached_property
    def rows(self) -> sparse.csr_array:
        """(p, total), with the columns numbered rank after rank."""
        built = [(rows, each.rows(self._numbers[rows], self._total)) for rows, each in self._kernels]
        return self._join(built + self._given)

    def _factor(self) -> sparse.csr_array:
        ids, numbers = self._ids, self._numbers
        return self._join(
            [(at, each.factor(ids[at], numbers[at], self._total)) for at, each in self._kernels]
        )

    @cached_property
    def _reader(self) -> tuple[sparse.csr_array, Routing, Array]:
        """The rows without their empty columns, and how the values for those that remain are fetched."""
        needed = np.zeros(self._total, bool)
        needed[self.rows.indices] = True
        columns = np.flatnonzero(needed)
        routing = Routing(self._comm, share_of(self._edges, columns))
        compact = self.rows if needed.all() else self.rows[:, columns]
        return compact, routing, routing.send(columns) - self._edges[self._comm.rank]

    def product(self, vectors: Array) -> Array:
        """The matrix times vectors (p,) or (p, k)."""
        compact, routing, places = self._reader
        return compact @ routing.reply(vectors[places])

    def solve(self, rows: Array, record: dict[str, Any]) -> Array:
        """`rows` (k, p) times the inverse."""
        name, factor = "the correlation of the observation errors", None if self._given else self._factor
        system = System(name, self._comm, np.ones(self._ids.size), lambda: self.rows, factor, advice=ADVICE)
        return self._solver.solve(system, rows, record)

    def color(self, noise: Array) -> Array:
        """White noise (k, p), given these correlations by a Chebyshev series for the symmetric root."""
        half = self._comm.max(abs(self.rows).sum(axis=1).max(initial=1.0)) / 2
        coefficients = chebinterpolate(lambda x: np.sqrt(half * (x + 1)), _DEGREE)
        older = np.ascontiguousarray(noise.T)
        newer = self.product(older) / half - older
        result = coefficients[0] * older + coefficients[1] * newer
        for coefficient in coefficients[2:]:
            older, newer = newer, 2 * (self.product(newer) / half - newer) - older
            result += coefficient * newer
        return result.T

    def _check_symmetry(self) -> None:
        """By u' A v = v' A u for two vectors without a pattern, which needs no transpose across ranks."""
        probes = np.sin(np.square(self._numbers[:, None] + 1.0) * [1.0, np.sqrt(2)])
        (_, upper), (lower, _) = self._comm.sum(probes.T @ self.product(probes))
        if abs(upper - lower) > 1e-5 * np.sqrt(self._total):
            raise InputError("error_matrix is not symmetric; give both of its triangles")


def _select(model: ErrorModel, ids: Array, numbers: Array, total: int, comm: Comm) -> sparse.csr_array:
    """A given matrix's rows for these observations, with the columns of those in use on any rank."""
    assert model.matrix is not None
    rows = model.matrix[ids - model.first_row].tocoo()
    wanted, inverse = np.unique(rows.col.astype(np.int64) + model.first_column, return_inverse=True)
    posting, asking = Routing(comm, ids % comm.size), Routing(comm, wanted % comm.size)
    directory = np.full((model.first_column + model.matrix.shape[1]) // comm.size + 1, -1)
    directory[posting.send(ids) // comm.size] = posting.send(numbers)
    columns = asking.reply(directory[asking.send(wanted) // comm.size])[inverse]
    used = columns >= 0
    return sparse.csr_array((rows.data[used], (rows.row[used], columns[used])), (ids.size, total))
