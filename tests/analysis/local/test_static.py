"""Static modes in the tuned engine, against its numpy twin on the members and modes stacked together."""

from dataclasses import replace

import numpy as np
import pytest
from analysis.plain import SERIAL, Problem, lattice, scattered

from pda.analysis.local import balance
from pda.analysis.localization import Localization
from pda.analysis.plan import plan

MEMBERS, MODES = 5, 6


def check(kind, rows, localization, comm=SERIAL, narrows=False):
    """The first rank has nearly all columns."""
    random, places = np.random.default_rng(1), scattered(40, (0, 0), (9, 5))
    depths = {"depths": 30.0 * np.arange(rows)[:, None], "observation_depths": random.uniform(0, 60, 40)}
    problem = Problem.make(lattice(16, 6), places, kind, MEMBERS, rows, **depths)
    update = problem.update.with_static(random.normal(size=(40, MODES)), 3.0)
    if narrows:
        update = replace(update, omega=random.normal(size=(MEMBERS + MODES, len(update.prior))))
    problem.update, static = update, random.normal(size=(MODES, *problem.states.shape[1:]))
    expected = np.concatenate([problem.states, problem.states[0] + static])
    for row, column in np.ndindex(rows if localization.vertical_radius else 1, 96):
        where = localization, problem.positions[column], 30.0 * row
        chosen = row if localization.vertical_radius else slice(None)
        if problem.reaches(*where):
            stacked = expected[:, chosen, column]
            stacked[: update.outputs] = problem.weights(problem.tapers(*where)) @ stacked
    columns = np.split(np.arange(96), 96 - np.arange(1, comm.size)[::-1])[comm.rank]
    space = problem.space(comm, columns)
    states, modes = (each[:, :, columns].reshape(len(each), -1).copy() for each in (problem.states, static))
    plan(*problem.share(space, slice(comm.rank, None, comm.size)), localization).apply(states, space, modes)
    expected[MEMBERS:] = expected[MEMBERS:] - expected[0] if narrows else static
    found = np.concatenate([states, modes]).reshape(MEMBERS + MODES, rows, -1)
    np.testing.assert_allclose(found, expected[:, :, columns], rtol=0, atol=1e-9)


@pytest.mark.parametrize("rows", [3, 17], ids=["by roots", "by weights"])
@pytest.mark.parametrize(("kind", "narrows"), [("etkf", False), ("enkf", False), ("cholesky", True)])
def test_every_form(kind, narrows, rows):
    check(kind, rows, Localization(radius=3.0), narrows=narrows)


def test_with_a_vertical_radius():
    check("denkf", 4, Localization(radius=3.0, vertical_radius=50.0))


@pytest.mark.mpi
@pytest.mark.parametrize("narrows", [False, True])
def test_in_tiles_that_are_lent(comm, monkeypatch, narrows):
    lent, lend = [], balance._lend
    monkeypatch.setattr(balance, "_WORTH_SHARING", 0.0)
    monkeypatch.setattr(balance, "_CYCLES_A_BYTE", 0.0)
    monkeypatch.setattr(balance, "_lend", lambda *arguments: lent.append(lend(*arguments)))
    check("cholesky", 3, Localization(radius=3.0), comm, narrows)
    assert comm.any(lent)
