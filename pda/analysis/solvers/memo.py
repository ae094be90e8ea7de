"""Keeps the last of something costly, for observing networks that are the same from cycle to cycle."""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space

T = TypeVar("T")

_kept: WeakKeyDictionary[Space, dict[str, tuple[bytes, Any]]] = WeakKeyDictionary()


def reuse(space: Space, purpose: str, make: Callable[[], T], *inputs: Array | float) -> T:
    """What `make` gives, which must follow from the space and `inputs` alone, and not refer to the space.

    It is called only if some rank's inputs differ from the last ones for this purpose. Collective.
    """
    digest, slots = hashlib.sha256(), _kept.setdefault(space, {})
    for each in inputs:
        digest.update(np.ascontiguousarray(each).tobytes())
    if space.comm.any(slots.get(purpose, (b"",))[0] != digest.digest()):
        slots.pop(purpose, None)
        slots[purpose] = digest.digest(), make()
    return slots[purpose][1]
