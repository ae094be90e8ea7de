"""Memory for one slab after another. Fresh pages take longer to clear than to read into."""

import math
import weakref
from typing import Any

import numpy as np

from pda.arrays import Array


class Room:
    """Gives the same memory again, but only once nothing refers to what it last gave."""

    def __init__(self) -> None:
        self._memory: Array = np.empty(0, np.uint8)
        self._given: weakref.ref[Array] | None = None

    def take(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        size = math.prod(shape) * dtype.itemsize
        if self._given is not None and self._given() is not None:
            return np.empty(shape, dtype)
        if size > self._memory.size:
            self._memory = np.empty(0, np.uint8)  # the old goes before the new comes
            self._memory = np.empty(size, np.uint8)
        flat = np.frombuffer(self._memory[:size].data, dtype)  # its views refer to it, not to the memory
        self._given = weakref.ref(flat)
        return flat.reshape(shape)
