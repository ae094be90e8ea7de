"""Viscosity, wind and drag: one forward step of the velocities, taken before the dynamics."""

from typing import Any

from pda_models.ocean.lanes import cursor, filled, inlined, lane_count, maximum, minimum
from pda_models.ocean.layout import FLUX_U as VISCOUS_U
from pda_models.ocean.layout import FLUX_V as VISCOUS_V
from pda_models.ocean.layout import SELF_U, SELF_V, WET_U, WET_V, H, U, V, Work, extent, reach, ring


@inlined
def _laplacian(south: Any, here: Any, north: Any, i: int, weights: Any, own: Any) -> Any:
    along, up, down = weights
    return along * (here[i + 1] + here[i - 1]) + (up * north[i] + down * south[i]) - own * here[i]


@inlined
def _weights(work: Work, j: int, field: int) -> tuple[float, float, float]:
    row = work.rows[j]
    if field == U:
        return row.per_dx * row.per_dx, row.north, row.south
    return row.per_dx_v * row.per_dx_v, row.north_v, row.south_v


@inlined
def _viscous(work: Work, j: int, field: int) -> None:
    """The field whose Laplacian is the viscous acceleration of u or v."""
    pitch, size = extent(work)
    plain, biharmonic = work.constants.viscosity, work.constants.biharmonic_viscosity
    south, here = cursor(work.state, j - 1, field), cursor(work.state, j, field)
    north, weights = cursor(work.state, j + 1, field), _weights(work, j, field)
    wet = cursor(work.masks, j, WET_U if field == U else WET_V)
    own = cursor(work.masks, j, SELF_U if field == U else SELF_V)
    viscous = ring(work, j, VISCOUS_U if field == U else VISCOUS_V)
    for x in range(0, pitch, lane_count(work.state)):
        factor, center = wet[x] * biharmonic, own[x]
        for i in range(x, size, pitch):
            viscous[i] = plain * here[i] - factor * _laplacian(south, here, north, i, weights, center)


@inlined
def _accelerate(work: Work, j: int, field: int, wind: float) -> None:
    """Step u or v. The wind acts evenly on the water above the mixed depth; drag, across each interface."""
    pitch, layers, constants = extent(work)[0], work.layers, work.constants
    velocity, h = cursor(work.state, j, field), cursor(work.state, j, H)
    h_beyond = h + 1 if field == U else cursor(work.state, j + 1, H)
    wet = cursor(work.masks, j, WET_U if field == U else WET_V)
    own = cursor(work.masks, j, SELF_U if field == U else SELF_V)
    viscous, weights = VISCOUS_U if field == U else VISCOUS_V, _weights(work, j, field)
    south, here, north = ring(work, j - 1, viscous), ring(work, j, viscous), ring(work, j + 1, viscous)
    for x in range(0, pitch, lane_count(work.state)):
        time, center = wet[x] * constants.time_step, own[x]
        mixed, above, speed = filled(h, constants.mixed_depth), filled(h, 0.0), velocity[x]
        for k in range(layers.size):
            i = x + k * pitch
            beneath = velocity[i + pitch] if k + 1 < layers.size else filled(h, 0.0)
            below, thickness = layers[k].drag * (speed - beneath), 0.5 * (h[i] + h_beyond[i])
            stirred = minimum(thickness, mixed)
            force = (wind * stirred + (above - below)) / maximum(thickness, constants.drag_thickness)
            velocity[i] = speed + time * (force + _laplacian(south, here, north, i, weights, center))
            mixed, above, speed = mixed - stirred, below, beneath


@inlined
def force(work: Work, season: float) -> None:
    first, last = reach(work, 5, 5)
    for j in range(first - 1, last + 1):
        _viscous(work, j, U)
        _viscous(work, j, V)
        if j > first:
            row = work.rows[j - 1]
            _accelerate(work, j - 1, U, row.wind + season * row.seasonal_wind)
            _accelerate(work, j - 1, V, 0.0)
