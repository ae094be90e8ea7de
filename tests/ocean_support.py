"""Small oceans, and a way to step them without a run."""

import numpy as np

from pda import Span, Subdomain
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

INVISCID = {
    "wind_stress": 0,
    "biharmonic_viscosity": 0,
    "leith": 0,
    "biharmonic_diffusivity": 0,
    "bottom_drag": 0,
}
EVERYTHING = {
    "thickness": [30, 60, 300],
    "reduced_gravity": [0.02, 0.01, 0.005],
    "temperature": [28, 20, 8],
    "seasonal": 0.5,
    "stretch": 1.5,
    "viscosity": 300,
    "diffusivity": 100,
    "diapycnal_diffusivity": 1e-3,
    "interface_drag": 2e-4,
    "slip": 0.3,
}
SPHERE = EVERYTHING | {
    "nx": 31,
    "ny": 29,
    "lon": [200, 212],
    "lat": [-4, 7],
    "wind": "trades",
    "land": [[[204, 0], [208, 1], [205, 4]], [[199, 3], [202, 8], [199, 8]]],
}
CHANNEL = EVERYTHING | {
    "nx": 33,
    "ny": 15,
    "size": [900, 450],
    "periodic": True,
    "land": [[[-10, 100], [90, 200], [-10, 300]]],
}


def piece_of(model, comm=None):
    grid = model.variables[0].grid
    return Subdomain(comm or Comm(), grid.shape, grid.periodic, model.halo)


def at_rest(model):
    return model.initial(piece_of(model))


def fields(model, state):
    """A view (h, u, v and perhaps temp, layers, ny, nx)."""
    return state[:-1].reshape(-1, model.basin.rest.size, *state.shape[1:])


def stirred(model, seed=0):
    """A rough state, in which many cells of the top layer are dry."""
    state, basin = at_rest(model), model.basin
    h, u, v, *tracers = fields(model, state)
    noise = np.random.default_rng(seed).uniform(-1, 1, (4, *h.shape))
    h[...] = np.maximum(h + 45 * noise[0], model.settings.min_thickness) * basin.wet
    u[...], v[...] = 0.5 * noise[1] * basin.wet_u, 0.5 * noise[2] * basin.wet_v
    for temp in tracers:
        temp += noise[3] * basin.wet
    return state


def advanced(model, state, steps, step=0, part=None):
    states = state[None].copy()
    model.advance(states, part or piece_of(model), Span(step, steps, np.zeros(1), Draws(0)))
    return states[0]
