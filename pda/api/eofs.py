"""EOFs of snapshots that are in memory."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pda.api.from_arrays import array_space, land_as_zero, member_array
from pda.api.from_xarray import goes_by_labels, is_xarray, mark_of, usual_dim
from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.build import build_basis
from pda.bases.partition import Partition, from_functions
from pda.bases.settings import BasisSettings
from pda.errors import InputError
from pda.grids.grid import Grid
from pda.grids.space import Space
from pda.parallel.launch import adopt


class EOFs:
    """What `pda.eof` found, on this rank's points. Fields are shaped like a snapshot, with land as NaN."""

    labeled = False
    """Whether the fields are Datasets or DataArrays."""

    def __init__(self, basis: Basis, space: Space, shape: tuple[int, ...]) -> None:
        self._basis, self._space, self._shape = basis, space, shape
        self.eigenvalues: Array = basis.eigenvalues
        """The variance that each global EOF holds, after any area weights."""
        self.explained: Array = basis.explained
        """Each global EOF's share of the variance."""
        self.rank: int = basis.rank
        """The number of modes, global and local."""

    def _shaped(self, values: Array) -> Any:
        shaped = values if self._space.blocks[0].wet is None else np.where(self._space.wet, values, np.nan)
        return shaped.reshape(*values.shape[:-1], *self._shape)

    @property
    def mean(self) -> Any:
        """The mean of the snapshots."""
        return self._shaped(self._basis.mean)

    @property
    def modes(self) -> Any:
        """(modes, ..., points): the global EOFs, each times the root of its eigenvalue."""
        return self._shaped(self._basis.modes)

    def local_modes(self, tile: int) -> Any:
        """(modes, ..., points): those of one tile, zero outside it. Tiles count from 0, along x first."""
        local = self._basis.local
        if local is None or not 0 <= tile < local.counts.size:
            raise InputError(f"there is no tile {tile}: the basis has {local.counts.size if local else 0}")
        modes = np.empty((local.counts[tile], self._space.size), self._space.dtype)
        for number, mode in enumerate(modes, int(local.counts[:tile].sum())):
            mode[:] = local.mode(number)
        return self._shaped(modes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the CF file that `pda eof` would, which calls a plain array `x`. Collective."""
        from pda.results.basis import write_basis

        with self._space.comm.together():
            if not Path(path).parent.is_dir():
                raise InputError(f"{path} cannot be written: there is no folder {Path(path).parent}")
        write_basis(Path(path), self._basis, self._space)

    def for_space(self, space: Space) -> Basis:
        """The basis, once it is known to fit the members that it is to correct. Collective."""
        mine, theirs = self._space.blocks[0], space.blocks[0]
        with space.comm.together():
            if (mine.rows, self._space.global_size) != (theirs.rows, space.global_size):
                sizes = f"{self._space.global_size} values in {mine.rows} rows"
                raise InputError(
                    f"the basis is from another grid: {sizes}, not {space.global_size} in {theirs.rows}"
                )
            if not np.array_equal(mine.columns, theirs.columns):
                raise InputError("the basis is split over the ranks in another way than x")
            if not np.array_equal(self._space.wet, space.wet):
                raise InputError("the basis is from another grid: its land differs from that of x")
        return self._basis


def eof(
    x: ArrayLike,
    global_: int | None = None,
    *,
    explained: float | None = None,
    local: int | None = None,
    tiles: Sequence[int] | int | None = None,
    shape: str | None = None,
    functions: ArrayLike | None = None,
    areas: ArrayLike | None = None,
    coords: ArrayLike | None = None,
    comm: Any = None,
    spherical: bool = False,
    periods: Sequence[float] = (),
    grid: Any = None,
    member_dim: str | None = None,
    scale: str | Mapping[str, float] | None = None,
    area_weights: bool | None = None,
    **ensemble: Any,
) -> EOFs:
    """The EOFs of snapshots `x`, shaped (snapshots, ..., points). Land is NaN in all snapshots.

    `global_`, `explained`, `local`, `tiles`, `shape`, `scale` and `area_weights` are the keys of `[basis]`.
    In place of tiles, `functions` (functions, points) may give a partition of unity. `areas` (points,) weight
    the norm. The rest is as for `pda.analyze`: with an mpi4py communicator, each rank passes its own points.

    The snapshots of an xarray Dataset or DataArray lie along `member_dim`, and its fields come back with
    their labels. `functions` and `areas` are then DataArrays.
    """
    ranks = adopt(comm)
    keys: dict[str, Any] = {
        "global": global_,
        "explained": explained,
        "local": local,
        "tiles": tiles,
        "shape": shape,
    }
    keys |= {"scale": scale, "area_weights": area_weights}
    ensemble["member_dim"] = member_dim
    with ranks.together():
        settings = BasisSettings(**{key: value for key, value in keys.items() if value is not None})
        if functions is not None and (tiles is not None or not local):
            raise InputError("functions take the place of tiles, and need local: the EOFs of each")
    placed = coords is not None or isinstance(grid, Grid)
    extras = [each for each in (functions, areas) if each is not None]
    wanted = is_xarray(x) and usual_dim(x, not placed) is not None and all(map(is_xarray, extras))
    wanted = not placed and (grid is not None or (wanted and ranks.size == 1))
    if goes_by_labels(x, ensemble, ranks, wanted, snapshots=not placed):
        from pda.api.labeled_eofs import labeled_eof

        ensemble |= {"coords": coords, "spherical": spherical or None, "grid": grid}
        ensemble["periods"] = np.ravel(periods).tolist() or None
        return labeled_eof(x, settings, ensemble, ranks, functions, areas)
    with ranks.together():
        given, mark = member_array(x), mark_of(x, coords, ranks)
    space = array_space(given, ranks, coords, spherical=spherical, periods=periods, grid=grid, mark=mark)
    partition = None if functions is None else _partition(functions, space)
    weights = None if areas is None else _areas(areas, space)
    snapshots = given.reshape(len(given), space.size)
    if space.blocks[0].wet is not None or not snapshots.flags.writeable:
        snapshots = snapshots.copy()
    with land_as_zero(snapshots, space):
        basis = build_basis(snapshots, space, settings, partition, weights)
    return EOFs(basis, space, given.shape[1:])


def _numbers(values: ArrayLike) -> Array:
    return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)


def _partition(functions: ArrayLike, space: Space) -> Partition:
    values, points = _numbers(functions), space.blocks[0].columns.size
    with space.comm.together():
        if values.ndim != 2 or values.shape[1] != points:
            raise InputError(f"functions must have shape (functions, {points}), not {values.shape}")
    if np.ptp(space.comm.stack(len(values))):
        raise InputError("every rank must give the same number of functions")
    return from_functions(space, [values], "functions")


def _areas(areas: ArrayLike, space: Space) -> Array:
    values, block = _numbers(areas), space.blocks[0]
    with space.comm.together():
        if values.shape != block.columns.shape:
            raise InputError(f"areas must have shape {block.columns.shape}, not {values.shape}")
    return weights_by_area([values], space)


def weights_by_area(areas: Sequence[Array], space: Space) -> Array:
    """From the areas of each block's columns, a weight for every value."""
    with space.comm.together():
        tiled = [np.tile(each, block.rows) for each, block in zip(areas, space.blocks, strict=True)]
        values = np.where(space.wet, np.concatenate(tiled), 0)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("areas must be finite and not negative at every wet point")
    return values
