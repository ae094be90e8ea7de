"""G, an approximate right inverse of the observation operator H, which spreads residuals to the grid.

Alone, observation o would add H_o' r_o / |H_o|^2, after which the state fits it. Where several reach a value
their shares are averaged, so that together they do not overshoot.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pda.analysis.localization import Localization
from pda.analysis.plan import local_sums
from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError
from pda.observations.operators.base import SparseOperator


def nudge(states: Array, residuals: Array, step: Step, radius: float | None) -> None:
    """states (N, size) += G residuals (N, p). Collective.

    Without a radius only the values that H reads change. With one, so do those within it on the same levels
    of the same variables, by the Gaspari-Cohn taper.
    """
    operator = step.operator.linearized(step.space, states, np.full(len(states), 1 / len(states)))
    with step.space.comm.together():
        if not isinstance(operator, SparseOperator):
            raise InputError("nudging-sis needs observations given by indices, coords or a matrix")
    assert isinstance(operator, SparseOperator)
    if radius is None:
        terms = _terms(operator.matrix, residuals)
        terms = terms if operator.routing is None else operator.routing.send(terms)
        places, slots = np.unique(operator.places, return_inverse=True)
        sums = np.zeros((places.size, terms.shape[1]))
        np.add.at(sums, slots, terms)
        states[:, places] += _average(sums)
        return
    if step.positions is None:
        raise InputError("radius needs coordinates for the state and for the observations")
    for number, row, terms in _by_row(operator, residuals, step):
        sums = local_sums(terms, step, Localization(radius=radius), step.space)[number]
        block, part = step.space.split(states)[number]
        part[:, row] += _average(sums) * (True if block.wet is None else block.wet[row])


def _shares(matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """H_o / |H_o|^2 for each observation, and the most that it would move each value for unit errors."""
    squares = matrix.multiply(matrix).sum(axis=1)
    inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
    load = sparse.diags_array(inverse * abs(matrix).sum(axis=1)) @ abs(matrix)
    return sparse.diags_array(inverse) @ matrix, load


def _terms(matrix: sparse.csr_array, residuals: Array) -> Array:
    """(values read, N + 1): the sums of the shares of the residuals, and of the loads."""
    share, load = _shares(matrix)
    return np.column_stack([share.T @ residuals.T, load.sum(axis=0)])


def _average(sums: Array) -> Array:
    return (sums[:, :-1] / np.maximum(sums[:, -1:], 1)).T


def _by_row(operator: SparseOperator, residuals: Array, step: Step) -> Iterator[tuple[int, int, Array]]:
    """For each row of each block that is observed on any rank, each observation's terms (p, N + 1)."""
    space = step.space
    rows = [(number, row) for number, block in enumerate(space.blocks) for row in range(block.rows)]
    labels = np.repeat(np.arange(len(rows)), [space.blocks[number].columns.size for number, _ in rows])
    read = operator.gather(labels[None])[:, 0]
    merge = sparse.csr_array((np.ones(read.size), read, np.arange(read.size + 1)), (read.size, len(rows)))
    share, load = (each.tocsc() for each in _shares(operator.matrix @ merge))
    for label in np.flatnonzero(step.sum(load.sum(axis=0))):
        terms = share[:, [label]].toarray() * residuals.T, load[:, [label]].toarray()
        yield *rows[label], np.hstack(terms)
