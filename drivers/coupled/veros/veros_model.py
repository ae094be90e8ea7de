"""Veros's ACC set-up, unmodified, as a pda model. One Veros instance a rank takes the members in turn."""

from typing import Any

import numpy as np
from veros import logs, runtime_settings

import pda

# Without a communicator Veros does not try to split itself over pda's ranks.
runtime_settings.update(backend="numpy", diskless_mode=True, linear_solver="scipy", mpi_comm=None)

# What a step needs from the steps before it, by time level. Density and its kin are computed from these.
NOW = ("temp", "salt", "u", "v", "w", "tke", "eke", "K_diss_v", "psi", "dpsi")
BEFORE = ("dtemp", "dsalt", "du", "dv", "dtke", "deke", "dHd", "dpsi", "dpsin")
PARTS = [(name, name, "tau") for name in NOW] + [(f"{name}_before", name, "taum1") for name in BEFORE]
MASKS = {"temp": "maskT", "salt": "maskT", "u": "maskU", "v": "maskV"}
ROWS = {"psi": slice(1, -3)}  # the southern wall holds the transport; the northern one is always zero


class Veros(pda.Model):
    def __init__(self) -> None:
        from veros.setups.acc import ACCSetup

        logs.setup_logging(loglevel="error")
        self.ocean = ACCSetup()
        self.ocean.setup()
        self.ocean.state.diagnostics.clear()
        vs = self.vs = self.ocean.state.variables
        self.time_step = self.ocean.state.settings.dt_tracer
        self.at_rest = dict(vs.items())  # Veros never changes an array in place
        self.variables = []
        for label, name, level in PARTS:
            x, y = vs.xu if name == "u" else vs.xt, vs.yu if name == "v" else vs.yt
            grid, levels = pda.RectilinearGrid(x[2:-2], y[2:-2], spherical=True), len(self.get(name, level))
            wet = self.get(MASKS[name], level) if name in MASKS else None
            depths = -vs.zt[::-1] if name in MASKS else None
            self.variables.append(pda.Variable(label, grid, levels, wet=wet, depths=depths))

    def at(self, name: str, level: str) -> tuple[Any, ...]:
        timed = "timesteps" in self.ocean.state.var_meta[name].dims
        return (..., int(getattr(self.vs, level))) if timed else (...,)

    def get(self, name: str, level: str) -> np.ndarray:
        """From Veros's (x, y, upward) with halos to (downward, y, x). An island's value fills a level."""
        values = getattr(self.vs, name)[self.at(name, level)]
        if name == "dpsin":
            values = np.broadcast_to(values, (*self.vs.kbot.shape, values.size))
        return np.atleast_3d(values)[2:-2, ROWS.get(name, slice(2, -2)), ::-1].T

    def put(self, name: str, level: str, rows: np.ndarray) -> None:
        whole, values = getattr(self.vs, name).copy(), rows[::-1].T
        target = whole[self.at(name, level)]
        if name == "dpsin":
            target[:] = np.median(values, axis=(0, 1))
        else:
            cyclic = np.pad(values, [(2, 2), (0, 0), (0, 0)], mode="wrap")
            np.atleast_3d(target)[:, ROWS.get(name, slice(2, -2))] = cyclic
        setattr(self.vs, name, whole)

    def initial(self, part: pda.Subdomain) -> np.ndarray:
        return np.concatenate([self.get(name, level) for _, name, level in PARTS])

    def advance(self, states: np.ndarray, part: pda.Subdomain, span: pda.Span) -> None:
        from veros.core.numerics import calc_initial_conditions

        edges = np.cumsum([variable.levels for variable in self.variables])[:-1]
        with self.vs.unlock():
            self.vs.update(**self.at_rest)
            self.vs.update(itt=span.step, time=span.step * self.time_step)
            for (_, name, level), rows in zip(PARTS, np.split(states[0], edges), strict=True):
                self.put(name, level, rows)
        calc_initial_conditions(self.ocean.state)
        for _ in range(span.steps):
            self.ocean.step(self.ocean.state)
        states[0] = self.initial(part)
