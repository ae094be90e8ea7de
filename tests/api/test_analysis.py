"""`pda.analyze` as a script uses it. Case B: members (1, 2, 3) and an observation of 4 with error 1."""

import numpy as np
import pytest
from scipy import sparse

import pda

B = np.array([[1.0], [2.0], [3.0]])
B_ANALYSIS = np.array([[3 - 0.5**0.5], [3.0], [3 + 0.5**0.5]])
FOUR = pda.Observations([4.0], 1.0, [0])
KINDS = [pda.SEIK, pda.ETKF, pda.EnKF, pda.DEnKF]


def test_case_b_leaves_the_input_alone():
    x = B.copy()
    np.testing.assert_allclose(pda.analyze(x, FOUR, pda.ETKF()), B_ANALYSIS)
    assert (x == B).all()
    seik = pda.analyze([[1], [2], [3]], FOUR, pda.SEIK())
    assert (seik.mean(), seik.var(ddof=1)) == pytest.approx((3, 0.5))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_in_place_in_any_order_and_precision(order, dtype):
    x = np.array(np.tile(B[:, None], (1, 2, 5)), dtype, order=order)
    assert pda.analyze(x, FOUR, pda.ETKF(), out=x) is x
    np.testing.assert_allclose(x, np.tile(B_ANALYSIS[:, None], (1, 2, 5)), rtol=1e-6)


