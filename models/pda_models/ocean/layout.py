"""How the kernels find their data.

Arrays are (rows, fields, layers, pitch): everything about one row of the grid lies together, so a sweep
from south to north streams through memory once. A row is padded with land to a whole number of vectors.
Masks and the layers' constants are repeated to that shape, so that one flat loop covers a row's layers.
Cell (j, i) has u on its east face, v on its north face and vorticity at its north-east corner.
Intermediate fields live in rings of four rows, which stay in the fastest cache.
"""

from typing import Any, NamedTuple

import numpy as np

from pda.arrays import Array
from pda_models.ocean.lanes import cursor, inlined, lane_count

HALO = 7
"""How far one step reaches, in cells."""
MARGIN = HALO + 3
"""The rows kept on each side of a subdomain; those beyond the halo are read but never matter."""

H, U, V, TEMP = range(4)
"""The fields of a state."""
WET, WET_U, WET_V, SELF_U, SELF_V = range(5)
"""The fields of `masks`: 1 for water, and the weight of a point itself in the Laplacians of u and v."""
REST, GRAVITY, DRAG, BENEATH, WARMEST, MIXING = range(6)
"""The fields of `layers`. BENEATH is 1 where another layer lies beneath, and 0 over the abyss."""
FLUX_U, FLUX_V, MOVED_U, MOVED_V, PV, HEAD, SHARE, SMOOTH, UPWARD, ZERO, DOWNWARD, RING_FIELDS = range(12)
"""The fields of the ring. A sum up through the layers, or down, starts from the ZERO beside it."""

ROW = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("dx", "dy", "dx_v", "dy_v"),  # spacings through the cell's center, and through its v point
            *("per_dx", "per_dx_v", "per_dy_v", "per_area", "per_area_v"),  # their reciprocals
            *("north", "south", "north_v", "south_v"),  # the neighbors' weights in a Laplacian
            "coriolis",  # at the latitude of v
            *("wind", "seasonal_wind"),  # eastward stress over density and the mixed depth
            *("leith", "ceiling"),  # the biharmonic viscosity for unit curvature of the flow, and its limit
            "warmth",  # the restoring temperature, as a share of that at the equator
        )
    ]
    + [("mask", np.intp)]
)


class Constants(NamedTuple):
    time_step: float
    viscosity: float
    biharmonic_viscosity: float
    diffusivity: float
    biharmonic_diffusivity: float
    diapycnal_diffusivity: float
    min_thickness: float
    mixed_depth: float
    drag_thickness: float
    """Thinner layers respond to drag as if they were this thick, which keeps it stable."""
    restoring: float
    """The share of a temperature anomaly that one step removes."""


class Work(NamedTuple):
    """What the kernels work on, for one subdomain."""

    state: Array
    stage: Array
    """h, u and v at the latest Runge-Kutta stage; after a step, the volumes that crossed the faces."""
    ring: Array
    masks: Array
    """One entry for each distinct row of masks: a plain basin has few, and they stay in the cache."""
    rows: Array
    layers: Array
    """A single row of the layers' constants."""
    constants: Constants
    first: int
    last: int
    """The subdomain's own rows are first <= j < last."""
    south: int
    north: int
    """Rows outside south <= j < north are beyond the walls."""


@inlined
def ring(work: Work, row: int, field: int) -> Any:
    return cursor(work.ring, row & 3, field)


@inlined
def reach(work: Work, below: int, above: int) -> tuple[int, int]:
    """The subdomain's rows and so many more of the halo."""
    return max(work.first - below, work.south), min(work.last + above, work.north)


@inlined
def mask(work: Work, row: int, field: int) -> Any:
    return cursor(work.masks, work.rows[row].mask, field)


@inlined
def along(work: Work) -> range:
    """Where the vectors of a row start, in one layer after another."""
    return range(0, work.state.shape[2] * work.state.shape[3], lane_count(work.state))
