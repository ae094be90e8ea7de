"""`pda.eof` on arrays."""

import netCDF4
import numpy as np
import pytest
from basis_support import anomalies_of, ranks_fixture, svd_modes  # noqa: F401

import pda

X = np.random.default_rng(0).standard_normal((8, 2, 3))
X[:, 1, 0] = np.nan
ANOMALIES = anomalies_of(np.nan_to_num(X).reshape(8, 6))


def test_each_rank_passes_its_points_even_if_it_has_none(ranks):
    mine, areas = np.array_split(np.arange(3), ranks.size)[ranks.rank], np.array([1.0, 2.0, 4.0])
    functions = np.array([[1, 0.25, 0], [0, 0.75, 1]])
    x = X[..., mine]
    found = pda.eof(x, 2, local=1, functions=functions[:, mine], areas=areas[mine], comm=ranks.mpi)
    weights = np.tile(np.sqrt(areas), 2)
    modes, variances, left = svd_modes(ANOMALIES, 2, weights)
    local = svd_modes((ANOMALIES - left @ modes) * np.tile(functions[1], 2), 1, weights)[0]
    for result, expected in ((found.modes, modes), (found.local_modes(1), local)):
        np.testing.assert_allclose(result, (expected.reshape(-1, 2, 3) + 0 * X[0])[..., mine], atol=1e-10)
    np.testing.assert_allclose(found.mean, x.mean(axis=0))
    np.testing.assert_allclose(found.eigenvalues, variances[:2])
    np.testing.assert_array_equal(x, X[..., mine])


def test_sfek_with_all_eofs_corrects_the_mean_as_etkf_does():
    observations = pda.Observations([1.0, -1.0], 0.5, [0, 4])
    expected = pda.analyze(X, observations, pda.ETKF(forgetting=0.9)).mean(axis=0)
    shifted = pda.analyze(X, observations, pda.SFEK(forgetting=0.9))
    np.testing.assert_allclose(shifted, X - X.mean(axis=0) + expected)
    basis = pda.eof(X)
    alone = pda.analyze(basis.mean[None], observations, pda.SFEK(forgetting=0.9), basis=basis)
    np.testing.assert_allclose(alone[0], expected)
    for other in (np.nan_to_num(X), X[:, :, :2]):
        with pytest.raises(pda.InputError, match="another grid"):
            pda.analyze(other, pda.Observations([1.0], 0.5, [0]), pda.SFEK(), basis=basis)


def test_correlated_errors_with_local_modes():
    x, correlation = np.nan_to_num(X), np.array([[1, 0.6], [0.6, 1]])
    basis = pda.eof(x, 1, local=1, tiles=2, coords=np.arange(3))
    modes = np.concatenate([basis.modes, basis.local_modes(0), basis.local_modes(1)]).reshape(3, 6)
    observations = pda.Observations([1.0, -1.0], 0.5, [0, 4], error_matrix=correlation)
    mean, seen = basis.mean.reshape(6), modes[:, [0, 4]]
    expected = mean + modes.T @ seen @ np.linalg.solve(
        seen.T @ seen + correlation / 4, [1, -1] - mean[[0, 4]]
    )
    found = pda.analyze(x, observations, pda.SFEK(), basis=basis).mean(axis=0)
    np.testing.assert_allclose(found.reshape(6), expected, atol=1e-7)


def test_save(tmp_path):
    found = pda.eof(X, explained=0.5)
    found.save(tmp_path / "basis.nc")
    with netCDF4.Dataset(tmp_path / "basis.nc") as file:
        np.testing.assert_array_equal(file["x_eof"][:].filled(np.nan), found.modes)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"global_": 8}, "more modes than 8 snapshots"),
        ({"local": 1, "tiles": 2}, "needs coordinates"),
        ({"local": 1, "functions": np.ones((2, 3))}, "sum to one"),
        ({"local": 1, "functions": np.ones(3)}, "must have shape"),
        ({"areas": [1, -1, 1]}, "not negative"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(pda.InputError, match=words):
        pda.eof(X, **keys)
