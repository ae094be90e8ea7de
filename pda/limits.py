"""Limits, set well above real use, so that a slip of the keyboard is refused at once."""

import math
import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator

from pda.errors import InputError
from pda.settings import Count

MOST_MEMBERS = 500_000
MOST_CYCLES = 10_000_000
MOST_TILES = 1_000_000
MOST_VALUES = 50_000_000_000
DEEPEST = 32
"""The tables and lists of a configuration that may lie within each other."""


def at_most(limit: int) -> Any:
    def check(number: int) -> int:
        if number > limit:
            raise ValueError(f"is {number:,}, but the limit is {limit:,}")
        return number

    return AfterValidator(check)


Members = Annotated[Count, at_most(MOST_MEMBERS)]
Cycles = Annotated[Count, at_most(MOST_CYCLES)]


def require_model_size(values: int, held_bytes: float, keys: str) -> None:
    """For a model to call before it builds its grid, with what each rank holds whatever its share."""
    if values > MOST_VALUES:
        raise InputError(f"{keys}: the state would have {values:,} values, but the limit is {MOST_VALUES:,}")
    if held_bytes > (there := process_memory()):
        raise InputError(
            f"{keys}: the grid alone takes {held_bytes / 1e9:,.1f} GB on each rank, but the memory is "
            f"limited to {there / 1e9:,.1f} GB"
        )


def process_memory() -> float:
    """The most bytes that this process could have, were it alone on its node."""
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(node_memory(), *(math.inf if limit == resource.RLIM_INFINITY else limit for limit in limits))


def node_memory() -> float:
    """The bytes of this node, or of the control group in which a scheduler or a container runs the job."""
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
                for group in (Path(path), *Path(path).parents):
                    with suppress(OSError, ValueError):  # no such group here, or no limit
                        found.append(int(Path(f"/sys/fs/cgroup/{controller}{group}", name).read_text()))
    return min(found)
