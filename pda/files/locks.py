"""Locks on files, where the file system has them. Parallel and network file systems often have none."""

import errno
import fcntl
import os
import sys
from pathlib import Path

UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)
"""What such a file system answers. 524 is the kernel's own ENOTSUPP, which some drivers let through."""

_VARIABLE = "HDF5_USE_FILE_LOCKING"
_in_place_of_hdf5 = False


def stand_in_for_hdf5() -> None:
    """HDF5 opens no file that it cannot lock. Turn its locks off, while it has yet to read that setting.

    `being_written` then makes the one check that they made.
    """
    global _in_place_of_hdf5
    if _VARIABLE not in os.environ and "netCDF4" not in sys.modules:
        os.environ[_VARIABLE], _in_place_of_hdf5 = "FALSE", True


def _refusal(path: Path) -> int | None:
    """The error with which a reader's lock on a file is refused."""
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno
    return None


def being_written(path: Path) -> bool:
    return _in_place_of_hdf5 and _refusal(path) == errno.EWOULDBLOCK


def lock_trouble(path: Path) -> str | None:
    """The cause and the remedy, if it is for its lock that HDF5 could not open a file."""
    refusal = _refusal(path)
    if refusal == errno.EWOULDBLOCK:
        return "another program has it open for writing; wait for that to close it"
    if refusal in UNSUPPORTED and os.environ.get(_VARIABLE) not in ("FALSE", "0"):
        return f"its file system has no locks; set {_VARIABLE}=FALSE in the environment before Python starts"
    return None
