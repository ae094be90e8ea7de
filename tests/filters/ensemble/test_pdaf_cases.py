"""The reference analyses of PDAF 3.0beta (Nerger and Hiller 2013) whose conventions are pda's too."""

import numpy as np
import pytest

import pda

COORDS = np.indices((18, 36)).reshape(2, -1).T


def members(data, kind, count):
    return np.array([np.loadtxt(data / f"pdaf/inputs/{kind}/ens_{k + 1}.txt").ravel() for k in range(count)])


def observed(path):
    field = np.loadtxt(path).ravel()
    indices = np.flatnonzero(field > -999)
    return pda.Observations(field[indices], 0.5, indices)


def check(data, case, result):
    (mean,) = (data / "pdaf" / case).glob("state*_ana.txt")
    np.testing.assert_allclose(result.mean(axis=0), np.loadtxt(mean).ravel(), rtol=0, atol=1e-10)
    for member, path in zip(
        result, sorted((data / "pdaf" / case).glob("ens_*")), strict=case != "online_estkf"
    ):
        np.testing.assert_allclose(member, np.loadtxt(path).ravel(), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("case", "count", "observations", "method"),
    [
        ("offline_estkf", 9, "obs_tutorial", pda.ETKF()),
        ("offline_seik", 8, "obs_tests", pda.SEIK(forgetting=0.8, rotation=False)),
        ("offline_seik_cholesky", 8, "obs_tests", pda.SEIK(forgetting=0.8, rotation=False, root="cholesky")),
        ("offline_lestkf", 8, "obs_tests", pda.ETKF(forgetting=0.8, radius=5, taper="uniform")),
    ],
)
def test_offline(data, case, count, observations, method):
    observations = observed(data / f"pdaf/inputs/offline/{observations}.txt")
    check(data, case, pda.analyze(members(data, "offline", count), observations, method, coords=COORDS))


@pytest.mark.parametrize(
    ("case", "count", "interval", "method"),
    [("online_lestkf_gc", 4, 9, pda.ETKF(forgetting=0.8, radius=5)), ("online_estkf", 9, 2, pda.ETKF())],
)
def test_online(data, case, count, interval, method):
    x = members(data, "online", count)
    for step in range(interval, 19, interval):
        x = np.roll(x, 36 * interval, axis=1)
        pda.analyze(
            x, observed(data / f"pdaf/inputs/online/obs_step{step}.txt"), method, coords=COORDS, out=x
        )
    check(data, case, x)


def test_online_local_seik_given_pdafs_inflation_out_of_reach(data):
    """PDAF's LSEIK inflates the columns that see no observation. pda leaves them, so the test does it."""
    x = members(data, "online", 4)
    for step in (9, 18):
        before = np.roll(x, 36 * 9, axis=1)
        observations = observed(data / f"pdaf/inputs/online/obs_step{step}.txt")
        x = pda.analyze(before, observations, pda.SEIK(forgetting=0.8, radius=5), coords=COORDS)
        far = (x == before).all(axis=0)
        x[:, far] = x[:, far].mean(axis=0) + (x[:, far] - x[:, far].mean(axis=0)) / np.sqrt(0.8)
    check(data, "online_lseik_gc", x)
