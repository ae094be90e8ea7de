"""Temperature, carried by the very fluxes that moved the thickness and restored toward a profile.

The value on a face is the upstream cell's plus a limited slope (van Leer 1977), reduced by the share of that
cell's water that leaves in the step. Every new value is then a weighted mean of old ones, however thin the
layer.
"""

from typing import Any

from pda_models.ocean.lanes import cursor, if_positive, inlined, maximum, minimum
from pda_models.ocean.layout import FLUX_U as FACE_U
from pda_models.ocean.layout import FLUX_V as FACE_V
from pda_models.ocean.layout import MOVED_U as EDGE_U
from pda_models.ocean.layout import MOVED_V as EDGE_V
from pda_models.ocean.layout import TEMP, WARMEST, WET, WET_U, WET_V, H, U, V, Work, along, mask, ring

_TINY = 1e-6


@inlined
def _half_slope(behind: Any, ahead: Any) -> Any:
    """Half the monotonized central difference."""
    central = 0.25 * (behind + ahead)
    rising, falling = minimum(minimum(behind, ahead), central), maximum(maximum(behind, ahead), central)
    return maximum(rising, 0.0) + minimum(falling, 0.0)


@inlined
def _edges(work: Work, j: int) -> None:
    """How much warmer than a cell is the water that leaves it to the east, and to the north."""
    rate = work.constants.time_step * work.rows[j].per_area
    south, here = cursor(work.state, j - 1, TEMP), cursor(work.state, j, TEMP)
    north, h = cursor(work.state, j + 1, TEMP), cursor(work.state, j, H)
    u, v, v_south = cursor(work.stage, j, U), cursor(work.stage, j, V), cursor(work.stage, j - 1, V)
    wet_u, wet_v = mask(work, j, WET_U), mask(work, j, WET_V)
    wet_south, edge_u, edge_v = mask(work, j - 1, WET_V), ring(work, j, EDGE_U), ring(work, j, EDGE_V)
    for i in along(work):
        t, east, west, up, down = here[i], u[i], u[i - 1], v[i], v_south[i]
        leaving = (maximum(east, 0.0) - minimum(west, 0.0)) + (maximum(up, 0.0) - minimum(down, 0.0))
        before = h[i] + rate * ((east - west) + (up - down))
        staying = 1.0 - rate * leaving / maximum(before, _TINY)
        zonal = _half_slope(wet_u[i - 1] * (t - here[i - 1]), wet_u[i] * (here[i + 1] - t))
        meridional = _half_slope(wet_south[i] * (t - south[i]), wet_v[i] * (north[i] - t))
        edge_u[i], edge_v[i] = staying * zonal, staying * meridional


@inlined
def _faces(work: Work, j: int) -> None:
    """The temperature of the water that crosses each face."""
    here, north = cursor(work.state, j, TEMP), cursor(work.state, j + 1, TEMP)
    u, v = cursor(work.stage, j, U), cursor(work.stage, j, V)
    edge_u, edge_v, edge_north = ring(work, j, EDGE_U), ring(work, j, EDGE_V), ring(work, j + 1, EDGE_V)
    face_u, face_v = ring(work, j, FACE_U), ring(work, j, FACE_V)
    for i in along(work):
        face_u[i] = if_positive(u[i], here[i] + edge_u[i], here[i + 1] - edge_u[i + 1])
        face_v[i] = if_positive(v[i], here[i] + edge_v[i], north[i] - edge_north[i])


@inlined
def _update(work: Work, j: int) -> None:
    rate, restoring = work.constants.time_step * work.rows[j].per_area, work.constants.restoring
    temp, h, wet = cursor(work.state, j, TEMP), cursor(work.state, j, H), mask(work, j, WET)
    u, v, v_south = cursor(work.stage, j, U), cursor(work.stage, j, V), cursor(work.stage, j - 1, V)
    face_u, face_v, face_south = ring(work, j, FACE_U), ring(work, j, FACE_V), ring(work, j - 1, FACE_V)
    warmest, warmth = cursor(work.layers, 0, WARMEST), work.rows[j].warmth
    for i in along(work):
        t = temp[i]
        zonal = u[i] * (face_u[i] - t) - u[i - 1] * (face_u[i - 1] - t)
        meridional = v[i] * (face_v[i] - t) - v_south[i] * (face_south[i] - t)
        carried = t - rate * (zonal + meridional) / maximum(h[i], _TINY)
        temp[i] = wet[i] * (carried + restoring * (warmth * warmest[i] - carried))


@inlined
def carry(work: Work) -> None:
    for j in range(work.first - 2, work.last):
        _edges(work, j + 1)
        if j >= work.first - 1:
            _faces(work, j)
        if j >= work.first:
            _update(work, j)
