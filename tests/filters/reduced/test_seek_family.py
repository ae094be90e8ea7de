"""SEEK, SFEK, SSEIK and SEPLK against the Kalman filter on a linear system."""

from dataclasses import replace

import numpy as np
import pytest
from basis_support import TEMP, WET, basin, hats, local_modes, share, snapshots, whole
from scipy import sparse
from support import kalman

from pda import SEEK, SEIK, SEPLK, SFEK, SSEIK, InputError, PdaWarning
from pda.analysis.step import Step
from pda.bases.settings import BasisSettings
from pda.cycle.start import GivenStart
from pda.filters.algebra import exact_sample
from pda.filters.base import Ensemble
from pda.filters.reduced.correction import CorrectionBasis
from pda.observations.operators.base import FunctionOperator, SparseOperator
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

SIZE, SEA = WET.size, np.flatnonzero(WET)
UNITS = np.where(TEMP, 1, 1e-3)
MIXED = {"global": 3, "local": 2, "tiles": [4, 2]}
CENTER = snapshots().mean(axis=0)
STILL = np.eye(SIZE)
MODEL = np.zeros((SIZE, SIZE))
MODEL[np.ix_(SEA, SEA)] = np.eye(SEA.size) + 0.03 * np.random.default_rng(1).standard_normal((SEA.size,) * 2)
MODEL *= UNITS[:, None] / UNITS


class Experiment:
    """A filter on the basin, with observations that each read two values, perhaps on two ranks."""

    def __init__(self, method, comm, keys, dtype=np.float64, seen=SEA, states=None):
        self.method, self.space, self.cycle, self.seen = method, basin(comm, dtype), 0, seen
        states = share(snapshots() if states is None else states, self.space)
        start = GivenStart(self.space, Draws(1), states, BasisSettings(**keys))
        basis = self.basis = start.basis()
        self.modes = whole(basis.modes, self.space)
        if basis.local:
            self.modes = np.concatenate([self.modes, local_modes(basis.local, self.space)])
        if isinstance(method, SEIK):
            count = len(basis.modes) + 1
            self.ensemble = Ensemble(exact_sample(basis.mean, basis.modes, count, Draws(1).shared("first")))
        else:
            self.ensemble = method.start(start)

    def forecast(self, model):
        self.cycle += 1
        states = self.ensemble.states
        states[:] = share(CENTER + (whole(states, self.space) - CENTER) @ model.T, self.space)
        self.method.forecast(self.ensemble, self.space, Draws(1, self.cycle))

    def observations(self, count):
        generator, comm = np.random.default_rng(self.cycle), self.space.comm
        matrix = np.zeros((count, SIZE))
        for row in matrix:
            row[generator.choice(self.seen, 2, replace=False)] = (0.7, 0.3)
        matrix /= UNITS
        values, errors = matrix @ CENTER + generator.standard_normal(count), generator.uniform(0.3, 1, count)
        mine = np.array_split(np.arange(count), max(comm.size - 1, 1))[comm.rank : comm.rank + 1]
        rows = mine[0] if mine else np.arange(0)  # the last rank has none
        operator = SparseOperator.from_global(sparse.csr_array(matrix[rows]), self.space)
        predicted, draws = operator(self.ensemble.states), Draws(1, self.cycle)
        step = Step(self.space, values[rows], errors[rows], predicted, operator, rows, count, draws)
        return step, (matrix, values, errors)

    def analyze(self, count=9):
        step, dense = self.observations(count)
        self.method.analyze(self.ensemble, step)
        return dense

    def moments(self):
        """The mean, and the whole covariance as the ensemble holds it."""
        states = whole(self.ensemble.states, self.space)
        if isinstance(self.method, SEIK):
            return states.mean(axis=0), np.cov(states.T)
        basis = CorrectionBasis.of(self.ensemble)
        parts = [basis.differences @ (states - states[0]), whole(basis.fixed, self.space)]
        modes = np.concatenate(parts + ([local_modes(basis.local, self.space)] if basis.local else []))
        covariance = modes.T @ np.linalg.solve(self.ensemble.memory["precision"], modes)
        return self.method.weights(self.ensemble) @ states, covariance

    def check(self, mean, covariance, tolerance):
        found = self.moments()
        np.testing.assert_allclose((found[0] - mean) / UNITS, 0, atol=tolerance)
        np.testing.assert_allclose((found[1] - covariance) / np.outer(UNITS, UNITS), 0, atol=tolerance)
        variance = whole(self.method.variance(self.ensemble, self.ensemble.states), self.space)
        np.testing.assert_allclose((variance - covariance.diagonal()) / UNITS**2, 0, atol=tolerance)
        step, (matrix, _, _) = self.observations(5)
        variance = self.method.variance(self.ensemble, step.predicted, step.operator)
        np.testing.assert_allclose(
            variance, np.diag(matrix @ covariance @ matrix.T)[step.ids], atol=tolerance
        )


