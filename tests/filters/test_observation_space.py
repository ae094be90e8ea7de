"""Covariance localization and correlated observation errors, against dense gains."""

import numpy as np
import pytest
from plain_covariances import ANY_RANKS, SOLVERS, Problem, correlation, gaspari_cohn
from scipy import io, sparse
from support import assert_same_results, results, twin

import pda
from pda.analysis.solvers.correlated import ErrorCorrelation
from pda.api.from_arrays import array_space
from pda.observations.correlation import ErrorModel, read_error_matrix
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

PROBLEM = Problem()
COVARIANCE = np.cov(PROBLEM.flat.T)
AMONG = 0.8 * correlation("askey", PROBLEM.between, 1.0) + 0.2 * np.eye(PROBLEM.errors.size)
BY_LENGTH = {"error_length": 1.0, "error_share": 0.8}


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@ANY_RANKS
@SOLVERS
def test_the_localized_enkf_has_the_tapered_gain_and_spares_far_columns(comm, ranks, solver):
    method = pda.EnKF(radius=1.5, localization="covariance", forgetting=0.81, solver=solver)
    found, taper = PROBLEM.analyzed(method, comm), np.tile(gaspari_cohn(PROBLEM.apart / 1.5), (3, 3))
    mean = PROBLEM.flat.mean(axis=0)
    inflated = mean + (PROBLEM.flat - mean) / 0.9
    noise = Draws(0).normal("perturbed observations", np.arange(7), np.arange(PROBLEM.errors.size))
    innovations = (
        PROBLEM.values + (noise - noise.mean(axis=0)) * PROBLEM.errors - inflated @ PROBLEM.operator.T
    )
    expected = inflated + innovations @ PROBLEM.gain(COVARIANCE / 0.81 * taper).T
    reached = (PROBLEM.operator @ taper).any(axis=0)
    close(found[:, reached], expected[:, reached])
    assert not reached.all() and np.array_equal(found[:, ~reached], PROBLEM.flat[:, ~reached])


@ANY_RANKS
@SOLVERS
def test_the_localized_denkf_takes_correlated_errors(comm, ranks, solver):
    found = PROBLEM.analyzed(
        pda.DEnKF(radius=4.0, localization="covariance", solver=solver), comm, **BY_LENGTH
    )
    tapered = COVARIANCE * np.tile(gaspari_cohn(PROBLEM.apart / 4), (3, 3))
    anomalies = PROBLEM.flat - PROBLEM.flat.mean(axis=0)
    anomalies -= anomalies @ (PROBLEM.gain(tapered, AMONG) @ PROBLEM.operator).T / 2
    close(found, PROBLEM.mean_after(tapered, AMONG) + anomalies)


@ANY_RANKS
@SOLVERS
@pytest.mark.parametrize(
    "errors", [BY_LENGTH, {"error_matrix": sparse.csr_array(AMONG)}], ids=["length", "matrix"]
)
@pytest.mark.parametrize("name", ["SEIK", "EnKF", "SFEK"])
def test_global_filters_with_correlated_errors_are_the_kalman_filter(comm, ranks, solver, errors, name):
    found = PROBLEM.analyzed(getattr(pda, name)(solver=solver), comm, **errors)
    close(found.mean(axis=0), PROBLEM.mean_after(COVARIANCE, AMONG))
    if name == "SEIK":
        close(np.cov(found.T), COVARIANCE - PROBLEM.gain(COVARIANCE, AMONG) @ PROBLEM.operator @ COVARIANCE)


@ANY_RANKS
def test_a_rejected_observation_leaves_the_matrix(comm, ranks):
    problem, kept = Problem(), np.arange(PROBLEM.errors.size) % 4 > 0
    problem.values[~kept] = np.nan
    with pytest.warns(pda.PdaWarning, match="missing"):
        found = problem.analyzed(pda.ETKF(), comm, error_matrix=sparse.csr_array(AMONG))
    problem.values, problem.errors, problem.operator = (
        each[kept] for each in (problem.values, problem.errors, problem.operator)
    )
    close(found.mean(axis=0), problem.mean_after(COVARIANCE, AMONG[np.ix_(kept, kept)]))


def test_sources_are_independent_and_colored_noise_has_their_correlations():
    positions, sources = PROBLEM.coords[PROBLEM.points], np.arange(PROBLEM.errors.size) % 3
    space = array_space(np.zeros((1, len(positions))), Comm(), positions)
    models = [ErrorModel(1.0, 0.8), None, ErrorModel(matrix=sparse.csr_array(AMONG**2))]
    among = ErrorCorrelation(space, models, sources, np.arange(sources.size), positions)
    parts = (AMONG, np.eye(sources.size), AMONG**2)
    expected = sum(part * np.outer(sources == index, sources == index) for index, part in enumerate(parts))
    close(among.solve(expected, {}), np.eye(sources.size))
    root = among.color(np.eye(sources.size))
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-4)


