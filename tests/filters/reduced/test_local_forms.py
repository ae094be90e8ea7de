"""Localized SEPLK and SFEK with a radius, against their equations in dense matrices."""

import numpy as np
import pytest
from basis_support import (
    LEVELS,
    NX,
    NY,
    TEMP,
    WET,
    basin,
    hats,
    local_modes,
    ranks_fixture,  # noqa: F401
    share,
    snapshots,
    whole,
)
from scipy import sparse

import pda
from pda.analysis.solvers.correlation import Correlation
from pda.analysis.step import Step
from pda.bases.settings import BasisSettings
from pda.cycle.start import GivenStart
from pda.filters.algebra import matrix_power
from pda.observations.operators.base import SparseOperator
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

SIZE, UNITS, RHO, ALPHA, MEMORY = WET.size, np.where(TEMP, 1, 1e-3), 0.8, 0.3, 0.7
CENTER, COLUMN = snapshots().mean(axis=0), np.arange(SIZE) % (NX * NY)
PLACES = np.column_stack([COLUMN % NX, (COLUMN // NX) ** 2]).astype(float)
MIXED = {"global": 3, "local": 2, "tiles": [4, 2]}


class Experiment:
    """Each observation reads one value, in units of its error. The last of several ranks has none."""

    def __init__(self, method, comm, keys, dtype=np.float64):
        self.method, self.space, self.cycle = method, basin(comm, dtype), 0
        start = GivenStart(self.space, Draws(1), share(snapshots(), self.space), BasisSettings(**keys))
        self.ensemble, basis = method.start(start), start.basis()
        self.modes, self.tile = whole(basis.modes, self.space), np.full(len(basis.modes), -1)
        if basis.local:
            self.modes = np.concatenate([self.modes, local_modes(basis.local, self.space)])
            self.tile = np.append(self.tile, np.repeat(np.arange(8), basis.local.counts))

    @property
    def states(self):
        return whole(self.ensemble.states, self.space)

    @property
    def variance(self):
        return whole(self.method.variance(self.ensemble, self.ensemble.states), self.space) / UNITS**2

    def forecast(self):
        self.cycle += 1
        noise = np.random.default_rng(self.cycle).normal(0, 0.2, (len(self.ensemble.states), SIZE))
        self.ensemble.states += share(noise * UNITS * WET.ravel(), self.space)
        self.method.forecast(self.ensemble, self.space, Draws(1, self.cycle))

    def analyze(self, among=slice(None), count=14):
        """Returns the places observed, R^-1/2 H and R^-1/2 y."""
        random, comm = np.random.default_rng(self.cycle), self.space.comm
        seen = random.choice(np.flatnonzero(WET)[among], count, replace=False)
        values, errors = random.normal(CENTER[seen], UNITS[seen]), random.uniform(0.3, 1, count) * UNITS[seen]
        rows = [*np.array_split(np.arange(count), max(comm.size - 1, 1)), np.arange(0)][comm.rank]
        operator = SparseOperator.from_global(sparse.csr_array(np.eye(SIZE)[seen[rows]]), self.space)
        given = values[rows], errors[rows], operator(self.ensemble.states), operator, rows, count
        self.method.analyze(self.ensemble, Step(self.space, *given, Draws(1, self.cycle), PLACES[seen[rows]]))
        return seen, np.eye(SIZE)[seen] / errors[:, None], values / errors

    def tapers(self, seen):
        metric = self.space.metric
        taper = Correlation.of_radius(self.method.radius, metric)
        return np.array([taper(metric.distance(PLACES[seen], place)) for place in PLACES])


def assert_close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found / UNITS, expected / UNITS, rtol=0, atol=tolerance)


def windows_of(functions):
    return functions / np.linalg.norm(functions, axis=0)


def lattice(spacing):
    """Hat functions that go round in x, (nodes, SIZE)."""
    count = int(np.ceil(NX / spacing))
    across = abs(PLACES[:, 0] * count / NX - np.arange(count)[:, None])
    along = abs(PLACES[:, 1] / spacing - np.arange(18)[:, None])
    across = np.minimum(across, count - across)
    return (np.maximum(1 - across, 0)[:, None] * np.maximum(1 - along, 0)).reshape(-1, SIZE)


@pytest.mark.parametrize(
    ("form", "keys"),
    [({"radius": 7.0}, MIXED), ({"radius": 7.0}, {"global": 4}), ({"localization": "tiles"}, MIXED)],
)
def test_localized_seplk_follows_its_equations(ranks, form, keys):
    method = pda.SEPLK(forgetting=RHO, fixed_variance=ALPHA, fixed_forgetting=MEMORY, **form)
    run = Experiment(method, ranks, keys)
    modes, count = run.modes, keys["global"] + 1
    precision = np.eye(len(modes))
    windows = windows_of(lattice(3.5) if method.radius else np.tile(hats(4, 2), LEVELS + 1))
    for _ in range(3):
        run.forecast()
        mean = run.states.mean(axis=0)
        anomalies = (run.states - mean) / np.sqrt(RHO)
        seen, operator, values = run.analyze()
        precision = MEMORY * precision + (1 - MEMORY) / ALPHA * np.eye(len(modes))
        fixed = modes.T @ np.linalg.solve(precision, modes)
        evolving = (windows.T @ windows) * (anomalies.T @ anomalies) / (count - 1)
        innovation, observed = values - operator @ mean, anomalies @ operator.T / np.sqrt(count - 1)
        pull = operator.T @ np.linalg.solve(
            operator @ (fixed + evolving) @ operator.T + np.eye(14), innovation
        )
        expected = np.tile(mean, (count, 1))
        if method.radius:
            left = innovation - operator @ fixed @ pull
            for place, taper in enumerate(run.tapers(seen)):
                root = matrix_power(np.eye(count) + observed * taper @ observed.T, -0.5)
                weights = root + root @ root @ (observed * taper @ left) / np.sqrt(count - 1)
                reached = run.space.metric.distance(PLACES[seen], PLACES[place]).min() <= 7
                expected[:, place] += (
                    weights @ anomalies[:, place] if reached else anomalies[:, place] * RHO**0.5
                )
            left = values - operator @ expected.mean(axis=0)
            expected += fixed @ operator.T @ np.linalg.solve(operator @ fixed @ operator.T + np.eye(14), left)
        else:
            expected += (fixed + evolving) @ pull
            for window in windows:
                root = matrix_power(np.eye(count) + observed * window[seen] @ observed.T, -0.5)
                expected += window**2 * (root if window[seen].any() else RHO**0.5 * np.eye(count)).dot(
                    anomalies
                )
        assert_close(run.states, expected)
        precision += (modes @ operator.T @ operator @ modes.T) * (run.tile[:, None] == run.tile)
        variance = expected.var(axis=0, ddof=1) + np.diag(modes.T @ np.linalg.solve(precision, modes))
        np.testing.assert_allclose(run.variance, variance / UNITS**2, rtol=0, atol=1e-9)


@pytest.mark.parametrize("form", [{"radius": 2.0}, {"localization": "tiles"}])
def test_what_is_out_of_reach_keeps_its_spread(form):
    run = Experiment(pda.SEPLK(forgetting=0.5, **form), Comm(), MIXED, np.float32)
    run.forecast()
    before = run.states
    run.analyze(np.flatnonzero(PLACES[WET.ravel(), 0] == 0), 5)
    far = PLACES[:, 0] == 6
    assert_close(run.states.std(axis=0) * far, before.std(axis=0) * far, 1e-4)
    assert run.ensemble.states.dtype == np.float32


@pytest.mark.parametrize("form", [{}, {"radius": 9.0}, {"localization": "tiles"}])
def test_the_cap_holds_the_spread_of_what_evolves(form):
    spreads = {}
    for capped in (False, True):
        run = Experiment(pda.SEPLK(forgetting=0.5, capped=capped, **form), Comm(), MIXED)
        run.forecast()
        forecast = run.states.std(axis=0)
        run.analyze(count=3)
        spreads[capped] = run.states.std(axis=0)
    assert (spreads[False] > 1.1 * forecast).any()
    assert_close(spreads[True], np.minimum(spreads[False], forecast))


def test_a_single_analysis_with_a_wide_radius_is_the_papers():
    x, places = np.random.default_rng(0).normal(size=(12, 30)), np.arange(30.0)
    basis = pda.eof(x, 3, local=2, tiles=4, coords=places)
    observations = pda.Observations([0.3, -1.0, 2.0], 0.4, [2, 11, 12])
    paper, wide = (
        pda.analyze(x, observations, pda.SEPLK(forgetting=RHO, radius=radius), coords=places, basis=basis)
        for radius in (None, 1e9)
    )
    np.testing.assert_allclose(wide, paper, rtol=0, atol=1e-9)


@pytest.mark.parametrize("form", [{"radius": 8.0}, {"localization": "tiles"}])
def test_an_observation_that_is_too_exact_is_fitted_with_a_warning(form):
    x, places = np.random.default_rng(0).normal(size=(12, 30)), np.arange(30.0)
    basis, observations = pda.eof(x, 3, local=2, tiles=4, coords=places), pda.Observations([2.0], 1e-14, [11])
    with pytest.warns(pda.PdaWarning, match="under a millionth"):
        found = pda.analyze(x, observations, pda.SEPLK(**form), coords=places, basis=basis)
    assert found[:, 11].mean() == pytest.approx(2.0, abs=1e-6)


@pytest.mark.parametrize(("static", "keys"), [(False, {}), (True, MIXED)])
def test_sfek_with_a_radius_is_the_kalman_analysis_of_each_column(ranks, static, keys):
    more = {"static": True, "fixed_variance": ALPHA} if static else {}
    run = Experiment(pda.SFEK(radius=40.0, forgetting=RHO, **more), ranks, keys)
    covariance = run.modes.T @ run.modes * (ALPHA if static else 1) / RHO
    for _ in range(2):
        run.forecast()
        np.testing.assert_allclose(run.variance, RHO * np.diag(covariance) / UNITS**2, rtol=1e-12)
        expected, variance = run.states[0], np.diag(covariance).copy()
        seen, operator, values = run.analyze()
        innovation = values - operator @ expected
        for place, taper in enumerate(run.tapers(seen)):
            across = operator @ covariance[place]
            gain = np.linalg.solve(operator @ covariance @ operator.T + np.diag(1 / taper), across)
            expected[place] += gain @ innovation
            variance[place] -= gain @ across
        assert_close(run.states[0], expected)
        np.testing.assert_allclose(run.variance, variance / UNITS**2, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (pda.SEPLK, {"radius": 3.0, "localization": "tiles"}, "keep one"),
        (pda.SEPLK, {"relaxation": 0.5}, "relaxation is for a localized seplk"),
        (pda.SEPLK, {"localization": "tiles", "weight_spacing": 1.0}, "needs a radius"),
        (pda.SFEK, {"radius": 3.0, "model_error": 0.1}, "takes no model_error"),
    ],
)
def test_settings_that_contradict_each_other(kind, settings, message):
    with pytest.raises(pda.InputError, match=message):
        kind(**settings)


def test_a_basis_that_does_not_suit():
    with pytest.raises(pda.InputError, match=r"needs \[basis\] local and tiles"):
        Experiment(pda.SEPLK(localization="tiles"), Comm(), {"global": 3})
    with pytest.raises(pda.InputError, match="needs global modes"):
        Experiment(pda.SEPLK(radius=3.0), Comm(), MIXED | {"global": 0})
    with pytest.warns(pda.PdaWarning, match="fixed_variance has no effect"):
        Experiment(pda.SFEK(radius=3.0, fixed_variance=0.2), Comm(), {})
