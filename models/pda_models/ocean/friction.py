"""Viscosity, wind and drag: one forward step of the velocities, taken before the dynamics.

The viscous acceleration is L(nu u - B L u), with L the five-point Laplacian. B is the biharmonic viscosity,
or C dx^5 |L u| in the manner of Leith (1996) where that is larger.
"""

from typing import Any

from pda_models.ocean.lanes import cursor, inlined, maximum, minimum
from pda_models.ocean.layout import (
    BENEATH,
    DOWNWARD,
    DRAG,
    SELF_U,
    SELF_V,
    WET_U,
    WET_V,
    H,
    U,
    V,
    Work,
    along,
    mask,
    reach,
    ring,
)
from pda_models.ocean.layout import FLUX_U as VISCOUS_U
from pda_models.ocean.layout import FLUX_V as VISCOUS_V

DRY, DRY_DRAG = 5.0, 0.5
"""A layer under DRY times the minimum thickness has too little water for a motion of its own. In a step it
loses up to the share DRY_DRAG of its velocity relative to the layer beneath."""


@inlined
def _laplacian(south: Any, here: Any, north: Any, i: int, weights: Any, own: Any) -> Any:
    across, up, down = weights
    return across * (here[i + 1] + here[i - 1]) + (up * north[i] + down * south[i]) - own * here[i]


@inlined
def _weights(work: Work, j: int, field: int) -> tuple[float, float, float]:
    row = work.rows[j]
    if field == U:
        return row.per_dx * row.per_dx, row.north, row.south
    return row.per_dx_v * row.per_dx_v, row.north_v, row.south_v


@inlined
def _viscous(work: Work, j: int, field: int) -> None:
    """The field whose Laplacian is the viscous acceleration of u or v."""
    plain, biharmonic = work.constants.viscosity, work.constants.biharmonic_viscosity
    south, here = cursor(work.state, j - 1, field), cursor(work.state, j, field)
    north, weights = cursor(work.state, j + 1, field), _weights(work, j, field)
    wet = mask(work, j, WET_U if field == U else WET_V)
    own = mask(work, j, SELF_U if field == U else SELF_V)
    viscous = ring(work, j, VISCOUS_U if field == U else VISCOUS_V)
    leith, ceiling = work.rows[j].leith, work.rows[j].ceiling
    for i in along(work):
        curvature = wet[i] * _laplacian(south, here, north, i, weights, own[i])
        coefficient = minimum(maximum(leith * maximum(curvature, 0.0 - curvature), biharmonic), ceiling)
        viscous[i] = plain * here[i] - coefficient * curvature


@inlined
def _accelerate(work: Work, j: int, field: int, wind: float) -> None:
    """Step u or v. The wind acts evenly on the water above the mixed depth; drag, across each interface."""
    pitch, constants = work.state.shape[3], work.constants
    velocity, h = cursor(work.state, j, field), cursor(work.state, j, H)
    h_beyond = h + 1 if field == U else cursor(work.state, j + 1, H)
    wet = mask(work, j, WET_U if field == U else WET_V)
    own = mask(work, j, SELF_U if field == U else SELF_V)
    viscous, weights = VISCOUS_U if field == U else VISCOUS_V, _weights(work, j, field)
    south, here, north = ring(work, j - 1, viscous), ring(work, j, viscous), ring(work, j + 1, viscous)
    drag, beneath = cursor(work.layers, 0, DRAG), cursor(work.layers, 0, BENEATH)
    fading = DRY_DRAG / (DRY * constants.min_thickness)
    stress, stirred = ring(work, 0, DOWNWARD), ring(work, 1, DOWNWARD)
    for i in along(work):
        speed, thickness = velocity[i], 0.5 * (h[i] + h_beyond[i])
        shear = speed - beneath[i] * velocity[i + pitch]
        below = drag[i] * shear
        push, stress[i] = stress[i - pitch] - below, below
        if field == U:
            above = stirred[i - pitch]
            stirred[i] = reached = minimum(above + thickness, constants.mixed_depth)
            push = push + wind * (reached - above)
        viscous_push = _laplacian(south, here, north, i, weights, own[i])
        change = push / maximum(thickness, constants.drag_thickness) + viscous_push
        dragged = maximum(DRY_DRAG - fading * thickness, 0.0) * shear
        velocity[i] = speed + wet[i] * (constants.time_step * change - dragged)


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
