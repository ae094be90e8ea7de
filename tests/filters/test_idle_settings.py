"""A setting that cannot act is refused, or gets a warning."""

import warnings

import numpy as np
import pytest
from support import twin

import pda

MEMBERS = np.random.default_rng(1).standard_normal((12, 4))
PLACES = np.arange(4.0)


def told(action):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        action()
    return " ".join(str(each.message) for each in found)


@pytest.mark.parametrize("name", ["SEEK", "SFEK", "EKF", "PEF", "Adaptive", "Particle", "SecondOrder"])
def test_a_global_filter_refuses_the_observations_radius(name):
    observations = pda.Observations([0.3], 0.5, [1], radius=2.0)
    with pytest.raises(pda.InputError, match="observations cannot have one"):
        pda.analyze(MEMBERS, observations, getattr(pda, name)(), coords=PLACES)


def test_so_does_an_ensemble_filter_with_correlated_errors():
    observations = pda.Observations([0.3, 0.1], 0.5, [1, 2], radius=2.0, error_length=1.0)
    with pytest.raises(pda.InputError, match="observations cannot have one"):
        pda.analyze(MEMBERS, observations, pda.ETKF(), coords=PLACES)


def test_the_lowest_forgetting_needs_an_adaptive_one():
    assert pda.SEIK(min_forgetting=0.8, adaptive_forgetting=True).min_forgetting == 0.8
    with pytest.raises(pda.InputError, match="min_forgetting needs adaptive_forgetting"):
        pda.SEIK(min_forgetting=0.8)


def test_a_shape_needs_tiles():
    with pytest.raises(pda.InputError, match="shape needs tiles"):
        pda.eof(MEMBERS, 2, shape="cosine")


def test_the_keys_of_samples_that_are_not_made_are_named():
    observations, method = pda.Observations([0.3], 0.5, [1]), pda.PEF(vectors=2, rank=3, variance_factor=2.0)
    assert "[filter] rank, vectors have no effect" in told(lambda: pda.analyze(MEMBERS, observations, method))


@pytest.mark.parametrize(("localization", "idle"), [("domain", True), ("covariance", False)])
def test_a_solver_with_nothing_to_solve_gets_a_warning(tmp_path, localization, idle):
    keys = {"radius": 5.0, "localization": localization, "solver": {"direct": 100}}
    messages = told(lambda: pda.run(twin(tmp_path, "enkf", count=1, filter=keys)))
    assert ("[filter.solver] has no effect" in messages) == idle
