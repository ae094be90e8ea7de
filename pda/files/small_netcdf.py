"""A small file in a classic netCDF format, read in one go.

It answers as a `netCDF4.Dataset` of stored numbers does. Where files come by the thousand, the library takes
longer to open one than all the rest takes.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.classic import ClassicHeader
from pda.files.extents import Extent


class _Described:
    """Anything with attributes."""

    _attributes: Mapping[str, Any]

    def ncattrs(self) -> Any:
        return self._attributes.keys()

    def getncattr(self, name: str) -> Any:
        return self._attributes[name]

    def __getattr__(self, name: str) -> Any:
        if name not in self._attributes:
            raise AttributeError(name)
        return self._attributes[name]


class SmallDataset(_Described):
    path, parent = "/", None

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            header = ClassicHeader(file, path)
            file.seek(0)
            self.content = file.read()
        self._path, self._attributes, self.groups = path, header.attributes, dict[str, Any]()
        self.dimensions = {name: range(size) for name, size in header.dimensions.items()}
        self.variables = {name: SmallVariable(self, name, *each) for name, each in header.variables.items()}

    def filepath(self) -> str:
        return str(self._path)


class SmallVariable(_Described):
    def __init__(
        self,
        dataset: SmallDataset,
        name: str,
        dims: tuple[str, ...],
        attributes: Mapping[str, Any],
        extent: Extent,
    ) -> None:
        self._dataset, self._attributes, self._extent = dataset, attributes, extent
        self.name, self.dimensions, self.shape = name, dims, extent.shape
        self.ndim, self.size = len(dims), math.prod(extent.shape)
        self.dtype = self.datatype = extent.dtype.newbyteorder("=")

    def group(self) -> SmallDataset:
        return self._dataset

    def chunking(self) -> None:
        return None

    def set_auto_chartostring(self, join: bool) -> None:
        assert not join, "characters are given as they are stored"

    def __getitem__(self, index: Any) -> Array:
        extent = self._extent
        if not self.size:
            return np.empty(self.shape, self.dtype)[index]
        strides = [extent.dtype.itemsize * math.prod(self.shape[axis + 1 :]) for axis in range(self.ndim)]
        if extent.stride:
            strides[0] = extent.stride
        stored = np.ndarray(self.shape, extent.dtype, self._dataset.content, extent.offset, strides)
        return np.array(stored[index], self.dtype)
