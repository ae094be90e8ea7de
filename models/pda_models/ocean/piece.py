"""One rank's padded copy of its subdomain, and the stepping of a state in it."""

import math

import numpy as np
from numpy.typing import DTypeLike

from pda import Subdomain
from pda.arrays import Array
from pda_models.ocean.basin import DAY, DENSITY, YEAR, Basin
from pda_models.ocean.lanes import BYTES
from pda_models.ocean.layout import HALO, MARGIN, RING_FIELDS, ROW, Constants
from pda_models.ocean.step import take_steps


class Piece:
    """Holds the arrays of `layout.Work`. Cells beyond the halo, or beyond a wall, are land."""

    def __init__(self, basin: Basin, part: Subdomain, dtype: DTypeLike) -> None:
        settings, (rows, columns), (ny, nx) = basin.settings, part.slices, part.whole
        self.part, self._time_step = part, settings.time_step
        west = HALO if settings.periodic or columns.start > 0 else 0
        east = HALO if settings.periodic or columns.stop < nx else 0
        lanes = BYTES // np.dtype(dtype).itemsize
        pitch = lanes * math.ceil((1 + west + part.shape[1] + east + 1) / lanes)
        y = np.arange(rows.start - MARGIN, rows.stop + MARGIN)
        x = np.arange(columns.start - west, columns.stop + east) % nx
        inside = (y >= 0) & (y < ny)

        shape = (basin.rest.size, pitch)
        state = _aligned((y.size, 4 if settings.temperature else 3, *shape), dtype)
        self._scratch = state, _aligned((y.size, 3, *shape), dtype), _aligned((4, RING_FIELDS, *shape), dtype)
        masks, table = np.zeros((y.size, 5, pitch)), _rows(basin)
        masks[inside, :, 1 : 1 + x.size] = _masks(basin, table)[y[inside]][:, :, x]
        table = table[np.clip(y, 0, ny - 1)]
        distinct, table["mask"] = np.unique(masks, axis=0, return_inverse=True)
        tiled, layers = _aligned((len(distinct), 5, *shape), dtype), _aligned((1, 6, *shape), dtype)
        tiled[...], layers[...] = distinct[:, :, None], _layers(basin)[:, :, None]
        self._arrays = (*self._scratch, tiled, table, layers)
        self._numbers = tuple(_constants(basin))
        self._rows = (MARGIN, MARGIN + part.shape[0], MARGIN - rows.start, MARGIN - rows.start + ny)

        self._padded, self._corner = state.transpose(1, 2, 0, 3), (MARGIN, 1 + west)
        own = np.s_[..., MARGIN:-MARGIN, 1 + west : 1 + west + part.shape[1]]
        self._own = self._padded[own]
        self._wet = masks.transpose(1, 0, 2)[own][[0, 1, 2, 0][: state.shape[1]], None] > 0
        self._alone = part.comm.size == 1 and not settings.periodic

    def advance(self, fields: Array, step: int, steps: int) -> None:
        """Advance (fields x layers, *part.shape) in place."""
        for array in self._scratch:
            array.fill(0)  # so that nothing of a member that blew up reaches the next
        np.copyto(self._own, fields.reshape(self._own.shape), where=self._wet)
        turn = 2 * math.pi * self._time_step / YEAR
        seasons = np.array([math.sin(turn * (n + 0.5)) for n in range(step, step + steps)])
        if self._alone:
            take_steps(self._arrays, self._numbers, self._rows, seasons)
        else:
            for season in seasons[:, None]:
                self.part.exchange(self._padded, HALO, self._corner)
                take_steps(self._arrays, self._numbers, self._rows, season)
        fields[...] = (self._own + 0.0).reshape(fields.shape)  # adding zero drops the sign of a zero


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with a spare line at each end for reads one cell beyond."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 3 * BYTES, np.uint8)
    start = BYTES + -raw.ctypes.data % BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def _rows(basin: Basin) -> Array:
    rows = np.zeros(basin.dx.size, ROW)
    for name in ("dx", "dy", "dx_v", "dy_v"):
        rows[name] = getattr(basin, name)
    for name in ("dx", "dx_v", "dy_v"):
        rows[f"per_{name}"] = 1 / rows[name]
    rows["per_area"], rows["per_area_v"] = 1 / (basin.dx * basin.dy), 1 / (basin.dx_v * basin.dy_v)
    faces, centers = basin.dx_v / basin.dy_v, basin.dx / basin.dy
    rows["north"], rows["south"] = faces * rows["per_area"], np.r_[faces[0], faces[:-1]] * rows["per_area"]
    rows["north_v"] = np.r_[centers[1:], centers[-1]] * rows["per_area_v"]
    rows["south_v"] = centers * rows["per_area_v"]
    rows["coriolis"], rows["warmth"] = basin.coriolis_v, np.cos(np.radians(basin.latitude)) ** 2
    rows["wind"], rows["seasonal_wind"] = np.array(basin.wind()) / (DENSITY * basin.settings.mixed_depth)
    settings, square = basin.settings, 4 / basin.dx**2 + 4 / basin.dy**2
    rows["leith"] = settings.leith * (8 / square) ** 2.5
    rows["ceiling"] = (1.5 / settings.time_step - settings.viscosity * square) / square**2
    return rows


def _masks(basin: Basin, rows: Array) -> Array:
    """(ny, 5, nx). Beyond a coast, the flow along it is taken as 2 slip - 1 times that inside."""
    row, coast = rows[:, None], 2 * (1 - basin.settings.slip)
    u = np.where(np.pad(basin.wet_u, ((1, 1), (0, 0))), 1.0, coast)
    v = np.where(
        np.pad(basin.wet_v, ((0, 0), (1, 1)), "wrap" if basin.settings.periodic else "constant"), 1.0, coast
    )
    own_u = 2 * row["per_dx"] ** 2 + row["north"] * u[2:] + row["south"] * u[:-2]
    own_v = row["per_dx_v"] ** 2 * (v[:, 2:] + v[:, :-2]) + row["north_v"] + row["south_v"]
    return np.stack([basin.wet, basin.wet_u, basin.wet_v, own_u, own_v], axis=1)


def _layers(basin: Basin) -> Array:
    """(6, layers)."""
    settings = basin.settings
    between = [settings.interface_drag] * (basin.rest.size - 1)
    drag, beneath = [*between, settings.bottom_drag], [1.0] * len(between) + [0.0]
    mixing = 2 * settings.diapycnal_diffusivity * settings.time_step / (basin.rest[:-1] + basin.rest[1:])
    warmest = settings.temperature or 0 * basin.rest
    return np.array([basin.rest, basin.reduced_gravity, drag, beneath, warmest, [*mixing, 0.0]])


def _constants(basin: Basin) -> Constants:
    settings = basin.settings
    drag = max(settings.interface_drag, settings.bottom_drag)
    return Constants(
        settings.time_step,
        settings.viscosity,
        settings.biharmonic_viscosity,
        settings.diffusivity,
        settings.biharmonic_diffusivity,
        settings.diapycnal_diffusivity,
        settings.min_thickness,
        settings.mixed_depth,
        drag_thickness=max(4 * drag * settings.time_step, settings.min_thickness),
        restoring=settings.time_step / (settings.restoring_days * DAY) if settings.temperature else 0.0,
    )
