"""Distributed Krylov solves by PETSc. Only calls that PETSc 3.18 and its later releases share are used."""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError, RunError, warn
from pda.parallel.comm import Comm

_MOST_ITERATIONS = 1000
_SLACK = 100.0
"""How far the true residual may lie above the tolerance, since a method may watch another norm."""


@dataclass(frozen=True)
class Solved:
    solutions: Array
    iterations: int
    """The most that a right-hand side took."""
    residual: float
    """The largest true residual, relative to its right-hand side."""
    failure: str = ""
    """Why the solutions must not be used, if so."""


def require(cause: str) -> None:
    """Refuse, for this cause, to go on without petsc4py."""
    if find_spec("petsc4py") is None:
        raise InputError(
            f"{cause}, so they need petsc4py, which is not installed. Load your site's MPI and PETSc, set "
            "PETSC_DIR, and run `pip install 'pda-assimilation[petsc]'` in an environment without the extra "
            "[mpich]; in pda's source folder, `make test-cluster` builds one as .venv-cluster. Or use fewer "
            "observations, or raise direct: 10,000 of them take 0.8 GB"
        )


@cache
def _petsc() -> Any:
    """PETSc, started on this process alone: the job may hold ranks, such as a model's, that never solve."""
    try:
        import petsc4py
        from mpi4py import MPI

        petsc4py.init(["pda", "-no_signal_handler"], comm=MPI.COMM_SELF)
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"petsc4py cannot be loaded ({error}); check PETSC_DIR and the MPI library"
        ) from None
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError("pda needs a PETSc with real scalars in double precision; check PETSC_DIR")
    return PETSc


class _Product:
    """A matrix that is known by its product and its diagonal. PETSc fixes the names of the methods."""

    def __init__(self, product: Callable[[Array], Array], diagonal: Array) -> None:
        self._product, self._diagonal = product, diagonal

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        y.array[:] = self._product(x.array_r)

    multTranspose = mult

    def getDiagonal(self, _matrix: Any, diagonal: Any) -> None:
        diagonal.array[:] = self._diagonal


class _Factored:
    """The preconditioner G'G. G is built when PETSc first asks for it, so not if the user picks another."""

    def __init__(self, build: Callable[[], Any], work: Any) -> None:
        self._build, self._work = cache(build), work

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        self._build().mult(x, self._work)
        self._build().multTranspose(self._work, y)


@contextmanager
def _options(text: str) -> Iterator[None]:
    """The user's options, for this block alone. One that nothing has read gets a warning."""
    database = _petsc().Options()
    before = database.getAll()
    try:
        database.insertString(text)
        yield
        for name in database.getAll():
            if name not in before and not _was_read(name):
                warn(f"[filter.solver] options: PETSc did not use -{name}; is it misspelt?")
    finally:
        for name, value in database.getAll().items():
            if name not in before:
                database.delValue(name)
            elif value != before[name]:
                database.setValue(name, before[name])


def _was_read(name: str) -> bool:
    """petsc4py 3.18 does not wrap PetscOptionsUsed."""
    used = ctypes.c_int(0)
    ctypes.CDLL(_petsc().__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def solve(
    comm: Comm,
    operator: sparse.csr_array | Callable[[Array], Array],
    diagonal: Array,
    factor: Callable[[], sparse.csr_array] | None,
    sides: Array,
    tolerance: float,
    options: str = "",
) -> Solved:
    """Conjugate gradients, unless `options` say otherwise, for each of `sides` (k, p). Collective.

    `operator` is this rank's rows (p, total), or the product with its share of a vector. The preconditioner
    is G'G for the rows of G that `factor` builds; without one, a symmetric Gauss-Seidel sweep on each rank.
    """
    petsc = _petsc()
    with ExitStack() as stack:

        def owned(item: Any) -> Any:
            stack.callback(item.destroy)  # collective, so it cannot be left to the garbage collector
            return item

        world, sizes = comm.mpi or petsc.COMM_SELF, (diagonal.size, int(comm.sum(diagonal.size)))
        try:
            stack.enter_context(_options(options))
            if callable(operator):
                matrix = owned(petsc.Mat().createPython((sizes, sizes), _Product(operator, diagonal), world))
                matrix.setUp()
            else:
                matrix = owned(_assemble(operator, world))
            matrix.setOption(petsc.Mat.Option.SPD, True)
            x, b, work = (owned(matrix.createVecRight()) for _ in range(3))
            ksp = owned(_conjugate_gradients(matrix, tolerance))
            if factor is not None:
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(_Factored(lambda: owned(_assemble(factor(), world)), work))
            ksp.setFromOptions()
            return _iterate(ksp, matrix, sides, x, b, work)
        except petsc.Error as error:
            raise _refusal(error, options, callable(operator)) from None


def _assemble(rows: sparse.csr_array, world: Any) -> Any:
    petsc = _petsc()
    rows.sum_duplicates()
    arrays = (rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType, copy=False), rows.data)
    return petsc.Mat().createAIJ((rows.shape, rows.shape), csr=arrays, comm=world)


def _conjugate_gradients(matrix: Any, tolerance: float) -> Any:
    petsc = _petsc()
    ksp = petsc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    if not petsc.Options().hasName("ksp_type"):  # not every method can watch the true residual
        ksp.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
    ksp.pc.setType("sor")
    return ksp


def _iterate(ksp: Any, matrix: Any, sides: Array, x: Any, b: Any, work: Any) -> Solved:
    solutions, most, largest = np.zeros(sides.shape), 0, 0.0
    for solution, side in zip(solutions, sides, strict=True):
        b.array[:] = side
        if (size := b.norm()) == 0:
            continue
        x.zeroEntries()
        ksp.solve(b, x)
        matrix.mult(x, work)
        work.axpy(-1.0, b)
        residual, reason = work.norm() / size, ksp.getConvergedReason()
        if reason < 0 or not residual <= _SLACK * max(ksp.rtol, ksp.atol / size):
            return Solved(solutions, ksp.its, residual, _reason(reason))
        solution[:] = x.array_r
        most, largest = max(most, ksp.its), max(largest, residual)
    return Solved(solutions, most, largest)


def _reason(number: int) -> str:
    if number >= 0:
        return "the method stopped far above the tolerance"
    names = vars(_petsc().KSP.ConvergedReason).items()
    return next((name for name, value in names if value == number), f"PETSc's reason {number}")


def _refusal(error: Exception, options: str, matrix_free: bool) -> Exception:
    """PETSc's own sentence is the last line of its trace."""
    detail = str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)
    if not options and "PETSC_OPTIONS" not in os.environ:
        return RunError(f"PETSc failed: {detail}")
    hint = "; this system is matrix-free, so -pc_type can be jacobi or none" * matrix_free
    return InputError(
        f"PETSc refused [filter.solver] options = {options!r}, or PETSC_OPTIONS: {detail}{hint}"
    )
