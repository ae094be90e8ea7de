"""A basis as a CF file, which any number of ranks write and read back."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pda.arrays import Array
from pda.bases.basis import Basis, count_for
from pda.bases.cells import TileCover
from pda.bases.functions import read_columns
from pda.bases.local import LocalModes
from pda.bases.settings import BasisSettings
from pda.errors import InputError
from pda.grids.points.scattered import Scattered
from pda.grids.space import Space, Variable
from pda.results import netcdf
from pda.results.bands import level_dim, natural_dims
from pda.results.fields import FieldWriter, field_file

_TITLE = "A basis of EOFs"
_HOW = "Mode k of tile j is the sum over slots of VAR_local[:, k] where VAR_tile is j, and zero elsewhere."


def write_basis(path: Path, basis: Basis, space: Space, configuration: str = "") -> None:
    """Write the mean, the global modes, and the local modes slot by slot. Collective."""
    with field_file(path, space, _TITLE, configuration) as writer:
        writer.write("{}_mean", basis.mean, "mean of {}")
        if len(basis.modes):
            writer.write("{}_eof", basis.modes, "EOF of {} times the root of its eigenvalue", ("mode",))
            _list(writer, "mode", "mode", np.arange(1, len(basis.modes) + 1, dtype=np.int32), "global EOF")
            _list(writer, "eigenvalue", "mode", basis.eigenvalues, "variance after scaling and weighting")
            _list(writer, "explained", "mode", basis.explained, "share of the variance")
            if basis.growth is not None:
                _list(writer, "growth", "mode", basis.growth, "factor by which a cycle stretches the mode")
        if basis.local:
            _write_local(writer, basis.local, space)


def _write_local(writer: FieldWriter, local: LocalModes, space: Space) -> None:
    values = local.values.reshape(local.cells.tiles.shape[1], local.per_tile, space.size)
    label = "local EOF of {} times the root of its eigenvalue"
    writer.write("{}_local", values, label, ("slot", "local_mode"), comment=_HOW)
    tiles = np.ascontiguousarray(local.cells.tiles[local.cells.index].T)
    writer.write("{}_tile", tiles, "tile over {}, counted from 0; -1 for none", ("slot",), units="1")
    if local.functions is not None:
        writer.write("{}_function", local.functions, "function of that tile over {}", ("slot",), units="1")
    _list(writer, "tile_modes", "tile", local.counts.astype(np.int32), "number of local EOFs of each tile")


def _list(writer: FieldWriter, name: str, dim: str, values: Array, long_name: str) -> None:
    writer.write_list(name, (dim,), values, long_name=long_name, units="" if name == "eigenvalue" else "1")


def read_basis(path: Path, space: Space, settings: BasisSettings | None = None) -> Basis:
    """This rank's share of a stored basis, or of the leading modes that `settings` ask for. Collective."""
    settings = settings or BasisSettings()
    with ExitStack() as stack, space.comm.together():
        reader = _Reader(stack.enter_context(netcdf.open_result(path)), path, space)
        basis = reader.global_part(settings)
        stored = reader.local_part(settings)
        functions = None if stored is None else reader.functions()
    if stored is None:
        return basis
    values, tiles, counts = stored
    return replace(basis, local=LocalModes(values, TileCover.of(tiles, space.comm), counts, functions))