def projected_noise(modes, covariance, noise):
    """Q projected on the modes, in the norm that gives each variable the same total variance."""
    variances = covariance.diagonal()
    scale = np.where(TEMP, variances[TEMP].sum(), variances[~TEMP].sum()) ** -0.5
    projection = np.linalg.pinv(modes * scale, rcond=1e-9) @ (modes * scale) / scale[:, None] * scale
    return (projection * noise**2) @ projection.T


NOISE = {"temp": 0.3, "ssh": 2e-4}
EXACT = {
    "seek": (SEEK(forgetting=0.9), {"global": 6}, MODEL, 3e-7),
    "seek with noise": (SEEK(model_error=NOISE, perturbation=1), {"global": 6}, MODEL, 1e-10),
    "sseik, all evolving": (SSEIK(evolving=6, forgetting=0.9, ddof=0), {"global": 6}, MODEL, 1e-10),
    "sseik, extra members": (
        SSEIK(evolving=6, extra_members=3, model_error=NOISE),
        {"global": 6},
        MODEL,
        1e-10,
    ),
    "sseik, still": (SSEIK(evolving=2, forgetting=0.9, model_error=NOISE), {"global": 6}, STILL, 1e-10),
    "seplk, still": (SEPLK(), MIXED, STILL, 1e-10),
    "seplk with noise": (SEPLK(model_error=NOISE, extra_members=1), MIXED, STILL, 1e-10),
    "seplk, only global": (SEPLK(forgetting=0.9), {"global": 6}, MODEL, 1e-10),
    "seplk, only local": (SEPLK(), MIXED | {"global": 0}, STILL, 1e-10),
    "sfek with noise": (SFEK(model_error=NOISE), MIXED, STILL, 1e-10),
}


@pytest.mark.parametrize("case", EXACT)
def test_equal_to_the_kalman_filter(case):
    check_against_kalman(Comm(), *EXACT[case])


@pytest.mark.mpi
@pytest.mark.parametrize("case", ["seek", "sseik, still", "seplk with noise"])
def test_equal_to_the_kalman_filter_on_several_ranks(comm, case):
    check_against_kalman(comm, *EXACT[case])


def check_against_kalman(comm, method, keys, model, tolerance):
    run = Experiment(method, comm, keys)
    modes = run.modes
    mean, covariance = CENTER, modes.T @ modes
    for count in (9, 0, 9, 9):
        run.forecast(model)
        mean, covariance, modes = (
            CENTER + model @ (mean - CENTER),
            model @ covariance @ model.T,
            modes @ model.T,
        )
        if method.model_error:
            covariance += projected_noise(modes, covariance, np.where(TEMP, 0.3, 2e-4) * WET.reshape(-1))
        observations = run.analyze(count)
        if count:
            mean, covariance = kalman(mean, covariance / method.forgetting, *observations)
    run.check(mean, covariance, tolerance)


def test_sseik_with_all_modes_evolving_is_seik():
    keys = {"forgetting": 0.9, "model_error": NOISE, "adaptive_forgetting": True, "error_memory": 0.8}
    runs = [Experiment(method, Comm(), {"global": 6}) for method in (SSEIK(evolving=6, **keys), SEIK(**keys))]
    for run in runs * 4:
        run.forecast(MODEL)
        run.analyze()
    runs[0].check(*runs[1].moments(), 1e-10)


def test_sseik_advances_the_largest_errors_whatever_the_units():
    run = Experiment(SSEIK(evolving=2), Comm(), {"global": 6})
    run.forecast(MODEL)
    run.analyze()
    covariance = run.moments()[1]
    variances = covariance.diagonal()
    scale = np.where(TEMP, variances[TEMP].sum(), variances[~TEMP].sum()) ** -0.5
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    sampled = np.cov(whole(run.ensemble.states, run.space).T) * np.outer(scale, scale)
    np.testing.assert_allclose(sampled, (vectors[:, -2:] * values[-2:]) @ vectors[:, -2:].T, atol=1e-12)


def test_extra_members_keep_the_leading_directions():
    run = Experiment(SEPLK(extra_members=4), Comm(), {"global": 3})
    run.ensemble.states[:] = states = snapshots(8) * TEMP
    run.method.forecast(run.ensemble, run.space, Draws(1))
    values, vectors = np.linalg.eigh(np.cov(states.T))
    run.check(states.mean(axis=0), (vectors[:, -3:] * values[-3:]) @ vectors[:, -3:].T, 1e-10)


