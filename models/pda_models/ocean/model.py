"""The layered ocean as a model for pda."""

from typing import Any

import numpy as np

from pda import InputError, Layered, Model, Span, Subdomain, Variable
from pda.arrays import Array
from pda.grids.thickness import mend
from pda.limits import require_model_size
from pda_models.ocean.basin import DAY, YEAR, Basin
from pda_models.ocean.layout import HALO
from pda_models.ocean.piece import Piece
from pda_models.ocean.settings import OceanSettings

_ROUND_OFF = 1e-3
"""The share by which a mean of thicknesses may fall short of the minimum and not count as too thin."""


class Ocean(Model):
    """Wind-driven isopycnal layers over an abyss at rest, on a C grid.

    The rows of a state are the layers of h, u, v and, if asked for, temp, and then ssh, which follows from
    the thicknesses. `basin` has the geometry and the physics of the layers.
    """

    settings: OceanSettings
    halo = HALO

    def __init__(self, **keys: Any) -> None:
        self.settings = settings = OceanSettings(**keys)
        cells, rows = (
            settings.nx * settings.ny,
            len(settings.thickness) * (4 if settings.temperature else 3) + 1,
        )
        require_model_size(cells * rows, 40 * cells, "nx and ny")
        self.basin = Basin(settings)
        limit, cause = self.basin.step_limit()
        if settings.time_step > limit:
            raise InputError(
                f"time_step = {settings.time_step:g} is beyond the stability limit of {np.floor(limit):g} s, "
                f"set by {cause} on this grid; strong currents need a step about a quarter below it"
            )
        if settings.periodic and settings.nx < HALO:
            raise InputError(f"nx must be at least {HALO} in a periodic channel, not {settings.nx}")
        self.time_step = settings.time_step
        self.spin_up = round(settings.spin_up_years * YEAR / self.time_step)
        self.snapshot_steps = max(1, round(settings.snapshot_days * DAY / self.time_step))
        self.variables = _variables(self.basin)
        self.layers = {"reduced_gravity": settings.reduced_gravity}
        if not settings.lon:
            slope, south = np.polyfit(1000 * self.basin.grid.axes[1], self.basin.coriolis, 1)
            self.layers["coriolis"] = [float(south), float(slope)]
        self._dtype = np.float32 if settings.precision == "single" else np.float64
        self._piece: Piece | None = None

    def initial(self, part: Subdomain) -> Array:
        """Rest."""
        basin, layers = self.basin, self.basin.rest.size
        state = np.zeros((sum(variable.levels for variable in self.variables), *part.shape), self._dtype)
        state[:layers] = basin.rest[:, None, None]
        if self.settings.temperature:
            warmth = np.cos(np.radians(basin.latitude)) ** 2
            state[3 * layers : -1] = np.outer(self.settings.temperature, warmth[part.slices[0]])[:, :, None]
        state[:, ~basin.wet[part.slices]] = 0
        state[-1] = self._sea_level(state, basin.wet[part.slices])
        return state

    def advance(self, states: Array, part: Subdomain, span: Span) -> None:
        if self._piece is None or self._piece.part is not part:
            self._piece = Piece(self.basin, part, self._dtype)
        for state in states:
            self._piece.advance(state[:-1], span.step, span.steps)
            state[-1] = self._sea_level(state, self.basin.wet[part.slices])

    def constrain(self, states: Array, columns: Array) -> int:
        """Fill layers that are too thin from their neighbors, and cap speeds at a cell a step.

        Sea level is then made to follow from the thicknesses again; that is not counted.
        """
        basin, layers = self.basin, self.basin.rest.size
        wet, rows = basin.wet.reshape(-1)[columns], columns // self.settings.nx
        least = float(states.dtype.type(self.settings.min_thickness))
        fastest = (np.stack([basin.dx, basin.dy_v])[:, rows] / self.time_step).astype(states.dtype)
        adjusted = 0
        for state in states:
            adjusted += mend(state[:layers], wet, least, slack=_ROUND_OFF * least)
            for velocity, cap in zip(
                (state[layers : 2 * layers], state[2 * layers : 3 * layers]), fastest, strict=True
            ):
                if count := np.count_nonzero(np.abs(velocity) > cap):
                    np.clip(velocity, -cap, cap, out=velocity)
                    adjusted += int(count)
            state[-1] = self._sea_level(state, wet)
        return adjusted

    def _sea_level(self, state: Array, wet: Array) -> Array:
        """Summed layer by layer, since a matrix product would round differently on each decomposition."""
        level = np.zeros(wet.shape)
        with np.errstate(invalid="ignore", over="ignore"):  # the loop reports a blow-up, with its place
            for h, rest, weight in zip(state, self.basin.rest, self.basin.ssh_weights, strict=False):
                level += weight * (h - rest)
        return np.where(wet, level, 0.0)


def _variables(basin: Basin) -> list[Variable]:
    layered = [
        ("h", basin.grid, "m", "layer thickness", basin.wet),
        ("u", basin.grid_u, "m s-1", "eastward velocity", basin.wet_u),
        ("v", basin.grid_v, "m s-1", "northward velocity", basin.wet_v),
    ]
    if basin.settings.temperature:
        layered.append(("temp", basin.grid, "degree_Celsius", "temperature", basin.wet))
    depths = np.cumsum(basin.rest) - basin.rest / 2
    return [
        *(
            Variable(
                name,
                grid,
                depths.size,
                units,
                long_name,
                depths,
                wet,
                level_dim="layer",
                vertical=Layered("h"),
            )
            for name, grid, units, long_name, wet in layered
        ),
        Variable("ssh", basin.grid, units="m", long_name="sea level", wet=basin.wet),
    ]
