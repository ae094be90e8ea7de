"""The PEF, the adaptive filter and the EKF, against dense algebra."""

import netCDF4
import numpy as np
import pytest
from plain_covariances import ANY_RANKS, SOLVERS, Problem, correlation
from support import assert_same_results, kalman, results, twin

import pda
from pda.parallel.draws import Draws

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")

PROBLEM = Problem()
MATRIX = np.array([[1.2, 0.5, 0.0], [0.0, 0.3, 0.4], [0.0, 0.0, -0.2]])
OBSERVED = np.eye(3)[::2]


class Linear(pda.Model):
    variables = (pda.Variable("x", pda.Grid((3,), ("component",))),)

    def initial(self, part):
        return np.array([[1.0, -2.0, 3.0]])

    def advance(self, states, part, span):
        states[:] = states @ np.linalg.matrix_power(MATRIX, span.steps).T


def linear(folder, method, count=12, **keys):
    sections = twin(folder, method, count=count, filter=keys)
    noise = {"error": 0.5, "stride": 2, "snapshots": 6, "model_error": 0.3}
    return sections | {"model": {"name": f"{__name__}:Linear"}, "ensemble": {}, "twin": noise}


def snapshots():
    return np.array([np.linalg.matrix_power(MATRIX, steps) @ [1, -2, 3] for steps in range(6)])


def saved(folder, name="x_eof"):
    with netCDF4.Dataset(folder / "basis.nc") as dataset:
        return np.array(dataset[name][:])


@ANY_RANKS
def test_the_low_rank_form_is_optimal_interpolation(comm, ranks):
    found = PROBLEM.analyzed(pda.PEF(form="low-rank", variance_factor=0.5), comm)
    np.testing.assert_allclose(found.mean(axis=0), PROBLEM.mean_after(np.cov(PROBLEM.flat.T) / 2), atol=1e-10)


@ANY_RANKS
@SOLVERS
@pytest.mark.parametrize(("shape", "errors"), [("exponential", {}), ("gaspari-cohn", {"error_length": 0.3})])
def test_the_separable_form_is_the_kronecker_gain(comm, ranks, solver, shape, errors):
    horizontal, anomalies = (
        correlation(shape, PROBLEM.apart, 1.1),
        PROBLEM.members - PROBLEM.members.mean(axis=0),
    )
    vertical = np.einsum("sai,sbi->ab", anomalies @ horizontal, anomalies) / 6 / np.square(horizontal).sum()
    among = correlation("askey", PROBLEM.between, 0.3) if errors else None
    found = PROBLEM.analyzed(pda.PEF(correlation=shape, length=1.1, solver=solver), comm, **errors)
    expected = PROBLEM.mean_after(np.kron(vertical, horizontal), among)
    np.testing.assert_allclose(found.mean(axis=0), expected, rtol=0, atol=1e-8)


def test_a_function_is_linearized():
    members, operator = PROBLEM.members[:, 0, :4], np.array([[1.0, 2, 0, 0], [0, 0, 1, -1]])
    for method in (pda.PEF(), pda.EKF()):
        found = pda.analyze(
            members, pda.Observations([14, 1], 0.5, operator=lambda x: operator @ x + 3), method
        )
        expected, _ = kalman(members.mean(axis=0), np.cov(members.T), operator, np.array([11, -2]), 0.5)
        np.testing.assert_allclose(found.mean(axis=0), expected, atol=1e-8)


@ANY_RANKS
def test_the_ekf_of_a_linear_model_is_the_kalman_filter(comm, ranks, shared_path):
    rho = 0.9
    pda.run(
        linear(shared_path, "ekf", model_error=[0.1, 0.2, 0.3], forgetting=rho, perturbation=1.0), comm=comm
    )
    if comm.rank == 0:
        found, mean, covariance = results(shared_path), snapshots().mean(axis=0), np.cov(snapshots().T)
        for values in observed(found):
            covariance = (MATRIX @ covariance @ MATRIX.T + np.diag([0.01, 0.04, 0.09])) / rho
            mean, covariance = kalman(MATRIX @ mean, covariance, OBSERVED, values, 0.5)
        np.testing.assert_allclose(found["mean/x"], mean)
        np.testing.assert_allclose(found["mean/x_spread"] ** 2, covariance.diagonal())


def observed(found):
    return found["observations/value"].reshape(2, -1).T