def test_every_kind_of_operator_gives_one_answer():
    x = np.random.default_rng(0).normal(size=(5, 2, 6))
    matrix = np.zeros((1, 12))
    matrix[0, [1, 2]] = 0.75, 0.25
    grid = pda.RectilinearGrid(np.arange(6))
    answers = [
        pda.analyze(x, pda.Observations([1.0], 0.5, coords=[1.25], **keys), pda.ETKF(radius=3), grid=grid)
        for keys in (
            {},
            {"operator": matrix},
            {"operator": sparse.coo_matrix(matrix)},
            {"operator": lambda member: 0.75 * member[0, 1] + 0.25 * member[0, 2]},
        )
    ]
    assert not np.allclose(answers[0], x)
    np.testing.assert_allclose(answers[1:], [answers[0]] * 3, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("radius", [None, 2.0])
def test_identical_members_stay_as_they_are_with_a_warning(kind, radius):
    with pytest.warns(pda.PdaWarning, match="spread"):
        result = pda.analyze(np.full((3, 1), 0.1), FOUR, kind(forgetting=0.5, radius=radius), coords=[0])
    assert (result == 0.1).all()


@pytest.mark.parametrize("kind", KINDS)
def test_without_observations_the_forecast_is_kept(kind):
    assert (pda.analyze(B, pda.Observations([], 1.0, []), kind(forgetting=0.5)) == B).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_far_point_keeps_its_spread_under_local_inflation(kind):
    x = np.hstack([B, B])
    for cycle in range(50):
        pda.analyze(
            x, FOUR, kind(forgetting=0.8, radius=5, relaxation=0.3), coords=[0, 100], out=x, cycle=cycle
        )
    assert (x[:, 1:] == B).all()
    assert x[:, 0].mean() == pytest.approx(4, abs=0.01)


def test_bounds_clip_and_count():
    x, zero = np.array([[0.0], [0.01], [0.2]]), pda.Observations([0.0], 0.01, [0])
    free = pda.analyze(x, zero, pda.ETKF(forgetting=0.45))
    with pytest.warns(pda.PdaWarning, match=f"{(free < 0).sum()} analyzed values were clipped"):
        bounded = pda.analyze(x, zero, pda.ETKF(forgetting=0.45), bounds=(0, 1))
    assert (bounded == free.clip(0, 1)).all()


def test_a_missing_observation_is_rejected_with_its_reason():
    with pytest.warns(pda.PdaWarning, match="1 missing"):
        result = pda.analyze(B, pda.Observations([np.nan, 4.0], 1.0, [0, 0]), pda.ETKF())
    np.testing.assert_allclose(result, B_ANALYSIS)


@pytest.mark.parametrize("convert", [np.array, np.ma.masked_invalid])
def test_land_stays_land(convert):
    x = convert(np.hstack([B, B * np.nan]))
    with pytest.warns(pda.PdaWarning, match="1 on_land"):
        result = pda.analyze(x, pda.Observations([4.0, 9.0], 1.0, [0, 1]), pda.ETKF())
    assert type(result) is type(x)
    np.testing.assert_allclose(np.ma.filled(result, np.nan), np.hstack([B_ANALYSIS, B * np.nan]))


@pytest.mark.parametrize("member", [0, 2])
def test_one_members_nan_is_an_error_that_loses_nothing(member):
    x = np.hstack([B, B])
    x[member, 1] = np.nan
    before = x.copy()
    with pytest.raises(pda.InputError, match=rf"x\[{member}\] is not finite at flat index 1"):
        pda.analyze(x, FOUR, pda.ETKF(), out=x)
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pda.analyze(B[:1], FOUR, pda.SEIK()), "members"),
        (lambda: pda.ETKF(radius=0), "radius"),
        (lambda: pda.SEIK(forgetting=0), "forgetting"),
        (lambda: pda.SEIK(forgetting=1.5), "forgetting"),
        (lambda: pda.SEIK(forgeting=0.9), "did you mean forgetting"),
        (lambda: pda.Observations([1.0], 0, [0]), "errors"),
        (lambda: pda.Observations([1.0], -1, [0]), "errors"),
        (lambda: pda.Observations([1.0, 2.0], 1, [0]), "indices"),
        (lambda: pda.Observations([1.0], 1, [0.5]), "integers"),
        (lambda: pda.analyze(B, pda.Observations([1.0], 1, [-1]), pda.ETKF()), "indices has -1"),
        (lambda: pda.analyze(B, FOUR, pda.ETKF(radius=1)), "radius needs coordinates"),
        (lambda: pda.analyze(B, FOUR, pda.ETKF(), coords=[0, 1]), "coords must have shape"),
        (
            lambda: pda.analyze(B, FOUR, pda.ETKF(), coords=[[0, 100]], spherical=True),
            "longitude comes first",
        ),
        (lambda: pda.analyze(B, FOUR, pda.ETKF(), out=B.astype(np.float32)), "out must be"),
        (lambda: pda.analyze(B, FOUR, "etkf"), "must be a filter"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(pda.InputError, match=words):
        call()


def split_analysis(comm, x, values, indices, method, mine, coords=None):
    """Analyze the points `mine` with the observations that lie on them."""
    rows, points = np.divmod(indices, x.shape[-1])
    held = np.isin(points, mine)
    observations = pda.Observations(
        values[held], 0.5, rows[held] * mine.size + np.searchsorted(mine, points[held])
    )
    part = None if coords is None else coords[mine]
    return pda.analyze(x[..., mine], observations, method, coords=part, comm=comm.mpi, seed=2)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("radius", [None, 4.0])
@pytest.mark.parametrize("layout", ["runs", "strided", "one rank idle"])
def test_any_layout_gives_the_serial_analysis(comm, kind, radius, layout):
    random = np.random.default_rng(3)
    x, values, indices = random.normal(size=(7, 2, 30)), random.normal(size=25), random.integers(0, 60, 25)
    coords = None if layout == "runs" and radius is None else random.uniform(0, 12, (30, 2))
    mine = {
        "runs": np.array_split(np.arange(30), comm.size),
        "strided": [np.arange(rank, 30, comm.size) for rank in range(comm.size)],
        "one rank idle": [np.arange(0), *np.array_split(np.arange(30), comm.size - 1)],
    }[layout][comm.rank]
    method = kind(forgetting=0.9, radius=radius)
    serial = pda.analyze(x, pda.Observations(values, 0.5, indices), method, coords=coords, seed=2)
    result = split_analysis(comm, x, values, indices, method, mine, coords)
    np.testing.assert_allclose(result, serial[..., mine], rtol=0, atol=1e-10)


@pytest.mark.mpi
def test_one_ranks_observation_reaches_all_points_and_a_rank_may_be_all_land(comm):
    x = np.tile(B, 2) * (np.nan if comm.rank == 1 else 1)
    observations = FOUR if comm.rank == 0 else pda.Observations([], 1.0, [])
    result = pda.analyze(x, observations, pda.ETKF(), comm=comm.mpi)
    np.testing.assert_allclose(result, np.tile(B_ANALYSIS, 2) * (np.nan if comm.rank == 1 else 1))


@pytest.mark.mpi
def test_increments_end_at_the_radius_across_ranks(comm):
    mine = np.array_split(np.arange(12), comm.size)[comm.rank]
    result = split_analysis(
        comm, np.tile(B, 12), np.array([4.0]), np.array([0]), pda.ETKF(radius=7), mine, np.arange(12)
    )
    np.testing.assert_array_equal((result != B).any(axis=0), mine < 7)


@pytest.mark.mpi
def test_one_ranks_bad_input_is_raised_on_all(comm):
    observations = pda.Observations([4.0], 1.0, [5 if comm.rank == 1 else 0])
    with pytest.raises(pda.InputError, match="indices has 5"):
        pda.analyze(B, observations, pda.ETKF(), comm=comm.mpi)


def test_a_function_sees_land_as_nan():
    observations = pda.Observations([4.0], 1.0, operator=np.nanmean)
    np.testing.assert_allclose(
        pda.analyze(np.hstack([B, B * np.nan]), observations, pda.ETKF())[:, :1], B_ANALYSIS
    )
