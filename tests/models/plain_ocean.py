"""The ocean's step in plain numpy: the oracle of the compiled kernels, and the benchmark's yardstick."""

import numpy as np
from pda_models.ocean.basin import DAY, DENSITY, YEAR, Basin

from pda.arrays import Array

TINY = 1e-6


class PlainOcean:
    """Fields are (layers, ny, nx)."""

    def __init__(self, basin: Basin) -> None:
        self.basin, self.keys, self.dt = basin, basin.settings, basin.settings.time_step
        spacings = (basin.dx, basin.dy, basin.dx_v, basin.dy_v)
        self.dx, self.dy, self.dx_v, self.dy_v = (each[:, None] for each in spacings)
        self.area, self.rest = self.dx * self.dy, basin.rest[:, None, None]

    def at(self, a: Array, north: int = 0, east: int = 0) -> Array:
        """The neighbor's value; zero beyond a wall."""
        moved = np.roll(a, (-north, -east), (-2, -1))
        if north:
            moved[..., -1 if north > 0 else 0, :] = 0
        if east and not self.keys.periodic:
            moved[..., -1 if east > 0 else 0] = 0
        return moved

    def divergence(self, east: Array, north: Array) -> Array:
        return (east - self.at(east, 0, -1) + north - self.at(north, -1)) / self.area

    def gradient_flux(self, a: Array) -> tuple[Array, Array]:
        east = self.basin.wet_u * self.dy / self.dx * (self.at(a, 0, 1) - a)
        return east, self.basin.wet_v * self.dx_v / self.dy_v * (self.at(a, 1) - a)

    def laplacian(self, a: Array, is_u: bool) -> Array:
        wet, mirror = self.basin.wet_u if is_u else self.basin.wet_v, 2 * self.keys.slip - 1
        if is_u:
            up = self.dx_v / self.dy_v
            dx, area, down = self.dx, self.area, np.r_[up[:1], up[:-1]]
        else:
            down = self.dx / self.dy
            dx, area, up = self.dx_v, self.dx_v * self.dy_v, np.r_[down[1:], down[-1:]]
        total = np.zeros_like(a)
        for weight, north, east in ((up / area, 1, 0), (down / area, -1, 0), (dx**-2, 0, 1), (dx**-2, 0, -1)):
            beyond = self.at(a, north, east)
            if bool(north) == is_u:
                beyond = np.where(self.at(wet, north, east), beyond, mirror * a)
            total += weight * (beyond - a)
        return wet * total

    def friction(self, a: Array, h: Array, wind: Array | float, is_u: bool) -> Array:
        keys, square = self.keys, 4 / self.dx**2 + 4 / self.dy**2
        curvature = self.laplacian(a, is_u)
        leith = np.maximum(keys.leith * (8 / square) ** 2.5 * np.abs(curvature), keys.biharmonic_viscosity)
        biharmonic = np.minimum(leith, (1.5 / self.dt - keys.viscosity * square) / square**2)
        viscous = self.laplacian(keys.viscosity * a - biharmonic * curvature, is_u)
        h = (h + (self.at(h, 0, 1) if is_u else self.at(h, 1))) / 2
        shear = -np.diff(a, axis=0, append=0)
        stress = np.array([keys.interface_drag] * (len(a) - 1) + [keys.bottom_drag])[:, None, None] * shear
        stirred = np.minimum(np.cumsum(h, axis=0) / keys.mixed_depth, 1)
        push = np.diff(wind / DENSITY * stirred - stress, axis=0, prepend=0)
        least = max(4 * self.dt * max(keys.interface_drag, keys.bottom_drag), keys.min_thickness)
        dry = 0.5 * np.maximum(1 - h / (5 * keys.min_thickness), 0)
        change = self.dt * (push / np.maximum(h, least) + viscous) - dry * shear
        return a + change * (self.basin.wet_u if is_u else self.basin.wet_v)

    def outflow(self, east: Array, north: Array) -> Array:
        sides = (east, -self.at(east, 0, -1), north, -self.at(north, -1))
        return self.dt / self.area * sum(np.maximum(side, 0) for side in sides)

    def limited(self, h: Array, east: Array, north: Array) -> tuple[Array, Array]:
        laplacian = self.divergence(*self.gradient_flux(h))
        diffusive = self.gradient_flux(
            self.keys.diffusivity * h - self.keys.biharmonic_diffusivity * laplacian
        )
        east, north = east - diffusive[0], north - diffusive[1]
        spare = np.maximum(h - self.keys.min_thickness, 0)
        share = np.minimum(spare / np.maximum(self.outflow(east, north), TINY), 1)
        east = east * np.where(east > 0, share, self.at(share, 0, 1))
        return east, north * np.where(north > 0, share, self.at(share, 1))

    def dynamics(self, h0: Array, u0: Array, v0: Array) -> tuple[Array, ...]:
        """The new h, u and v, and the fluxes that moved h."""
        at, basin, h, u, v = self.at, self.basin, h0, u0, v0
        for part, new, latest in ((1 / 3, 0.359, 0), (1 / 2, 0.578, 0), (1, 0.234, 0.532)):
            east, north = u * (h + at(h, 0, 1)) / 2 * self.dy, v * (h + at(h, 1)) / 2 * self.dx_v
            curl = (at(v, 0, 1) - v) / self.dx_v - (at(u * self.dx, 1) - u * self.dx) / (
                self.dx_v * self.dy_v
            )
            q = 4 * (basin.coriolis_v[:, None] + curl) / (h + at(h, 0, 1) + at(h, 1) + at(h, 1, 1) + TINY)
            moved = self.limited(h0, east, north) if part == 1 else (east, north)
            h1 = basin.wet * np.maximum(
                h0 - part * self.dt * self.divergence(*moved), self.keys.min_thickness
            )
            felt = new * h1 + latest * h + (1 - new - latest) * h0
            kinetic = (u**2 + at(u, 0, -1) ** 2 + v**2 + at(v, -1) ** 2) / 4
            head = np.tensordot(basin.montgomery(), felt - self.rest, 1) + kinetic
            turn_u, turn_v = q * (north + at(north, 0, 1)) / 4, q * (east + at(east, 1)) / 4
            du = (turn_u + at(turn_u, -1) - (at(head, 0, 1) - head)) / self.dx
            dv = -(turn_v + at(turn_v, 0, -1) + (at(head, 1) - head)) / self.dy_v
            h, u, v = h1, u0 + part * self.dt * basin.wet_u * du, v0 + part * self.dt * basin.wet_v * dv
        return h, u, v, *moved

    def carry(self, temp: Array, h0: Array, h: Array, east: Array, north: Array) -> Array:
        """In flux form, where the kernel has the advective one."""
        staying, heat = 1 - self.outflow(east, north) / np.maximum(h0, TINY), []
        for flux, wet, (j, i) in ((east, self.basin.wet_u, (0, 1)), (north, self.basin.wet_v, (1, 0))):
            ahead = wet * (self.at(temp, j, i) - temp)
            behind = self.at(ahead, -j, -i)
            size = np.minimum(2 * np.minimum(np.abs(ahead), np.abs(behind)), np.abs(ahead + behind) / 2)
            edge = staying * np.where(ahead * behind > 0, np.sign(ahead) * size, 0) / 2
            heat.append(flux * np.where(flux > 0, temp + edge, self.at(temp - edge, j, i)))
        temp = (h0 * temp - self.dt * self.divergence(*heat)) / np.maximum(h, TINY)
        target = np.outer(self.keys.temperature or 0, np.cos(np.radians(self.basin.latitude)) ** 2)[..., None]
        return self.basin.wet * (temp + self.dt / (self.keys.restoring_days * DAY) * (target - temp))

    def mix(self, h: Array, tracers: list[Array]) -> list[Array]:
        floor, rest = self.keys.min_thickness, self.rest
        spare = np.maximum(h - floor, 0)
        speed = (
            -2
            * self.keys.diapycnal_diffusivity
            / (rest[1:] + rest[:-1])
            * np.diff(rest / (spare + floor), axis=0)
        )
        rising = np.clip(self.dt * speed, -spare[:-1] / 4, spare[1:] / 4)
        mixed = h + np.diff(rising, axis=0, prepend=0, append=0)
        heats = (
            np.diff(rising * np.where(rising > 0, t[1:], t[:-1]), axis=0, prepend=0, append=0)
            for t in tracers
        )
        return [
            mixed,
            *((h * t + heat) / np.maximum(mixed, floor) for t, heat in zip(tracers, heats, strict=True)),
        ]

    def step(self, fields: Array, step: int) -> Array:
        """(h, u, v and perhaps temp, layers, ny, nx), one step on."""
        h0, u, v, *tracers = fields
        mean, yearly = self.basin.wind()
        wind = (mean + yearly * np.sin(2 * np.pi * (step + 0.5) * self.dt / YEAR))[:, None]
        h, u, v, *fluxes = self.dynamics(h0, self.friction(u, h0, wind, True), self.friction(v, h0, 0, False))
        tracers = [self.carry(temp, h0, h, *fluxes) for temp in tracers]
        if self.keys.diapycnal_diffusivity:
            h, *tracers = self.mix(h, tracers)
        return np.array([h, u, v, *tracers])
