"""The direct solver and PETSc's, against a dense solve."""

import numpy as np
import pytest
from plain_covariances import ANY_RANKS, correlation, distances, share
from scipy import sparse
from support import results, twin

import pda
from pda.analysis.solvers.correlation import Correlation
from pda.analysis.solvers.kernel_matrix import KernelMatrix
from pda.analysis.solvers.system import Solver, System
from pda.api.from_arrays import array_space
from pda.parallel import krylov
from pda.parallel.comm import Comm

COUNT = 900
POINTS = np.stack(np.divmod(np.arange(COUNT), 30), axis=1).astype(float)
DENSE = 9 * correlation("gaspari-cohn", distances(POINTS, POINTS), 3.0) + np.eye(COUNT)
SIDES = np.random.default_rng(0).normal(size=(3, COUNT)) * [[1], [0], [1e-30]]


def solve(comm, matrix_free, **keys):
    """The solutions of all ranks, and the record."""
    mine, record = share(comm, COUNT), {}
    numbers = np.arange(COUNT)[mine]
    space = array_space(np.zeros((1, numbers.size)), comm, POINTS[mine])
    function, ones = Correlation.of_length("gaspari-cohn", 3.0), np.ones(numbers.size)
    matrix = KernelMatrix(space, function, POINTS[mine], 3 * ones[:, None], ones)
    rows, factor = lambda: matrix.rows(numbers, COUNT), lambda: matrix.factor(numbers, numbers, COUNT)
    system = System("A", comm, matrix.diagonal(), rows, factor, matrix.product if matrix_free else None)
    return np.hstack(comm.allgather(Solver(**keys).solve(system, SIDES[:, mine], record))), record


def assert_solved(found):
    for solution, expected in zip(found, np.linalg.solve(DENSE, SIDES.T).T, strict=True):
        assert np.abs(solution - expected).max() <= 1e-8 * np.abs(expected).max()


@ANY_RANKS
def test_a_small_system_needs_no_petsc(comm, ranks, monkeypatch):
    monkeypatch.setattr(krylov, "find_spec", lambda name: None)
    assert_solved(solve(comm, True)[0])
    with pytest.raises(
        pda.InputError, match=r"900 observations.*direct = 899.*pip install 'pda-assimilation\[petsc\]'"
    ):
        solve(comm, True, direct=899)


@ANY_RANKS
@pytest.mark.parametrize("keys", [{}, pytest.param({"direct": 0}, marks=pytest.mark.cluster)])
def test_an_indefinite_matrix_is_an_error(comm, ranks, keys):
    mine = share(comm, 40)
    rows = sparse.csr_array(sum(np.eye(40, k=k) for k in (-1, 0, 1))[mine])
    system = System("A", comm, np.ones(40)[mine], lambda: rows, advice="Mend it")
    with pytest.raises(pda.RunError, match="Mend it"):
        Solver(**keys).solve(system, SIDES[:1, mine], {})


@pytest.mark.cluster
@ANY_RANKS
@pytest.mark.parametrize("matrix_free", [False, True])
def test_petsc_equals_a_dense_solve_in_as_many_iterations_on_any_ranks(comm, ranks, matrix_free):
    found, record = solve(comm, matrix_free, direct=0)
    assert_solved(found)
    assert 0 < record["solver_residual"] < 2e-10
    assert (
        abs(record["solver_iterations"] - solve(Comm(), matrix_free, direct=0)[1]["solver_iterations"]) <= 1
    )


@pytest.mark.cluster
@ANY_RANKS
@pytest.mark.parametrize(
    ("matrix_free", "options"),
    [
        (True, "-pc_type none"),
        (True, "-pc_type jacobi -ksp_type cr -ksp_rtol 1e-12"),
        (False, "-pc_type asm -sub_pc_type cholesky -ksp_type gmres -ksp_rtol 1e-13"),
    ],
)
def test_petscs_options_act_and_are_forgotten(comm, ranks, matrix_free, options):
    usual = solve(comm, matrix_free, direct=0)[1]["solver_iterations"]
    found, record = solve(comm, matrix_free, direct=0, options=options)
    assert_solved(found)
    assert record["solver_iterations"] > 3 * usual if matrix_free else record["solver_iterations"] != usual
    assert solve(comm, matrix_free, direct=0)[1]["solver_iterations"] == usual


@pytest.mark.cluster
@ANY_RANKS
@pytest.mark.parametrize(
    "options", ["-ksp_max_it 3", "-ksp_type preonly", "-ksp_max_it 3 -ksp_norm_type none"]
)
def test_a_solve_that_falls_short_is_an_error_with_its_residual(comm, ranks, options):
    with pytest.raises(pda.RunError, match=r"did not converge.*residual is \d.* after [13] iterations"):
        solve(comm, True, direct=0, options=options)


@pytest.mark.cluster
@ANY_RANKS
def test_wrong_options_are_named(comm, ranks):
    with pytest.raises(pda.InputError, match="KSP type cgg"):
        solve(comm, True, direct=0, options="-ksp_type cgg")
    with pytest.raises(pda.InputError, match="matrix-free"):
        solve(comm, True, direct=0, options="-pc_type icc")
    with pytest.warns(pda.PdaWarning, match="did not use -ksp_rtoll"):
        solve(comm, True, direct=0, options="-ksp_rtoll 1e-3")


@pytest.mark.cluster
@ANY_RANKS
def test_a_run_records_its_iterations(comm, ranks, shared_path):
    for name, solver in (("direct", {}), ("petsc", {"direct": 0})):
        pda.run(twin(shared_path / name, "adaptive", filter={"solver": solver}), comm=comm)
    if comm.rank == 0:
        direct, petsc = results(shared_path / "direct"), results(shared_path / "petsc")
        np.testing.assert_allclose(petsc["mean/x"], direct["mean/x"], rtol=0, atol=1e-8)
        assert (petsc["history/solver_iterations"] >= 1).all()
