"""The header of netCDF's classic formats CDF-1, CDF-2 and CDF-5, after their specification."""

import math
import os
import struct
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pda.errors import InputError
from pda.files.extents import Extent

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")

_CODES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
_TYPES = {number: np.dtype(code) for number, code in enumerate(_CODES, 1)}
_BYTES = {number: dtype.itemsize for number, dtype in _TYPES.items()}
_COUNTS = {
    n: (struct.Struct(f">{c}").unpack_from, struct.Struct(f">I{c}").unpack_from)
    for n, c in ((4, "I"), (8, "Q"))
}
_LONGEST = 1 << 28


class Attributes(Mapping[str, Any]):
    """As netCDF4 gives them, but decoded only when asked for."""

    def __init__(self, stored: dict[bytes, tuple[int, bytes]]) -> None:
        self._stored = stored

    def __len__(self) -> int:
        return len(self._stored)

    def __iter__(self) -> Iterator[str]:
        return (name.decode(errors="surrogateescape") for name in self._stored)

    def __getitem__(self, name: str) -> Any:
        kind, data = self._stored[name.encode(errors="surrogateescape")]
        if (dtype := _TYPES[kind]).kind == "S":
            return data.decode(errors="replace").replace("\0", "")
        values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        return values[0] if values.size == 1 else values


class ClassicHeader:
    """A file that is truncated is refused, since the netCDF library would read zeros from beyond its end."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._data, self._at = b"", 0
        self._size = os.fstat(file.fileno()).st_size
        self.dimensions: dict[str, int] = {}
        self.unlimited: set[str] = set()
        self.variables: dict[str, tuple[tuple[str, ...], Attributes, Extent]] = {}
        """The dimensions, the attributes and the place of each."""
        try:
            self._read(file)
        except EOFError:
            raise InputError(f"{path} is truncated within its header") from None
        except LookupError:
            raise InputError(f"{path} cannot be read as netCDF: its header is damaged") from None
        if self._size < (needed := max(map(_end, (each[2] for each in self.variables.values())), default=0)):
            raise InputError(f"{path} is truncated: it has {self._size:,} bytes of {needed:,}")

    def _take(self, size: int) -> bytes:
        start = self._at
        self._at += size + -size % 4
        if self._at > len(self._data):
            raise EOFError
        return self._data[start : start + size]

    def _number(self, size: int = 0) -> int:
        return int.from_bytes(self._take(size or self._count_bytes), "big")

    def _names(self) -> Iterator[str]:
        """Stop after the name of each entry of a list."""
        self._number(4)
        for _ in range(self._number()):
            if not (name := self._take(self._number())):
                raise LookupError
            yield name.decode(errors="replace")

    def _attributes(self) -> Attributes:
        """Most of a header, so this is written for speed."""
        self._number(4)
        number, data, width = self._number(), self._data, self._count_bytes
        count, typed = _COUNTS[width]
        found, at = {}, self._at
        try:
            for _ in range(number):
                start = at + width
                at = start + (size := count(data, at)[0])
                name, at = data[start:at], at + -size % 4
                kind, size = typed(data, at)
                start, size = at + 4 + width, size * _BYTES[kind]
                found[name], at = (kind, data[start : start + size]), start + size + -size % 4
        except (struct.error, OverflowError):
            raise EOFError from None
        self._at = at
        self._take(0)
        return Attributes(found)

    def _read(self, file: BinaryIO) -> None:
        """A header does not tell its length, so take more of the file until it is all there."""
        size = 1 << 13
        while True:
            file.seek(0)
            self._data, self._at = file.read(size), 0
            try:
                return self._parse()
            except EOFError:
                if size >= min(self._size, _LONGEST):
                    raise
                size *= 8

    def _parse(self) -> None:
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
