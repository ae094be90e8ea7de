"""One SEPLK analysis against the same algebra on a dense basis: time, memory and agreement.

    OPENBLAS_NUM_THREADS=1 python -m drivers.benchmarks.seplk

The default is a million values, 10,000 observations, and 10 global and 1,000 local modes. The dense basis
then takes 8 GB; `--no-dense` leaves it out. Times are of the processor. Under mpiexec they are of the
clock, and only pda's analysis is timed.
"""

import argparse
import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse

from pda.analysis.step import Step
from pda.api.from_arrays import array_space
from pda.arrays import Array
from pda.bases.settings import BasisSettings
from pda.cycle.start import GivenStart
from pda.filters.base import Ensemble
from pda.filters.reduced.correction import CorrectionBasis
from pda.filters.reduced.seplk import SEPLK
from pda.grids.rectilinear import RectilinearGrid
from pda.observations.operators.base import SparseOperator
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws
from pda.parallel.launch import world
from pda.parallel.routing import shares

SNAPSHOTS = 24
METHOD = SEPLK(forgetting=0.9)


def problem(shape: list[int], observations: int, comm: Comm) -> tuple[Ensemble, Step]:
    """Random snapshots of (levels, y, x), their mixed basis, and observations of single values."""
    levels, rows, columns = shape
    grid, draws = RectilinearGrid(np.arange(columns), np.arange(rows)), Draws(1)
    points = np.diff(shares(grid.size, comm.size))[comm.rank]
    snapshots = np.random.default_rng(comm.rank).standard_normal((SNAPSHOTS, levels, points))
    space = array_space(snapshots, comm, grid=grid)
    settings = BasisSettings(global_=10, local=5, tiles=[20, 10])
    ensemble = METHOD.start(GivenStart(space, draws, snapshots.reshape(SNAPSHOTS, -1), settings))
    generator, count = np.random.default_rng(comm.rank), np.diff(shares(observations, comm.size))[comm.rank]
    seen = np.sort(generator.choice(space.size, count, replace=False))
    matrix = sparse.csr_array((np.ones(count), seen, np.arange(count + 1)), shape=(count, space.size))
    operator = SparseOperator.from_local(matrix)
    values, errors = generator.standard_normal(count), np.full(count, 0.5)
    return ensemble, Step(
        space, values, errors, operator(ensemble.states), operator, seen, observations, draws
    )


def dense_basis(ensemble: Ensemble) -> Array:
    """L (r, size), with room at the top for the evolving modes."""
    basis = CorrectionBasis.of(ensemble)
    assert basis.local is not None
    dense = np.zeros((basis.dense + basis.local.count, basis.states.shape[1]))
    dense[:] = 0  # touch every page, as a basis that is really dense would
    for cell, places in basis.local.cells.pieces():
        dense[basis.dense + basis.local.numbers[cell][:, None], places] = basis.local.values[:, places]
    return dense


def dense_analysis(modes: Array, ensemble: Ensemble, step: Step) -> None:
    """The same steps with BLAS and LAPACK on full matrices, and one pass over the basis."""
    states, differences = ensemble.states, ensemble.memory["differences"]
    count, mean = len(differences), states.mean(axis=0)
    np.matmul(differences, states, out=modes[:count])
    scaled = step.operator(modes) / step.errors
    precision = METHOD.forgetting * ensemble.memory["precision"] + scaled @ scaled.T
    factor = linalg.cho_factor(precision, lower=True, check_finite=False)
    gain = linalg.cho_solve(factor, scaled @ ((step.values - step.predicted.mean(axis=0)) / step.errors))
    columns = linalg.cho_solve(factor, np.eye(len(modes), count))
    root = linalg.solve_triangular(np.linalg.cholesky(columns[:count]), columns.T, lower=True)
    offsets, _ = METHOD.offsets(count, states.dtype, step.draws)
    np.matmul(gain + offsets @ root, modes, out=states)
    states += mean


def copy_of(ensemble: Ensemble) -> Ensemble:
    return Ensemble(ensemble.states.copy(), ensemble.fields, dict(ensemble.memory))


def timed(analysis: Callable[[Ensemble, Step], None], ensemble: Ensemble, step: Step) -> tuple[float, Array]:
    fresh, comm = copy_of(ensemble), step.space.comm
    comm.barrier()
    clock = time.process_time if comm.size == 1 else time.perf_counter  # other load then biases no ratio
    began = clock()
    analysis(fresh, step)
    return float(comm.max(clock() - began)), fresh.states


def footprint(ensemble: Ensemble, step: Step) -> int:
    """The bytes that the filter holds, and the most that an analysis adds to them."""
    fresh = copy_of(ensemble)
    held = sum(each.nbytes for each in (fresh.states, *fresh.fields.values(), *fresh.memory.values()))
    tracemalloc.start()
    METHOD.analyze(fresh, step)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return held + peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shape", type=int, nargs=3, default=[1, 1000, 1000], metavar=("LEVELS", "Y", "X"))
    parser.add_argument("--observations", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--no-dense", action="store_true")
    options, comm = parser.parse_args(), world()
    ensemble, step = problem(options.shape, options.observations, comm)
    timed(METHOD.analyze, ensemble, step)
    rank, size = len(ensemble.memory["precision"]), math.prod(options.shape)
    used, full = int(comm.sum(footprint(ensemble, step))), 8 * rank * size
    analyses = [METHOD.analyze]
    if comm.size == 1 and not options.no_dense:
        analyses.append(partial(dense_analysis, dense_basis(ensemble)))
    seconds = np.empty((options.rounds, len(analyses)))
    for row in seconds:
        row[:], results = zip(*(timed(analysis, ensemble, step) for analysis in analyses), strict=True)
    lines = [
        f"{size:,} values, {options.observations:,} observations, {rank:,} modes, {comm.size} rank(s)",
        f"memory  {used / 2**20:.0f} MiB, {used / full:.3f} of the dense basis (target: at most 0.2)",
        f"SEPLK   {np.median(seconds[:, 0]):.3f} s",
    ]
    met = used <= full / 5
    if len(analyses) > 1:
        ratios, gap = seconds[:, 1] / seconds[:, 0], np.abs(results[0] - results[1]).max()
        lines += [
            f"dense   {np.median(seconds[:, 1]):.3f} s, with states that differ by at most {gap:.1e}",
            f"ratio   {np.median(ratios):.1f} [{ratios.min():.1f}, {ratios.max():.1f}] (target: at least 10)",
        ]
        met = bool(met and np.median(ratios) >= 10 and gap < 1e-10)
    if comm.rank == 0:
        print("\n".join(lines))
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
