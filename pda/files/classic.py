"""The header of netCDF's classic formats CDF-1, CDF-2 and CDF-5, after their specification."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pda.errors import InputError
from pda.files.extents import Extent

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")

_CODES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
_TYPES = {number: np.dtype(code) for number, code in enumerate(_CODES, 1)}


class ClassicHeader:
    """A file that is truncated is refused, since the netCDF library would read zeros from beyond its end."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        self.dimensions: dict[str, int] = {}
        self.unlimited: set[str] = set()
        self.variables: dict[str, tuple[tuple[str, ...], dict[str, Any], Extent]] = {}
        """The dimensions, the attributes and the place of each."""
        try:
            self._parse()
        except EOFError:
            raise InputError(f"{path} is truncated within its header") from None
        except LookupError:
            raise InputError(f"{path} cannot be read as netCDF: its header is damaged") from None
        if self._size < (needed := max(map(_end, (each[2] for each in self.variables.values())), default=0)):
            raise InputError(f"{path} is truncated: it has {self._size:,} bytes of {needed:,}")

    def _take(self, size: int) -> bytes:
        padded = size + -size % 4
        if padded > self._size or len(data := self._file.read(padded)) < padded:
            raise EOFError
        return data[:size]

    def _number(self, size: int = 0) -> int:
        return int.from_bytes(self._take(size or self._count_bytes), "big")

    def _names(self) -> Iterator[str]:
        """Stop after the name of each entry of a list."""
        self._number(4)
        for _ in range(self._number()):
            if not (name := self._take(self._number())):
                raise LookupError
            yield name.decode(errors="replace")

    def _attributes(self) -> dict[str, Any]:
        """Most of a header is these, so each takes as few steps as can be."""
        found: dict[str, Any] = {}
        take, width = self._take, self._count_bytes
        for _ in range(int.from_bytes(take(4 + width)[4:])):
            if not (length := int.from_bytes(take(width))):
                raise LookupError
            entry = take(length + -length % 4 + 4 + width)
            name, dtype = (
                entry[:length].decode(errors="replace"),
                _TYPES[int.from_bytes(entry[-4 - width : -width])],
            )
            data = take(dtype.itemsize * int.from_bytes(entry[-width:]))
            if dtype.kind == "S":
                found[name] = data.decode(errors="replace").replace("\0", "")
            else:
                values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
                found[name] = values[0] if values.size == 1 else values
        return found

    def _parse(self) -> None:
        self._file.seek(0)
        version = self._number(4) & 0xFF
        self._count_bytes = 8 if version == 5 else 4
        records = self._number()
        lengths = [(name, self._number()) for name in self._names()]
        self.attributes = self._attributes()
        sizes = {}
        for name in self._names():
            dims = [lengths[self._number()] for _ in range(self._number())]
            attributes, dtype, _ = self._attributes(), _TYPES[self._number(4)], self._number()
            extent = Extent(self._number(4 if version == 1 else 8), dtype, tuple(size for _, size in dims))
            self.variables[name] = tuple(dim for dim, _ in dims), attributes, extent
            if extent.shape[:1] == (0,):
                sizes[name] = dtype.itemsize * math.prod(extent.shape[1:])
        stride = sum(size + -size % 4 * (len(sizes) > 1) for size in sizes.values())
        if records == 256**self._count_bytes - 1:  # written as a stream, which never came back to count them
            first = min((self.variables[name][2].offset for name in sizes), default=self._size)
            records = max(self._size - first, 0) // (stride or 1)
        for name in sizes:
            names, attributes, extent = self.variables[name]
            extent = replace(extent, shape=(records, *extent.shape[1:]), stride=stride)
            self.variables[name] = names, attributes, extent
        self.dimensions = {name: size or records for name, size in lengths}
        self.unlimited = {name for name, size in lengths if not size}


def _end(extent: Extent) -> int:
    if 0 in extent.shape:
        return 0
    size = extent.dtype.itemsize * math.prod(extent.shape[bool(extent.stride) :])
    return extent.offset + size + (extent.stride and extent.stride * (extent.shape[0] - 1))
