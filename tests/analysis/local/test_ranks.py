"""The analysis on several ranks gives the one-rank answer, whoever holds what."""

import numpy as np
import pytest
from analysis.plain import Problem, lattice, scattered

from pda.analysis.local import balance
from pda.analysis.localization import Localization
from pda.analysis.plan import local_sums
from pda.errors import InputError
from pda.grids.metric import Metric

SETTINGS = [{}, {"radius": 3}, {"radius": 3, "weight_spacing": 1.3}, {"radius": 3, "vertical_radius": 30}]


def crowded(kind="seik", rows=3):
    """Half land, and the observations in a corner by the periodic edge."""
    positions, places = lattice(24, 16), scattered(150, (0, 0), (9, 5))
    wet = np.broadcast_to(positions[:, 0] < 12, (rows, len(positions)))
    vertical = {"depths": 20.0 * np.arange(rows)[:, None], "observation_depths": np.linspace(0, 40, 150)}
    return Problem.make(
        positions, places, kind, rows=rows, metric=Metric(periods=(0, 16)), wet=wet, **vertical
    )


def dealt(count, comm, how):
    owners = {
        "runs": np.arange(count) * comm.size // count,
        "random": np.random.default_rng(count).integers(comm.size, size=count),
        "last": np.full(count, comm.size - 1),
    }
    return np.flatnonzero(owners[how] == comm.rank)


def check(problem, localization, comm, columns, observations):
    mine, held = dealt(len(problem.positions), comm, columns), dealt(len(problem.places), comm, observations)
    found = problem.analyzed(localization, comm, mine, held)
    expected, before = problem.analyzed(localization)[:, :, mine], problem.states[:, :, mine]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
    assert np.array_equal(found[expected == before], before[expected == before])


@pytest.mark.mpi
@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("layout", [("runs", "last"), ("random", "random"), ("last", "runs")])
def test_any_layout(comm, settings, layout):
    check(crowded(), Localization(**settings), comm, *layout)


@pytest.mark.mpi
@pytest.mark.parametrize("settings", [{"radius": 900}, {"radius": 900, "weight_spacing": 400}])
def test_round_the_pole(comm, settings):
    positions = lattice(36, 10) * (10, 2) + (0, 72)
    problem = Problem.make(positions, scattered(40, (-180, 70), (180, 90)), metric=Metric(spherical=True))
    check(problem, Localization(**settings), comm, "runs", "random")


@pytest.mark.mpi
@pytest.mark.parametrize("settings", SETTINGS[1:])
@pytest.mark.parametrize(("kind", "rows", "columns"), [("seik", 3, "runs"), ("enkf", 14, "last")])
def test_lent_tiles_come_back_analyzed(comm, monkeypatch, settings, kind, rows, columns):
    agreed, loans = [], balance.loans
    monkeypatch.setattr(balance, "loans", lambda *loads: agreed.extend(loans(*loads)) or agreed)
    monkeypatch.setattr(balance, "_WORTH_SHARING", 0)
    monkeypatch.setattr(balance, "_CYCLES_A_BYTE", 0.1)
    monkeypatch.setattr(balance, "_PARCEL_BYTES", 15000)
    check(crowded(kind, rows), Localization(**settings), comm, columns, "random")
    assert comm.size - 1 in {rank for loan in agreed for rank in loan[:2]}


@pytest.mark.mpi
def test_local_sums_on_ranks(comm):
    problem, localization = crowded(), Localization(radius=3)
    mine, held = dealt(len(problem.positions), comm, "runs"), dealt(len(problem.places), comm, "random")
    space = problem.space(comm, mine)
    (found,) = local_sums(problem.places[held], problem.share(space, held)[1], localization, space)
    expected = [
        problem.tapers(localization, position) @ problem.places for position in problem.positions[mine]
    ]
    np.testing.assert_allclose(found, expected * problem.wet[0, mine, None], atol=1e-10)


@pytest.mark.mpi
def test_one_ranks_bad_position_stops_all(comm):
    problem = crowded()
    problem.positions[0] = np.nan
    with pytest.raises(InputError, match="position that is missing"):
        check(problem, Localization(radius=3), comm, "runs", "runs")


@pytest.mark.parametrize("seed", range(10))
def test_loans_level_the_work(seed):
    rng = np.random.default_rng(seed)
    loads, reliefs = 1e9 * rng.random(50) ** 3 * (rng.random(50) > 0.3), rng.uniform(0.85, 1, 50)
    after, agreed = loads.copy(), balance.loans(loads, reliefs)
    for lender, borrower, cost in agreed:
        after[lender] -= cost * reliefs[lender]
        after[borrower] += cost
    assert np.ptp(after) < 0.05 * after.mean()
    assert len(agreed) < 50
    assert not {loan.lender for loan in agreed} & {loan.borrower for loan in agreed}


def test_no_loans_that_would_not_pay():
    assert not balance.loans(np.array([1.02e9, 1e9]), np.ones(2))
    assert not balance.loans(np.array([1e6, 0]), np.ones(2))
    assert not balance.loans(np.array([1e9, 0]), np.array([0.1, 1]))
