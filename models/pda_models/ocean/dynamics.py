"""The inviscid layered equations, one row at a time.

    dh/dt = -div(h u)        du/dt = -q k x (h u) - grad(M + |u|^2 / 2)        q = (f + curl u) / h

M is the Montgomery potential. In space this is the energy-conserving C-grid scheme of Sadourny (1975); in
time, the three-stage forward-backward Runge-Kutta scheme of Lilly and others (2023). The last stage adds
the diffusion of thickness and scales a cell's outflow down to the water that it has.
"""

from typing import NamedTuple

from pda.arrays import Array
from pda_models.ocean.lanes import cursor, if_positive, inlined, lane_count, maximum, minimum
from pda_models.ocean.layout import (
    DOWNWARD,
    FLUX_U,
    FLUX_V,
    GRAVITY,
    HEAD,
    MOVED_U,
    MOVED_V,
    PV,
    REST,
    SHARE,
    SMOOTH,
    UPWARD,
    WET,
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

COURANT = 1.1
"""The largest stable c dt / dx of a gravity wave on square cells, with the weights below."""
ROTATION = 1.7
"""The largest stable f dt."""
TINY = 1e-6


class Stage(NamedTuple):
    fraction: float
    """Of the time step."""
    new: float
    latest: float
    old: float
    """The weights of the thicknesses in the pressure: this stage's, the last one's and the step's first."""
    below: int
    above: int
    """The rows of the halo that later stages need."""


STAGES = (
    Stage(1 / 3, 0.359, 0.0, 0.641, 4, 4),
    Stage(1 / 2, 0.578, 0.0, 0.422, 3, 3),
    Stage(1.0, 0.234, 0.532, 0.234, 1, 0),
)


@inlined
def _transports(work: Work, latest: Array, j: int) -> None:
    """The volume fluxes through the faces, and a quarter of the potential vorticity."""
    row = work.rows[j]
    half_dy, half_dx, f, per_dx = row.dy / 2, row.dx_v / 2, row.coriolis, row.per_dx_v
    here, there = row.dx * row.per_area_v, work.rows[j + 1].dx * row.per_area_v
    h, u, v = cursor(latest, j, H), cursor(latest, j, U), cursor(latest, j, V)
    h_north, u_north = cursor(latest, j + 1, H), cursor(latest, j + 1, U)
    flux_u, flux_v, pv = ring(work, j, FLUX_U), ring(work, j, FLUX_V), ring(work, j, PV)
    for i in along(work):
        h0, u0, v0, north = h[i], u[i], v[i], h_north[i]
        pair = h0 + h[i + 1]
        vorticity = (v[i + 1] - v0) * per_dx - (u_north[i] * there - u0 * here)
        pv[i] = (f + vorticity) / (pair + (north + h_north[i + 1]) + TINY)
        flux_u[i] = u0 * pair * half_dy
        flux_v[i] = v0 * (h0 + north) * half_dx


@inlined
def _smooth(work: Work, j: int) -> None:
    """The field whose gradient is the diffusive flux of thickness."""
    row, plain, biharmonic = work.rows[j], work.constants.diffusivity, work.constants.biharmonic_diffusivity
    across, up, down = biharmonic * row.per_dx * row.per_dx, biharmonic * row.north, biharmonic * row.south
    h, h_north, h_south = cursor(work.state, j, H), cursor(work.state, j + 1, H), cursor(work.state, j - 1, H)
    wet_u, wet_v, wet_south = mask(work, j, WET_U), mask(work, j, WET_V), mask(work, j - 1, WET_V)
    smooth = ring(work, j, SMOOTH)
    for i in along(work):
        here = h[i]
        zonal = across * (wet_u[i] * (h[i + 1] - here) + wet_u[i - 1] * (h[i - 1] - here))
        meridional = up * wet_v[i] * (h_north[i] - here) + down * wet_south[i] * (h_south[i] - here)
        smooth[i] = plain * here - (zonal + meridional)


@inlined
def _add_diffusion(work: Work, j: int) -> None:
    row = work.rows[j]
    zonal, meridional = row.dy * row.per_dx, row.dx_v * row.per_dy_v
    smooth, smooth_north = ring(work, j, SMOOTH), ring(work, j + 1, SMOOTH)
    flux_u, flux_v = ring(work, j, FLUX_U), ring(work, j, FLUX_V)
    moved_u, moved_v = ring(work, j, MOVED_U), ring(work, j, MOVED_V)
    wet_u, wet_v = mask(work, j, WET_U), mask(work, j, WET_V)
    for i in along(work):
        here = smooth[i]
        moved_u[i] = flux_u[i] - zonal * wet_u[i] * (smooth[i + 1] - here)
        moved_v[i] = flux_v[i] - meridional * wet_v[i] * (smooth_north[i] - here)


@inlined
def _share(work: Work, j: int) -> None:
    """The share of its outflow that each cell can afford."""
    rate, floor = work.constants.time_step * work.rows[j].per_area, work.constants.min_thickness
    h, share = cursor(work.state, j, H), ring(work, j, SHARE)
    u, v, v_south = ring(work, j, MOVED_U), ring(work, j, MOVED_V), ring(work, j - 1, MOVED_V)
    for i in along(work):
        leaving = (maximum(u[i], 0.0) - minimum(u[i - 1], 0.0)) + (
            maximum(v[i], 0.0) - minimum(v_south[i], 0.0)
        )
        share[i] = minimum(maximum(h[i] - floor, 0.0) / maximum(leaving * rate, TINY), 1.0)


@inlined
def _limit(work: Work, j: int) -> None:
    share, share_north = ring(work, j, SHARE), ring(work, j + 1, SHARE)
    moved_u, moved_v = ring(work, j, MOVED_U), ring(work, j, MOVED_V)
    for i in along(work):
        u, v, here = moved_u[i], moved_v[i], share[i]
        moved_u[i] = u * if_positive(u, here, share[i + 1])
        moved_v[i] = v * if_positive(v, here, share_north[i])


@inlined
def _thickness(work: Work, latest: Array, result: Array, stage: Stage, fluxes: int, j: int) -> None:
    """The new thickness, and how far each interface lies below its rest, as the pressure feels it."""
    pitch, floor = work.state.shape[3], work.constants.min_thickness
    rate = stage.fraction * work.constants.time_step * work.rows[j].per_area
    old, h, new = cursor(work.state, j, H), cursor(latest, j, H), cursor(result, j, H)
    flux_u, flux_v, flux_south = (
        ring(work, j, fluxes),
        ring(work, j, fluxes + 1),
        ring(work, j - 1, fluxes + 1),
    )
    wet, rest, depth = mask(work, j, WET), cursor(work.layers, 0, REST), ring(work, 0, DOWNWARD)
    for i in along(work):
        before, outflow = old[i], (flux_u[i] - flux_u[i - 1]) + (flux_v[i] - flux_south[i])
        after = maximum(before - rate * outflow, floor) * wet[i]
        anomaly = (before - rest[i]) + stage.new * (after - before)
        if stage.latest:
            anomaly = anomaly + stage.latest * (h[i] - before)
        depth[i], new[i] = depth[i - pitch] + anomaly, after


@inlined
def _head(work: Work, latest: Array, j: int) -> None:
    """The Bernoulli head M + |u|^2 / 2, from the last layer up."""
    layers, pitch = work.state.shape[2:]
    u, v, v_south = cursor(latest, j, U), cursor(latest, j, V), cursor(latest, j - 1, V)
    gravity, depth = cursor(work.layers, 0, GRAVITY), ring(work, 0, DOWNWARD)
    potential, head = ring(work, 0, UPWARD), ring(work, j, HEAD)
    for back in along(work):
        i = layers * pitch - lane_count(latest) - back
        montgomery = potential[i + pitch] + gravity[i] * depth[i]
        east, west, north, south = u[i], u[i - 1], v[i], v_south[i]
        potential[i] = montgomery
        head[i] = montgomery + 0.25 * ((east * east + west * west) + (north * north + south * south))


@inlined
def _momentum(work: Work, result: Array, stage: Stage, j: int) -> None:
    time = stage.fraction * work.constants.time_step
    zonal, meridional = time * work.rows[j].per_dx, time * work.rows[j].per_dy_v
    pv, pv_south = ring(work, j, PV), ring(work, j - 1, PV)
    head, head_north = ring(work, j, HEAD), ring(work, j + 1, HEAD)
    flux_u, flux_north = ring(work, j, FLUX_U), ring(work, j + 1, FLUX_U)
    flux_v, flux_south = ring(work, j, FLUX_V), ring(work, j - 1, FLUX_V)
    old_u, old_v = cursor(work.state, j, U), cursor(work.state, j, V)
    u, v = cursor(result, j, U), cursor(result, j, V)
    wet_u, wet_v = mask(work, j, WET_U), mask(work, j, WET_V)
    for i in along(work):
        turn_u = pv[i] * (flux_v[i] + flux_v[i + 1]) + pv_south[i] * (flux_south[i] + flux_south[i + 1])
        u[i] = old_u[i] + zonal * wet_u[i] * (turn_u - (head[i + 1] - head[i]))
    for i in along(work):
        turn_v = pv[i] * (flux_u[i] + flux_north[i]) + pv[i - 1] * (flux_u[i - 1] + flux_north[i - 1])
        v[i] = old_v[i] - meridional * wet_v[i] * (turn_v + (head_north[i] - head[i]))


@inlined
def _keep_fluxes(work: Work, j: int) -> None:
    """Leave a row's limited fluxes for the tracer, in place of stage velocities that are done with."""
    moved_u, moved_v = ring(work, j, MOVED_U), ring(work, j, MOVED_V)
    u, v = cursor(work.stage, j, U), cursor(work.stage, j, V)
    for i in along(work):
        u[i], v[i] = moved_u[i], moved_v[i]


@inlined
def predict(work: Work, latest: Array, stage: Stage) -> None:
    """Make `work.stage` the state a fraction of a step ahead, by the tendencies at `latest`."""
    first, last = reach(work, stage.below, stage.above)
    for j in range(first - 1, last + 1):
        _transports(work, latest, j)
        if j >= first:
            _thickness(work, latest, work.stage, stage, FLUX_U, j)
            _head(work, latest, j)
        if j > first:
            _momentum(work, work.stage, stage, j - 1)


@inlined
def correct(work: Work, stage: Stage) -> None:
    """Take the whole step in place, by the tendencies at `work.stage`. Each part trails those it reads."""
    first, last = reach(work, stage.below, stage.above)
    for j in range(first - 4, last + 1):
        _smooth(work, j + 2)
        if j >= first - 3:
            _transports(work, work.stage, j + 1)
            _add_diffusion(work, j + 1)
        if j >= first - 2:
            _share(work, j + 1)
        if j >= first - 1:
            _limit(work, j)
        if j >= first:
            _thickness(work, work.stage, work.state, stage, MOVED_U, j)
            _head(work, work.stage, j)
            if work.constants.restoring:
                _keep_fluxes(work, j - 1)
        if j > first:
            _momentum(work, work.state, stage, j - 1)
    if work.constants.restoring:
        _keep_fluxes(work, last)
