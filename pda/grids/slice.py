"""One row, meridian or water column of the globe."""

from pda.arrays import Array
from pda.grids.grid import Grid
from pda.grids.rectilinear import RectilinearGrid


class SliceGrid(Grid):
    """Longitudes and latitudes of which one, or each, is a scalar and so has no dimension in `dims`."""

    located = True

    def __init__(self, lon: Array, lat: Array, dims: tuple[str, ...]) -> None:
        self._whole = RectilinearGrid(lon.ravel(), lat.ravel(), spherical=True)
        super().__init__(lat.shape + lon.shape, dims, self._whole.metric)
        self.periodic = (False,) * lat.ndim + self._whole.periodic[1:] * lon.ndim

    def positions(self, columns: Array) -> Array:
        return self._whole.positions(columns)

    def stencil(self, positions: Array) -> tuple[Array, Array]:
        return self._whole.stencil(positions)

    def areas(self, columns: Array) -> Array:
        return self._whole.areas(columns)
