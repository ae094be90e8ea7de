"""Smooth random fields from a Fourier spectrum: (12) of Mandel and Beezley (2006).

    u = sum_n sqrt(lambda_n) v_n e_n,  with independent standard normal v_n

The series is summed at each rank's own positions, so it serves any grid and gives the same on any layout.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pda.arrays import Array
from pda.bases.eofs import blocks
from pda.errors import InputError
from pda.grids.metric import EARTH_RADIUS
from pda.grids.space import Block, Space
from pda.observations.given import positions_array
from pda.parallel.draws import Draws

Spectrum = Callable[[Array], ArrayLike]

_MOST_WAVES = {1: 2048, 2: 256}
_SHORTEST_WAVE = 0.5
"""In correlation lengths. Shorter waves hold about half a percent of the variance."""


@dataclass(frozen=True)
class _Waves:
    """The functions e_n along an axis: sines that start from zero at `origin`, and perhaps cosines."""

    origin: float
    period: float
    count: int
    cosines: bool = True

    @property
    def numbers(self) -> Array:
        first = -self.count if self.cosines else 1
        return 2 * np.pi / self.period * np.arange(first, self.count + 1)

    def __call__(self, places: Array) -> Array:
        """(places, functions). With cosines, these are Hartley's, whose squares sum alike at every place."""
        phases = np.outer(places - self.origin, self.numbers)
        return np.sin(phases) + np.cos(phases) if self.cosines else np.sin(phases)


def random_fields(
    coords: ArrayLike,
    count: int,
    spectrum: Spectrum,
    box: ArrayLike,
    *,
    waves: int = 64,
    edges: Literal["periodic", "zero"] = "periodic",
    seed: int = 0,
) -> Array:
    """`count` Gaussian fields (count, points) at `coords` (points, dimensions), on a line or a plane.

    `box` has the lowest and the highest coordinate along each axis. With `periodic` edges the fields repeat
    beyond it, and are sums of sines and cosines; with `zero` edges they vanish on it, and are sums of sines.
    There are so many `waves` along each axis. `spectrum` gives the variances lambda of the coefficients from
    the sizes of their wavenumbers, in radians for a unit of length; periodic fields also have wavenumber 0.
    """
    positions = positions_array(coords, len(np.atleast_1d(coords)), "coords")
    corners = np.atleast_2d(np.asarray(box, np.float64))
    if positions.shape[1] > 2 or corners.shape != (positions.shape[1], 2) or not (np.diff(corners) > 0).all():
        raise InputError("box must be a rising (low, high) for each of the one or two dimensions of coords")
    if not all(isinstance(each, Integral) and each > 0 for each in (count, waves)):
        raise InputError(f"count and waves must be positive whole numbers, not {count} and {waves}")
    if edges not in ("periodic", "zero"):
        raise InputError(f'edges must be "periodic" or "zero", not {edges!r}')
    periodic = edges == "periodic"
    axes = [_Waves(low, (high - low) * (1 if periodic else 2), waves, periodic) for low, high in corners]
    variances = np.broadcast_to(spectrum(sizes := _wavenumbers(axes)), sizes.shape)
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError("spectrum must give finite variances that are not negative, at wavenumber 0 too")
    return _sum_series(positions, axes, variances, count, Draws(seed), "random fields")


def add_smooth_noise(states: Array, scale: Array, space: Space, draws: Draws, length: float | None) -> None:
    """Add fields of standard deviation `scale` (size,) to states (k, size). Collective.

    The spectrum is Matern's, (1 + k^2 length^2)^(-1 - dimensions / 2), which on a line falls like the paper's
    n^-3. `length` is in km on the sphere; by default it is a tenth of the domain's longest side. Variables
    are independent, the levels of one share its field, and values without a position are independent.
    """
    indices = space.global_indices()
    for name in space.variables:
        block, purpose = space.block_of(name), f"smooth {name}"
        if block.positions is None:
            noise = draws.normal(purpose, np.arange(len(states)), indices[space.span(name)])
            states[:, space.span(name)] += scale[space.span(name)] * noise
            continue
        positions, axes, correlation = _on_plane(block, space, length)
        variances = (1 + np.square(_wavenumbers(axes) * correlation)) ** (-1 - len(axes) / 2)
        fields = _sum_series(positions, axes, variances / variances.sum(), len(states), draws, purpose)
        for state, field in zip(space.view(states, name), fields, strict=True):
            state += space.view(scale, name) * field


def _on_plane(block: Block, space: Space, length: float | None) -> tuple[Array, list[_Waves], float]:
    """The block's positions, the waves over them and the correlation length. Collective.

    On the sphere, longitudes are scaled as at the middle latitude. An axis that does not repeat gets a period
    so much longer than itself that its ends are independent.
    """
    assert block.positions is not None
    positions, metric = block.positions, space.metric
    low = space.comm.min(positions.min(axis=0, initial=np.inf))
    high = space.comm.max(positions.max(axis=0, initial=-np.inf))
    units, periods = np.ones(low.size), np.array([*metric.periods, 0.0, 0.0])[: low.size]
    if metric.spherical:
        units = np.radians(EARTH_RADIUS) * np.array([np.cos(np.radians(low[-1] + high[-1]) / 2), 1])
        periods = np.array([360.0 * (high[0] - low[0] > 180), 0])
    sides = units * np.where(periods > 0, periods, high - low)
    length = length or float(sides.max()) / 10 or 1.0
    periods = np.where(periods > 0, sides, sides + 8 * length)
    counts = np.ceil(periods / (_SHORTEST_WAVE * length)).astype(int)
    if counts.max() > 4 * _MOST_WAVES[low.size]:
        shortest = sides.max() / (4 * _SHORTEST_WAVE * _MOST_WAVES[low.size] - 8)
        raise InputError(
            f"length = {length:g} is too short for this domain; give at least {1.01 * shortest:.3g}"
        )
    counts = np.minimum(counts, _MOST_WAVES[low.size])
    return positions * units, list(map(_Waves, low * units, periods, counts)), length


def _wavenumbers(axes: Sequence[_Waves]) -> Array:
    """Their sizes, (functions along x,) or (functions along y, functions along x)."""
    return np.sqrt(sum(np.square(each) for each in np.meshgrid(*(axis.numbers for axis in axes))))


def _sum_series(
    positions: Array, axes: Sequence[_Waves], variances: Array, count: int, draws: Draws, purpose: str
) -> Array:
    """(count, points). Points that share their y, as those of a grid's row do, share the sum along y."""
    fields = np.empty((count, len(positions)))
    keys, amplitudes = np.arange(variances.size), np.sqrt(variances)
    for part in blocks(slice(0, len(positions))):
        along_x = axes[0](positions[part, 0])
        if len(axes) == 1:
            fields[:, part] = (amplitudes * draws.normal(purpose, np.arange(count), keys)) @ along_x.T
            continue
        rows, row_of = np.unique(positions[part, 1], return_inverse=True)
        along_y = axes[1](rows)
        for member, field in enumerate(fields):
            coefficients = amplitudes * draws.normal(purpose, member, keys).reshape(amplitudes.shape)
            field[part] = np.einsum("pk,pk->p", (along_y @ coefficients)[row_of], along_x)
    return fields