class _Reader:
    """An open basis file that has been checked against the state. Nothing here is collective."""

    def __init__(self, dataset: Any, path: Path, space: Space) -> None:
        self._dataset, self._path, self._space = dataset, path, space
        if getattr(dataset, "title", None) != _TITLE:
            raise InputError(f"{path} is not a basis; `pda eof` writes one as basis.nc")
        dataset.set_auto_maskandscale(False)
        self._dims = {name: self._match(variable) for name, variable in space.variables.items()}

    def _other_grid(self, cause: str) -> InputError:
        return InputError(
            f"{self._path} is a basis from another grid: {cause}. Build it again with `pda eof`"
        )

    def _match(self, variable: Variable) -> tuple[str, ...]:
        """The file's names for a variable's vertical dimension, if any, and for those of its grid."""
        stored = self._dataset.variables
        source = stored.get(f"{variable.name}_mean")
        if source is None:
            names = ", ".join(name.removesuffix("_mean") for name in stored if name.endswith("_mean"))
            raise InputError(f"{self._path} has no modes of {variable.name}, only of {names}")
        dims = natural_dims(variable)
        dims = dims if set(dims) == set(source.dimensions) else source.dimensions
        shape = tuple(len(self._dataset.dimensions[dim]) for dim in dims)
        expected = (variable.levels,) * bool(level_dim(variable)) + variable.grid.shape
        if shape != expected:
            raise self._other_grid(f"{variable.name} has shape {shape} there and {expected} here")
        known: dict[str, Array | Scattered] = {
            coordinate.name: coordinate.values for coordinate in variable.grid.coordinates()
        }
        if variable.depths is not None and level_dim(variable):
            known[str(level_dim(variable))] = variable.depths
        for name, values in known.items():
            candidates = [stored[name]] if name in stored else stored.values()
            if not any(_same(each, values) for each in candidates):
                raise self._other_grid(f"its {name} differs from that of {variable.name}")
        return dims

    def _field(self, suffix: str, leading: dict[str, int], dtype: DTypeLike, land: int = 0) -> Array:
        """The first so many along each leading dimension, as (their product, size)."""
        space = self._space
        result = np.empty((math.prod(leading.values()), space.size), dtype)
        for row, index in zip(result, np.ndindex(*leading.values()), strict=True):
            vector = np.empty(space.size)
            for name, variable in space.variables.items():
                source, dims = self._dataset[f"{name}_{suffix}"], self._dims[name]
                vertical = len(dims) - len(variable.grid.shape)
                for level, target in enumerate(space.view(vector, name)):
                    where = dict(zip((*leading, *dims[:vertical]), (*index, level), strict=False))
                    target[:] = read_columns(source, where, dims[vertical:], space.block_of(name).columns)
            if (odd := np.flatnonzero(np.isfinite(vector) != space.wet)).size:
                here, there = ("wet", "land") if space.wet[odd[0]] else ("land", "wet")
                raise self._other_grid(f"{space.describe(int(odd[0]))} is {there} there and {here} here")
            row[:] = np.where(space.wet, vector, land)
        return result

    def _numbers(self, name: str) -> Array:
        return np.asarray(self._dataset[name][:]) if name in self._dataset.variables else np.empty(0)

    def global_part(self, settings: BasisSettings) -> Basis:
        explained = self._numbers("explained")
        count = explained.size if settings.global_ is None else settings.global_
        asked = f"global = {count}"
        if settings.explained is not None:
            count, asked = count_for(settings.explained, explained), f"explained = {settings.explained}"
        if count > explained.size:
            raise InputError(
                f"[basis] {asked}, but {self._path} has {explained.size} global EOFs, with "
                f"{explained.sum():.4f} of the variance; ask for less, or build it again"
            )
        mean = self._field("mean", {}, self._space.dtype)[0]
        modes = self._field("eof", {"mode": count}, self._space.dtype)
        growth = self._numbers("growth")[:count] if "growth" in self._dataset.variables else None
        return Basis(mean, modes, self._numbers("eigenvalue")[:count], explained[:count], growth=growth)

    def functions(self) -> Array | None:
        """The partition of unity, which not every file has."""
        if any(f"{name}_function" not in self._dataset.variables for name in self._space.variables):
            return None
        return self._field("function", {"slot": len(self._dataset.dimensions["slot"])}, self._space.dtype)

    def local_part(self, settings: BasisSettings) -> tuple[Array, Array, Array] | None:
        """The values, the tile in each slot, and the number of modes of each tile."""
        counts, sizes = self._numbers("tile_modes"), self._dataset.dimensions
        stored = len(sizes["local_mode"]) if counts.size else 0
        per_tile = stored if settings.local is None else settings.local
        if per_tile > stored:
            raise InputError(f"[basis] local = {per_tile}, but {self._path} has {stored} EOFs in each tile")
        if not per_tile:
            return None
        if settings.tiles and math.prod(settings.tiles) != counts.size:
            raise InputError(f"[basis] tiles = {settings.tiles}, but {self._path} has {counts.size} tiles")
        slots = {"slot": len(sizes["slot"])}
        values = self._field("local", slots | {"local_mode": per_tile}, self._space.dtype)
        return values, self._field("tile", slots, np.int32, -1), np.minimum(counts, per_tile).astype(np.int64)


def _same(source: Any, values: Array | Scattered) -> bool:
    """Whether a stored coordinate has these values, or this rank's of them, to the precision of float32."""
    if source.shape != values.shape:
        return False
    if isinstance(values, Scattered):
        stored, values = read_columns(source, {}, source.dimensions, values.columns), values.values
    else:
        stored = source[...]
    stored = np.asarray(stored, np.float64)
    gap = stored - values
    if "east" in str(getattr(source, "units", "")):
        gap = (gap + 180) % 360 - 180
    usable = np.abs(stored) < 1e19
    return not (np.abs(gap[usable]) > 4e-7 * np.abs(stored[usable]).max(initial=0)).any()
