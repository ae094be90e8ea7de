"""The basin's geometry, layers and forcing, and the longest step that they allow."""

import numpy as np

from pda import InputError, RectilinearGrid
from pda.arrays import Array
from pda.grids.metric import EARTH_RADIUS
from pda_models.ocean.dynamics import COURANT, ROTATION
from pda_models.ocean.settings import OceanSettings

GRAVITY = 9.81
DENSITY = 1025.0
OMEGA = 7.292e-5
RADIUS = 1000 * EARTH_RADIUS
DAY = 86400.0
YEAR = 360 * DAY


class Basin:
    """The physics that a filter may ask about, in SI units, for the whole grid.

    By layer: `rest`, `reduced_gravity`, and `ssh_weights`, with ssh = ssh_weights @ (h - rest).
    By row: `dx`, `dy`, `latitude` and `coriolis` at the cells' centers, where u lies too, and the same
    with `_v` at their north faces. `dy_v` is the distance to the next row's center.
    (ny, nx): the masks `wet`, `wet_u` (east faces) and `wet_v` (north faces).
    """

    def __init__(self, settings: OceanSettings) -> None:
        self.settings = settings
        self.rest, self.reduced_gravity = np.array(settings.thickness), np.array(settings.reduced_gravity)
        self.ssh_weights = np.cumsum(self.reduced_gravity[::-1])[::-1] / GRAVITY
        x, step, y, self._edges = _axes(settings)
        self._y, unit = y, np.radians(RADIUS) if settings.lon else 1000.0
        self.dy, self.dy_v = (
            unit * np.diff(self._edges),
            unit * np.diff(y, append=2 * self._edges[-1] - y[-1]),
        )
        self.latitude, self.coriolis, self.dx = self._along(y, unit * step)
        self.latitude_v, self.coriolis_v, self.dx_v = self._along(self._edges[1:], unit * step)
        self.grid = self._grid(x, y, step, "", "")
        self.grid_u = self._grid(x + step / 2, y, step, "_u", "")
        self.grid_v = self._grid(x, self._edges[1:], step, "", "_v")
        self.wet = _water(settings, self.grid)
        self.wet_u, self.wet_v = self.wet & np.roll(self.wet, -1, 1), self.wet & np.roll(self.wet, -1, 0)
        self.wet_u[:, -1] &= settings.periodic
        self.wet_v[-1] = False

    def _along(self, y: Array, dx: float) -> tuple[Array, Array, Array]:
        """Latitude, the Coriolis parameter and the zonal spacing."""
        if self.settings.lon:
            return y, 2 * OMEGA * np.sin(np.radians(y)), dx * np.cos(np.radians(y))
        middle, angle = np.radians(self.settings.latitude), (y - self.settings.size[1] / 2) / EARTH_RADIUS
        coriolis = 2 * OMEGA * (np.sin(middle) + np.cos(middle) * angle)
        return np.degrees(middle + angle), coriolis, np.full(y.size, dx)

    def _grid(self, x: Array, y: Array, step: float, x_mark: str, y_mark: str) -> RectilinearGrid:
        if self.settings.lon:
            grid = RectilinearGrid(x, y, spherical=True, dims=(f"lat{y_mark}", f"lon{x_mark}"))
            if grid.periodic[1] != self.settings.periodic:
                raise InputError("periodic must be true if lon goes around the globe, and only then")
            return grid
        periods = (step * x.size, 0.0) if self.settings.periodic else ()
        return RectilinearGrid(x, y, periods=periods, dims=(f"y{y_mark}", f"x{x_mark}"), units="km")

    def montgomery(self) -> Array:
        """The matrix (layers, layers) that turns h - rest into each layer's Montgomery potential."""
        layers = np.arange(self.rest.size)
        return GRAVITY * self.ssh_weights[np.maximum.outer(layers, layers)]

    def wave_speeds(self) -> Array:
        """The speeds of the vertical modes' gravity waves, fastest first."""
        root = np.sqrt(self.rest)
        return np.sqrt(np.linalg.eigvalsh(root[:, None] * self.montgomery() * root))[::-1]

    def wind(self) -> tuple[Array, Array]:
        """By row, the eastward stress: its mean, and the part that goes with the sine of the season."""
        if self.settings.wind == "double-gyre":
            mean = yearly = -np.cos(2 * np.pi * (self._y - self._edges[0]) / np.ptp(self._edges))
        else:
            south, north = (
                np.exp(-(((self.latitude - at) / width) ** 2)) for at, width in ((-6, 13), (17, 7))
            )
            doldrums = np.exp(-(((self.latitude - 7) / 4) ** 2))
            mean, yearly = 0.25 * doldrums - south - north, north - south
        return self.settings.wind_stress * mean, self.settings.wind_stress * self.settings.seasonal * yearly

    def step_limit(self) -> tuple[float, str]:
        """The longest step that is stable at rest, and what sets it."""
        settings, speed = self.settings, self.wave_speeds()[0]
        square = np.max(4 / self.dx**2 + 4 / self.dy**2)
        rates = {
            f"gravity waves of {speed:.2f} m/s": speed * np.sqrt(square / 8) / COURANT,
            "the Coriolis parameter": np.abs(self.coriolis_v).max() / ROTATION,
            "the viscosity": square * (settings.viscosity + settings.biharmonic_viscosity * square),
            "the diffusivity": square * (settings.diffusivity + settings.biharmonic_diffusivity * square),
            "the diapycnal diffusivity": 4 * settings.diapycnal_diffusivity / self.rest.min() ** 2,
            "restoring_days": bool(settings.temperature) / (settings.restoring_days * DAY),
        }
        cause = max(rates, key=rates.__getitem__)
        return float(1 / rates[cause]), cause


def _axes(settings: OceanSettings) -> tuple[Array, float, Array, Array]:
    """The columns' centers and spacing, and the rows' centers and edges, in km or degrees."""
    heights = settings.stretch ** np.abs(np.linspace(-1, 1, settings.ny))
    edges = np.concatenate([[0.0], np.cumsum(heights)])
    y = (edges[1:] + edges[:-1]) / 2
    if settings.lon and settings.lat:
        x, step = np.linspace(*settings.lon, settings.nx, retstep=True)
        scale = (settings.lat[1] - settings.lat[0]) / (y[-1] - y[0])
        return x, float(step), settings.lat[0] + scale * (y - y[0]), settings.lat[0] + scale * (edges - y[0])
    spacing, scale = settings.size[0] / settings.nx, settings.size[1] / edges[-1]
    return spacing * (np.arange(settings.nx) + 0.5), spacing, scale * y, scale * edges


def _water(settings: OceanSettings, grid: RectilinearGrid) -> Array:
    wet = np.ones(grid.size, bool)
    for number, polygon in enumerate(settings.land, 1):
        from matplotlib.path import Path

        inside = Path(polygon).contains_points(grid.positions(np.arange(grid.size)))
        if not inside.any():
            (west, east), (south, north) = (axis[[0, -1]] for axis in grid.axes)
            raise InputError(
                f"land: polygon {number} covers no cell; the cells lie from [{west:g}, {south:g}] "
                f"to [{east:g}, {north:g}]"
            )
        wet &= ~inside
    if not wet.any():
        raise InputError("land covers the whole basin")
    return wet.reshape(grid.shape)
