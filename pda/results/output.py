"""The output folder: one job at a time, and nothing overwritten by accident."""

import errno
import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import netCDF4

from pda.errors import InputError, warn
from pda.files.locks import UNSUPPORTED, lock_trouble
from pda.parallel.comm import Comm
from pda.results import checkpoint, series
from pda.results.observations import SORTING
from pda.results.shards import PARTIAL

_RESULTS = ("summary.json", "history.nc", "mean.nc", "observations.nc", "report.html")


@contextmanager
def claim(folder: Path, comm: Comm) -> Iterator[None]:
    """Make the folder and hold it against other jobs. Collective.

    The lock is the kernel's, so it goes with the process however that ends. A folder made here and left
    empty is removed again.
    """
    with ExitStack() as stack:
        with comm.together():
            if comm.rank == 0:
                stack.enter_context(_lock(folder))
                _refuse_strangers(folder)
                for leftover in folder.glob(f"{SORTING}*"):
                    shutil.rmtree(leftover)
        yield


@contextmanager
def _lock(folder: Path) -> Iterator[None]:
    path, new = folder / ".lock", not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _open_locked(path)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    except BlockingIOError:
        raise InputError(
            f"{folder} is in use by another pda job; wait for it, or choose another [output] dir"
        ) from None
    except OSError as error:
        raise InputError(f"[output] dir: {folder} cannot be written: {error.strerror}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
            if new:
                folder.rmdir()
        os.close(descriptor)


def _open_locked(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                os.close(descriptor)
                raise
            warn(f"the file system of {path.parent} has no locks; see that no other job uses that folder")
        with suppress(FileNotFoundError):  # the last holder may have removed the file as we opened it
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def holds_checkpoint(folder: Path) -> bool:
    return any((folder / checkpoint.FOLDER).glob("cycle-*"))


def holds_run(folder: Path) -> bool:
    """Whether a run has saved anything here."""
    return holds_checkpoint(folder) or bool(series.series_files(folder))


def result_paths(folder: Path) -> list[Path]:
    """The files that a job writes or clears."""
    return [*(folder / name for name in _RESULTS), *series.series_files(folder).values()]


def _refuse_strangers(folder: Path) -> None:
    """A file with the name of a result that pda did not write is never replaced."""
    for path in result_paths(folder):
        if path.exists() and not _is_result(path):
            raise InputError(f"{path} is not pda's, and would be overwritten; choose another [output] dir")


def _is_result(path: Path) -> bool:
    try:
        if path.suffix != ".nc":
            return re.search(rb'"pda_version"|Written by pda', path.read_bytes()) is not None
        with netCDF4.Dataset(path) as dataset:
            return "pda_version" in dataset.ncattrs()
    except OSError:
        if trouble := lock_trouble(path):
            raise InputError(f"{path} cannot be read: {trouble}") from None
        return False


def clear(folder: Path) -> None:
    """Remove a job's results and checkpoints. A basis, analyzed members and other files stay.

    In this order, a kill leaves the earlier run's newest checkpoint and series, or no checkpoint.
    """
    for name in _RESULTS:
        (folder / name).unlink(missing_ok=True)
    saved = folder / checkpoint.FOLDER
    for path in sorted(saved.glob("cycle-*")):
        path.rename(path.with_name(PARTIAL + path.name))
    series.drop_after(folder, 0)
    ours = [
        path for pattern in (f"{PARTIAL}*", "damaged-cycle-*", "finished") for path in saved.glob(pattern)
    ]
    for path in (*ours, *folder.glob(checkpoint.LEDGER)):
        shutil.rmtree(path)
    with suppress(OSError):
        saved.rmdir()