@pytest.mark.parametrize("static", [False, True])
def test_sfek_follows_its_equations(static):
    run = Experiment(SFEK(forgetting=0.8, fixed_variance=0.3, static=static), Comm(), MIXED)
    modes, mean, unit = run.modes, CENTER, np.eye(19)
    precision = unit
    for _ in range(3):
        run.forecast(MODEL)
        matrix, values, errors = run.analyze()
        mean, seen = CENTER + MODEL @ (mean - CENTER), modes @ matrix.T / errors
        precision = (0.8 * unit / 0.3 if static else 0.8 * precision + 0.2 * unit / 0.3) + seen @ seen.T
        mean = mean + np.linalg.solve(precision, seen @ ((values - matrix @ mean) / errors)) @ modes
    assert len(run.ensemble.states) == 1
    run.check(mean, modes.T @ np.linalg.solve(precision, modes), 1e-10)


@pytest.mark.parametrize("kind", [SEEK, SFEK, SSEIK, SEPLK])
def test_in_a_single_analysis_forgetting_divides_the_covariance(kind):
    run = Experiment(kind(forgetting=0.5), Comm(), MIXED if kind in (SFEK, SEPLK) else {}, np.float32)
    expected = kalman(CENTER, 2 * run.modes.T @ run.modes, *run.analyze())
    assert run.ensemble.states.dtype == np.float32
    run.check(*expected, 3e-3 if kind is SEEK else 2e-4)


def test_local_modes_stay_on_their_tiles_and_unobserved_ones_stay_bounded():
    functions = np.tile(hats(4, 2), 3)
    run = Experiment(SEPLK(forgetting=0.8), Comm(), MIXED, seen=SEA[functions[0, SEA] == 0])
    for _ in range(100):
        run.forecast(STILL)
        run.analyze()
    local = local_modes(CorrectionBasis.of(run.ensemble).local, run.space)
    np.testing.assert_array_equal(local, run.modes[3:])
    assert not local[np.repeat(functions, 2, axis=0) == 0].any()
    variances = np.linalg.inv(run.ensemble.memory["precision"]).diagonal()[3:]
    np.testing.assert_allclose(variances[:2], 0.1, rtol=1e-8)
    assert variances.max() < 0.1 + 1e-8


def test_noise_on_a_basis_with_more_modes_than_it_has_rank():
    keys = {"global": 2, "local": 10, "tiles": [12, 5]}
    run = Experiment(SFEK(model_error=NOISE), Comm(), keys)
    assert len(run.modes) > np.linalg.matrix_rank(run.modes / UNITS) == SEA.size
    run.forecast(STILL)
    noise = np.diag(np.where(TEMP, 0.3, 2e-4) * WET.reshape(-1)) ** 2
    run.check(*kalman(CENTER, run.modes.T @ run.modes + noise, *run.analyze()), 1e-7)


def test_a_function_is_linearized_about_the_forecast():
    run = Experiment(SFEK(), Comm(), MIXED)
    step, (matrix, values, errors) = run.observations(9)
    operator = FunctionOperator(lambda x: values + np.sin(matrix @ (x - CENTER)) - 1, (SIZE,), 9)
    run.method.analyze(
        run.ensemble, replace(step, operator=operator, predicted=operator(run.ensemble.states))
    )
    run.check(*kalman(CENTER, run.modes.T @ run.modes, matrix, matrix @ CENTER + 1, errors), 1e-7)


@pytest.mark.parametrize("kind", [SEEK, SFEK, SSEIK, SEPLK])
def test_nothing_changes_without_observations_or_without_spread(kind):
    run = Experiment(kind(forgetting=0.5), Comm(), {})
    before = run.ensemble.states.copy()
    run.analyze(0)
    np.testing.assert_array_equal(run.ensemble.states, before)
    with pytest.warns(PdaWarning, match="rank 0"):
        run = Experiment(kind(model_error=0.1), Comm(), {}, states=np.tile(CENTER, (4, 1)))
    run.forecast(STILL)
    run.analyze()
    run.check(CENTER, np.zeros((SIZE, SIZE)), 1e-12)


def test_settings_that_do_not_fit_the_basis():
    with pytest.raises(InputError, match="evolving = 7, but the basis has only 6"):
        Experiment(SSEIK(evolving=7), Comm(), {"global": 6})
    with pytest.warns(PdaWarning, match="seek uses only the 3 global modes"):
        Experiment(SEEK(), Comm(), MIXED)
    with pytest.warns(PdaWarning, match="only shrink"):
        Experiment(SFEK(), Comm(), MIXED).forecast(STILL)
