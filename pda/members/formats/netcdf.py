"""netCDF files, classic or HDF5. The library is left to do only what byte offsets cannot."""

import math
import mmap
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.errors import InputError, RunError
from pda.files.classic import SIGNATURES, ClassicHeader
from pda.files.extents import Box, Chunks, Extent, box_shape
from pda.files.handles import opened
from pda.files.locks import being_written
from pda.files.netcdf import open_dataset, read_raw
from pda.members.formats import netcdf_copies
from pda.members.formats.base import Piece, StoredFile
from pda.members.formats.lookalikes import Lookalikes
from pda.members.formats.tilings import tile_of

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SMALL_CHUNK = 2048
"""Many chunks of fewer bytes are left to the library, which is faster at them."""
_LOOKALIKES = Lookalikes()


class NetcdfFile(StoredFile):
    @classmethod
    def of(cls, path: Path) -> Self | None:
        """The header; None for a file that neither is netCDF nor is named as if it were."""
        try:
            with open(path, "rb") as file:
                start = file.read(8)
                header = cls._classic(file, path) if start[:4] in SIGNATURES else None
                if start == _HDF5 and not being_written(path):
                    header = cls._mapped(file, path)
        except PermissionError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        if header is None:
            try:
                with open_dataset(path) as dataset:
                    header = cls._described(dataset, path)
            except InputError:
                if start == _HDF5 or ".nc" in path.name.lower():
                    raise
                return None
        return replace(header, tile=tile_of(header))

    @classmethod
    def _classic(cls, file: BinaryIO, path: Path) -> Self:
        header = ClassicHeader(file, path)
        pieces = {
            name: Piece(dims, extent.shape, extent.dtype.newbyteorder("="), attributes, extent)
            for name, (dims, attributes, extent) in header.variables.items()
        }
        return cls(path, header.dimensions, header.unlimited, header.attributes, pieces)

    @classmethod
    def _mapped(cls, file: BinaryIO, path: Path) -> Self | None:
        """Given a name, the library reads 4 MiB before anything else; given a map, only the header."""
        if isinstance(known := _LOOKALIKES.find(file.fileno(), path), cls):
            return known
        import h5py

        try:
            with h5py.File(file.raw, "r") as inner:  # type: ignore[attr-defined]
                image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                with netCDF4.Dataset("member", memory=image) as dataset:
                    header = cls._described(dataset, path)
                pieces = {
                    name: replace(piece, storage=_storage(inner, name, piece))
                    for name, piece in header.pieces.items()
                }
        except (OSError, RuntimeError):
            return None  # the library will say what is wrong, or read what cannot be mapped
        _LOOKALIKES.note(file.fileno(), header := replace(header, pieces=pieces))
        return header

    @classmethod
    def _described(cls, dataset: Any, path: Path) -> Self:
        pieces = {}
        for name, each in dataset.variables.items():
            dtype = each.datatype.newbyteorder("=") if isinstance(each.datatype, np.dtype) else None
            chunk = tuple(chunking) if isinstance(chunking := each.chunking(), list) else None
            pieces[name] = Piece(each.dimensions, each.shape, dtype, _attributes(each), None, chunk)
        sizes = {name: len(dim) for name, dim in dataset.dimensions.items()}
        unlimited = {name for name, dim in dataset.dimensions.items() if dim.isunlimited()}
        return cls(path, sizes, unlimited, _attributes(dataset), pieces)

    def read_by_library(self, name: str, box: Box) -> Array:
        with opened(open_dataset, self.path) as dataset:
            variable = dataset.variables[name]
            variable.set_auto_chartostring(False)
            values = read_raw(variable, box or ...)
        return np.asarray(values, self.pieces[name].dtype).reshape(box_shape(box))

    def rebuild(self, target: Path, changed: StoredFile) -> None:
        try:
            netcdf_copies.rebuild(self, target, changed)
        except RuntimeError as error:
            raise RunError(f"{target} could not be written: {error}") from None

    def write_blank(self, target: Path, names: Collection[str]) -> None:
        netcdf_copies.write_blank(self.path, target, names)

    def has_checksum(self, name: str) -> bool:
        """FMS keeps the sum of a variable's bits, and MOM6 stops at a restart whose values do not give it."""
        return "checksum" in self.pieces[name].attributes

    def drop_checksums(self, copy: Path, names: Collection[str]) -> None:
        with netCDF4.Dataset(copy.absolute(), "r+") as dataset:
            for name in names:
                dataset.variables[name].delncattr("checksum")


def _attributes(holder: Any) -> dict[str, Any]:
    found = {}
    for name in holder.ncattrs():
        try:
            found[name] = holder.getncattr(name)
        except KeyError:  # of a type that the library cannot give to Python
            continue
    return found


def _storage(inner: Any, name: str, piece: Piece) -> Extent | Chunks | None:
    """Where HDF5 keeps a variable, if it keeps all of it, and as it is."""
    if piece.dtype is None or piece.dtype.kind not in "fiu" or 0 in piece.shape:
        return None
    import h5py

    names = (each.encode() for each in (f"_nc4_non_coord_{name}", name))
    if (key := next((each for each in names if inner.id.links.exists(each)), None)) is None:
        return None
    stored = h5py.h5d.open(inner.id, key)
    if stored.shape != piece.shape or (dtype := stored.dtype).newbyteorder("=") != piece.dtype:
        return None
    if piece.chunk is None:
        return None if (offset := stored.get_offset()) is None else Extent(offset, dtype, piece.shape)
    counts = [-(-size // step) for size, step in zip(piece.shape, piece.chunk, strict=True)]
    many = math.prod(counts) > 64 and math.prod(piece.chunk) * dtype.itemsize < _SMALL_CHUNK
    if many or stored.get_create_plist().get_nfilters() or stored.get_num_chunks() != math.prod(counts):
        return None
    found: list[Any] = []
    stored.chunk_iter(found.append)
    offsets = np.empty(counts, np.int64)
    offsets[tuple((np.array([each.chunk_offset for each in found]) // piece.chunk).T)] = [
        each.byte_offset for each in found
    ]
    return Chunks(offsets, dtype, piece.chunk)
