"""Solves a positive definite system in observation space: directly if it is small, else by PETSc."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import scipy
from pydantic import Field
from scipy import sparse

from pda.arrays import Array
from pda.errors import RunError
from pda.parallel import krylov
from pda.parallel.comm import Comm
from pda.parallel.routing import Routing
from pda.settings import Natural, Number, Settings

_SMALLEST_PIVOT = 1e-13
"""Of the diagonal. Below it, round-off alone has made the matrix look definite."""


@dataclass(frozen=True)
class System:
    """This rank's p rows of a matrix. Rows and columns are numbered rank after rank; calls are collective."""

    name: str
    """What messages call it."""
    comm: Comm
    diagonal: Array
    matrix: Callable[[], sparse.csr_array]
    """Assembles the rows, (p, total)."""
    factor: Callable[[], sparse.csr_array] | None = None
    """Builds the rows (p, total) of a sparse G such that G'G is near the inverse."""
    product: Callable[[Array], Array] | None = None
    """The product with a vector (p,), where that is cheaper than assembling."""
    advice: str = ""
    """What to do if the matrix turns out not to be positive definite."""


class Solver(Settings):
    """`[filter.solver]`: for systems in observation space, which arise with a separable or localized
    covariance and with correlated observation errors."""

    direct: Natural = 3000
    """Up to this many observations are solved directly, on one rank. More need PETSc."""
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-10
    """PETSc iterates until the residual is this share of the right-hand side."""
    options: str = ""
    """PETSc's own options, as in `"-ksp_type fcg -ksp_max_it 500 -ksp_monitor"`. They come after those in
    the environment variable `PETSC_OPTIONS`."""

    def expect(self, total: int) -> None:
        """Refuse so many observations if they need PETSc and it is not there."""
        if total > self.direct:
            krylov.require(f"{total:,} observations are more than [filter.solver] direct = {self.direct}")

    def solve(self, system: System, sides: Array, record: dict[str, Any]) -> Array:
        """The solutions (k, p) for right-hand sides (k, p). Collective.

        The most iterations and the largest relative residual of a cycle are kept in its `record`.
        """
        total = int(system.comm.sum(system.diagonal.size))
        if not total or not len(sides):
            return np.zeros(sides.shape)
        if total <= self.direct:
            return _solve_directly(system, sides)
        self.expect(total)
        operator = system.product or system.matrix()
        found = krylov.solve(
            system.comm, operator, system.diagonal, system.factor, sides, self.tolerance, self.options
        )
        if found.failure:
            remedy = 'Allow more by [filter.solver] options = "-ksp_max_it N", or raise its tolerance'
            raise RunError(
                f"the solve with {system.name} did not converge ({found.failure}): the relative residual is "
                f"{found.residual:.3g} after {found.iterations} iterations. "
                f"{system.advice if 'INDEFINITE' in found.failure else remedy}"
            )
        for name, value in (("solver_iterations", found.iterations), ("solver_residual", found.residual)):
            record[name] = max(record.get(name, 0), value)
        return found.solutions


def _solve_directly(system: System, sides: Array) -> Array:
    comm, routing = system.comm, Routing(system.comm, np.zeros(system.diagonal.size, np.intp))
    matrix, sides = routing.send(system.matrix().toarray()), routing.send(sides.T)
    with comm.together():
        if comm.rank == 0:
            diagonal = matrix.diagonal().copy()
            factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if failed or not (np.square(factor.diagonal()) > _SMALLEST_PIVOT * diagonal).all():
                raise RunError(f"{system.name} is not positive definite. {system.advice}")
            sides = scipy.linalg.cho_solve((factor, True), sides, check_finite=False)
    return routing.reply(sides).T
