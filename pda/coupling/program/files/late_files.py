"""Waiting for files that another node has written, which a network file system may show late."""

import os
import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

_NETWORK = re.compile(r"nfs|lustre|gpfs|beegfs|ceph|cifs|smb|panfs|wekafs|fuse|9p|afs")
_NETWORK_SECONDS, _OTHER_SECONDS = 60.0, 5.0
"""The first is the longest that NFS caches a folder by default: `acdirmax` in nfs(5)."""


def usual_wait(folder: Path, mounts: Path = Path("/proc/self/mounts")) -> float:
    """The seconds after which a file in this folder is not late, but missing."""
    kind, depth, folder = "", -1, folder.resolve()
    with suppress(OSError, ValueError):
        for _, place, each, *_ in map(str.split, mounts.read_text(errors="replace").splitlines()):
            point = Path(place.replace(r"\040", " "))
            if folder.is_relative_to(point) and len(point.parts) >= depth:
                kind, depth = each, len(point.parts)
    return _NETWORK_SECONDS if _NETWORK.match(kind) else _OTHER_SECONDS


def wait_until(shown: Callable[[], bool], seconds: float) -> None:
    began = time.monotonic()
    while not shown() and (waited := time.monotonic() - began) < seconds:
        time.sleep(min(0.01 + waited / 4, 1.0))


def all_shown(paths: Iterable[Path]) -> bool:
    """Whether some files can be seen. Listing a folder makes NFS forget that a name was not in it."""
    for path in paths:
        for folder in () if path.is_file() else (path.parent.parent, path.parent):
            with suppress(OSError):
                os.listdir(folder)
        if not path.is_file():
            return False
    return True
