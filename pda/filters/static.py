"""Modes that the model does not advance: as whole fields, and as the observations see them."""

import numpy as np
from scipy import sparse

from pda.analysis.step import Step
from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.local import LocalModes
from pda.errors import InputError
from pda.filters.base import Ensemble
from pda.kernels.moments import combine
from pda.observations.operators.base import Operator, SparseOperator

_MOST_MODES = 500
"""With local modes, each of which becomes a whole field. A local analysis costs the cube of this a column."""
TANGENT_STEP = 1e-3
"""The share of a mode by which an operator is differenced, to either side."""


def whole_modes(basis: Basis) -> Array:
    """All modes of a basis as whole fields, (rank, size)."""
    if basis.local is None:
        return basis.modes
    if basis.rank > _MOST_MODES:
        raise InputError(
            f"[basis] has {basis.rank:,} modes, and with hybrid or a radius each local one is held as a "
            f"whole field, which is allowed for up to {_MOST_MODES}. The radius localizes global modes, so "
            "leave out local; or use seplk, which takes any number"
        )
    return np.vstack([basis.modes, *(basis.local.mode(number) for number in range(basis.local.count))])


def seen_static(ensemble: Ensemble, step: Step, weights: Array) -> Array:
    """(k, p): the ensemble's static modes at the step's observations. Collective."""
    if step.static is not None:
        return step.static
    assert ensemble.static is not None
    operator = step.operator.linearized(step.space, ensemble.states, weights)
    return observe_modes(operator, ensemble.states, weights, ensemble.static)


def observe_modes(operator: Operator, states: Array, weights: Array, modes: Array) -> Array:
    """H F (k, p) for modes (k, size), by differences about `weights @ states` unless H is a matrix.

    Collective. `Operator.linearized` makes a matrix of all but a user's function of a whole member.
    """
    if isinstance(operator, SparseOperator) or not len(modes):
        return operator(modes)
    center = combine(weights, states)
    return np.concatenate([_difference(operator, center, mode) for mode in modes])


def observe_local(operator: Operator, states: Array, weights: Array, local: LocalModes) -> sparse.csr_array:
    """The same for local modes, as (p, modes)."""
    if isinstance(operator, SparseOperator):
        index = operator.gather(local.cells.index[None])[:, 0]
        return operator.matrix @ local.matrix(operator.gather(local.values), index)
    center = combine(weights, states)
    rows = (_difference(operator, center, local.mode(number)) for number in range(local.count))
    return sparse.vstack([sparse.csr_array(row) for row in rows]).T.tocsr()


def _difference(operator: Operator, center: Array, mode: Array) -> Array:
    """(1, p): the derivative of an operator at `center` along `mode`, by a central difference."""
    shift = TANGENT_STEP * mode.astype(np.float64)
    return np.diff(operator(np.stack([center - shift, center + shift])), axis=0) / (2 * TANGENT_STEP)
