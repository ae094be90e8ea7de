"""The geometry of an analysis, from a script's arrays."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pda.api.from_arrays import array_space, array_step, land_as_zero, member_array
from pda.api.observations import as_arrays
from pda.diagnostics.geometry import Shells
from pda.errors import InputError
from pda.filters.algebra import anomaly_grams
from pda.filters.ensemble.etkf import ETKF
from pda.kernels.moments import scatter
from pda.observations.given import Observations
from pda.parallel.draws import Draws
from pda.parallel.launch import adopt


class Geometry(Shells):
    """Where forecast and analysis members lie. Make one by `from_matrices` or `from_ensemble`."""

    @classmethod
    def from_ensemble(
        cls, x: ArrayLike, observations: Observations, *, comm: Any = None, **layout: Any
    ) -> Self:
        """From members and observations as `pda.analyze` takes them, with its `coords`, `grid` and so on.

        B is the members' covariance. Its effective dimension is below their number, so the sizes are
        underestimated where the true one is not; `sampled.dimension` shows that.
        """
        ranks = adopt(comm)
        with ranks.together():
            given, observations = member_array(x), as_arrays(observations, layout.get("grid"))
            if len(given) < 2:
                raise InputError("the geometry of an ensemble needs at least 2 members")
            if observations.error_model is not None or observations.error_matrix is not None:
                raise InputError("from_ensemble takes independent errors; from_matrices takes any R")
        space = array_space(given, ranks, **layout)
        members = given.reshape(len(given), space.size).copy()
        with land_as_zero(members, space):
            step = array_step(observations, space, members, given.shape[1:], Draws(0), ETKF())
            if not step.total:
                raise InputError("the geometry of an analysis needs an observation, and none can be used")
            count = len(members)
            total = ranks.sum(scatter(np.full(count, 1 / count), members).sum()) * count / (count - 1)
            return cls._of_step(total * anomaly_grams(members, space)[0], step)