def test_the_enkf_perturbs_with_the_correlations():
    """With errors that are all but the same, two observations are worth one."""
    members = np.random.default_rng(0).normal(size=(2000, 1))
    observations = pda.Observations([0, 0], 1.0, [0, 0], error_matrix=[[1, 0.99], [0.99, 1]], ids=[0, 1])
    method = pda.EnKF(radius=1.0, localization="covariance")
    assert pda.analyze(members, observations, method, coords=[0.0]).var() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("suffix", ["mtx", "npz"])
def test_a_matrix_in_a_file_equals_the_length_that_made_it(tmp_path, suffix):
    places = np.arange(0, 12, 2)
    (tmp_path / "a.csv").write_text("x,value,cycle\n1,0.5,1\n3,0.1,1\n")
    (tmp_path / "b.csv").write_text("x,value,cycle\n" + "".join(f"{x},{x / 4},1\n" for x in places))
    apart = np.abs(places[:, None] - places)
    matrix = sparse.coo_array(correlation("askey", np.minimum(apart, 12 - apart), 1.2))
    (io.mmwrite if suffix == "mtx" else sparse.save_npz)(tmp_path / f"r.{suffix}", matrix)
    for name, keys in (
        ("length", {"error_length": 1.2}),
        ("matrix", {"error_matrix": tmp_path / f"r.{suffix}"}),
        ("none", {}),
    ):
        sections = twin(tmp_path / name, count=1)
        del sections["twin"]
        source = {"variable": "x", "error": 1.0}
        sections["observations"] = [
            source | {"file": tmp_path / "a.csv"},
            source | {"file": tmp_path / "b.csv"} | keys,
        ]
        pda.run(sections)
    assert_same_results(tmp_path / "length", tmp_path / "matrix", 1e-10)
    assert np.abs(results(tmp_path / "length")["mean/x"] - results(tmp_path / "none")["mean/x"]).max() > 0.01


@pytest.mark.parametrize(
    ("method", "errors", "message"),
    [
        (pda.ETKF(radius=2.0), BY_LENGTH, "local analysis cannot"),
        (pda.EnKFSIS(), BY_LENGTH, "cannot use correlated"),
        (pda.ETKF(), {"error_matrix": 2 * AMONG}, "must hold correlations"),
        (pda.ETKF(), {"error_matrix": AMONG / 2}, "ones on its diagonal"),
        (pda.ETKF(), {"error_matrix": np.triu(AMONG)}, "not symmetric"),
        (pda.ETKF(), {"error_matrix": AMONG[:, 1:]}, "89 columns for 90"),
        (pda.EnKF(radius=2.0, localization="covariance"), {"radius": 1.0}, "has one radius"),
    ],
)
def test_what_cannot_be_done_is_refused(method, errors, message):
    with pytest.raises(pda.InputError, match=message):
        PROBLEM.analyzed(method, Comm(), **errors)


@pytest.mark.parametrize("keys", [{}, {"radius": 2, "taper": "uniform"}, {"radius": 2, "vertical_radius": 5}])
def test_covariance_localization_needs_a_valid_taper(keys):
    with pytest.raises(pda.InputError, match="radius"):
        pda.EnKF(localization="covariance", **keys)


def test_two_fully_correlated_observations_are_an_error():
    observations = pda.Observations([1, 2], 1.0, [0, 0], error_length=1.0)
    with pytest.raises(pda.RunError, match="error_share below 1"):
        pda.analyze([[1.0], [2.0]], observations, pda.ETKF(), coords=[0.0])


@pytest.mark.parametrize("name", ["missing.npz", "text.npz", "text.mtx"])
def test_an_unreadable_matrix_is_named(tmp_path, name):
    for each in ("text.npz", "text.mtx"):
        (tmp_path / each).write_text("1 0\n0 1\n")
    with pytest.raises(pda.InputError, match=f"{name} cannot be read"):
        read_error_matrix(tmp_path / name, 2, 0)


def test_a_twin_draws_the_correlations_that_it_states(tmp_path):
    """The state is all but known, so the innovations are the noise."""
    network = {"kind": "grid", "variable": "x", "error_length": 2.0}
    near = {"start": "truth", "spread": 1e-9}
    pda.run(twin(tmp_path, count=3, model={"size": 600}, ensemble=near, twin={"networks": [network]}))
    found = results(tmp_path)
    noise = (found["observations/value"] - found["observations/forecast"]).reshape(600, 3)
    products = [np.mean(noise * np.roll(noise, lag, axis=0)) for lag in (0, 2, 10)]
    assert products == pytest.approx([1, np.exp(-1), 0], abs=0.12)
