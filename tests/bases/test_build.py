"""Global and local EOFs against a dense SVD."""

import numpy as np
import pytest
from basis_support import (
    NX,
    NY,
    TEMP,
    WET,
    anomalies_of,
    basin,
    equal_variances,
    hats,
    local_modes,
    ranks_fixture,  # noqa: F401
    share,
    snapshots,
    svd_modes,
    whole,
)

from pda import InputError, PdaWarning
from pda.bases import eofs
from pda.bases.build import build_basis
from pda.bases.settings import BasisSettings
from pda.parallel.comm import Comm

UNITS = np.where(TEMP, 1, 1e-3)


def build(states, space, **keys):
    return build_basis(share(states, space), space, BasisSettings(**keys))


@pytest.mark.parametrize("scale", ["variance", "none", {"temp": 2.0, "ssh": 1e-3}])
def test_global_eofs_are_those_of_an_svd(scale):
    space, states = basin(Comm()), snapshots()
    anomalies = anomalies_of(states)
    weights = {"variance": equal_variances(anomalies), "none": 1.0}.get(str(scale), np.where(TEMP, 0.5, 1e3))
    modes, variances, _ = svd_modes(anomalies, 6, weights)
    basis = build(states, space, global_=6, scale=scale)
    np.testing.assert_allclose(whole(basis.modes, space) / UNITS, modes / UNITS, rtol=0, atol=1e-10)
    np.testing.assert_allclose(basis.eigenvalues, variances[:6], rtol=1e-10)
    np.testing.assert_allclose(basis.explained, variances[:6] / variances.sum(), rtol=1e-10)
    np.testing.assert_allclose(whole(basis.mean, space), states.mean(axis=0), rtol=1e-14, atol=1e-18)


def test_area_weights(ranks):
    space, states = basin(ranks), snapshots()
    areas = np.tile(np.repeat(np.gradient(np.arange(NY) ** 2.0), NX), 3) * WET.reshape(-1)
    for part in (TEMP, ~TEMP):
        areas[part] /= areas[part & WET.reshape(-1)].mean()
    modes, variances, _ = svd_modes(anomalies_of(states), 4, np.sqrt(areas))
    basis = build(states, space, global_=4, scale="none", area_weights=True)
    np.testing.assert_allclose(whole(basis.modes, space), modes, atol=1e-10)
    np.testing.assert_allclose(basis.eigenvalues, variances[:4], rtol=1e-10)


def test_modes_far_smaller_than_the_first_keep_their_accuracy():
    """At 1e-8 of the first, a mode's eigenvalue is lost in the round-off of a single Gram matrix."""
    generator, space, sizes = np.random.default_rng(1), basin(Comm()), np.logspace(0, -8, 9)
    left = np.linalg.qr(anomalies_of(generator.standard_normal((14, 9))))[0]
    right = np.linalg.qr((generator.standard_normal((9, WET.size)) * WET.reshape(-1)).T)[0].T
    basis = build(np.sqrt(13) * (left * sizes) @ right, space, scale="none")
    np.testing.assert_allclose(np.sqrt(basis.eigenvalues), sizes, rtol=1e-6)
    np.testing.assert_allclose(np.abs(whole(basis.modes, space)), np.abs(sizes[:, None] * right), atol=1e-14)


@pytest.mark.parametrize("count", [0, 3])
def test_local_eofs_are_those_of_the_residual_on_each_tile(ranks, count, monkeypatch):
    monkeypatch.setattr(eofs, "_BATCH_VALUES", 500)
    space, states, functions = basin(ranks), snapshots(), np.tile(hats(3, 3), 3)
    anomalies = anomalies_of(states)
    weights = equal_variances(anomalies)
    modes, _, left = svd_modes(anomalies, count, weights)
    residual = anomalies - left @ modes
    expected = np.concatenate([svd_modes(residual * function, 2, weights)[0] for function in functions])
    basis = build(states, space, global_=count or None, local=2, tiles=[3, 3])
    found = local_modes(basis.local, space)
    assert basis.rank == count + 18 and basis.local.values.shape == (4 * 2, space.size)
    np.testing.assert_allclose(found / UNITS, expected / UNITS, rtol=0, atol=1e-10)
    assert not found[np.repeat(functions, 2, axis=0) < 1e-12].any()


def test_a_tile_of_land_has_no_modes():
    wet = WET & (hats(4, 1)[2] == 0)
    basis = build(snapshots(wet=wet), basin(Comm(), wet=wet), local=2, tiles=[4, 1])
    assert basis.local.counts.tolist() == [2, 2, 0, 2]


def test_rank_by_default_and_by_explained_variance():
    space, states = basin(Comm()), snapshots()
    full = build(states, space)
    np.testing.assert_allclose(full.modes.T @ full.modes, np.cov(states.T), atol=1e-12)
    held = np.cumsum(full.explained)
    found = [build(states, space, explained=each).rank for each in (held[3], held[3] + 1e-6, 1)]
    assert [full.rank, *found] == [13, 4, 5, 13]


def test_float32_stays_float32_and_loses_nothing_to_a_large_mean():
    states = snapshots().astype(np.float32)
    basis = build(states, basin(Comm(), np.float32), global_=3, local=1, tiles=[2], scale="none")
    assert basis.modes.dtype == basis.mean.dtype == basis.local.values.dtype == np.float32
    np.testing.assert_allclose(basis.modes, svd_modes(anomalies_of(states.astype(float)), 3)[0], atol=2e-7)


def test_identical_snapshots_give_rank_zero():
    with pytest.warns(PdaWarning, match="identical.*rank 0"):
        basis = build(snapshots()[[0] * 7], basin(Comm()), global_=2, local=1, tiles=[2, 2])
    assert basis.rank == 0 and basis.explained.size == 0 and np.isfinite(basis.mean).all()


def test_repeated_snapshots_give_fewer_modes():
    space, states = basin(Comm()), snapshots()[[0, 1, 2] * 3]
    with pytest.warns(PdaWarning, match="only rank 2"):
        assert build(states, space, global_=5).rank == 2
    with pytest.warns(PdaWarning, match="no local ones"):
        assert build(states, space, global_=2, local=1, tiles=[2]).local is None


def test_a_snapshot_that_is_not_finite_is_named(ranks):
    states = snapshots()
    states[4, -1] = np.nan
    with pytest.raises(InputError, match=r"snapshot 5 is not finite at ssh\[4, 11\]"):
        build(states, basin(ranks))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"global": 14}, "more modes than 14 snapshots"),
        ({"global": 10, "local": 4, "tiles": [2]}, "global = 10 with local = 4"),
        ({"local": 2}, "needs tiles"),
        ({"tiles": [2, 2]}, "local is missing"),
        ({"local": 1, "tiles": [2, 2, 2]}, "only 2 coordinate"),
        ({"global": 0}, "no modes"),
        ({"global": 2, "explained": 0.5}, "keep one"),
        ({"scale": {"temp": 1}}, "no size for ssh"),
        ({"scale": {"tmep": 1}}, "did you mean temp"),
        ({"scale": "std"}, 'must be "variance"'),
    ],
)
def test_bad_settings_name_their_cause(keys, words):
    with pytest.raises(InputError, match=words):
        build(snapshots(), basin(Comm()), **keys)
