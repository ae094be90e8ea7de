"""The physics of isopycnal layers that ties sea level and velocity to thickness."""

from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from pda.arrays import Array
from pda.errors import InputError
from pda.grids.gradient import carry, gradient
from pda.grids.space import Space
from pda.settings import Number, Positive, Settings, as_list

_GRAVITY = 9.81
_OMEGA = 7.292e-5
_METERS = {"km": 1000.0, "m": 1.0}


class Layers(Settings):
    """`[filter.layers]`: a model of isopycnal layers, in SI units. A Python model may give these keys itself.

    A correction leaves the pressure at the bottom alone. The bottom is an abyss at rest, or else the model's
    last layer, which then takes up what the others gain and keeps its velocity.
    """

    reduced_gravity: Annotated[list[Positive], BeforeValidator(as_list), Field(min_length=1)]
    """Gravity times the relative jump in density at the base of each layer, from the top. Give one for each
    layer over an abyss at rest, and one fewer if the last layer reaches the sea floor."""
    thickness: str = "h"
    """The variable of layer thickness."""
    sea_level: str = "ssh"
    """The variable of sea level."""
    velocity: tuple[str, str] = ("u", "v")
    """The variables of eastward and northward velocity, on any grids."""
    coriolis: tuple[Number, Number] | None = None
    """On a plane: the Coriolis parameter at y = 0, and its slope for each meter of y."""
    equator: Annotated[Number, Field(gt=0, lt=90)] = 3.0
    """Geostrophy fails at the equator, so 1 / f is multiplied by 1 - exp(-(f / fe)^2), where fe is the
    Coriolis parameter at this latitude."""

    def check(self, space: Space, geostrophy: bool) -> None:
        """Refuse a state that these keys do not describe."""
        count = space.variable(self.thickness, "[filter.layers] thickness").levels
        if len(self.reduced_gravity) not in (count, count - 1):
            raise InputError(
                f"[filter.layers] reduced_gravity has {len(self.reduced_gravity)} numbers for the {count} "
                f"layers of {self.thickness}; give one for the base of each, or of each but the last"
            )
        level = space.variable(self.sea_level, "[filter.layers] sea_level")
        if level.levels != 1 or space.block_of(self.sea_level) is not space.block_of(self.thickness):
            raise InputError(
                f"[filter.layers] {self.sea_level} must be one level on the grid of {self.thickness}"
            )
        if geostrophy:
            self._check_geostrophy(space, count)

    def _check_geostrophy(self, space: Space, count: int) -> None:
        for name in self.velocity:
            if space.variable(name, "[filter.layers] velocity").levels != count:
                raise InputError(
                    f"[filter.layers] velocity: {name} must have the {count} layers of thickness"
                )
        grid, advice = space.variables[self.thickness].grid, "or set [filter] geostrophy = false"
        if not grid.located or len(grid.shape) != 2:
            raise InputError(
                f"geostrophy needs {self.thickness} on a structured 2-D grid; regrid it, {advice}"
            )
        if grid.metric.spherical == (self.coriolis is not None):
            raise InputError("[filter.layers] coriolis must be given on a plane, and only there")
        if not grid.metric.spherical and getattr(grid, "units", "") not in _METERS:
            raise InputError(f"geostrophy needs coordinates with the units m or km; state them, {advice}")

    @property
    def weights(self) -> Array:
        """The rise of sea level for a meter more in each layer above the bottom."""
        return np.cumsum(self.reduced_gravity[::-1])[::-1] / _GRAVITY

    def derived(self, space: Space, geostrophy: bool) -> Array:
        """(size,): the values that follow from the others."""
        mask = np.zeros(space.size, bool)
        for name in (self.sea_level, *(self.velocity if geostrophy else ())):
            mask[space.span(name)] = True
        space.view(mask, self.thickness)[len(self.reduced_gravity) :] = True
        return mask

    def fill_columns(self, changes: Array, space: Space) -> None:
        """Set sea level, and a bottom layer's thickness, in changes (k, size) from the other thicknesses."""
        upper, bottom = np.split(space.view(changes, self.thickness), [len(self.reduced_gravity)], axis=1)
        level = space.view(changes, self.sea_level)
        level[:, 0] = self.weights @ upper
        bottom[...] = level - upper.sum(axis=1, keepdims=True)

    def fill_velocities(self, changes: Array, space: Space) -> None:
        """u = -dM/dy / f and v = dM/dx / f, for the Montgomery potential M of each layer. Collective."""
        count, grid = len(self.reduced_gravity), space.variables[self.thickness].grid
        meters = 1000.0 if grid.metric.spherical else _METERS[grid.units]
        montgomery = _GRAVITY * self.weights[np.maximum.outer(np.arange(count), np.arange(count))]
        potential = (montgomery @ space.view(changes, self.thickness)[:, :count]).transpose(2, 0, 1)
        slopes = gradient(space, self.thickness, potential.reshape(len(potential), len(changes) * count))
        for name, slope, sign in zip(self.velocity, slopes[::-1], (-1, 1), strict=True):
            positions = space.variables[name].grid.positions(space.block_of(name).columns)
            speed = carry(space, self.thickness, slope, positions).T
            speed = speed * (sign / meters * self._over_coriolis(positions[:, 1], meters))
            velocity = space.view(changes, name)
            velocity[:, :count], velocity[:, count:] = speed.reshape(len(changes), count, len(positions)), 0
            velocity *= space.view(space.wet, name)

    def _over_coriolis(self, y: Array, meters: float) -> Array:
        if self.coriolis is None:
            f = 2 * _OMEGA * np.sin(np.radians(y))
        else:
            f = self.coriolis[0] + self.coriolis[1] * meters * y
        fade = -np.expm1(-np.square(f / (2 * _OMEGA * np.sin(np.radians(self.equator)))))
        return np.divide(fade, f, out=np.zeros_like(f), where=f != 0)