@pytest.mark.parametrize("parameters", ["modes", "levels"])
@pytest.mark.parametrize("normalize", [False, True])
def test_spsa_follows_the_paper_within_its_bounds(tmp_path, parameters, normalize):
    keys = {"vectors": 2, "warm_up": 40, "perturbation": 1.0, "rate": 3.0, "probe": 0.3}
    pda.run(linear(tmp_path, "adaptive", parameters=parameters, normalize=normalize, **keys))
    found, modes = results(tmp_path), saved(tmp_path).T
    seen = OBSERVED @ modes
    reduced = seen.T @ np.linalg.inv(seen @ seen.T + 0.25 * np.eye(2))
    growth = np.linalg.svd(MATRIX[:2, :2], compute_uv=False)
    np.testing.assert_allclose(saved(tmp_path, "growth"), growth)
    reach = 0.99 / np.maximum(growth, 1) if parameters == "modes" else np.full(2, 0.99)
    count = found["history/theta"].shape[1]
    reach, theta, squares = np.resize(reach, count), np.ones((3, count)), []
    states = np.tile(snapshots().mean(axis=0), (3, 1))
    for k, values in enumerate(observed(found)):
        states = states @ MATRIX.T
        innovations = values - states @ OBSERVED.T
        if k:
            cost = np.square(innovations / 0.5).mean(axis=1)
            gradient = (cost[1] - cost[2]) / (theta[1] - theta[2])
            squares.append(np.square(gradient).mean())
            size = np.sqrt(np.average(squares, weights=0.5 ** -np.arange(k))) if normalize else 1
            theta[0] = np.clip(theta[0] - 3 / (k + 10) ** 0.602 * gradient / size, 1 - reach, 1 + reach)
        change = Draws(3, k + 1).shared("spsa").choice([-1.0, 1.0], count) * 0.3 / (k + 1) ** 0.101
        theta = np.clip([theta[0], theta[0] + change, theta[0] - change], 1 - reach, 1 + reach)
        if parameters == "modes":
            states = states[0] + [modes @ np.diag(each) @ reduced @ innovations[0] for each in theta]
        else:
            states = states[0] + [np.resize(each, 3) * (modes @ reduced @ innovations[0]) for each in theta]
        np.testing.assert_allclose(found["history/theta"][k], theta[0], atol=1e-7)
    np.testing.assert_allclose(found["mean/x"], states[0], atol=1e-7)
    assert np.ptp(found["history/theta"]) > 0.5


@pytest.mark.parametrize("form", ["low-rank", "separable"])
def test_saved_samples_give_the_same_run_and_a_rate_of_zero_the_pef(tmp_path, form):
    def run(name, method, basis, **keys):
        pda.run(twin(tmp_path / name, method, twin={"snapshots": 20}, filter={"form": form} | keys, **basis))

    again = {"basis": {"file": tmp_path / "first/basis.nc"}}
    run("first", "pef", {})
    run("again", "pef", again)
    run("held", "adaptive", again, rate=0)
    assert_same_results(tmp_path / "first", tmp_path / "again", 1e-12)
    np.testing.assert_allclose(results(tmp_path / "held")["mean/x"], results(tmp_path / "first")["mean/x"])


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("cooper-haines", {}, "has no layers"),
        ("pef", {"geostrophy": True}, "needs a model with layers"),
        ("pef", {"form": "separable"}, "needs coordinates"),
        ("pef", {"length": 3.0}, "length belongs to"),
        ("pef", {"model_error": 1.0}, "takes no model_error"),
        ("pef", {"perturbation": 0.0}, "zero everywhere"),
        ("pef", {"layers": {"reduced_gravity": 0.02}}, "no variable h"),
        ("pef", {"solver": {"drect": 3}}, "did you mean direct"),
        ("adaptive", {"theta": [1, 1]}, "2 numbers for 3"),
        ("adaptive", {"theta": 1.9}, "parameter 1 is 1.9, but .* stable only"),
    ],
)
def test_bad_settings_are_refused(tmp_path, method, keys, message):
    with pytest.raises(pda.InputError, match=message):
        pda.run(linear(tmp_path, method, **keys))


def test_the_ekf_refuses_a_large_state_before_any_forecast(tmp_path):
    with pytest.raises(pda.InputError, match=r"up to 1,000 values.*5,001 forecasts"):
        pda.run(twin(tmp_path, "ekf", model={"size": 5000}, twin={"spin_up": 10**9}))
