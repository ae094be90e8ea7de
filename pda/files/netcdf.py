"""Opens users' netCDF files, and turns stored numbers into values and back."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.classic import ClassicHeader
from pda.files.locks import being_written, lock_trouble

HUGE = 1e19
"""Numbers of this size count as fill, declared or not."""


@contextmanager
def open_dataset(path: Path) -> Iterator[Any]:
    """A file opened for reading, whose variables give their numbers as stored."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    if being_written(path):
        raise InputError(f"{path} cannot be read: {lock_trouble(path)}")
    try:
        dataset = netCDF4.Dataset(path.absolute())
    except (OSError, RuntimeError) as error:
        if trouble := lock_trouble(path):
            raise InputError(f"{path} cannot be read: {trouble}") from None
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as netCDF ({reason}); is it complete?") from None
    with dataset:
        if dataset.disk_format == "NETCDF3":
            with path.open("rb") as file:
                ClassicHeader(file, path)  # which refuses a file that is truncated
        dataset.set_auto_maskandscale(False)
        yield dataset


def read_raw(variable: Any, index: Any = ...) -> Array:
    """Part of a variable, with an error that names the file if it is damaged."""
    try:
        return np.asarray(variable[index])
    except (RuntimeError, OSError) as error:
        path = variable.group().filepath()
        raise InputError(f"{path}: {variable.name} cannot be read ({error}); the file is damaged") from None


def attribute(variable: Any, name: str) -> str:
    """A text attribute without its padding, or an empty string."""
    return str(variable.getncattr(name)).strip(" \0") if name in variable.ncattrs() else ""


def listed_names(variable: Any) -> list[str]:
    """The coordinates that a variable says it has, besides its dimensions."""
    return re.findall(r"[^\s,]+", f"{attribute(variable, 'coordinates')} {attribute(variable, 'associate')}")


def _numbers(variable: Any, name: str) -> list[Any]:
    """The numbers of an attribute, which some programs write as text."""
    values = np.ravel(variable.getncattr(name)) if name in variable.ncattrs() else np.empty(0)
    try:
        return list(values.astype(np.float64) if values.dtype.kind in "US" else values)
    except ValueError:
        return []


@dataclass(frozen=True)
class Encoding:
    """How a variable's values are stored. `valid_min` and its kin are ignored: files get them wrong."""

    dtype: np.dtype[Any]
    fills: tuple[Any, ...]
    """Stored numbers that stand for no value."""
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, variable: Any, land: float | None = None) -> Self:
        """From a variable's attributes. `land` is a further value that stands for none."""
        stored = np.dtype(variable.dtype).newbyteorder("=")
        fills = _numbers(variable, "_FillValue")
        if not fills and stored.itemsize > 1:
            fills = [netCDF4.default_fillvals[stored.str[1:]]]
        fills += _numbers(variable, "missing_value")
        scale = float([*_numbers(variable, "scale_factor"), 1.0][0])
        offset = float([*_numbers(variable, "add_offset"), 0.0][0])
        if land is not None:
            fills.append((land - offset) / scale if stored.kind == "f" else round((land - offset) / scale))
        unsigned = stored.kind == "i" and attribute(variable, "_Unsigned").lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        reach = HUGE if stored.kind == "f" else 256.0**stored.itemsize
        held = (np.asarray(fill).astype(dtype)[()] for fill in fills if abs(float(fill)) < reach)
        return cls(dtype, tuple(set(held)), scale, offset)

    @property
    def packed(self) -> bool:
        return (self.scale, self.offset) != (1.0, 0.0)

    @property
    def value_type(self) -> np.dtype[Any]:
        """The type that holds every value exactly enough to store it again unchanged."""
        return self.dtype if self.dtype.kind == "f" and not self.packed else np.dtype(np.float64)

    def missing(self, raw: Array) -> Array:
        raw = raw.astype(self.dtype, copy=False)
        missing = ~(np.abs(raw) < HUGE) if self.dtype.kind == "f" else np.zeros(raw.shape, bool)
        for fill in self.fills:
            missing |= raw == fill
        return missing

    def unpack(self, raw: Array) -> Array:
        """The values, with anything where they are missing."""
        values = raw.astype(self.dtype, copy=False).astype(self.value_type, copy=False)
        return values * self.scale + self.offset if self.packed else values

    def decode(self, raw: Array) -> Array:
        """The values, with NaN where they are missing."""
        return np.where(self.missing(raw), np.nan, self.unpack(raw))

    def encode(self, values: Array) -> tuple[Array, Array]:
        """The numbers to store, and which of the values cannot be stored."""
        numbers = (values.astype(np.float64) - self.offset) / self.scale if self.packed else values
        with np.errstate(over="ignore", invalid="ignore"):
            if self.dtype.kind == "f":
                raw = numbers.astype(self.dtype)
                for fill in self.fills:
                    raw[raw == fill] = np.nextafter(fill, self.dtype.type(np.inf))
                return raw, ~(np.abs(raw) < HUGE)
            numbers, limits = np.rint(numbers), np.iinfo(self.dtype)
            raw = numbers.astype(self.dtype)
        return raw, ~((numbers >= limits.min) & (numbers <= limits.max)) | self.missing(raw)


def read_values(variable: Any, index: Any = ...) -> Array:
    """Part of a variable, unpacked, with NaN where it is missing."""
    return Encoding.of(variable).decode(read_raw(variable, index))
