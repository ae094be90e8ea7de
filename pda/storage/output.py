"""The output folder: one job at a time, and nothing overwritten by accident."""

import errno
import fcntl
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pda.errors import InputError, PdaWarning
from pda.parallel.comm import Comm
from pda.storage import checkpoint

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
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                os.close(descriptor)
                raise
            message = f"the file system of {path.parent} has no locks; see that no other job uses that folder"
            warnings.warn(message, PdaWarning, stacklevel=2)
        with suppress(FileNotFoundError):  # the last holder may have removed the file as we opened it
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def holds_run(folder: Path) -> bool:
    """Whether a run has saved anything here."""
    return any((folder / checkpoint.FOLDER).glob("cycle-*"))


def holds_results(folder: Path) -> bool:
    return holds_run(folder) or (folder / "mean.nc").exists()


def clear(folder: Path) -> None:
    """Remove a job's results and checkpoints. A basis, analyzed members and other files stay."""
    for name in _RESULTS:
        (folder / name).unlink(missing_ok=True)
    for name in (checkpoint.FOLDER, checkpoint.LEDGER):
        if (folder / name).exists():
            shutil.rmtree(folder / name)
